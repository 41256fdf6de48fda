"""The environments of one site, each in a single and in a native vector form."""

from collections import deque
from collections.abc import Sequence
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.limits import DEFAULT_MAX_AGE, EPISODE_STEPS, MAX_STATES
from hdmap_gym.envs.autoreset import AutoresetVectorEnv
from hdmap_gym.envs.common import (
    METADATA,
    Common,
    Played,
    checked_action,
    checked_actions,
)
from hdmap_gym.envs.drawing import HISTORY
from hdmap_gym.envs.watching import announce
from hdmap_gym.kinds.site.drawing import Slot, render
from hdmap_gym.kinds.site.dynamics import SiteDynamics, passing, recruit
from hdmap_gym.kinds.site.problem import ProblemLike

_BLOCK = 250  # slots of traffic drawn at once, since a NumPy call costs as much as a step


class HDMapRecruitEnv(Common, gym.Env[Any, Any]):
    """A map company decides, each time slot, which passing vehicles to pay for sensor data.

    ## Actions
    `Discrete(2**K)`: bit i recruits `problem.vehicles[i]`. With the paper's two types, 0 is nobody,
    1 is L, 2 is H and 3 is both. A recruited vehicle that passes is paid, good data or not.

    ## Observations
    The age of the map's data, in slots. One qualified upload resets it to 1; otherwise it grows
    by 1. The observation saturates at `max_age`; the true age and its cost do not.

    ## Rewards
    Minus the slot's cost: (1 - beta) * the money paid, plus beta * loss(age) if no update came.
    The loss is the problem's: by default, the square.

    ## Start and end
    An episode starts at age 1, or at `options={"age": n}`. It never terminates. `gym.make`
    truncates it after 1,000 steps, unless `max_episode_steps=-1`.

    ## Info
    `age` (after the step), `updated`, `payment`, and the bit masks `arrived` and `qualified` of
    the recruited types. After a reset, all but the age are 0.
    One seed gives the same traffic whatever the actions are.

    ## Arguments
    - `problem`: a `Problem`, a scenario's name or a file's path.
    - `observation`: "age" for a float32 `Box` of shape (1,), or "discrete" for age - 1.
    - `reward`: "expected" for the cost's mean given age and action, or "sampled".
    - `max_age`: where the observation saturates.
    - `render_mode`: "ansi" or "rgb_array".
    """

    metadata = METADATA
    has_traffic: ClassVar[bool] = False
    dynamics: SiteDynamics
    _rows: Sequence[int] = range(MAX_STATES)  # the dynamics' own, where it has any
    _shown: Sequence[int] = range(MAX_STATES)

    def __init__(
        self,
        problem: ProblemLike | None = None,
        observation: str = "age",
        reward: str = "expected",
        max_age: int = DEFAULT_MAX_AGE,
        render_mode: str | None = None,
    ) -> None:
        dynamics = SiteDynamics(
            problem, observation, reward, max_age, render_mode, self.has_traffic
        )
        self._set_up(dynamics)
        self.problem, self.shows_traffic = dynamics.problem, dynamics.shows_traffic
        self.metadata = dict(METADATA)  # vector envs write into it
        self.action_space = dynamics.action_space()
        self.observation_space = dynamics.observation_space()
        self.age = 0  # until the first reset
        self.traffic_state = self._recruited = self._arrived = 0

        # Plain lists and numbers: indexing NumPy arrays one entry at a time is slow.
        self._actions, self._payment = self.problem.action_count, dynamics.payment.tolist()
        self._pays, self._weights = dynamics.costs.pays.tolist(), dynamics.costs.weights.tolist()
        if dynamics.rows is not None and dynamics.shown is not None:
            self._rows, self._shown = dynamics.rows.tobytes(), dynamics.shown.tobytes()
        self._blank = np.zeros(self.observation_space.shape or (), np.float32)
        self._coming: list[tuple[int, int, int]] = []
        self._drawn_from: np.random.Generator | None = None
        self._history: deque[Slot] = deque(maxlen=HISTORY)
        announce(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_upgraded(self, HDMapRecruitEnv, state))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self.age = self.dynamics.start_age(options)
        super().reset(seed=seed)
        self.traffic_state = int(self.dynamics.chain.starts(self.np_random, 1)[0])
        self._recruited = self._arrived = 0
        self._coming = []
        self._history.clear()
        for watcher in self.reset_watchers:
            watcher(True)
        info = {"age": self.age, **self.dynamics.empty_slot()}
        if self.shows_traffic:
            info["state"] = self._shown[self.traffic_state]
        return self._observation(), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        action = checked_action(action, self._actions)
        if not self._coming or self._drawn_from is not self._np_random:
            self._draw_traffic()
        age, state, dynamics = self.age, self.traffic_state, self.dynamics
        came, good, self.traffic_state = self._coming.pop()
        arrived, qualified = came & action, good & action
        if dynamics.sampled:
            case = arrived + self._actions if qualified else arrived
        else:
            case = self._rows[state] * self._actions + action
        cost = dynamics.costs.of_one(self._pays[case], self._weights[case], age)
        self.age = 1 if qualified else age + 1
        if dynamics.hidden:
            self._recruited, self._arrived = action, arrived
        if self.render_mode:
            self._history.append(Slot(age, self._shown[state], action, came, qualified))
        if self.watchers:
            played = Played(age, state, action, self.age, action)
            for watcher in self.watchers:
                watcher(played)
        info = {
            "age": self.age,
            "updated": qualified > 0,
            "payment": self._payment[arrived],
            "arrived": arrived,
            "qualified": qualified,
        }
        if self.shows_traffic:
            info["state"] = self._shown[self.traffic_state]
        return self._observation(), -cost, False, False, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return render(self.render_mode, self.problem, self._history, self.age)

    @property
    def ages(self) -> int:
        return self.age

    @property
    def positions(self) -> Ints:
        """The env's position, as `SiteDynamics` defines it, in one row."""
        return np.array([[self.age, self.traffic_state, self._recruited, self._arrived]])

    @positions.setter
    def positions(self, rows: Ints) -> None:
        self.age, self.traffic_state, self._recruited, self._arrived = rows[0].tolist()

    def _observation(self) -> Any:
        """`SiteDynamics.observe` for one env, at a fraction of the cost."""
        dynamics, age = self.dynamics, self.age if self.age < self.max_age else self.max_age
        if dynamics.discrete:
            return np.int64((age - 1) * dynamics.states + self._shown[self.traffic_state])
        observation = self._blank.copy()
        observation[0] = age
        if self.shows_traffic:
            observation[1 + self._shown[self.traffic_state]] = 1
        elif dynamics.hidden:
            observation[1 : 1 + dynamics.types] = dynamics.bits[self._recruited]
            observation[1 + dynamics.types :] = dynamics.bits[self._arrived]
        return observation

    def _draw_traffic(self) -> None:
        """Who passes in the coming slots, whose data is good, and the state after each."""
        if self.age == 0:
            raise gym.error.ResetNeeded("call reset() before step()")
        rng = self._drawn_from = self.np_random
        path = self.dynamics.chain.path(rng, self.traffic_state, _BLOCK)
        draws = rng.random((self.dynamics.types, _BLOCK))
        rows = self.dynamics.rows_in(np.array(path[:-1]))
        came, good = passing(self.dynamics.limits_in(rows), draws)
        self._coming = list(zip(came.tolist(), good.tolist(), path[1:], strict=True))[::-1]


