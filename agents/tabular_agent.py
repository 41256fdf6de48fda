"""A small learner of one's own, scored exactly as it trains. Copy this file to start yours.

    cd agents
    hdmap-gym train --algo tabular_agent:q_learning --problem lh --steps 200000

It is plain discounted Q-learning, on many copies of the env at once. It needs no torch.
"""

from dataclasses import dataclass

import numpy as np

import hdmap_gym as hg


@dataclass
class Settings:
    """Change any of these with `--set name=value`."""

    envs: int = 20  # copies of the env that step together
    gamma: float = 0.97  # the discount
    epsilon: float = 0.2  # the share of random actions
    decay: float = 0.7  # the n-th visit to an entry has step size n ** -decay
    ages: int = 200  # older ages share the table's last row
    records: int = 20  # points on the learning curve


def q_learning(task: hg.Task) -> None:
    if "sites" in task.offers:
        raise hg.NotApplicable("this agent's table has one age, and a city has many")
    settings = Settings(**task.settings)
    rng = np.random.default_rng(task.seed)
    envs = task.make_vec(settings.envs, max_episode_steps=-1)  # already seeded; never resets
    values = np.zeros((settings.ages, 2**task.types))
    visits = np.zeros_like(values)

    rows = envs.reset()[1]["age"] - 1
    rounds = task.steps // settings.envs
    for done in range(1, rounds + 1):
        explore = rng.random(settings.envs) < settings.epsilon
        actions = np.where(explore, envs.action_space.sample(), values[rows].argmax(axis=1))
        _, rewards, _, _, info = envs.step(actions)
        next_rows = np.minimum(info["age"], settings.ages) - 1

        targets = rewards + settings.gamma * values[next_rows].max(axis=1)
        for entry, target in zip(zip(rows, actions, strict=True), targets, strict=True):
            visits[entry] += 1
            values[entry] += (target - values[entry]) * visits[entry] ** -settings.decay
        rows = next_rows

        if done % max(1, rounds // settings.records) == 0 or done == rounds:
            # At an age that it has hardly met, it recruits everybody rather than idle for ever.
            table = np.where(visits.sum(axis=1) < 20, 2**task.types - 1, values.argmax(axis=1))
            task.record(hg.Policy.from_table(table))  # the last one is the result
