"""An encoding of the age that suits neural networks."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import NDArray

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.envs.dynamics import dynamics_of

BINS = 32


def thermometer(max_age: int, bins: int) -> NDArray[np.float32]:
    """Shape (max_age, bins): feature k rises from 0 to 1 as log(age) passes the k-th mark.

    A threshold at any scale is then nearly linear in the features, and ages never seen look like
    the oldest that were.
    """
    marks = np.log(np.arange(1, max_age + 1)) * (bins / np.log(max_age))
    past = marks[:, None] - np.arange(bins) - 0.5
    return np.asarray(0.5 + 0.5 * np.tanh(past), np.float32)


class AgeFeatures(gym.ObservationWrapper[Any, Any, Any], RecordConstructorArgs):
    """Replaces the age by a soft thermometer of its logarithm. The traffic state stays one-hot."""

    def __init__(self, env: gym.Env[Any, Any], bins: int = BINS) -> None:
        RecordConstructorArgs.__init__(self, bins=bins)
        gym.ObservationWrapper.__init__(self, env)
        rules = dynamics_of(env)
        if env.observation_space != rules.observation_space():
            raise InputError("env: AgeFeatures needs the env's own observation, untransformed")
        self.encode_observation = _Encoder(rules, whole_number("bins", bins, 1, 1024))
        self.observation_space = gym.spaces.Box(0, 1, (self.encode_observation.size,), np.float32)

    def observation(self, observation: Any) -> Any:
        return self.encode_observation(observation)


class _Encoder:
    """Apart from the wrapper so that it can be fetched from another process."""

    def __init__(self, rules: Any, bins: int) -> None:
        self._table = thermometer(rules.max_age, bins)
        self._discrete, self._states = rules.discrete, rules.states
        self._flags = np.eye(rules.states, rules.states * rules.shows_traffic, dtype=np.float32)
        self.size = bins + self._flags.shape[1]

    def __call__(self, observation: Any) -> NDArray[np.float32]:
        if self._discrete:
            index, state = divmod(int(observation), self._states)
            return np.concatenate([self._table[index], self._flags[state]])
        return np.concatenate([self._table[int(observation[0]) - 1], observation[1:]])
