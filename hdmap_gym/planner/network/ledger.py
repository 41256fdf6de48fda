"""A ledger, which has a row for each payment: read against a plan's sites, or simulated.

Ages go by real time and hours by the wall clock, which daylight saving sets apart. Slots are
counted in real time from a midnight.
"""

import os
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.checks import one_of
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike
from hdmap_gym.base.limits import MAX_LEDGER_ROWS
from hdmap_gym.base.units import DAY, HOUR
from hdmap_gym.planner.network.months import GOOD, SLOT, VEHICLE, Months, Simulation
from hdmap_gym.planner.network.network import Network, places_among
from hdmap_gym.planner.network.rules import Calendar
from hdmap_gym.planner.tables.cells import Column, fold, listed, texts_of
from hdmap_gym.planner.tables.formats import Grid
from hdmap_gym.planner.tables.numbers import decimal_mark, parse_numbers
from hdmap_gym.planner.tables.table import OVERLONG, Table, open_table
from hdmap_gym.planner.tables.times import ORDERS, read_dates, read_times_of_day, split_stamps
from hdmap_gym.planner.tables.zones import WallClock, check_zone, real_times

COLUMNS = ("site", "time", "vehicle", "price", "good")

_MONDAY = 19_723 * DAY  # 1 January 2024, at which slot 0 starts on the wall clock
_MOST_MONTHS = 1_200  # of a simulated ledger, so that its dates can be read
_QUARTER = HOUR // 4  # every zone's hours start on one
_TRUTHS = dict.fromkeys(("1", "true", "t", "yes", "y", "good", "wahr", "vrai", "ja", "oui"), 1)
_TRUTHS |= dict.fromkeys(("0", "false", "f", "no", "n", "bad", "falsch", "faux", "nein", "non"), 0)


class LedgerFlags(NamedTuple):
    """How to read a ledger. The time zone is the plan's, unless it is given."""

    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    timezone: str | None = None


class Ledger(NamedTuple):
    """The payments by site and then by time. Sites and vehicles are places among the network's.

    Attributes:
        rows: Their numbers, as a spreadsheet shows them.
        slots: From the first payment's, as `calendar` counts them.
        start: The first time on the wall clock, in seconds since 1970.
    """

    name: str | None
    rows: Ints
    sites: Ints
    slots: Ints
    vehicles: Ints
    prices: Floats
    good: Mask
    calendar: Calendar
    start: int
    notes: list[str]


def read_ledger(source: PathLike | pd.DataFrame, network: Network, flags: LedgerFlags) -> Ledger:
    _slot_of(network)
    if isinstance(source, pd.DataFrame):
        cells = [texts_of(column).fill_null("") for _, column in source.items()]
        table = Table(list(map(str, source)), [], np.arange(len(source)), Grid(cells))
        return _ledger(None, table, network, flags._replace(decimal=flags.decimal or "."))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"ledger: must be a file's path or a DataFrame, not {brief(source)}")
    with open_table(Path(source).expanduser(), flags.sheet, flags.encoding) as table:
        return _ledger(Path(source).name, table.take(~table.footer()), network, flags)


def _ledger(name: str | None, table: Table, network: Network, flags: LedgerFlags) -> Ledger:
    at = {column: table.find(column, "header") for column in COLUMNS}
    if not 1 <= len(table) <= MAX_LEDGER_ROWS:
        raise InputError(f"a ledger has from 1 to {MAX_LEDGER_ROWS:,} rows, not {len(table):,}")
    if (overlong := table.overlong()).any():
        raise InputError(f"row {table.number(overlong.argmax())}: {OVERLONG}")

    def read(title: str, column: Column, values: Any, complaint: str) -> Any:
        """Each row's value, from those of the distinct cells, which must not be negative or NaN."""
        if not (sound := values >= 0).all():
            row = int(np.argmin(sound[column.codes]))
            fault = f"{brief(text)} {complaint}" if (text := column.text(row)) else "is missing"
            raise InputError(f"row {table.number(row)}: {title}: {fault}")
        return values[column.codes]

    site, vehicle, price, good = (table.column(at[title]) for title in COLUMNS if title != "time")
    places = places_among(network.names, site.values)
    complaint = (
        f"is not in the plan, which knows {(places >= 0).sum():,} of the ledger's "
        f"{len(places):,} sites; take out the others' rows, or give the plan that was followed"
    )
    sites = read("site", site, places, complaint)
    complaint = f"is none of the plan's types, which are {listed(network.types)}"
    vehicles = read("vehicle", vehicle, places_among(network.types, vehicle.values), complaint)
    truths = np.array([_TRUTHS.get(fold(text), -1) for text in good.values])
    goods = read("good", good, truths, "is neither 1 nor 0, true nor false, yes nor no") == 1
    decimal = flags.decimal and one_of("--decimal", flags.decimal, ".,")
    decimal = decimal or decimal_mark(price.values, (), table.grid.separator, counts=False)
    amounts, faults = parse_numbers(price.values, decimal)
    if faults:
        row = int(np.argmax(price.codes == min(faults)))
        raise InputError(f"row {table.number(row)}: price: {faults[min(faults)]}")
    prices = read("price", price, amounts, "must be a number, 0 or more")

    notes: list[str] = []
    real, clock = _times(table, at["time"], network, flags, notes)
    ends = np.array([real.min(), real.max()])
    origin, slot = _MONDAY - int((clock.wall(ends) - ends)[0]), _slot_of(network)
    slots = np.floor((real - origin + 1e-6) / slot)
    first = slots.min()
    slots = (slots - first).astype(np.int64)
    keys = sites * (slots.max() + 1) + slots
    order = np.argsort(keys)
    _refuse_repeats(table, order, keys[order])
    calendar = _calendar(network, clock, origin + first * slot, int(slots.max()) + 1)
    columns: list[Any] = [table.rows + 1, sites, slots, vehicles, prices, goods]
    start = int(clock.wall(ends)[0])
    return Ledger._make([name, *(column[order] for column in columns), calendar, start, notes])


