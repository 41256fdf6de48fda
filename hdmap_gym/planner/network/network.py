"""Many sites at once, as the arrays that a plan works on."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_PLAN_SITES
from hdmap_gym.base.units import MONTH
from hdmap_gym.kinds.clock.hours import Grouping, grouping_of, mean_by, shaped, shapes_of
from hdmap_gym.kinds.site.sites import log_of_missing
from hdmap_gym.planner.network.coordinates import coordinates_in, unread_coordinates
from hdmap_gym.planner.tables.cells import fold
from hdmap_gym.planner.tables.table import find_column

NEVER_UPDATED = "no type can ever update the map; one needs both arrival and quality above 0"


@dataclass(frozen=True, eq=False)
class Network:
    """Sites in the order in which they were given.

    Attributes:
        names: Distinct. `names.name` is the column that they came from, if any.
        columns: The user's columns that describe a site, as they were given.
        types: The names of the vehicle types.
        arrivals: Shape (sites, states, types): the chance at each state's mean traffic.
        qualities, costs: Shape (sites, types).
        weights: How much each site's loss counts.
        slot_seconds, timezone: None where they are not known.
        states: The hours of the day or of the week, or None if a policy is the same in all.
        shapes: Shape (sites, 24 or 168, types): each hour's arrival chance over its state's. None
            if a state's hours are all alike.
        shares: Shape (sites, types): the part of the vehicles that was taken to be on offer. The
            arrivals include it already. None, like `currency`, where it is not known.
        sources: The names of the files that the sites came by, the first one first.
    """

    names: "pd.Index[Any]"
    columns: pd.DataFrame
    types: tuple[str, ...]
    arrivals: Floats
    qualities: Floats
    costs: Floats
    weights: Floats
    slot_seconds: float | None = None
    timezone: str | None = None
    states: tuple[str, ...] | None = None
    shapes: Floats | None = None
    shares: Floats | None = None
    currency: str | None = None
    sources: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.names)

    @property
    def by(self) -> Grouping:
        """What a site's policy may depend on, beside the age."""
        return grouping_of(self.states) or "none"

    @property
    def on_the_clock(self) -> bool:
        """Whether the traffic changes with the hour."""
        return bool(self.states) or self.shapes is not None

    @property
    def hourly_arrivals(self) -> Floats:
        """Shape (sites, hours, types), for the hours of a day or of a week, or else just one."""
        return self.arrivals if self.shapes is None else shaped(self.arrivals, self.shapes)

    def slots_in_month(self, purpose: str = "a month") -> int:
        if not self.slot_seconds:
            raise InputError(
                f"{purpose} needs a slot's length, which these sites do not state; plan them with "
                "--slot (slot= in Python)"
            )
        return max(round(MONTH / self.slot_seconds), 1)

    def take(self, rows: Ints | slice) -> "Network":
        """Some of the sites."""
        fields = ("names", "arrivals", "qualities", "costs", "weights", "shapes", "shares")
        parts = {one: whole[rows] for one in fields if (whole := getattr(self, one)) is not None}
        return replace(self, columns=self.columns.iloc[rows].reset_index(drop=True), **parts)

    def with_hourly(self, arrivals: Floats) -> "Network":
        """The same sites and states, with other `hourly_arrivals`."""
        by_state = mean_by(self.by, arrivals)
        return replace(self, arrivals=by_state, shapes=shapes_of(arrivals, by_state))

    def scaled(self, share: ArrayLike, quality: ArrayLike = 1, cost: ArrayLike = 1) -> "Network":
        """With those factors, by type or by site and type. A share's is on the rate of vehicles."""
        qualities = np.minimum(self.qualities * np.asarray(quality), 1.0)
        network = replace(self, qualities=qualities, costs=self.costs * np.asarray(cost))
        factors, hourly = np.broadcast_to(share, self.costs.shape)[:, None], self.hourly_arrivals
        if (factors == 1).all():
            return network
        return network.with_hourly(-np.expm1(factors * log_of_missing(hourly)))

    def column(self, name: str, flag: str) -> "pd.Series[Any]":
        """The column of that name, whatever its case and spacing. An error begins with `flag`."""
        if self.columns.columns.empty:
            raise InputError(f"{flag}: there is no column {brief(name)}, nor any other")
        return self.columns.iloc[:, find_column(list(map(str, self.columns)), name, flag)]

    def coordinates(self) -> tuple[Floats, Floats] | None:
        """Longitudes and latitudes, NaN where a site has none; None if no site has."""
        return coordinates_in(self.columns)

    def coordinates_note(self) -> str | None:
        """What to tell the user if some sites' coordinates are given but cannot be read."""
        unread, example = unread_coordinates(self.columns)
        if not len(unread):
            return None
        return (
            f"The coordinates of {len(unread):,} of the sites cannot be read as degrees, so they "
            f"have no place on a map; the first is {brief(self.names[unread[0]])}, with {example}."
        )


