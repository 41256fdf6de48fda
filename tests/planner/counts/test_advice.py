"""Whoever follows the reader's advice gets the right flow, on files made at random."""

import re
import shlex
from itertools import product

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from synthetic import RUSH

from hdmap_gym import InputError
from hdmap_gym.planner.counts.options import ReadingOptions, TypeSource
from hdmap_gym.planner.counts.reading import TrafficFile
from hdmap_gym.planner.tables.table import open_table

KEYS = {  # the parts of a road, under headers that the reader knows and that it does not
    "direction": ["NB", "SB"],
    "lane": ["1", "2", "3"],
    "kaista": ["1", "2", "3"],
    "pojazd": ["osobowy", "dostawczy"],
}
PERIODS = {"month": [str(month) for month in range(1, 13)], "kuukausi": list("ABCDEFGHIJKL")}
FOR_COLUMNS = r'--(where|sum-over|mean-over|each) "([^"=]+)(=[^"]*)?"'


class Road:
    """True counts by the quarter of an hour, and a file of them with some of the usual quirks.

    `facts` are the flags that are true of the file, which a user knows when asked.
    """

    def __init__(self, seed, path):
        self.rng, self.path, self.facts = np.random.default_rng(seed), path, []
        self.parts = [key for key in KEYS if self.has(0.25)][:2]
        self.period = self.pick(*PERIODS) if self.has(0.15) else None
        labels = {key: KEYS[key] for key in self.parts}
        labels |= {"site": ["A", "B"]} if self.has(0.2) else {}
        labels |= {self.period: PERIODS[self.period]} if self.period else {}
        days = 1 if self.period else self.pick(1, 3, 8)
        times = pd.date_range("2025-06-02", periods=96 * days, freq="15min")
        index = pd.MultiIndex.from_product([*labels.values(), times], names=[*labels, "time"])
        levels = self.rng.uniform(0.3, 2, len(index) // len(times)).repeat(len(times))
        cars = self.rng.poisson(levels * RUSH[index.get_level_values("time").hour] / 4)
        self.truth = pd.DataFrame({"cars": cars}, index).reset_index()
        self.keys, self.column = list(labels), "cars"
        self.save(self.laid_out(self.numbered(self.with_sums(self.by_interval()))))

    def has(self, chance):
        return self.rng.random() < chance

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def by_interval(self):
        self.minutes, times = self.pick(15, 15, 30, 60, "varies"), self.truth.time
        if self.minutes == "varies":
            self.facts.append("--interval varies")
            starts = times.where(times.dt.hour.isin([7, 8, 16, 17]), times.dt.floor("h"))
        else:
            starts = times.dt.floor(f"{self.minutes}min")
        return self.truth.groupby([*self.keys, starts], sort=False).cars.sum().reset_index()

    def with_sums(self, table):
        """Rows for the sum of a key's values, under a label that does not give them away."""
        if not (self.parts and self.has(0.5)):
            return table
        key = self.pick(*self.parts)
        rest = [one for one in [*self.keys, "time"] if one != key]
        sums = {"8": KEYS[key]} | ({"7": KEYS[key][1:]} if len(KEYS[key]) > 2 else {})
        added = (
            table[table[key].isin(some)]
            .groupby(rest)
            .cars.sum()
            .reset_index()
            .assign(**{key: name})
            for name, some in sums.items()
            if self.has(0.7)
        )
        return pd.concat([table, *added], ignore_index=True)

    def numbered(self, table):
        even = self.minutes != "varies"
        if even and self.minutes < 60 and self.has(0.3):
            self.facts.append("--per hour")
            return table.assign(cars=table.cars * 60 // self.minutes)
        if even and not self.period and self.has(0.25):
            self.facts.append("--per running-total")
            runs = [*self.keys, table.time.dt.floor(self.pick("D", "1000D"))]
            return table.assign(cars=table.groupby(runs).cars.cumsum())
        if table.time.dt.day.nunique() == 8 and self.has(0.7):
            self.facts.append('--missing="-1"')
            lost = self.pick(0, 437, 9999, -1)
            table.loc[table.time.between("2025-06-04", "2025-06-05 23:59"), "cars"] = lost
            self.truth = self.truth[~self.truth.time.between("2025-06-04", "2025-06-05 23:59")]
        return table

    def laid_out(self, table):
        times = table.time
        if self.minutes != "varies" and self.has(0.3):
            self.column = "*"
            days = table.assign(date=times.dt.date, time=times.dt.strftime("%H:%M"))
            table = days.pivot(index=[*self.keys, "date"], columns="time", values="cars")
            table = table.assign(razem=table.sum(axis=1)).reset_index()
            return table.drop(columns="date") if self.period else table
        form = "%H:%M" if self.period else self.pick("%F %R", "%d/%m/%Y %R", "%FT%TZ")
        self.facts += ["--date-order dmy", "--timezone UTC"]
        speeds = self.rng.integers(30, 70, len(table))
        return table.assign(time=times.dt.strftime(form), speed=speeds, split="55:45")

    def save(self, table):
        encoding = self.pick("utf-8", "utf-8", "cp932")
        self.facts.append(f"--encoding {encoding}")
        table = table.sample(frac=1, random_state=0) if self.has(0.3) else table
        table.assign(road="国道１号、").to_csv(self.path, index=False, encoding=encoding)

    def flows_read(self, flags):
        """Vehicles an hour at each site."""
        given = {}
        for name, value in (shlex.split(flag.replace('="', ' "')) for flag in flags):
            name = name[2:].replace("-", "_")
            several = name in ("where", "sum_over", "mean_over", "missing")
            given[name] = [*given.get(name, []), value] if several else value
        each = given.pop("each", None)
        options = ReadingOptions.model_validate(given)
        with open_table(self.path, encoding=options.encoding) as table:
            source = TypeSource(name="car", column=self.column, share=1)
            file = TrafficFile(table, [source], options, each)
            sites, flows = file.rows.sites(), {}
            for code, name in enumerate(sites.values):
                traffic = file.traffic(np.flatnonzero(sites.codes == code))
                traffic.require_local_hours()
                flows[name] = traffic.rates("hour")[0][:, 0] * 3600
        return flows

    def true_flow(self, flags, site):
        """Parts are added up, and periods averaged. None for a row of sums that was picked."""
        rows = self.truth[self.truth.site == site] if site else self.truth
        for _, key, value in re.findall(FOR_COLUMNS, " ".join(flags)):
            assert key in self.keys, f"{key} is no key, but {flags} were advised"
            if value in ("=7", "=8") and key in self.parts:
                rows = rows[rows[key].isin(KEYS[key][value == "=7" :])]
            elif value:
                rows = rows[rows[key] == value[1:]]
        assert "site" not in rows or rows.site.nunique() == 1
        days = rows[self.period].nunique() if self.period else rows.time.dt.date.nunique()
        return rows.groupby(rows.time.dt.hour).cars.sum().to_numpy() / days

    def ways_on(self, message):
        """Every choice of flags that the message offers, as far as their conditions are true."""
        offers = {}
        for found in re.finditer(FOR_COLUMNS, message):
            if_days = f"{found[0]} (for lanes" in message
            if_lanes = f"(for lanes, {found[0]}" in message
            if not (if_days or if_lanes) or if_days == (found[2] == self.period):
                offers.setdefault(found[2], []).append(found[0])
        true = [[fact] for fact in self.facts if fact in message]
        return [list(way) for way in product(*offers.values())] if offers else true


def follow(road, flags):
    try:
        flows = road.flows_read(flags)
    except InputError as error:
        ways = road.ways_on(str(error))
        assert ways and not set(flags) & set(ways[0]), f"no way on from {flags}: {error}"
    else:
        ways = []
        for site, flow in flows.items():
            # A running total does not show the count of its very first row.
            known = slice("--per running-total" in flags, None)
            assert flow[known] == approx(road.true_flow(flags, site)[known]), flags
    for way in ways:
        follow(road, flags + way)


@pytest.mark.parametrize("seed", range(16))
def test_every_piece_of_advice_leads_to_the_true_flow(seed, tmp_path):
    follow(Road(seed, tmp_path / "road.csv"), [])
