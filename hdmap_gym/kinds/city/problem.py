"""A city: many sites, of which only so many may recruit in one slot.

A joint state is the ages of all sites, and a joint action has a mask for each:

>>> city = City(sites=["default", "lh"], cap=1, max_age=2)
>>> joint_ages(city).tolist()
[[1, 1], [1, 2], [2, 1], [2, 2]]
>>> flat_actions(city).tolist()
[[0, 0], [0, 1], [0, 2], [0, 3], [1, 0], [2, 0], [3, 0]]
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from pydantic import field_validator, model_validator

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.checks import Value, Whole, whole_number
from hdmap_gym.base.documents import Fields, Format, write_document
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import PathLike
from hdmap_gym.base.limits import (
    DEFAULT_MAX_AGE,
    LARGEST_COST,
    MAX_AGE,
    MAX_CITY_SITES,
    MAX_FLAT_ACTIONS,
    MAX_JOINT_STATES,
    MAX_LISTED_TYPES,
    check_table_size,
)
from hdmap_gym.kinds.site.loss import LossLike, loss_of
from hdmap_gym.kinds.site.model import Effects, add_type, weigh_money
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.scenarios import scenario
from hdmap_gym.scoring.kind import Stored

CITY_FORMAT = Format()


@dataclass(frozen=True, eq=False)
class SiteArrays:
    """A city's figures, with the site as the first axis. They are shared: do not change them.

    Attributes:
        betas: Shape (sites,).
        arrivals, qualities, costs: Shape (sites, types).
        losses: Shape (distinct losses, max_age); column d - 1 is for age d.
        loss_rows: Each site's row of `losses`.
    """

    betas: Floats
    arrivals: Floats
    qualities: Floats
    costs: Floats
    losses: Floats
    loss_rows: Ints

    @cached_property
    def effects(self) -> Effects:
        """Shape (sites, actions)."""
        nobody = np.zeros((len(self.betas), 1))
        found = [nobody, nobody, nobody + 1]
        for column in zip(self.arrivals.T, self.qualities.T, self.costs.T, strict=True):
            grown = add_type(found[0], found[1], found[2], *(part[:, None] for part in column))
            found = [np.hstack(pair) for pair in zip(found, grown, strict=True)]
        return Effects(*found)

    @cached_property
    def pay(self) -> Floats:
        """What each action's money adds to the cost, shape (sites, actions)."""
        betas: Any = self.betas[:, None]
        return np.asarray(weigh_money(betas, self.effects.money))


