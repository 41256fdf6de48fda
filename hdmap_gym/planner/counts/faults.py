"""Numbers that are not a row's traffic: codes, running totals, and a dead or stuck counter.

A code and a spell are both a group of equal numbers that does not follow what the same hours have
outside the group. `sound_part` has the steps.
"""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.units import DAY, HOUR
from hdmap_gym.planner.counts.observed import OUTAGE_VEHICLES, state_of
from hdmap_gym.planner.counts.rows import Rows
from hdmap_gym.planner.tables.cells import combined, listed

_CODE = re.compile(r"9{2,}|9{3,}[0-8]|8{4,}|255|1023|4095|3276[78]|6553[456]|2147483647|4294967295")
_SHORTEST_SPELL = 3 * HOUR


class Series(NamedTuple):
    """One series in order of time, less its missing rows. `scale` turns numbers into vehicles."""

    name: str
    rows: Ints
    wall: Ints
    length: Floats
    numbers: Floats
    scale: Floats

    @property
    def vehicles(self) -> Floats:
        return self.numbers * self.scale

    def without(self, bad: Mask) -> "Series":
        return Series._make([self.name, *(part[~bad] for part in self[1:])])

    def spells(self) -> Ints:
        """A code for each row, which changes with the number, and after a day without counts."""
        changes = (np.diff(self.numbers) != 0) | (np.diff(self.wall) > self.length[1:] + DAY)
        return np.append(0, np.cumsum(changes))[: len(self.rows)]

    def usual(self, groups: Ints, by: tuple[str, ...] = ("hour", "weekhour")) -> Floats:
        """The vehicles due in each row, by the same hour of the week or day outside its group."""
        rates, usual = self.vehicles / self.length, np.full(len(groups), np.nan)
        for states in (state_of(self.wall, one) for one in by):
            own = combined(groups, states)
            others = np.bincount(states)[states] - np.bincount(own)[own]
            passed = np.bincount(states, rates)[states] - np.bincount(own, rates)[own]
            usual = np.where(others > 0, passed.clip(min=0) / others.clip(min=1), usual)
        return np.asarray(usual * self.length)

    def strays(self, rows: Mask, usual: Floats) -> bool:
        """Whether those rows, which are equal, should have differed by far more than chance."""
        due = usual[rows & ~np.isnan(usual)]
        hours = len(np.unique(self.wall[rows] // HOUR % 24)) if self.length[0] < DAY else 24
        if len(np.unique(self.numbers[~rows])) < 10 or hours < 4 or not len(due):
            return False  # made-up traffic repeats itself, but only at a few hours
        # Days differ too little to show it, so for them the number itself must be off.
        off = abs(self.vehicles[rows][0] - due.mean()) * (self.length[0] >= DAY)
        return bool(max(np.ptp(due), off) > 5 * np.sqrt(due.mean() + 1) + 0.3 * due.mean())


def sound_part(rows: Rows, series: Series) -> Series:
    """The series as its rows' own counts, without those in which the counter was at fault."""
    counter = not rows.options.mean_over  # a month's mean is no counter's reading
    totals = rows.options.per == "running-total"  # which rightly stand still while nothing comes
    if rows.checked and counter and not totals:
        series = _leave_out(rows, series, _stuck(series), "the counter was stuck", "--faults")
    if rows.checked:
        coded = np.isin(series.numbers, codes_among(series.numbers, None if totals else series))
        series = _leave_out(rows, series, coded, "that is a code for no count", "--faults")
    if totals:
        series = _differences(series)
    elif counter and rows.options.per != "row" and _is_running_total(series):
        raise InputError(
            f"{series.name} keeps rising, and falls only to start again; say --per running-total "
            "if it is a counter's total so far, or --per row if not"
        )
    if counter and rows.checked:
        series = _leave_out(rows, series, _wild(rows, series), "that is no traffic", "--faults")
    if rows.options.zeros == "drop" or (counter and rows.checked and not rows.options.zeros):
        dead = _dead(rows, series)
        if dead.any():  # it may have made another spell look like one that comes back each week
            dead[~dead] = _dead(rows, series.without(dead))
        series = _leave_out(rows, series, dead, "the counter was dead", "--zeros")
    return series


def _leave_out(rows: Rows, series: Series, bad: Mask, reason: str, flag: str) -> Series:
    if not bad.any():
        return series
    lost, spells = series.without(~bad), len(np.unique(series.spells()[bad]))
    values = listed([f"{value:.12g}" for value in np.unique(lost.numbers)], 3)
    rows.notes.append(
        f"{series.name} is {values}{f' in {spells:,} spells' if spells > 1 else ''} from "
        f"{rows.when(lost.wall[0])} to {rows.when(lost.wall[-1] + lost.length[-1])}. Those "
        f"{bad.sum():,} counts are left out, as {reason}; {flag} keep takes them as traffic."
    )
    return series.without(bad)


def _stuck(series: Series) -> Mask:
    spells = series.spells()
    sizes, seconds = np.bincount(spells), np.bincount(spells, series.length)
    long = ((sizes >= 5) & (seconds >= _SHORTEST_SPELL))[spells] & (series.numbers > 0)
    if not long.any():
        return np.asarray(long)
    usual, stuck = series.usual(spells), np.zeros(len(spells), bool)
    # On a quiet road the hours differ little. There, only a spell's length gives it away.
    others = np.diff(series.numbers[seconds[spells] < 2 * DAY])
    repeats = max((others == 0).mean(), 0.05) if len(others) >= 6 else 1
    for spell in np.unique(spells[long]):
        rows = spells == spell
        unlikely = seconds[spell] >= 2 * DAY and repeats ** sizes[spell] < 1e-6
        unlikely = unlikely and not np.allclose(usual[rows], series.vehicles[rows])
        stuck |= rows & (unlikely or series.strays(rows, usual))
    return stuck


def codes_among(numbers: Floats, series: Series | None = None) -> list[float]:
    """The values that stand for "missing", since they repeat too often or lie far above the rest.

    Without a `series`, as for the flows of many sites, only the usual codes from 999 up count.
    """
    values, place, uses = np.unique(numbers, return_inverse=True, return_counts=True)
    known = np.array([bool(_CODE.fullmatch(f"{one:.12g}")) for one in values.tolist()], bool)
    known &= values >= (99 if series else 999)
    highest, found = values[~known].max(initial=0), []
    for at in np.flatnonzero(known | ((uses >= 5) & (values > 0) & bool(series))).tolist():
        value, reach = values[at], 3 * np.sqrt(values[at])
        low, high = np.searchsorted(values, [value - reach, value + reach])
        near = np.r_[max(0, min(low, at - 1)) : at, at + 1 : min(len(values), max(high, at + 2))]
        rivals = uses[near].max(initial=1)
        repeats = uses[at] > (rivals + 4 * np.sqrt(rivals - 1) if known[at] else 3 * rivals + 1)
        if repeats and series:
            # Among days that differ from each other, five that are equal are enough.
            differ = (uses == 1).sum() >= np.clip(len(values) - 1, 4, 10)
            odd_days = series.length[0] >= DAY and uses[at] >= 5 and differ
            repeats = odd_days or series.strays(place == at, series.usual(place))
        if known[at]:
            apart = value > 1.5 * highest + 5 * np.sqrt(highest) and (highest > 0 or value >= 9999)
            apart = apart and (value >= 999 or uses[at] > 1)
        else:
            below = values[at - 1] if at else 0  # made-up traffic may have just two or three levels
            apart = below > 0 and value >= max(999, below * (20 if at >= 3 else 500))
        if repeats or apart:
            found.append(value)
    return found


def _is_running_total(series: Series) -> bool:
    """Whether the numbers only rise, within each hour or for most of a day or more."""
    steps, minutes = np.diff(series.numbers), series.wall[1:] % HOUR
    falls, rises = minutes[steps < 0], minutes[steps > 0]
    if len(falls) >= 20 and not np.ptp(falls) and (rises != falls[0]).sum() > 0.4 * len(steps):
        return True
    counted = series.without(series.numbers == 0)
    numbers, wall, rising = counted.numbers, counted.wall, 0
    edges = [0, *(np.flatnonzero(np.diff(numbers) < 0) + 1).tolist(), len(numbers)]
    for part in (slice(*edge) for edge in pairwise(edges) if edge[1] - edge[0] > 10):
        span, changes = int(np.ptp(wall[part])), np.count_nonzero(np.diff(numbers[part]))
        if span >= 10 * HOUR and changes >= (10 if span > DAY else 5):
            # Made-up traffic may rise evenly through a day. A day's real counts are never even.
            hours = wall[part][0] + np.arange(0, min(span, DAY), HOUR)
            low, high = np.quantile(
                np.diff(np.interp(hours, wall[part], numbers[part])), [0.1, 0.9]
            )
            rising += len(wall[part]) * bool(span > DAY or high - low >= max(1, high / 4))
    return rising > 0.6 * len(numbers)


def _differences(series: Series) -> Series:
    """Each row's own count, from a running total that may start again."""
    steps = np.diff(series.numbers, prepend=np.inf)
    own = np.where(np.diff(series.wall, prepend=0) > series.length, np.nan, steps)
    afresh = series.numbers <= 1.5 * np.nan_to_num(own).max(initial=0)
    counts = np.where(steps < 0, np.where(afresh, series.numbers, np.nan), own)
    return series._replace(numbers=counts).without(np.isnan(counts))


def _beside(values: Floats) -> Floats:
    """The greater of each one's neighbours."""
    return np.asarray(np.maximum(np.append(0, values[:-1]), np.append(values[1:], 0)))


def _wild(rows: Rows, series: Series) -> Mask:
    """Counts far above all others. A real peak builds up and dies down, and these stand alone."""
    numbers = series.numbers
    if (wild := numbers >= 999).any():
        usual = np.quantile(numbers[numbers > 0], 0.9, method="lower")
        wild &= (numbers > 20 * usual) & (numbers > 5 * _beside(numbers))
    if wild.any() and rows.options.faults is None:
        raise InputError(
            f"{series.name} is {numbers[wild][0]:.12g} at {rows.when(series.wall[wild][0])}, "
            f"though nine counts in ten are {usual:,.0f} or less; say --faults drop if the counter "
            "was at fault, or --faults keep if that is traffic"
        )
    return wild


def _per_spell(spells: Ints, values: Floats | Mask) -> Floats:
    """For each row, the sum over its spell."""
    return np.asarray(np.bincount(spells, values)[spells], float)


def _trickles(series: Series) -> Mask:
    """Two days or more of next to nothing, as a failing counter may write in place of zeros."""
    low = series.numbers <= 0.02 * np.quantile(series.numbers, 0.9)
    spells = series._replace(numbers=low.astype(float)).spells()
    long = low & (_per_spell(spells, series.length) >= 2 * DAY)
    return np.asarray(long & (_per_spell(spells, series.numbers > 0) > 0))


def _dead(rows: Rows, series: Series) -> Mask:
    """Zeros where many vehicles were due. Those that come back each week are a closed road."""
    if not len(series.rows):
        return np.zeros(0, bool)
    trickles = _trickles(series)
    series = series._replace(numbers=series.numbers * ~trickles)
    if not (zeros := series.numbers == 0).any():
        return np.asarray(zeros)
    spells, told = series.spells(), rows.options.zeros == "drop"
    due = np.nan_to_num(series.usual(spells, ("hour",) if told else ("hour", "weekhour")))
    dead: Mask = zeros & (_per_spell(spells, due) >= OUTAGE_VEHICLES)
    if told:  # and so are the hours of the day that are always 0
        hours = state_of(series.wall, "hour")
        enough = np.bincount(hours) * series.vehicles.mean() >= OUTAGE_VEHICLES
        return np.asarray(dead | (enough & (np.bincount(hours, ~zeros) == 0))[hours])

    # Where the same hours are empty as often as not, the exception may be the traffic in them.
    seconds = _per_spell(spells, series.length)
    lulls = series._replace(numbers=(dead & (seconds < 3 * DAY)) / series.scale)
    empty = np.nan_to_num(lulls.usual(spells))
    recurring = _per_spell(spells, due * empty) > 0.45 * _per_spell(spells, due)
    dead &= ~recurring | (seconds >= DAY)
    # A short spell must also break into traffic. A few may be closures, and hardly change the flow.
    sizes, short = np.bincount(spells), seconds < DAY / 2
    around = _beside(np.bincount(spells, series.vehicles) / sizes) * sizes
    dead &= ~short | (around[spells] >= 2 * OUTAGE_VEHICLES)
    few = due[dead & short].sum() < 0.01 * series.vehicles.sum()
    if few or series.length[dead & short].sum() < _SHORTEST_SPELL:
        dead &= ~short

    weekday = (state_of(series.wall, "weekhour") - 112) % 168 >= 64  # Monday 08:00 to Friday 16:00
    weekend = dead & (seconds >= DAY) & (_per_spell(spells, weekday) == 0)
    unmatched = np.isnan(series.usual(spells, ("weekhour",)))
    if (doubtful := (dead & trickles) | (weekend & (recurring | unmatched))).any():
        spell = series.wall[spells == spells[doubtful.argmax()]]
        raise InputError(
            f"{series.name} has next to nothing from {rows.when(spell[0])} to "
            f"{rows.when(spell[-1])}; say --zeros keep if the road was as quiet as that, or "
            "--zeros drop if the counter was at fault"
        )
    return dead
