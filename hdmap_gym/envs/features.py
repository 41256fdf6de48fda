"""An encoding of the age that suits neural networks."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import NDArray

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.envs.dynamics import Dynamics, dynamics_of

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
    """Replaces the age by a soft thermometer of its logarithm; in a city, each site's in turn.

    What follows the age, such as the one-hot traffic state, stays as it is.
    """

    def __init__(self, env: gym.Env[Any, Any], bins: int = BINS) -> None:
        RecordConstructorArgs.__init__(self, bins=bins)
        gym.ObservationWrapper.__init__(self, env)
        dynamics = dynamics_of(env)
        if env.observation_space != dynamics.observation_space():
            raise InputError("env: AgeFeatures needs the env's own observation, untransformed")
        encoder = _Encoder if isinstance(dynamics, Dynamics) else _CityEncoder
        self.encode_observation = encoder(dynamics, whole_number("bins", bins, 1, 1024))
        self.observation_space = gym.spaces.Box(0, 1, (self.encode_observation.size,), np.float32)

    def observation(self, observation: Any) -> Any:
        return self.encode_observation(observation)


class _Encoder:
    """For a site's observation, or a batch of them."""

    def __init__(self, dynamics: Any, bins: int) -> None:
        self._table = thermometer(dynamics.max_age, bins)
        self._discrete, self._states = dynamics.discrete, dynamics.states
        self._flags = np.eye(dynamics.states, dynamics.flags, dtype=np.float32)
        self.size = bins + dynamics.flags

    def __call__(self, observation: Any) -> NDArray[np.float32]:
        if self._discrete:
            index, state = divmod(observation, self._states)
            return np.concatenate([self._table[index], self._flags[state]], axis=-1)
        observation = np.asarray(observation)
        features = self._table[observation[..., 0].astype(np.int64) - 1]
        return np.concatenate([features, observation[..., 1:]], axis=-1)


class _CityEncoder:
    def __init__(self, dynamics: Any, bins: int) -> None:
        self._table = thermometer(dynamics.max_age, bins)
        self.size = bins * dynamics.sites

    def __call__(self, observation: Any) -> NDArray[np.float32]:
        ages = np.asarray(observation, np.int64)
        return self._table[ages - 1].reshape(*ages.shape[:-1], self.size)