class City(Value):
    """Sites that share a limit on how many of them may recruit at once. Their costs add up.

    Attributes:
        sites: Problems with steady traffic and the same number of vehicle types, or the names of
            such scenarios. Each has its own beta and loss.
        cap: The most sites that may recruit in one slot.
        max_age: Where ages stop, both in the state and in the loss.
    """

    sites: tuple[Problem, ...]
    cap: Whole
    max_age: Whole = DEFAULT_MAX_AGE

    @field_validator("sites", mode="before")
    @classmethod
    def _count_and_look_up(cls, sites: Any) -> Any:
        if not isinstance(sites, list | tuple):
            return sites
        if len(sites) > MAX_CITY_SITES:
            raise InputError(f"a city has at most {MAX_CITY_SITES:,} sites, not {len(sites):,}")
        return [scenario(site) if isinstance(site, str) else site for site in sites]

    @model_validator(mode="after")
    def _check_city(self) -> Self:
        whole_number("sites: their number", len(self.sites), 1, MAX_CITY_SITES)
        whole_number("cap", self.cap, 1)
        whole_number("max_age", self.max_age, 2, MAX_AGE)
        check_table_size("max_age", len(self.sites) * self.max_age)
        if self.types > MAX_LISTED_TYPES:
            raise InputError(
                f"sites[0].vehicles: a city takes at most {MAX_LISTED_TYPES} vehicle types, "
                f"not {self.types}"
            )
        for index, site in enumerate(self.sites):
            self._check_site(f"sites[{index}]", site)
        for loss, index in {site.loss: index for index, site in enumerate(self.sites)}.items():
            if not loss_of(loss)(self.max_age) <= LARGEST_COST:
                raise InputError(
                    f"sites[{index}].loss: is over {LARGEST_COST:g} at age {self.max_age:,}; "
                    "lower max_age"
                )
        return self

    def _check_site(self, field: str, site: Problem) -> None:
        if site.traffic is not None:
            raise InputError(f"{field}.traffic: a city's sites must have steady traffic")
        if len(site.vehicles) != self.types:
            raise InputError(
                f"{field}.vehicles: has {len(site.vehicles)} types, but sites[0] has "
                f"{self.types}; every site needs the same number"
            )
        if any(vehicle.cost > LARGEST_COST for vehicle in site.vehicles):
            raise InputError(f"{field}.vehicles: a cost is over {LARGEST_COST:g}")

    @property
    def types(self) -> int:
        """The number of vehicle types at each site."""
        return len(self.sites[0].vehicles)

    @property
    def action_count(self) -> int:
        """The number of actions at each site."""
        return 1 << self.types

    @property
    def joint_states(self) -> int:
        """The number of ways in which the sites' ages can combine."""
        return int(self.max_age ** len(self.sites))

    @property
    def is_small(self) -> bool:
        """Whether every joint state can be listed, as the optimum and exact scores need."""
        return self.joint_states <= MAX_JOINT_STATES

    @cached_property
    def arrays(self) -> SiteArrays:
        fleets = [[(v.arrival, v.quality, v.cost) for v in site.vehicles] for site in self.sites]
        arrivals, qualities, costs = np.array(fleets, float).transpose(2, 0, 1).copy()
        rows: dict[Any, int] = {}
        loss_rows = np.array([rows.setdefault(site.loss, len(rows)) for site in self.sites])
        losses = np.array([loss_of(loss)(np.arange(1, self.max_age + 1)) for loss in rows])
        betas = np.array([site.beta for site in self.sites])
        return SiteArrays(betas, arrivals, qualities, costs, losses, loss_rows)

    def with_loss(self, loss: LossLike | None, slot_seconds: float | None = None) -> Self:
        """The city with that loss at every site; with None, the city as it is."""
        if loss is None:
            return self
        return self.model_copy(
            update={"sites": [site.with_loss(loss, slot_seconds) for site in self.sites]}
        )

    def to_dict(self) -> dict[str, Any]:
        """The fields as a file holds them; `City(**fields)` is the way back."""
        sites = [site.to_dict() for site in self.sites]
        return {"cap": self.cap, "max_age": self.max_age, "sites": sites}

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the city as TOML, YAML or JSON, by the file's ending."""
        write_document(path, CITY_FORMAT, self.to_dict(), overwrite=overwrite)

    def __getstate__(self) -> dict[Any, Any]:
        """The arrays are left out, and made again when they are needed."""
        fields = {name: getattr(self, name) for name in type(self).model_fields}
        return super().__getstate__() | {"__dict__": fields}

    def __repr__(self) -> str:
        return f"<City of {len(self.sites):,} sites, cap {self.cap:,}, max_age {self.max_age:,}>"

    __str__ = __repr__


CityLike = City | PathLike


def read_city(stored: Fields) -> Stored[City] | None:
    """A file's city, or None if it holds something else."""
    if not {key.strip().casefold() for key in stored} & {"sites", "cap"}:
        return None
    return Stored(City.model_validate(CITY_FORMAT.migrated(stored)))


# Joint actions, joint states, and who is served when too many ask.


def count_within_cap(city: City, enough: int) -> int:
    """The number of joint actions within the cap, counted until it is over `enough`."""
    sites, count = len(city.sites), 0
    for served in range(min(city.cap, sites) + 1):
        count += math.comb(sites, served) * (city.action_count - 1) ** served
        if count > enough:
            break
    return count


def has_flat_actions(city: City) -> bool:
    """Whether the joint actions within the cap are few enough to list."""
    return count_within_cap(city, MAX_FLAT_ACTIONS) <= MAX_FLAT_ACTIONS


def flat_actions(city: City) -> Ints:
    """The joint actions within the cap in lexicographic order, shape (actions, sites)."""
    if not has_flat_actions(city):
        raise InputError(
            f"action: this city has over {MAX_FLAT_ACTIONS:,} joint actions within its cap, too "
            "many to list as flat actions; give one action for each site"
        )
    return actions_within_cap(len(city.sites), city.cap, city.action_count)