def _slot_of(network: Network) -> float:
    network.slots_in_month("a ledger")
    if (slot := network.slot_seconds or 0) < 1:
        raise InputError("a ledger's times are read to the second, so slots must be no shorter")
    return slot


def _times(
    table: Table, at: int, network: Network, flags: LedgerFlags, notes: list[str]
) -> tuple[Ints, WallClock]:
    """Each row's real time, and the wall clock. The date may have a column of its own."""
    dates, clocks = split_stamps(table.cells(at))
    if not any(dates.values) and "date" in map(fold, table.header):
        dates = split_stamps(table.cells(table.find("date", "header")))[0]
    if not any(clocks.values) and _slot_of(network) < DAY:
        example = brief(table.cells(at)[0].as_py())
        raise InputError(f"time: needs a date and a time of day, but is such as {example}")
    times = read_times_of_day([text or "00:00" for text in clocks.values])
    seconds, offsets = times.seconds[clocks.codes], times.offsets[clocks.codes]
    order = flags.date_order and one_of("--date-order", flags.date_order, ORDERS)
    wall = read_dates(dates, order, seconds)[0] * DAY + seconds
    if (unread := np.isnan(wall)).any():
        row = int(unread.argmax())
        text = table.cells(at)[row].as_py()
        fault = f"{brief(text)} is not a date with a time of day" if text else "is missing"
        raise InputError(f"row {table.number(row)}: time: {fault}")
    if 0 < np.isnan(offsets).sum() < len(offsets):
        row = table.number(np.isnan(offsets).argmax())
        raise InputError(f"row {row}: time: has no offset from UTC, though other rows have")
    if zone := flags.timezone or network.timezone:
        check_zone(zone)
    elif network.on_the_clock and (offsets == 0).all():
        notes.append(
            "The hours are taken in UTC, as the times are; if the plan's are not, give --timezone."
        )
    return real_times(wall.astype(np.int64), offsets, None, zone, notes)


def _refuse_repeats(table: Table, order: Ints, keys: Ints) -> None:
    """`keys` are in that `order`, and equal where rows have the same site and slot."""
    same = keys[1:] == keys[:-1]
    if (shared := np.append(same, False) | np.append(False, same)).any():
        by_row = np.argsort(order[shared])
        close, groups = table.take(order[shared][by_row]), pd.factorize(keys[shared][by_row])[0]
        if (copies := close.copies(groups)).any():
            row = int(copies.argmax())
            alike = np.flatnonzero(groups == groups[row])
            first = next(one for one in alike if close.row(one) == close.row(row))
            raise InputError(
                f"row {close.number(row)}: repeats row {close.number(first)}; a payment must be "
                f"listed once, so take out the repeats, of which there are {copies.sum():,}"
            )


def _calendar(network: Network, clock: WallClock, start: float, slots: int) -> Calendar:
    """The hours of so many slots, of which the first starts at that real time."""
    if not network.on_the_clock:
        return Calendar.of(network)
    slot, hours = _slot_of(network), network.hourly_arrivals.shape[1]
    quarters = np.arange(start // _QUARTER, (start + slots * slot) // _QUARTER + 1) * _QUARTER
    shown = (clock.wall(quarters.astype(np.int64)) - _MONDAY) // HOUR % hours
    lasts = np.flatnonzero(np.diff(shown, append=-1))
    ends = np.ceil((quarters[lasts] + _QUARTER - start - 1e-6) / slot)
    return Calendar(ends.astype(np.int64), shown[lasts])


def simulated_ledger(simulation: Simulation, run: Months) -> pd.DataFrame:
    """The payments of those months, dated from a Monday in the plan's time zone if it has one."""
    network, months = simulation.rules.network, len(run.bills)
    if run.payments.sum() > MAX_LEDGER_ROWS or months > _MOST_MONTHS:
        raise InputError(
            f"a ledger takes at most {MAX_LEDGER_ROWS:,} rows and {_MOST_MONTHS:,} months, not "
            f"{run.payments.sum():,} and {months:,}; simulate fewer months"
        )
    slot, slots = _slot_of(network), months * network.slots_in_month()
    start, calendar = pd.Timestamp(_MONDAY, unit="s"), simulation.calendar
    if zone := network.timezone:
        start = start.tz_localize(ZoneInfo(zone))
        ends = np.array([start.timestamp(), start.timestamp() + slots * slot], np.int64)
        calendar = _calendar(
            network, real_times(ends, np.zeros(2), None, zone, [])[1], ends[0], slots
        )
    logs = [simulation.payments(site, months, calendar) for site in range(len(network))]
    log, sites = np.concatenate(logs), np.arange(len(network)).repeat(list(map(len, logs)))
    order = np.argsort(log[:, SLOT], kind="stable")
    log, sites = log[order], sites[order]
    seconds = np.ceil(log[:, SLOT] * slot - 1e-6).astype("timedelta64[s]")
    return pd.DataFrame(
        {
            "site": network.names.to_numpy()[sites],
            "time": start + pd.TimedeltaIndex(seconds),
            "vehicle": np.array(network.types, object)[log[:, VEHICLE]],
            "price": network.costs[sites, log[:, VEHICLE]],
            "good": log[:, GOOD],
        }
    )
