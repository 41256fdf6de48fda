"""`diffq`: tabular differential Q-learning (Wan, Naik and Sutton, 2021).

It has no discount and no resets. Each step moves Q(s, a), and the mean reward with it, by the error

    reward - mean reward + max Q(next s) - Q(s, a).
"""

from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import Probability
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.learners.settings import Settings
from hdmap_gym.learners.task import NotApplicable, Task
from hdmap_gym.learners.waits import typical_wait


class DiffQSettings(Settings):
    epsilon: Probability | None = None
    """The share of random actions. By default it falls as waits grow, since one ends a wait."""
    memory: Annotated[float, Field(ge=1, allow_inf_nan=False)] = 4.0
    """The n-th visit to an entry moves it by `memory / (memory + n - 1)` of its error. That
    forgets the early targets, which were wrong, yet in the end averages the noise away."""
    eta: Annotated[float, Field(gt=0, le=1)] = 0.01
    """The mean reward's step size, relative to the entry's."""


def diffq(task: Task) -> None:
    if "age-table" not in task.offers:
        raise NotApplicable("diffq needs one site in plain sight")
    settings = DiffQSettings(**task.settings)
    epsilon = settings.epsilon
    if epsilon is None:
        epsilon = min(0.6, 1.2 / typical_wait(task.beta, task.loss))
    env = task.make_env(max_episode_steps=-1)
    rng = np.random.default_rng(task.seed)
    actions = 1 << task.types
    values = [[[0.0] * actions for _ in range(task.states)]]  # [age - 1][state][action]
    visits = [[[0] * actions for _ in range(task.states)]]
    mean_reward = 0.0
    index, state = 0, env.reset()[1].get("state", 0)

    for checkpoint in task.checkpoints():
        count = checkpoint - task.steps_taken
        explores, choices = rng.random(count) < epsilon, rng.integers(actions, size=count)
        for explore, action in zip(explores.tolist(), choices.tolist(), strict=True):
            row, seen = values[index][state], visits[index][state]
            if not explore:
                action = row.index(max(row))
            _, reward, _, _, info = env.step(action)
            index, state = min(info["age"], MAX_AGE) - 1, info.get("state", 0)
            if index == len(values):  # a new age starts from what is known of the one before
                values.append([list(entry) for entry in values[-1]])
                visits.append([[0] * actions for _ in range(task.states)])
            error = float(reward) - mean_reward + max(values[index][state]) - row[action]
            change = error * settings.memory / (settings.memory + seen[action])
            seen[action] += 1
            row[action] += change
            mean_reward += settings.eta * change
        # Its last row holds at all the ages that it never met, so that one must recruit somebody.
        table = np.array([*values, values[-1]])
        just_worse = np.nextafter(table[-1, :, 1:].max(axis=1), -np.inf)
        table[-1, :, 0] = np.minimum(table[-1, :, 0], just_worse)
        task.record(Policy.from_table(table.argmax(axis=2)), q=partial(_looked_up, table))


def _looked_up(table: Floats, observations: Any) -> Floats:
    """The table's rows for a batch of observations, of either form."""
    states = table.shape[1]
    if observations.ndim == 1:
        index, state = np.divmod(observations, states)
    else:
        index = observations[:, 0].astype(int) - 1
        state = observations[:, 1:].argmax(axis=1) if states > 1 else 0
    return np.asarray(table[np.minimum(index, len(table) - 1), state])
