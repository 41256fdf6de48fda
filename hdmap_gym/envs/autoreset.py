"""The episodes of a native vector env: seeding, truncation and Gymnasium's ways of resetting."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.envs.common import METADATA, Common, Dynamics, Played
from hdmap_gym.envs.drawing import HISTORY

Seeds = int | Sequence[int | None] | None


class AutoresetVectorEnv(Common, VectorEnv, ABC):
    """Copies of an env that draw from one generator, and step in the same few NumPy calls.

    The state's arrays are replaced at each step, never changed in place.
    """

    ages: Ints  # 0 until the first reset

    def __init__(
        self,
        dynamics: Dynamics,
        num_envs: int,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str,
    ) -> None:
        self._set_up(dynamics)
        self.num_envs = whole_number("num_envs", num_envs, 1)
        self.max_episode_steps = None
        if max_episode_steps not in (None, -1):
            self.max_episode_steps = whole_number("max_episode_steps", max_episode_steps, 1)
        if not isinstance(autoreset_mode, AutoresetMode):
            modes = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(one_of("autoreset_mode", autoreset_mode, modes))
        self.autoreset_mode = autoreset_mode
        self.metadata = {**METADATA, "autoreset_mode": autoreset_mode}
        self.single_action_space = dynamics.action_space()
        self.single_observation_space = dynamics.observation_space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

        self.ended: Mask = np.zeros(self.num_envs, bool)  # truncated, and not yet reset
        self._everyone = np.ones(self.num_envs, bool)
        self._nobody = ~self._everyone
        self._steps = self._next_deadline = 0
        self._deadlines = np.zeros(self.num_envs, np.int64)  # the step that truncates each episode
        self._histories: list[deque[Any]] = [
            deque(maxlen=HISTORY) for _ in range(self.num_envs if self.render_mode else 0)
        ]

    def reset(
        self, *, seed: Seeds = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        options = dict(options or {})
        chosen = np.asarray(options.pop("reset_mask", self._everyone))
        age = self.dynamics.start_age(options)
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise InputError(f"options['reset_mask']: must be {self.num_envs} booleans")
        if self.ages.item(0) == 0 and not chosen.all():
            raise gym.error.ResetNeeded("the first reset must cover every env")
        super().reset(seed=_one_seed(seed))
        self._restart(chosen, age)
        info = self._state_info() | self.dynamics.empty_slot((self.num_envs,))
        return self._observations(), _masked(info, chosen)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        actions = self._checked(actions)
        resetting = self.ended
        any_resetting = self._steps >= self._next_deadline
        if self.ages.item(0) == 0 or (
            any_resetting and self.autoreset_mode is AutoresetMode.DISABLED
        ):
            raise gym.error.ResetNeeded("call reset() first, and for every env that has ended")
        if any_resetting:
            actions = np.where(resetting, 0, actions.T).T
        played, rewards, outcome = self._play(actions)
        self._steps += 1
        if any_resetting:
            rewards[resetting] = 0.0
            played = Played(*(part[~resetting] if np.ndim(part) else part for part in played))
            played = played._replace(copies=~resetting)
        for watcher in self.watchers:
            watcher(played)
        if any_resetting:
            self._restart(resetting, 1)
        everyone, any_ended = self._everyone, self._steps >= self._next_deadline
        truncated = self.ended = self._deadlines <= self._steps if any_ended else self._nobody
        if any_ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            info = self._end_episodes(truncated, outcome)
        elif any_resetting:
            info = _masked(self._state_info(), everyone) | _masked(outcome, ~resetting)
        else:
            info = _masked(self._state_info() | outcome, everyone)
        return self._observations(), rewards, self._nobody.copy(), truncated.copy(), info

    @abstractmethod
    def _checked(self, actions: Any) -> Ints: ...

    @abstractmethod
    def _play(self, actions: Ints) -> tuple[Played, Floats, dict[str, Any]]:
        """One slot in every copy: what was played, the rewards, and the entries of `info`."""

    @abstractmethod
    def _start(self, chosen: Mask, age: Any) -> None:
        """Put the chosen copies at the start of an episode."""

    @abstractmethod
    def _observations(self) -> Any: ...

    def _state_info(self) -> dict[str, Any]:
        """The entries of `info` that a reset has too."""
        return {"age": self.ages.copy()}

    def _end_episodes(self, ended: Mask, outcome: dict[str, Any]) -> dict[str, Any]:
        """Reset the copies within the step that ended them, and give that step's `info`."""
        last, final_obs = self._observations(), np.full(self.num_envs, None, object)
        for index in np.flatnonzero(ended):
            final_obs[index] = last[index]
        final = {"final_obs": final_obs, "final_info": _masked(self._state_info() | outcome, ended)}
        self._restart(ended, 1)
        state = _masked(self._state_info(), self._everyone)
        return state | _masked(outcome, ~ended) | _masked(final, ended)

    def _restart(self, chosen: Mask, age: Any) -> None:
        self._start(chosen, age)
        self.ended = self.ended & ~chosen
        self._deadlines[chosen] = self._steps + (self.max_episode_steps or 2**62)
        self._next_deadline = int(self._deadlines.min())
        for history, restarted in zip(self._histories, chosen, strict=False):
            if restarted:
                history.clear()
        for watcher in self.reset_watchers:
            watcher(chosen)


def _one_seed(seed: Any) -> int | None:
    """The copies share a generator, so a list seeds them all unless it holds only None."""
    if seed is None or not np.ndim(seed):
        return None if seed is None else whole_number("seed", seed)
    given = [whole_number("seed", one) for one in seed if one is not None]
    if not given:
        return None
    gaps = [index for index, one in enumerate(seed) if one is None]
    return int(np.random.SeedSequence(given, spawn_key=gaps).generate_state(1, np.uint64)[0])


def _masked(entries: dict[str, Any], present: Mask) -> dict[str, Any]:
    """Gymnasium's layout for vector info: beside each key, `_key` says which envs have it."""
    info, present = entries.copy(), present.copy()
    for key in entries:
        info["_" + key] = present
    return info