class HDMapRecruitTrafficEnv(HDMapRecruitEnv):
    """The same decision where traffic changes, by a Markov chain or by the clock.

    The observation is the age followed by the traffic state, one-hot; for "discrete" it is
    (age - 1) * states + state. A chain starts from its stationary distribution, and the clock at a
    random slot. `info` has the state's index as `state`. The default problem is `rush-hour`.

    With `observation="hidden"`, neither shows the state. The age is then followed by whether each
    type was recruited in the last slot, and by whether each was recruited and came.
    """

    has_traffic = True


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
    dynamics: SiteDynamics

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
        dynamics = SiteDynamics(
            problem, observation, reward, max_age, render_mode, self.has_traffic
        )
        super().__init__(dynamics, num_envs, max_episode_steps, autoreset_mode)
        self.problem, self.shows_traffic = dynamics.problem, dynamics.shows_traffic
        self.positions = np.zeros((self.num_envs, 4), np.int64)
        self._steady_limits = dynamics.limits_in(self.traffic_states)
        announce(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_upgraded(self, HDMapRecruitVectorEnv, state))

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(
            render(self.render_mode, self.problem, history, int(age))
            for history, age in zip(self._histories, self.ages, strict=True)
        )

    @property
    def positions(self) -> Ints:
        """Each copy's position, as `SiteDynamics` defines it."""
        return np.array([self.ages, self.traffic_states, self._recruited, self._arrived]).T

    @positions.setter
    def positions(self, rows: Ints) -> None:
        self.ages, self.traffic_states, self._recruited, self._arrived = rows.T.copy()

    def _checked(self, actions: Any) -> Ints:
        return checked_actions(actions, (self.num_envs,), len(self.dynamics.payment))

    def _play(self, actions: Ints) -> tuple[Played, Floats, dict[str, Any]]:
        dynamics, ages, states = self.dynamics, self.ages, self.traffic_states
        changing, rows = dynamics.states > 1 or dynamics.rows is not None, dynamics.rows_in(states)
        draws = self.np_random.random((dynamics.types + changing, self.num_envs))
        limits = dynamics.limits_in(rows) if changing else self._steady_limits
        masks = passing(limits, draws[: dynamics.types])
        self.ages, outcome = recruit(masks, actions, ages)
        outcome["payment"] = dynamics.payment.take(outcome["arrived"])
        rewards = dynamics.rewards(ages, rows, actions, outcome["arrived"], outcome["updated"])
        if changing:
            self.traffic_states = dynamics.chain.moved(states, draws[-1])
        if dynamics.hidden:
            self._recruited, self._arrived = actions.copy(), outcome["arrived"].copy()
        for index, history in enumerate(self._histories):
            parts = (ages, dynamics.shown_in(states), actions, masks[0], outcome["qualified"])
            history.append(Slot(*(int(part[index]) for part in parts)))
        played = Played(ages, states, actions, self.ages, actions)
        return played, rewards, outcome

    def _start(self, chosen: Mask, age: int) -> None:
        fresh = np.zeros((self.num_envs, 4), np.int64)
        fresh[:, 0], fresh[:, 1] = age, self.dynamics.chain.starts(self.np_random, self.num_envs)
        self.positions = np.where(chosen[:, None], fresh, self.positions)

    def _observations(self) -> Any:
        return self.dynamics.observe(self.ages, self.traffic_states, self._recruited, self._arrived)

    def _state_info(self) -> dict[str, Any]:
        entries = super()._state_info()
        if self.shows_traffic:
            entries["state"] = self.dynamics.shown_in(self.traffic_states).copy()
        return entries


class HDMapRecruitTrafficVectorEnv(HDMapRecruitVectorEnv):
    """`num_envs` independent copies of `HDMapRecruitTrafficEnv`."""

    has_traffic = True


def _upgraded(env: Any, base: Any, state: dict[str, Any]) -> dict[str, Any]:
    """A pickled env's attributes. Release 1.0's tables are left out, and built anew."""
    if "_rules" not in state:
        return state
    old = vars(state["_rules"])
    arguments = {name: old[name] for name in ("problem", "max_age", "render_mode")}
    arguments["observation"] = "discrete" if old["discrete"] else "age"
    arguments["reward"] = "sampled" if old["sampled"] else "expected"
    if "num_envs" in state:
        arguments["num_envs"] = state["num_envs"]
    base.__init__(env, **arguments)
    tables = {"_rules", "_beta", "_pay", "_fail", "_sampled_pay", "_moves"}
    return {name: value for name, value in state.items() if name not in tables}
