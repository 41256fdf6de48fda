"""The best policy that sees only the age, by local search on exact costs.

With the state hidden, the age is no Markov state, and no Bellman equation gives the best policy of
it. So the search starts from the optimum's policy for each traffic state, and from that for the
mean traffic. It then moves thresholds and tries other actions beside them, while the cost falls.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, lru_cache, partial
from itertools import pairwise

from hdmap_gym.base.errors import InputError
from hdmap_gym.core.markov import stationary
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem
from hdmap_gym.solvers.chains.chain import Chain
from hdmap_gym.solvers.chains.schedule import schedule_of
from hdmap_gym.solvers.optimum import optimum_of

Switches = tuple[tuple[int, int], ...]  # pairs of (first age, action)

_STARTS = 3  # the search starts from this many of the cheapest first guesses


@lru_cache(maxsize=16)
def best_on_age_alone(problem: Problem) -> Policy:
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
