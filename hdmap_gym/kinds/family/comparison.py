"""What to compare with on a family.

A single site's comparison policies are told each member's figures. `single_rule` is told nothing,
and treats all members alike. `Sampling` and `Counting` know the model's form, and learn a member's
figures as they go. They are the learners `psrl` and `counting`, for many episodes at once.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.kinds.family.policy import FamilyPolicy
from hdmap_gym.kinds.family.problem import Family
from hdmap_gym.kinds.family.truth import optima
from hdmap_gym.kinds.site.comparison import BASELINES
from hdmap_gym.kinds.site.loss import loss_of, update_rates
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers.batch import solve_many
from hdmap_gym.kinds.site.solvers.chain import Chain
from hdmap_gym.kinds.site.solvers.optimum import Optimum
from hdmap_gym.kinds.site.solvers.road import schedule_of
from hdmap_gym.kinds.site.solvers.values import Stakes
from hdmap_gym.scoring.score import relative_gap

_LATEST_THRESHOLD = 10_000
_SOLO_SLOTS = 10  # for each type
_RANDOM_SLOTS = 100
_PLAN_EVERY = 10  # slots


def told(name: str, family: Family) -> FamilyPolicy:
    """That comparison policy of a single site, made for each member."""
    return FamilyPolicy.from_function(family, lambda member: _for_member(name, member))


@lru_cache(maxsize=4096)
def _for_member(name: str, member: Problem) -> Policy:
    return BASELINES[name](member)


def single_rule(family: Family, statistic: Callable[[Floats], Floats]) -> Policy:
    """Nobody and then one fixed set, with the age and the set that are best in training.

    `statistic` turns the gaps of the training members, along a first axis, into the one that ranks.
    """
    members = optima(family, family.training_numbers)
    ages = min(max(one.chain.last_start for one in members), _LATEST_THRESHOLD)
    by_set = [
        statistic(np.array([_threshold_gaps(one, action, ages) for one in members]))
        for action in range(1 << family.types)
    ]
    action, wait = divmod(int(np.argmin(by_set)), ages)
    return Policy.from_table([0] * wait + [action])


def _threshold_gaps(best: Optimum, action: int, ages: int) -> Floats:
    """The gap if that set is recruited from age 1 on, from age 2 on, and so forth."""
    chain = Chain(best.road, schedule_of(best.problem, Policy.from_table([action])))
    if chain.tail.endless.any():  # the wait then makes no difference
        return np.full(ages, relative_gap(chain.long_run().average_cost, best.cost))
    waiting = np.append(0.0, best.road.staleness(ages - 1).cumsum())
    recruiting = Stakes(chain, np.zeros(1)).values(1, ages + 1)[:, 0]
    lengths = np.arange(ages) + 1 / chain.schedule.success.item()
    with np.errstate(over="ignore"):
        return np.asarray((waiting + recruiting) / lengths / max(best.cost, 1e-300) - 1)


class _Counts:
    """What has been seen in each of some episodes, and the plan that each follows."""

    def __init__(self, episodes: int, types: int) -> None:
        self.rng, self.slots = np.random.default_rng(0), np.zeros(episodes, np.int64)
        self.flags = np.zeros((episodes, types, 3))  # slots recruited, come and qualified
        self.together = np.zeros((episodes, types, types))  # the normal equations for the costs
        self.paid = np.zeros((episodes, types))
        # The first age and the action of each step of the plan. A step from age 0 is unused.
        self.thresholds = np.zeros((episodes, 1 << types), np.int64)
        self.actions = np.full_like(self.thresholds, (1 << types) - 1)

    def add(self, observations: Floats) -> None:
        flags = observations[:, 3:].reshape(self.flags.shape)
        came = flags[..., 1]
        self.flags += flags
        self.together += came[:, None] * came[..., None]
        self.paid += came * observations[:, 2:3]

    def forget(self, ended: Any) -> None:
        for table in (self.slots, self.flags, self.together, self.paid):
            table[ended] = 0

    def planned(self, ages: Floats) -> Ints:
        steps = ((self.thresholds > 0) & (self.thresholds <= ages[:, None])).sum(axis=1)
        return np.asarray(self.actions[np.arange(len(ages)), steps - 1])


class Planner:
    """A recurrent model in the style of Stable-Baselines3, for observation="hidden".

    Arrival and quality have uniform priors, and not the family's ranges. The costs are a
    least-squares fit to the payments, and count as 0 until they are known. Once it has explored,
    it solves the fleet that its counts suggest every 10 slots, and follows that policy.
    """

    def __init__(self, family: Family) -> None:
        self._types, self._loss = family.types, family.loss

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, **_: Any
    ) -> tuple[Any, _Counts]:
        """An action for each observation, and the `state` to give to the next call."""
        seen = np.atleast_2d(np.asarray(observation, float))
        if seen.shape[1] != 3 + 3 * self._types:
            raise InputError('observation: this needs that of an env with observation="hidden"')
        counts = state or _Counts(len(seen), self._types)
        if episode_start is not None:
            counts.forget(np.asarray(episode_start, bool))
        counts.add(seen)
        exploring, tries = self._explore(counts)
        if (due := ~exploring & (counts.slots % _PLAN_EVERY == 0)).any():
            self._plan(counts, np.flatnonzero(due), seen[due, 1])
        actions = np.where(exploring, tries, counts.planned(seen[:, 0]))
        counts.slots += 1
        return actions.reshape(np.shape(observation)[:-1]), counts

    def _plan(self, counts: _Counts, rows: Ints, betas: Floats) -> None:
        recruited, came, good = np.moveaxis(counts.flags[rows], -1, 0)
        arrivals = self._chance(counts, 1 + came, 1 + recruited - came)
        qualities = self._chance(counts, 1 + good, 1 + came - good)
        costs = np.linalg.pinv(counts.together[rows], 1e-10) @ counts.paid[rows, :, None]
        # A fleet that the solver cannot take leaves the old plan in force.
        able = update_rates(arrivals, qualities) > loss_of(self._loss).rate
        fleets = arrivals[able], qualities[able], costs[able, :, 0].clip(min=0)
        with suppress(InputError):
            best = solve_many(betas[able], *fleets, loss=self._loss, jobs=1)
            rows, steps = rows[able], best.thresholds.shape[1]
            counts.thresholds[rows] = 0
            counts.thresholds[rows, :steps] = best.thresholds
            counts.actions[rows, :steps] = best.actions

    def _explore(self, counts: _Counts) -> tuple[Any, Ints]:
        """Which episodes still explore, and with which actions."""
        raise NotImplementedError

    def _chance(self, counts: _Counts, hits: Floats, misses: Floats) -> Floats:
        """The chance to plan for, from the two parameters of a beta posterior."""
        raise NotImplementedError


class Sampling(Planner):
    """Posterior sampling. Each type is first recruited alone, which tells their costs apart."""

    def _explore(self, counts: _Counts) -> tuple[Any, Ints]:
        return counts.slots < _SOLO_SLOTS * self._types, 1 << counts.slots % self._types

    def _chance(self, counts: _Counts, hits: Floats, misses: Floats) -> Floats:
        return counts.rng.beta(hits, misses)


class Counting(Planner):
    """It acts at random for 100 slots, and then plans for the posterior's mean."""

    def _explore(self, counts: _Counts) -> tuple[Any, Ints]:
        tries = counts.rng.integers(1 << self._types, size=len(counts.slots))
        return counts.slots < _RANDOM_SLOTS, tries

    def _chance(self, counts: _Counts, hits: Floats, misses: Floats) -> Floats:
        return hits / (hits + misses)
