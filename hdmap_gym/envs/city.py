"""The environment of a city, and its native vector form."""

import operator
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.limits import EPISODE_STEPS
from hdmap_gym.core.city_scenarios import CityLike
from hdmap_gym.envs.autoreset import AutoresetVectorEnv
from hdmap_gym.envs.checks import METADATA, bad_action
from hdmap_gym.envs.city_dynamics import CityDynamics
from hdmap_gym.envs.city_rendering import CitySlot, render_city
from hdmap_gym.envs.common import Common
from hdmap_gym.envs.lots import Lots
from hdmap_gym.envs.rendering import HISTORY
from hdmap_gym.envs.slots import Played
from hdmap_gym.envs.watching import announce


class HDMapRecruitCityEnv(Common, gym.Env[Any, Any]):
    """Many sites, each as in `HDMapRecruitEnv`, of which at most `cap` may recruit in one slot.

    ## Actions
    `MultiDiscrete`: a bit mask for each site. If more than `cap` are not 0, that many are served,
    chosen at random. With `action="flat"`, `Discrete` over the joint actions within the cap, in
    lexicographic order.

    ## Observations
    The sites' ages, a float32 `Box`. Ages stop at the city's `max_age`, and so does their loss.

    ## Rewards
    The sum of the sites' rewards. The expected reward is their mean given who was served.

    ## Start and end
    An episode starts with every age at 1, or at `options={"age": n}`, where n is one age or a list.
    It never terminates. `gym.make` truncates it after 1,000 steps, unless `max_episode_steps=-1`.

    ## Info
    Arrays by site: `age` (after the step), `served`, `updated`, `payment`, `arrived`, `qualified`
    and `site_reward`. One seed gives the same traffic whatever the actions are.

    ## Arguments
    - `city`: a `City`, a city's name or a file's path.
    - `action`: "sites" or "flat".
    - `reward`: "expected" or "sampled".
    - `render_mode`: "ansi" or "rgb_array".
    """

    metadata = METADATA
    dynamics: CityDynamics

    def __init__(
        self,
        city: CityLike = "trio",
        action: str = "sites",
        reward: str = "expected",
        render_mode: str | None = None,
    ) -> None:
        self._set_up(CityDynamics(city, action, reward, render_mode, copies=1))
        self.city = self.dynamics.problem
        self.metadata = dict(METADATA)  # vector envs write into it
        self.action_space = self.dynamics.action_space()
        self.observation_space = self.dynamics.observation_space()
        self.ages: Ints = np.zeros(self.dynamics.sites, np.int64)  # 0 until the first reset
        self._lots = Lots()
        self._history: deque[CitySlot] = deque(maxlen=HISTORY)
        announce(self)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self.ages = self.dynamics.start_age(options)
        super().reset(seed=seed)
        self._history.clear()
        for watcher in self.reset_watchers:
            watcher()
        return self.dynamics.observe_at(self.ages), {"age": self.ages.copy()}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if isinstance(self.action_space, gym.spaces.Discrete):
            try:
                action = operator.index(action)
            except TypeError:
                raise bad_action(action, int(self.action_space.n)) from None
        action = self.dynamics.checked(action, ())
        if self.ages[0] == 0:
            raise gym.error.ResetNeeded("call reset() before step()")
        played, rewards, outcome = self.dynamics.play(self.ages, action, self.np_random, self._lots)
        self.ages = played.next_ages
        if self.render_mode:
            self._history.append(_slot(self.dynamics, played, outcome, ...))
        for watcher in self.watchers:
            watcher(played)
        info = {"age": self.ages.copy()} | outcome
        return self.dynamics.observe_at(self.ages), float(rewards[0]), False, False, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return render_city(self.render_mode, self.city, self._history, self.ages)

    @property
    def positions(self) -> Ints:
        """The sites' ages, in one row."""
        return self.ages[None]

    @positions.setter
    def positions(self, rows: Ints) -> None:
        self.ages = rows[0].copy()


class HDMapRecruitCityVectorEnv(AutoresetVectorEnv):
    """`num_envs` independent copies of `HDMapRecruitCityEnv`.

    Episodes and seeds are as in `HDMapRecruitVectorEnv`. Each entry of `info` has a row by copy.
    """

    dynamics: CityDynamics

    def __init__(
        self,
        num_envs: int = 1,
        city: CityLike = "trio",
        action: str = "sites",
        reward: str = "expected",
        render_mode: str | None = None,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        copies = whole_number("num_envs", num_envs, 1)
        dynamics = CityDynamics(city, action, reward, render_mode, copies)
        super().__init__(dynamics, copies, max_episode_steps, autoreset_mode)
        self.city = dynamics.problem
        self.ages = np.zeros((copies, dynamics.sites), np.int64)
        self._lots = Lots()
        announce(self)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(
            render_city(self.render_mode, self.city, history, ages)
            for history, ages in zip(self._histories, self.ages, strict=True)
        )

    @property
    def positions(self) -> Ints:
        """Each copy's ages."""
        return self.ages

    @positions.setter
    def positions(self, rows: Ints) -> None:
        self.ages = rows.copy()

    def _checked(self, actions: Any) -> Ints:
        return self.dynamics.checked(actions, (self.num_envs,))

    def _play(self, actions: Ints) -> tuple[Played, Floats, dict[str, Any]]:
        played, rewards, outcome = self.dynamics.play(
            self.ages, actions, self.np_random, self._lots
        )
        self.ages = played.next_ages
        for index, history in enumerate(self._histories):
            history.append(_slot(self.dynamics, played, outcome, index))
        return played, rewards, outcome

    def _start(self, chosen: Mask, age: Any) -> None:
        self.ages = np.where(chosen[:, None], age, self.ages)

    def _observations(self) -> Any:
        return self.dynamics.observe_at(self.ages)


def _slot(dynamics: CityDynamics, played: Played, outcome: dict[str, Any], copy: Any) -> CitySlot:
    asking = dynamics.masks_of(played.asked[copy]) > 0
    fates = asking.astype(np.uint8) + outcome["served"][copy] + outcome["updated"][copy]
    return CitySlot(played.ages[copy], fates)
