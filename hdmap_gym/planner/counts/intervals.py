"""The traffic in one site's counts over time. `counted_traffic` has the steps."""

import re

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.units import DAY, HOUR, duration_text
from hdmap_gym.planner.counts.checks import (
    longer_rows,
    refuse_overlap,
    refuse_thin_series,
    totals_of_days,
)
from hdmap_gym.planner.counts.columns import CountColumns, Unit, flag_text, per_text, unit_in
from hdmap_gym.planner.counts.faults import Series, sound_part
from hdmap_gym.planner.counts.observed import ObservedTraffic, cut_at_hours
from hdmap_gym.planner.counts.rows import REPEATS, Rows
from hdmap_gym.planner.counts.series import add_up, series_codes
from hdmap_gym.planner.counts.wide import IntervalColumns
from hdmap_gym.planner.tables.cells import are_first, combined, header_words
from hdmap_gym.planner.tables.zones import (
    UNCHANGING,
    WallClock,
    real_times,
    skipped_times,
    wall_text,
)

_VARIES = "if each row counts until the next, say --interval varies"
_SOUNDS_LIKE_A_RATE = re.compile(r"\b(rate|intensi\w+|d[ée]bit|\w*stärke|imh|q)\b")


def counted_traffic(rows: Rows, columns: CountColumns, ends: bool) -> ObservedTraffic:
    """`ends` says that the rows' times seem to end their intervals."""
    are_rates = isinstance(rows.options.per, float) or (not rows.options.per and any(columns.units))
    rows.drop(totals_of_days(rows, series_codes(rows, rows.keys)), "the totals of their days")
    lead = _set_intervals(rows, columns.intervals, ends, are_rates)
    _add_omitted_zeros(rows)
    clock = _set_real_times(rows, lead)
    _drop_repeats(rows)
    rows.keep(np.argsort(rows.real, kind="stable"))
    place = combined(rows.real, rows.length)
    starts, lengths = rows.real[are_first(place)], rows.length[are_first(place)].astype(np.int64)
    refuse_overlap(rows, starts, lengths, clock)

    empty = np.asarray(np.isnan(rows.numbers).all(axis=1))
    counts = np.column_stack([_vehicles(rows, columns, at) for at in range(len(columns.parts))])
    totals = add_up(rows, columns, place, counts)
    used = np.asarray(~np.isnan(totals).all(axis=1))
    rows.drop(empty, "without a count (missing, not zero)")
    if not used.any():
        raise InputError(f"no count is left. {rows.notes[-1]}")
    rows.drop(~used[place[~empty]], "left out, or part of a sum that is not whole")
    for name, total in zip(rows.types, totals.T, strict=True):
        if not (are_rates or rows.options.interval):
            refuse_thin_series(rows, name, clock.wall(starts), lengths, total)
        if lacking := np.isnan(total[used]).sum():
            rows.notes.append(f"{name} has no count in {lacking:,} of the intervals used.")

    starts, lengths, totals = starts[used], lengths[used], totals[used]
    firsts, lasts, owners = cut_at_hours(starts, starts + lengths, clock)
    pieces = totals[owners] * ((lasts - firsts) / lengths[owners])[:, None]
    return ObservedTraffic(firsts, lasts, pieces, clock, None, int(lengths.max()))


