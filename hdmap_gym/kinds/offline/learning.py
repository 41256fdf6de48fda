"""Two ways to learn a policy from a log alone.

**Cloning** takes, in each state, the action that the logger took most often there.

**The pessimistic table** plans in the log's table of counts, after making each action dearer by

    caution * the standard deviation of all logged costs / sqrt(its visits in that state).

So it leaves the logger only on good evidence, and never for an action that was not logged there.

In a state that the log never shows, both recruit somebody at random, so that the map is never left
to age for good.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.kinds.offline.counts import Counts, Steps
from hdmap_gym.kinds.offline.dataset import Dataset

Agent = Callable[[Any], Floats]  # from an observation to each action's chance

_MOST_ROUNDS = 200


def cloned(data: Dataset) -> Agent:
    steps = Steps.of(data)
    counts = Counts(steps)
    return _agent(data, steps, counts, counts.visits.argmax(axis=1))


def pessimistic(data: Dataset, caution: float = 1.0) -> Agent:
    """Policy iteration, from the clone."""
    steps = Steps.of(data)
    counts, each = Counts(steps), np.arange(steps.action_count)
    costs = counts.costs + caution * steps.costs.std() / np.sqrt(np.maximum(counts.visits, 1))
    actions = counts.visits.argmax(axis=1)
    for _ in range(_MOST_ROUNDS):
        run = counts.long_run((actions[:, None] == each) * 1.0, costs)
        values = np.where(counts.visits > 0, counts.action_values(run, costs), np.inf)
        before, actions = actions, values.argmin(axis=1)
        if np.array_equal(before, actions):
            break
    return _agent(data, steps, counts, actions)


def _agent(data: Dataset, steps: Steps, counts: Counts, actions: Ints) -> Agent:
    env, count = data.env, steps.action_count
    states = np.column_stack([steps.traffic, steps.ages]).tolist()
    met = counts.visits.any(axis=1)
    chosen = {tuple(states[row]): int(actions[row]) for row in np.flatnonzero(met)}

    def agent(observation: Any) -> Floats:
        ages, traffic = env.decoded(np.asarray(observation)[None])
        action = chosen.get((traffic.item(), *ages[0].tolist()))
        allowed = np.arange(count) > 0 if action is None else np.arange(count) == action
        return np.asarray(allowed / allowed.sum())

    return agent
