"""The native vector form of one site's environment."""

from typing import Any, ClassVar

import numpy as np
from gymnasium.vector import AutoresetMode

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.limits import DEFAULT_MAX_AGE, EPISODE_STEPS
from hdmap_gym.core.scenarios import ProblemLike
from hdmap_gym.envs.autoreset import AutoresetVectorEnv
from hdmap_gym.envs.checks import checked_actions
from hdmap_gym.envs.dynamics import Dynamics
from hdmap_gym.envs.rendering import Slot, render
from hdmap_gym.envs.slots import Played, passing, recruit
from hdmap_gym.envs.watching import announce


class HDMapRecruitVectorEnv(AutoresetVectorEnv):
    """`num_envs` independent copies of `HDMapRecruitEnv`, which describes the other arguments.

    All copies draw from one generator, so runs with different seeds share no stream. They match
    the single env in distribution, not draw for draw.

    - `max_episode_steps`: when an episode is truncated; -1 or None for never. (To `gym.make`, and
      so to Gymnasium's own vector envs, None means the default of 1,000.)
    - `autoreset_mode`: Gymnasium's "NextStep" (the step after a truncation only resets, ignoring
      its action, with reward 0), "SameStep" or "Disabled".
    """

    has_traffic: ClassVar[bool] = False
    dynamics: Dynamics

    def __init__(
        self,
        num_envs: int = 1,
        problem: ProblemLike | None = None,
        observation: str = "age",
        reward: str = "expected",
        max_age: int = DEFAULT_MAX_AGE,
        render_mode: str | None = None,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        dynamics = Dynamics(problem, observation, reward, max_age, render_mode, self.has_traffic)
        super().__init__(dynamics, num_envs, max_episode_steps, autoreset_mode)
        self.problem, self.shows_traffic = dynamics.problem, dynamics.shows_traffic
        self.positions = np.zeros((self.num_envs, 4), np.int64)
        self._steady_limits = dynamics.limits_in(self.traffic_states)
        announce(self)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(
            render(self.render_mode, self.problem, history, int(age))
            for history, age in zip(self._histories, self.ages, strict=True)
        )

    @property
    def positions(self) -> Ints:
        """Each copy's position, as `Dynamics` defines it."""
        return np.array([self.ages, self.traffic_states, self._recruited, self._arrived]).T

    @positions.setter
    def positions(self, rows: Ints) -> None:
        self.ages, self.traffic_states, self._recruited, self._arrived = rows.T.copy()

    def _checked(self, actions: Any) -> Ints:
        return checked_actions(actions, (self.num_envs,), len(self.dynamics.payment))

    def _play(self, actions: Ints) -> tuple[Played, Floats, dict[str, Any]]:
        dynamics, ages, states = self.dynamics, self.ages, self.traffic_states
        changing = dynamics.states > 1
        draws = self.np_random.random((dynamics.types + changing, self.num_envs))
        limits = dynamics.limits_in(states) if changing else self._steady_limits
        masks = passing(limits, draws[: dynamics.types])
        self.ages, outcome = recruit(masks, actions, ages)
        outcome["payment"] = dynamics.payment.take(outcome["arrived"])
        if dynamics.sampled:
            cases = outcome["updated"] * len(dynamics.payment) + outcome["arrived"]
        else:
            cases = states * len(dynamics.payment) + actions if changing else actions
        if changing:
            self.traffic_states = dynamics.chain.moved(states, draws[-1])
        if dynamics.hidden:
            self._recruited, self._arrived = actions.copy(), outcome["arrived"].copy()
        for index, history in enumerate(self._histories):
            parts = (ages, states, actions, masks[0], outcome["qualified"])
            history.append(Slot(*(int(part[index]) for part in parts)))
        played = Played(ages, states, actions, self.ages, actions)
        return played, dynamics.costs.rewards(cases, ages), outcome

    def _start(self, chosen: Mask, age: int) -> None:
        fresh = np.zeros((self.num_envs, 4), np.int64)
        fresh[:, 0], fresh[:, 1] = age, self.dynamics.chain.starts(self.np_random, self.num_envs)
        self.positions = np.where(chosen[:, None], fresh, self.positions)

    def _observations(self) -> Any:
        return self.dynamics.observe(self.ages, self.traffic_states, self._recruited, self._arrived)

    def _state_info(self) -> dict[str, Any]:
        entries = super()._state_info()
        if self.shows_traffic:
            entries["state"] = self.traffic_states.copy()
        return entries


class HDMapRecruitTrafficVectorEnv(HDMapRecruitVectorEnv):
    """`num_envs` independent copies of `HDMapRecruitTrafficEnv`."""

    has_traffic = True