def places_among(names: Iterable[Any], wanted: Iterable[Any]) -> Ints:
    """Each wanted name's place, or -1. Case and padding zeros count only where they tell apart."""
    known, asked = ([str(one) for one in pd.Index(some).tolist()] for some in (names, wanted))
    exact = dict(zip(known, range(len(known)), strict=True))
    places = np.array([exact.get(name, -1) for name in asked], np.int64)
    if (lacking := np.flatnonzero(places < 0)).size:
        folded: dict[str, int] = {}
        for place, name in enumerate(map(fold, known)):
            folded[name] = -1 if name in folded else place
        places[lacking] = [folded.get(fold(asked[one]), -1) for one in lacking]
    return places


def check_size(sites: int) -> None:
    if not 1 <= sites <= MAX_PLAN_SITES:
        raise InputError(f"there must be from 1 to {MAX_PLAN_SITES:,} sites, not {sites:,}")


def check_sites(network: Network, place: Callable[[int], str]) -> None:
    """Refuse the first site that no plan can take. `place` says where a site was given."""

    def refuse(bad: Mask, complaint: Callable[[int], str]) -> None:
        if bad.any():
            site = int(bad.argmax())
            raise InputError(f"{place(site)}: {complaint(site)}")

    def in_range(title: str, values: Floats, most: float) -> None:
        table = values.reshape(len(values), -1)
        bad = ~((table >= 0) & (table <= most) & np.isfinite(table))
        span = "from 0 to 1" if most == 1 else "a finite number, 0 or more"

        def complaint(site: int) -> str:
            value = table[site, bad[site].argmax()]
            return f"{title}: " + (
                "is missing" if np.isnan(value) else f"must be {span}, not {value:g}"
            )

        refuse(np.asarray(bad.any(axis=1)), complaint)

    def twice(site: int) -> str:
        first = int(np.argmax(names == names[site]))
        return f"the site {brief(names[site])} is given twice, here and in {place(first)}"

    names = network.names
    refuse(np.asarray(names.isna() | (names == "")), lambda _: f"{names.name}: is missing")
    if not names.is_unique:
        refuse(names.duplicated(), twice)
    for index, name in enumerate(network.types):
        in_range(f"{name}_arrival", network.arrivals[:, :, index], 1)
        in_range(f"{name}_quality", network.qualities[:, index], 1)
        in_range(f"{name}_cost", network.costs[:, index], np.inf)
        if network.shares is not None:
            in_range(f"{name}_share", network.shares[:, index], np.inf)
        if network.shapes is not None:
            in_range(f"{name}_shape", network.shapes[:, :, index], np.inf)
    in_range("weight", network.weights, np.inf)
    refuse(never_updated(network.hourly_arrivals, network.qualities), lambda _: NEVER_UPDATED)


def never_updated(arrivals: Floats, qualities: Floats) -> Mask:
    """The sites at which no policy could update the map."""
    return np.asarray(~(arrivals.any(axis=1) & (qualities > 0)).any(axis=1))
