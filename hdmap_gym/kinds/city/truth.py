"""A small city's ground truth for researchers, as arrays by joint state and flat action.

A policy's relative values h and its cost g solve Poisson's equation, as `solvers/chain.py` has it.
An action's value is then its cost, less g, plus the mean of h where it leads. With a discount the
chances are that much smaller, and every value is higher by g / (1 - discount).
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import DEFAULT_MAX_AGE, check_table_size
from hdmap_gym.base.markov import closed_class_of
from hdmap_gym.kinds.city.policy import CityPolicy
from hdmap_gym.kinds.city.problem import City, check_small, flat_actions
from hdmap_gym.kinds.city.score import chain_of, long_run, service_of
from hdmap_gym.kinds.city.solvers.chain import (
    Matrix,
    OutOfReachError,
    SplitChain,
    most_iterations,
    poisson,
    summed_over_sites,
    transitions,
    update_chances,
)
from hdmap_gym.kinds.city.solvers.optimum import solve_jointly
from hdmap_gym.kinds.city.solvers.relaxation import weighted_losses
from hdmap_gym.kinds.city.solvers.solve import reference_of
from hdmap_gym.scoring.score import SEVERAL_LONG_RUNS, no_values


class CityValues:
    """A policy's values, or with None those of the best one under the discount."""

    def __init__(self, city: City, policy: CityPolicy | None, discount: float) -> None:
        self._city, self._discount, self._is_best = city, discount, policy is None
        with _within_reach(city):
            if policy is None:
                self._values, self._gain = _best_values(city, discount)
            else:
                self._values, self._gain = _policy_values(city, policy, discount)

    def relative(self, ages: int) -> Floats:
        _check_ages(self._city, ages)
        return self._values.copy()

    def actions(self, ages: int) -> Floats:
        level = self._gain / (1 - self._discount) if self._discount < 1 else 0.0
        return self._backed_up(ages) + (level - self._gain)

    def advantages(self, ages: int) -> Floats:
        found = self._backed_up(ages)
        own = found.min(axis=1) if self._is_best else self._values + self._gain
        return np.asarray(found - own[:, None])

    def _backed_up(self, ages: int) -> Floats:
        city, ahead = self._city, self._discount * self._values
        _check_ages(city, ages)
        check_table_size("city", city.joint_states * len(flat_actions(city)))
        with _within_reach(city):
            return np.column_stack([cost + moves @ ahead for moves, cost in _by_action(city)])


def time_shares(city: City, policy: CityPolicy, ages: int) -> Floats:
    _check_ages(city, ages)
    with _within_reach(city):
        return long_run(city, service_of(city, policy)).masses


def transitions_and_rewards(
    city: City, max_age: int | None, is_sparse: bool
) -> tuple[list[Any], Floats]:
    _check_ages(city, max_age or city.max_age)
    with _within_reach(city):
        options, states = flat_actions(city), city.joint_states
        if is_sparse:
            check_table_size("city", states * update_chances(city, options).nnz)
        else:
            check_table_size("city (try sparse=True)", states**2 * len(options))
        matrices, costs = zip(*_by_action(city), strict=True)
    return [sparse.csr_matrix(matrix) for matrix in matrices], -np.column_stack(costs)


def _best_values(city: City, discount: float) -> tuple[Floats, float]:
    reference = reference_of(city)
    if reference.optimum is None:
        raise OutOfReachError(reference.why_unsolved)
    best = reference.optimum if discount == 1 else solve_jointly(reference.relaxed, discount)
    return best.values, best.cost


def _policy_values(city: City, policy: CityPolicy, discount: float) -> tuple[Floats, float]:
    chain, costs, _, _ = chain_of(city, service_of(city, policy))
    chain.data *= discount
    if discount == 1:
        classes = closed_class_of(sparse.csr_array(chain.tocoo()))
        if len(np.unique(classes[classes >= 0])) > 1:
            raise no_values(SEVERAL_LONG_RUNS)
    solved = poisson(chain, SplitChain(chain), np.sum(costs, axis=0), most_iterations(chain))
    if solved is None:
        raise no_values("its chain mixes too slowly, as when it gives up a site that is very old")
    return solved[0], sum(solved[1]) / 2


def _by_action(city: City) -> Iterator[tuple[Matrix, Floats]]:
    """Each flat action's transitions, and its cost in each joint state."""
    options, sites, arrays = flat_actions(city), np.arange(len(city.sites)), city.arrays
    updates, losses = update_chances(city, options), weighted_losses(city)
    for number, masks in enumerate(options):
        everywhere: Ints = np.full(city.joint_states, number)
        moves = transitions(city, updates, everywhere)
        moves.sum_duplicates()
        stale = summed_over_sites(arrays.effects.fail[sites, masks][:, None] * losses)
        yield moves, arrays.pay[sites, masks].sum() + stale


def _check_ages(city: City, ages: int) -> None:
    if ages not in (city.max_age, DEFAULT_MAX_AGE):
        raise InputError(f"max_age: a city has its own, {city.max_age:,}; leave it out")


@contextmanager
def _within_reach(city: City) -> Iterator[None]:
    check_small(city, "its ground truth")
    try:
        yield
    except OutOfReachError as error:
        raise InputError(f"city: the exact figures are out of reach, since {error}") from None
