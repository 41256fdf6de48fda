"""What a seeded env gives, in a form short enough to store.

A case has the env's `id` and `arguments`, the `seed`, the number of `steps`, and the number of
`copies` in a vector env, or 0 for a single one.
"""

from collections import defaultdict

import gymnasium as gym
import numpy as np

_IN_FULL = 20  # numbers of each series; one weighted sum stands for all of them


def trajectory(case):
    """The observations, the rewards, the truncations and each entry of `info`, over resets."""
    if case["copies"]:
        env = gym.make_vec(case["id"], case["copies"], **case["arguments"])
    else:
        env = gym.make(case["id"], **case["arguments"])
    return steps_of(env, case["steps"], env.reset(seed=case["seed"]))


def steps_of(env, steps, start=None):
    """The same from where the env stands. `start` is what its reset gave, if it is just reset."""
    series = defaultdict(list)

    def keep(observation, info, **more):
        for name, values in {"observation": observation, **more, **info}.items():
            if not name.startswith("_"):
                series[name].append(np.ravel(values).astype(float))

    def keep_reset(observation, info):
        """The stored series have only these two entries of a reset's `info`."""
        keep(observation, {name: info[name] for name in ("age", "state") if name in info})

    if start:
        keep_reset(*start)
    for step in range(steps):
        observation, reward, _, truncated, info = env.step(_action(env.action_space, step))
        keep(observation, info, reward=reward, truncated=truncated)
        if np.ndim(truncated) == 0 and truncated:
            keep_reset(*env.reset())
    return {name: _shortened(np.concatenate(parts)) for name, parts in series.items()}


def _action(space, step):
    """Each entry goes through all of its actions, out of step with the others."""
    if isinstance(space, gym.spaces.Discrete):
        return (step + step // 5) % int(space.n)
    sizes = space.high + 1 if isinstance(space, gym.spaces.Box) else space.nvec
    places = np.arange(sizes.size).reshape(sizes.shape)
    return (step + (step + 1) * places // 3) % sizes


def _shortened(numbers):
    total = numbers @ (1 + np.arange(len(numbers)) % 101)
    return [float(f"{number:.13g}") for number in (*numbers[:_IN_FULL], total)]
