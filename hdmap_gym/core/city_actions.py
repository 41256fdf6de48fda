"""A city's joint states and joint actions, and who is served when too many ask."""

import math
from functools import lru_cache

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import MAX_FLAT_ACTIONS, MAX_JOINT_STATES
from hdmap_gym.core.city import City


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