def _set_intervals(rows: Rows, wide: IntervalColumns | None, ends: bool, are_rates: bool) -> int:
    """Give each row its start and its length. Return how far that moved the file's times back."""
    moments, place = np.unique(rows.wall, return_inverse=True)
    stated = not rows.options.interval and not np.isnan(rows.length).all()
    usual = rows.options.length or int(
        np.nanmedian(rows.length) if stated else _spacing(rows, moments)
    )
    # A time such as 00:14 or 00:14:59 is the last minute or second of its interval. But a second
    # short among times that are exact is a clock that drifts.
    short = -moments % usual
    drifting = (short == 1) & ((short == 0).mean() > 0.001)
    closing = usual > 120 and (np.isin(short, (1, 60)) & ~drifting).mean() > 0.5
    given = "start" if wide and wide.stamp == "period" else rows.options.stamp
    stamp = given or ("end" if ends or closing else "start")
    nearest = (moments + usual // 2) // usual * usual
    snap = abs(moments - nearest) <= (60 if closing and stamp == "end" else min(5, usual // 20))
    moments = np.where(snap, nearest, moments)

    step = -1 if stamp == "end" else 1  # a row that ends its interval looks back, not ahead
    if rows.options.length:
        rows.length = np.full(len(rows), float(usual))
    elif not stated:
        counts = np.bincount(place, np.nansum(rows.numbers, axis=1)) / np.bincount(place)
        lengths = _lengths(rows, step * moments[::step], usual, counts[::step], are_rates)
        rows.length = lengths[::step][place].astype(float)
    elif are_rates and not wide:  # such as an hour's total that is given anew each quarter
        rows.length = np.minimum(rows.length, np.diff(moments, append=moments[-1] + usual)[place])
    rows.length = np.nan_to_num(rows.length, nan=usual)
    rows.wall = moments[place] - rows.length.astype(np.int64) * (stamp == "end")

    said = f"A row's time is taken as the {stamp} of its interval"
    if wide:
        first, last = (rows.header[wide.columns[at]] for at in wide.times.argsort()[[0, -1]])
        opening = wall_text(wide.times.min() - usual * (stamp == "end"), "%H:%M")
        said = (
            f"The {len(wide.columns)} columns from {first} to {last} are intervals of "
            f"{duration_text(usual)}, and the first starts at {opening}"
        )
    rows.notes.append(said + ("." if given else "; --stamp changes that."))
    return usual * (stamp == "end")


def _spacing(rows: Rows, moments: Ints) -> int:
    """The commonest gap between the rows, or a shorter one that is common too."""
    gaps = np.diff(moments)
    gaps = np.where(gaps > 110, (gaps + 30) // 60 * 60, gaps)  # loggers drift by seconds
    lengths, uses = np.unique(gaps, return_counts=True)
    # The gaps that missing rows leave are whole numbers of intervals.
    for usual in lengths[(uses >= 3) | (uses == uses.max(initial=0))][:1].tolist():
        whole = gaps % usual == 0
        regular = 2 * uses.max() >= len(gaps) or (300 <= usual < DAY and whole.all())
        if regular and usual <= DAY and (usual <= HOUR or whole.mean() > 0.8):
            return int(usual)
    if len(gaps) and rows.options.interval == "varies":
        return int(lengths[0])
    fault = "the rows are not evenly spaced" if len(gaps) else "all rows have one time"
    fixes = [_VARIES] * bool(len(gaps)) + ["give the length of a count with --interval"]
    if not (moments % DAY).any() and rows.options.per is None:
        fixes.insert(0, "if each row is a whole day's count say --per day")
    elif len(gaps) and not rows.options.count_column:
        fixes.append("if each row is one vehicle map class= values")
    raise InputError(f"{fault}; {', or '.join(fixes)}")


def _lengths(rows: Rows, moments: Ints, usual: int, counts: Floats, are_rates: bool) -> Ints:
    """How long the rows at those moments count. Longer ones get a question, unless rates."""
    longer, gaps = longer_rows(moments, usual, counts), np.diff(moments, append=moments[-1] + DAY)
    uneven = HOUR < usual < DAY or (gaps == usual).mean() < 0.5  # as are peak bands, or months
    if rows.options.interval == "varies" and uneven and not longer.any():
        # The last row is as long as the one at its time on the day before, or ends its own day.
        behind = (moments[:-1] - moments[-1]) % DAY
        gaps[-1] = gaps[:-1][behind == 0][-1] if 0 in behind else behind[0]
        return gaps
    if longer.any() and not (are_rates or rows.options.interval):
        at, edges = longer.argmax(), np.flatnonzero(np.diff(longer[:-1]))
        inside, outside = counts[edges + ~longer[edges]].sum(), counts[edges + longer[edges]].sum()
        fixes = [_VARIES]
        if inside <= outside * np.sqrt(gaps[at] / usual):
            fixes.append(f"if all counted for as long, --interval {flag_text(usual)}")
        if rows.dated:
            fixes.append("fit each period by itself with --since and --until")
        raise InputError(
            f"some rows are {duration_text(usual)} apart, but those from "
            f"{rows.when(abs(moments[at]))} are {duration_text(gaps[at])} apart; "
            + ", or ".join(fixes)
        )
    # A row before a break in the counts is as long as the row before it.
    decided = np.maximum.accumulate(np.arange(len(gaps)) * (longer | (gaps <= usual)))
    return np.where(longer[decided], np.minimum(gaps[decided], gaps), usual)


def _add_omitted_zeros(rows: Rows) -> None:
    """Put back the rows that a file leaves out because nothing came, if it has 1s but never a 0."""
    totals, length = rows.numbers.sum(axis=1), int(rows.length[0])
    even = length < DAY and (rows.length == length).all() and not (rows.wall % length).any()
    if not even or not rows.checked or 0 in totals or (totals == 1).sum() < 10:
        return
    series = series_codes(rows, rows.keys)
    times = (np.unique(rows.wall // DAY)[:, None] * DAY + np.arange(0, DAY, length)).ravel()
    times = times[(times >= rows.wall.min()) & (times <= rows.wall.max())]
    absent = np.ones((len(times), series.max() + 1), bool)
    absent[np.searchsorted(times, rows.wall), series] = False
    # Zeros fall in the quiet hours. Rows that were lost fall anywhere.
    busy = np.isin(times // HOUR % 24, rows.wall[totals >= 10] // HOUR % 24)
    busy &= ~np.isin(times // HOUR % 24, rows.wall[totals == 1] // HOUR % 24)
    lost = absent[busy].mean() if busy.any() else 0
    if absent[~busy].sum() < 0.1 * (totals == 1).sum() or absent[~busy].mean() < 1.5 * lost:
        return
    when, which = np.nonzero(absent)
    given, order = len(rows), np.argsort(rows.wall, kind="stable")
    offsets = rows.offset[order][np.searchsorted(rows.wall[order], times[when]).clip(max=given - 1)]
    rows.keep(np.append(np.arange(given), np.flatnonzero(are_first(series))[which]))
    rows.wall[given:], rows.offset[given:], rows.numbers[given:] = times[when], offsets, 0
    rows.notes.append(
        f"Counts of 1 are common but none is 0, so {len(when):,} intervals without a row are taken "
        "to have had no traffic; --faults keep takes them as not counted."
    )


def _set_real_times(rows: Rows, lead: int) -> WallClock:
    zone = rows.options.timezone
    by_offset = zone and rows.length.min() < DAY and not np.isnan(rows.offset).any()
    # A count of several hours is taken as that long, whatever the clock does in it.
    if not rows.dated or (rows.length.min() > HOUR and not by_offset):
        rows.real = rows.wall
        return UNCHANGING
    if zone and np.isnan(rows.offset).any():
        # Tables with a fixed number of rows or columns a day fill the hour that never was.
        filler = ~np.nan_to_num(rows.numbers).any(axis=1) & skipped_times(rows.wall, zone)
        rows.drop(filler, "for a time that the clock skipped")
    series = series_codes(rows, rows.keys)
    rows.real, clock = real_times(rows.wall, rows.offset, series, zone, rows.notes, lead)
    return clock


def _drop_repeats(rows: Rows) -> None:
    """Keep the first row for each interval. Its repeats must agree, unless --repeats drop."""
    key, options = combined(rows.real, series_codes(rows, rows.keys)), rows.options
    later = ~are_first(key)
    differing = later & are_first(combined(key, *rows.numbers.T)) if later.any() else later
    if options.repeats == "drop" or not differing.any():
        return rows.drop(later, REPEATS)
    row, wall = int(differing.argmax()), rows.wall[differing]
    # Dropping is advised only if the repeats are too few to be traffic.
    if differing.sum() <= max(2, 0.02 * len(rows)) + 4 * (np.ptp(wall) < HOUR):
        at_night = ((wall + HOUR) % DAY < 5 * HOUR).all() and rows.dated and not options.timezone
        fixes = ["if the clock was put back then, name its --timezone"] * bool(at_night)
        fixes += ["keep the first of each with --repeats drop"] * (options.repeats is None)
        advice = ", or ".join([*fixes, "remove the wrong one"])
    elif not rows.dated and not options.date_column:
        advice = "if they are of different days, name the column of dates with --date-column"
    elif not (rows.wall % DAY).any() and not options.time_column:
        advice = "if they are of different times of day, name their column with --time-column"
    else:
        advice = f"so do {differing.sum() - 1:,} more, and no column of labels tells them apart"
    raise InputError(
        f"rows {rows.table.number(int((key == key[row]).argmax()))} and {rows.table.number(row)} "
        f"give different counts for {rows.when(rows.wall[row])}; {advice}"
    )


def _vehicles(rows: Rows, columns: CountColumns, part: int) -> Floats:
    """One part's vehicles in each row; NaN where it has none, or where the counter was broken."""
    title, numbers = rows.header[columns.parts[part][0]], rows.numbers[:, part]
    period = _period(rows, columns.units[part], title, numbers)
    scale = rows.length / period if period else np.ones(len(rows))
    series, vehicles = series_codes(rows, rows.keys), np.full(len(rows), np.nan)
    order = np.argsort(series, kind="stable")
    order = order[(~np.isnan(numbers) & rows.belongs.any(axis=1))[order]]
    for at in np.split(order, np.flatnonzero(np.diff(series[order])) + 1) if len(order) else ():
        labels = [rows.table.take(at[:1]).cells(key)[0].as_py() for key in rows.keys]
        name = " for ".join(["The count" if columns.intervals else title, *labels])
        one = Series(name, at, rows.wall[at], rows.length[at], numbers[at], scale[at])
        one = sound_part(rows, one)
        vehicles[one.rows] = one.numbers * one.scale
    return vehicles


def _period(rows: Rows, unit: Unit | None, title: str, numbers: Floats) -> float | None:
    """The seconds for which a column's numbers are rates; None if they are the rows' counts."""
    per, length = rows.options.per, float(np.median(rows.length))
    if per and unit and unit.firm and unit.seconds != (per if isinstance(per, float) else length):
        rows.notes.append(f"{brief(unit.said)} names another unit than --per, which holds.")
    if per or (unit and (unit.firm or unit.seconds == length)):
        period = per if isinstance(per, float) else unit.seconds if unit and not per else None
        if period and period != length:
            why = "" if per else ", as the header says; --per changes that"
            rows.notes.append(f"The numbers are taken as vehicles {per_text(period)}{why}.")
        return period
    titled = (one for one in map(unit_in, rows.table.titles) if one and one.firm)
    doubt = unit or next((one for one in titled if one.seconds <= HOUR), None)
    many = HOUR / max(length, np.diff(np.unique(rows.real)).min(initial=HOUR))  # rows an hour
    if not doubt and many >= 2:
        values = np.unique(numbers[numbers > 0])
        multiples = values[values % many == 0].astype(np.int64)
        nearly_all = len(multiples) >= max(20, 0.9 * len(values))  # but for codes, say
        # Made-up halves of an hour are often even, but then they have other factors too.
        if nearly_all and (many > 2 or np.gcd.reduce(multiples) == 2):
            doubt = Unit(HOUR, False, f"{title}, in multiples of {many:g},")
        elif _SOUNDS_LIKE_A_RATE.search(header_words(title)):
            doubt = Unit(HOUR, False, title)
    if doubt and doubt.seconds != length:
        raise InputError(
            f"{doubt.said[:60]} may be vehicles {per_text(doubt.seconds)}, but the rows are "
            f"{duration_text(length)} long; say --{per_text(doubt.seconds)} if the numbers are "
            "such rates, or --per row if they are the rows' counts"
        )
    return None
