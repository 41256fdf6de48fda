"""What to compare with when the traffic is hidden: a Bayes filter, and a policy of the age alone.

Both know the problem's figures, and neither sees the traffic's state.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import check_listable
from hdmap_gym.base.markov import stationary
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.solvers.chain import Chain
from hdmap_gym.kinds.site.solvers.optimum import optimum_of
from hdmap_gym.kinds.site.solvers.road import schedule_of

Switches = tuple[tuple[int, int], ...]  # pairs of (first age, action)

_STARTS = 3  # the search starts from this many of the cheapest first guesses


class BayesFilter:
    """Call it with each observation of the hidden-traffic env, and `reset` it with the env.

    Its belief b is the chance of each state in the coming slot. A slot shows, for each type that
    was recruited, whether it came. Whether its data was good says nothing more of the state. So

        b' is proportional to (b * the chance of those arrivals in each state) @ transition,

    and the action is the one of least expected advantage, the sum over s of b(s) A(age, s, action).
    It never recruits just to find out, so the best agent for hidden traffic may do better still.

    Attributes:
        belief: The chance of each traffic state in the slot that it last acted for.
    """

    def __init__(self, problem: Problem) -> None:
        check_listable(len(problem.vehicles), "the Bayes filter")
        self.problem = problem
        self._arrivals, self._transition = problem.arrivals, problem.transition
        self._prior = stationary(self._transition)
        self._likelihoods: dict[bytes, Floats] = {}
        self._advantages = np.empty((0, 0, 0))
        self.reset()

    def reset(self) -> None:
        self.belief, self._age = self._prior, 0

    def __call__(self, observation: Any) -> int:
        observation = np.asarray(observation, np.float32)
        if observation.shape != (1 + 2 * self._arrivals.shape[1],):
            raise InputError(
                f'observation: the Bayes filter needs that of an env with observation="hidden", '
                f"not {brief(observation.tolist())}"
            )
        weights = self.belief * self._likelihood(observation[1:])
        total = weights.sum()
        self.belief = weights @ self._transition / total if total else self._prior
        # The observed age stops at the env's max_age, and the true one does not.
        age = int(observation[0])
        self._age = age = 1 if age == 1 else max(age, self._age + 1)
        if age > len(self._advantages):
            self._advantages = optimum_of(self.problem).advantages(max(64, 2 * age))
        return int((self.belief @ self._advantages[age - 1]).argmin())

    def _likelihood(self, flags: Any) -> Floats:
        key = flags.tobytes()
        if key not in self._likelihoods:
            recruited, came = flags.reshape(2, -1) > 0
            chances = np.where(came, self._arrivals, 1 - self._arrivals)
            self._likelihoods[key] = chances[:, recruited].prod(axis=1)
        return self._likelihoods[key]


@lru_cache(maxsize=16)
def best_on_age_alone(problem: Problem) -> Policy:
    """The best policy that sees only the age, by local search on exact costs.

    With the state hidden, the age is no Markov state, and no Bellman equation gives the best policy
    of it. So the search starts from the optimum's policy for each traffic state, and from that for
    the mean traffic. It then moves thresholds and tries other actions beside them, while the cost
    falls.
    """
    road = optimum_of(problem).road

    @cache
    def cost(switches: Switches) -> float:
        policy = Policy.from_switches(switches)
        return Chain(road, schedule_of(problem, policy)).long_run().average_cost

    starts = sorted(_starts(problem), key=cost)
    actions = sorted({0, *(action for start in starts for _, action in start)})

    def descend(best: Switches, moves: Callable[[Switches], Iterator[Switches]]) -> Switches:
        while cost(move := min(moves(best), key=cost, default=best)) < cost(best) * (1 - 1e-10):
            best = move
        return best

    best = min((descend(start, _shifts) for start in starts[:_STARTS]), key=cost)
    while (changed := descend(best, partial(_changes, actions))) != best:
        best = descend(changed, _shifts)
    return Policy.from_switches(best).named_for(problem)


def _starts(problem: Problem) -> list[Switches]:
    seeing = optimum_of(problem).solution.policy
    starts = [seeing.switches_in(state) for state in range(seeing.rows.shape[1])]
    arrivals = (stationary(problem.transition) @ problem.arrivals).clip(0, 1).tolist()
    vehicles = [
        vehicle.model_copy(update={"arrival": arrival})
        for vehicle, arrival in zip(problem.vehicles, arrivals, strict=True)
    ]
    with suppress(InputError):  # past the solver's limits; the other starts will do
        steady = problem.model_copy(update={"vehicles": vehicles, "traffic": None})
        starts.append(optimum_of(steady).solution.policy.switches_in(0))
    starts.append([(1, problem.action_count - 1)])  # finite whenever any policy is
    return sorted({tuple(start) for start in starts})


def _shifts(switches: Switches) -> Iterator[Switches]:
    """Each policy with one threshold moved by a power of 2."""
    for (_, before), (age, after) in pairwise(switches):
        for length in _lengths(age):
            yield _overwritten(switches, age, age + length, before)
            yield _overwritten(switches, max(age - length, 1), age, after)


def _changes(actions: list[int], switches: Switches) -> Iterator[Switches]:
    """Each policy with another action in a whole row, just beside a threshold, or at old ages."""
    ages = [age for age, _ in switches]
    for action in actions:
        for age, end in zip(ages, [*ages[1:], None], strict=True):
            yield _overwritten(switches, age, end, action)
            for length in _lengths(age)[::3]:
                yield _overwritten(switches, age, age + length, action)
                yield _overwritten(switches, max(age - length, 1), max(age, 2), action)
        for length in _lengths(ages[-1]):
            yield _overwritten(switches, ages[-1] + length, None, action)


def _lengths(age: int) -> list[int]:
    return [1 << power for power in range(age.bit_length() + 1)]


def _overwritten(switches: Switches, first: int, end: int | None, action: int) -> Switches:
    """With that action from age `first` up to, but not at, `end`; for ever if that is None."""
    rows = [(age, old) for age, old in switches if age < first] + [(first, action)]
    if end is not None:
        rows.append((end, [old for age, old in switches if age <= end][-1]))
        rows += [(age, old) for age, old in switches if age > end]
    return tuple(row for index, row in enumerate(rows) if not index or row[1] != rows[index - 1][1])


HIDDEN_BASELINES: dict[str, Any] = {"bayes-filter": BayesFilter, "age-only": best_on_age_alone}
