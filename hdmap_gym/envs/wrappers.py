"""Wrappers that help a network: an encoding of the age, and memory for hidden traffic."""

from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.envs.common import Dynamics, dynamics_of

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
        self.encode_observation = _Encoder(dynamics, whole_number("bins", bins, 1, 1024))
        self.observation_space = gym.spaces.Box(0, 1, (self.encode_observation.size,), np.float32)

    def observation(self, observation: Any) -> Any:
        return self.encode_observation(observation)


class _Encoder:
    """For an observation, or a batch of them."""

    _discrete, _flags = False, np.zeros((1, 0), np.float32)  # a city's stored encoder has neither

    def __init__(self, dynamics: Dynamics, bins: int) -> None:
        self._table, self._discrete = thermometer(dynamics.max_age, bins), dynamics.discrete
        self._flags = np.eye(dynamics.states, dynamics.flags, dtype=np.float32)
        entries = dynamics.observation_space().shape or (1 + dynamics.flags,)
        self.size = bins * (entries[0] - dynamics.flags) + dynamics.flags

    def __call__(self, observation: Any) -> NDArray[np.float32]:
        if self._discrete:
            index, state = divmod(observation, len(self._flags))
            return np.concatenate([self._table[index], self._flags[state]], axis=-1)
        observation = np.asarray(observation, np.float32)
        ages = observation.shape[-1] - self._flags.shape[1]
        features = self._table[observation[..., :ages].astype(np.int64) - 1]
        features = features.reshape(*observation.shape[:-1], -1)
        return np.concatenate([features, observation[..., ages:]], axis=-1)


# Memory for hidden traffic: how often each type has come lately, when it was recruited.

MEMORY = 3.0
_UNKNOWN = 0.5  # a rate before anything is seen


class ArrivalRates(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Under hidden traffic, shows the age and then each type's running arrival rate.

    A rate starts at 1/2. Whenever its type is recruited, it moves `1 / memory` of the way to 1 if a
    vehicle came, and to 0 if none did.
    """

    def __init__(self, env: gym.Env[Any, Any], memory: float = MEMORY) -> None:
        RecordConstructorArgs.__init__(self, memory=memory)
        gym.Wrapper.__init__(self, env)
        self._rates = _Rates(env, env.observation_space, memory, ())
        self.observation_space = self._rates.space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        self._rates.forget(...)
        return self._rates.shown(observation), info

    def step(self, action: Any) -> Any:
        observation, *rest = self.env.step(action)
        self._rates.observe(observation)
        return self._rates.shown(observation), *rest


class VectorArrivalRates(VectorWrapper):
    """`ArrivalRates` for a Gymnasium vector env."""

    def __init__(self, envs: VectorEnv, memory: float = MEMORY) -> None:
        super().__init__(envs)
        self._rates = _Rates(envs, envs.single_observation_space, memory, (envs.num_envs,))
        self.single_observation_space = self._rates.space
        self.observation_space = batch_space(self._rates.space, envs.num_envs)
        self._same_step = AutoresetMode(envs.metadata["autoreset_mode"]) is AutoresetMode.SAME_STEP
        self._ended = np.zeros(envs.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        chosen = (options or {}).get("reset_mask", ...)
        observations, info = self.env.reset(seed=seed, options=options)
        self._rates.forget(chosen)
        self._ended[chosen] = False
        return self._rates.shown(observations), info

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        ended = terminated | truncated
        if not self._same_step:
            self._rates.forget(self._ended)
            self._rates.observe(observations)
            self._ended = ended
        elif ended.any():
            last = observations.copy()
            last[ended] = np.stack(info["final_obs"][ended])
            self._rates.observe(last)
            for index, final in zip(
                np.flatnonzero(ended), self._rates.shown(last)[ended], strict=True
            ):
                info["final_obs"][index] = final
            self._rates.forget(ended)
        else:
            self._rates.observe(observations)
        return self._rates.shown(observations), rewards, terminated, truncated, info


class _Rates:
    """The rates of one env, or of a batch of the given shape."""

    space: gym.spaces.Box
    _rates: NDArray[np.float32]
    _types: int
    _weight: float

    def __init__(self, env: Any, space: Any, memory: float, shape: tuple[int, ...]) -> None:
        dynamics = dynamics_of(env)
        if not dynamics.hidden or space != dynamics.observation_space():
            raise InputError('env: ArrivalRates needs observation="hidden", untransformed')
        if not (isinstance(memory, Real) and 1 <= memory < np.inf):
            raise InputError(f"memory: must be a number, 1 or more, not {brief(memory)}")
        self._types, self._weight = space.shape[0] // 2, 1 / memory
        self._rates = np.full((*shape, self._types), _UNKNOWN, np.float32)
        low, high = (edge[: 1 + self._types] for edge in (space.low, space.high))
        self.space = gym.spaces.Box(low, high)

    def forget(self, chosen: Any) -> None:
        self._rates[chosen] = _UNKNOWN

    def observe(self, observation: Any) -> None:
        recruited, came = observation[..., 1 : 1 + self._types], observation[..., -self._types :]
        self._rates += self._weight * recruited * (came - self._rates)

    def shown(self, observation: Any) -> Any:
        return np.concatenate([observation[..., :1], self._rates], axis=-1)
