"""From what a policy asks for to what is served, in every joint state of a small city.

When more than `cap` sites ask, each choice of `cap` among them is equally likely. So if sites ask
independently, a set of `cap` sites is served with the chance that they all ask, times the mean of
1 / C(cap + j, cap) over the number j of others that ask.
"""

import math
from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.city import City
from hdmap_gym.core.city_actions import actions_within_cap, count_within_cap, joint_ages
from hdmap_gym.core.city_policy import CityPolicy
from hdmap_gym.solvers.city.transitions import Matrix, OutOfReachError, check_entries

_MOST_OPTIONS = 200_000
_MOST_CHANCES = 2 * 10**9
_CELLS_AT_ONCE = 1_000_000


class Service(NamedTuple):
    """States in which the policy acts alike share a mix, which is a row of chances over `options`.

    Attributes:
        options: Joint actions within the cap, shape (options, sites).
        mix_of: Each joint state's mix.
        chances: Gives the rows of the mixes that it is asked for, sparse or dense.
    """

    options: Ints
    mix_of: Ints
    chances: Callable[[Ints], Any]

    @property
    def is_dense(self) -> bool:
        return not sparse.issparse(self.chances(self.mix_of[:1]))

    def in_parts(self, mixes: Ints) -> Iterator[tuple[slice, Any]]:
        """The chances of those mixes, as many at a time as fit in memory."""
        size = 1 + _CELLS_AT_ONCE // (len(self.options) if self.is_dense else 10)
        for first in range(0, len(mixes), size):
            part = slice(first, first + size)
            yield part, self.chances(mixes[part])

    def means(self, updates: Matrix, figures: Floats) -> tuple[Matrix, Floats]:
        """Each mix's mean of the options' rows, in a sparse table and in a dense one."""
        used = np.unique(updates.indices)
        compact, found, means, entries = updates[:, used], [], [], 0
        for _, chances in self.in_parts(np.arange(self.mix_of.max() + 1)):
            found.append(sparse.csr_array(chances @ compact))
            means.append(chances @ figures)
            check_entries(entries := entries + found[-1].nnz)
        whole = sparse.vstack(found, format="csr")
        rows = whole.data, used[whole.indices], whole.indptr
        return sparse.csr_array(rows, (whole.shape[0], updates.shape[1])), np.concatenate(means)


def service_of(city: City, policy: CityPolicy) -> Service:
    states, cap = city.joint_states, policy.layout.cap
    if policy.form == "function":
        raise OutOfReachError("it has no table")
    if policy.is_deterministic:
        return _deterministic(city, policy)
    if policy.form == "flat-chances":
        options = policy.tables["options"].astype(np.int64)
        return Service(options, np.arange(states), lambda at: _scaled(policy.tables["chances"][at]))
    if policy.form == "uniform":
        asks, mix_of = np.ones((1, len(city.sites), city.action_count)), np.zeros(states, np.int64)
    else:
        asks, mix_of = policy.tables["chances"], np.arange(states)
    _check_options(count_within_cap(city, _MOST_OPTIONS), len(asks))
    options = actions_within_cap(len(city.sites), cap, city.action_count)
    return Service(options, mix_of, lambda at: _independent(_scaled(asks[at]), options, cap))


def _deterministic(city: City, policy: CityPolicy) -> Service:
    asked = policy.tables["actions"]
    if policy.form == "index":
        parts = range(0, city.joint_states, size := 50_000)
        asked = np.concatenate([policy.choose(joint_ages(city, at, at + size)) for at in parts])
    asked, mix_of = _distinct(asked, city.action_count)
    cap, counts = policy.layout.cap, np.count_nonzero(asked, axis=1)
    ways = np.array([max(math.comb(count, cap), 1) for count in range(len(city.sites) + 1)])[counts]
    check_entries(float(ways.sum()) * len(city.sites))

    starts = np.concatenate([[0], ways.cumsum()])
    served = np.repeat(asked, ways, axis=0)
    for count in np.unique(counts[counts > cap]).tolist():
        rows = np.flatnonzero(counts == count)
        asking = np.nonzero(asked[rows])[1].reshape(len(rows), count)
        for way, refused in enumerate(combinations(range(count), count - cap)):
            served[starts[rows, None] + way, asking[:, refused]] = 0
    options, columns = _distinct(served, city.action_count)
    mixes = sparse.csr_array((np.repeat(1 / ways, ways), columns, starts))
    return Service(options, mix_of, lambda at: mixes[at])


def _distinct(actions: Any, action_count: int) -> tuple[Ints, Ints]:
    """The distinct rows, and which of them each row is. Far quicker than `np.unique` by rows."""
    codes, span = np.zeros(len(actions), np.int64), 1
    for column in actions.T:
        if span * action_count > 2**62:
            codes, span = np.unique(codes, return_inverse=True)[1], len(codes)
        codes, span = codes * action_count + column, span * action_count
    _, firsts, which = np.unique(codes, return_index=True, return_inverse=True)
    return actions[firsts].astype(np.int64), which


def _independent(asks: Floats, options: Ints, cap: int) -> Floats:
    """The chance that each option is served, from the sites' own chances of each action."""
    asks = np.ascontiguousarray(asks.transpose(1, 2, 0))
    idle, asking = asks[:, 0], asks[:, 1:].sum(axis=1)
    sets, set_of = _distinct(options > 0, 2)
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


def _scaled(chances: Any) -> Floats:
    return np.asarray(chances / chances.sum(axis=-1, keepdims=True, dtype=float))


def _check_options(options: int, mixes: int) -> None:
    if options > _MOST_OPTIONS or options * mixes > _MOST_CHANCES:
        raise OutOfReachError("it chooses at random among too many joint actions")