@lru_cache(maxsize=8)
def actions_within_cap(sites: int, cap: int, actions: int) -> Ints:
    """`flat_actions` with no limit on their number. `actions` is how many each site has."""

    def rows(first: int, places: int) -> list[dict[int, int]]:
        """In order: the later the first site served, the earlier the row."""
        return [{}] + [
            {site: action} | rest
            for site in (reversed(range(first, sites)) if places else ())
            for action in range(1, actions)
            for rest in rows(site + 1, places - 1)
        ]

    listed = rows(0, cap)
    table = np.zeros((len(listed), sites), np.int64)
    for row, served in zip(table, listed, strict=True):
        row[list(served)] = list(served.values())
    table.flags.writeable = False
    return table


def flat_numbers(actions: Ints, cap: int, types: int) -> Ints:
    """The flat action that each row is, for joint actions within the cap of shape (rows, sites)."""
    numbers = _numbers_by_row(actions.shape[1], cap, 1 << types)
    return np.array([numbers[tuple(row)] for row in actions.tolist()])


@lru_cache(maxsize=8)
def _numbers_by_row(sites: int, cap: int, actions: int) -> dict[tuple[int, ...], int]:
    rows = actions_within_cap(sites, cap, actions).tolist()
    return {tuple(row): number for number, row in enumerate(rows)}


def check_small(city: City, purpose: str) -> None:
    """Refuse a city whose joint states are too many to list."""
    if not city.is_small:
        raise InputError(
            f"city: {purpose} lists every joint state, so it takes at most {MAX_JOINT_STATES:,}, "
            f"but this city has {city.max_age:,}**{len(city.sites):,}"
        )


def joint_ages(city: City, start: int = 0, stop: int | None = None) -> Ints:
    """The ages in a range of joint states, shape (states, sites), in lexicographic order."""
    check_small(city, "a table")
    states = np.arange(*slice(start, stop).indices(city.joint_states))
    return np.stack(np.unravel_index(states, (city.max_age,) * len(city.sites)), axis=-1) + 1


def state_of(ages: Ints, max_age: int) -> Ints:
    """The number of the joint state, for ages up to `max_age` of shape (..., sites)."""
    return np.asarray((ages - 1) @ max_age ** np.arange(ages.shape[-1])[::-1])


def highest(priorities: Floats, cap: int) -> Mask:
    """The `cap` sites of highest positive priority, along the last axis. Ties go to the earlier."""
    if cap >= priorities.shape[-1]:
        return priorities > 0
    last = np.partition(priorities, -cap, axis=-1)[..., -cap, None]
    above, tied = priorities > last, priorities == last
    places = cap - above.sum(axis=-1, keepdims=True)
    return np.asarray((above | (tied & (tied.cumsum(axis=-1) <= places))) & (priorities > 0))


def serve(actions: Ints, cap: int, draws: Floats) -> Ints:
    """The actions with all but `cap` of them set to nobody, given a uniform draw for each site."""
    return np.asarray(actions * highest((actions > 0) * (1 + draws), cap))


def distinct_rows(actions: Any, action_count: int) -> tuple[Ints, Ints]:
    """The distinct rows, and which of them each row is. Far quicker than `np.unique` by rows."""
    codes, span = np.zeros(len(actions), np.int64), 1
    for column in actions.T:
        if span * action_count > 2**62:
            codes, span = np.unique(codes, return_inverse=True)[1], len(codes)
        codes, span = codes * action_count + column, span * action_count
    _, firsts, which = np.unique(codes, return_index=True, return_inverse=True)
    return actions[firsts].astype(np.int64), which


def served_chances(asks: Floats, options: Ints, cap: int) -> Floats:
    """The chance that each option is served, from the sites' own chances of each action."""
    asks = np.ascontiguousarray(asks.transpose(1, 2, 0))
    idle, asking = asks[:, 0], asks[:, 1:].sum(axis=1)
    sets, set_of = distinct_rows(options > 0, 2)
    room = np.empty((len(sets), asks.shape[-1]))
    for row, served in zip(room, sets, strict=True):
        others = np.ones((1, len(row)))  # the chance that so many other sites ask
        for site in np.flatnonzero(served == 0).tolist():
            more = others * asking[site]
            others = np.vstack([others * idle[site], np.zeros(len(row))])
            others[1:] += more
        luck = [1 / math.comb(cap + rivals, cap) for rivals in range(len(others))]
        row[:] = luck @ others if served.sum() == cap else others[0]
    chances = room[set_of]
    asks[:, 0] = 1.0
    for site, actions in enumerate(options.T):
        chances *= asks[site, actions]
    return chances.T
