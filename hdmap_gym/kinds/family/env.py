"""The environment of a family, in a single and in a native vector form."""

from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.limits import DEFAULT_MAX_AGE, EPISODE_STEPS
from hdmap_gym.envs.autoreset import AutoresetVectorEnv, Seeds
from hdmap_gym.envs.common import (
    METADATA,
    Common,
    Played,
    checked_action,
    checked_actions,
)
from hdmap_gym.envs.drawing import HISTORY
from hdmap_gym.envs.watching import announce
from hdmap_gym.kinds.family.dynamics import FamilyDynamics, Tables
from hdmap_gym.kinds.site.drawing import Slot, render
from hdmap_gym.kinds.site.dynamics import passing, recruit

_BLOCK = 250  # slots of traffic drawn at once, since a NumPy call costs as much as a step


class _Members(Common):
    """What the two forms share.

    Attributes:
        family: The family, with the limit on its members.
        lineup: The numbers of the members that resets give, one for each copy, in place of draws.
            Only a score sets it, on a copy of the env.
    """

    dynamics: FamilyDynamics
    lineup: Ints | None = None
    np_random: np.random.Generator

    @property
    def family(self) -> Any:
        return self.dynamics.problem

    def _next_members(self, copies: int, asked: Ints | None) -> Ints:
        if self.lineup is not None:
            return np.resize(self.lineup, copies)
        return self.dynamics.draw(self.np_random, copies) if asked is None else asked

    def _drawn(self, member: int, history: deque[Slot], age: int) -> Any:
        (problem,) = self.family.problems_at(np.array([member]))
        return render(str(self.render_mode), problem, history, age)


class HDMapRecruitFamilyEnv(_Members, gym.Env[Any, Any]):
    """`HDMapRecruit-v0` on another member of a family in each episode.

    Actions, rewards and `info` are as there. A reset draws one of the training members, and never a
    test member. `options={"member": n}` asks for the training member of that number instead.

    ## Observations
    With `observation="context"`: the age, beta, and then each type's arrival, quality and cost.
    `info` has the member's number as `member`.

    With `observation="hidden"`: the age, beta, the last slot's payment, and then for each type
    whether it was recruited, came and qualified in that slot. Only who was recruited can be seen
    to come.

    ## Arguments
    - `family`: a `Family`, its name or a file's path.
    - `members`: how many of its training members are drawn; None for all.
    - `reward`, `max_age`, `render_mode`: as in `HDMapRecruit-v0`.
    """

    metadata = METADATA

    def __init__(
        self,
        family: Any = "mixed",
        observation: str = "context",
        members: int | None = None,
        reward: str = "expected",
        max_age: int = DEFAULT_MAX_AGE,
        render_mode: str | None = None,
    ) -> None:
        self._set_up(FamilyDynamics(family, observation, members, reward, max_age, render_mode))
        self.metadata = dict(METADATA)  # vector envs write into it
        self.action_space = self.dynamics.action_space()
        self.observation_space = self.dynamics.observation_space()
        self.ages = 0  # until the first reset
        self._last = 0, 0, 0  # who was recruited, came and qualified
        self._coming: list[list[int]] = []
        self._drawn_from: np.random.Generator | None = None
        self._history: deque[Slot] = deque(maxlen=HISTORY)
        self._become(0)
        announce(self)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        options, asked = self.dynamics.asked_members(options, 1)
        self.ages = self.dynamics.start_age(options)
        super().reset(seed=seed)
        self._become(int(self._next_members(1, asked)[0]))
        self._last = 0, 0, 0
        self._history.clear()
        for watcher in self.reset_watchers:
            watcher(True)
        return self._observation(), self._state_info() | self.dynamics.empty_slot()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        dynamics, age = self.dynamics, self.ages
        action = checked_action(action, dynamics.actions)
        if not self._coming or self._drawn_from is not self._np_random:
            self._draw_traffic()
        came, good = self._coming.pop()
        arrived, qualified, tables = came & action, good & action, self._tables
        case = arrived + dynamics.actions * (qualified > 0) if dynamics.sampled else action
        cost = dynamics.losses.of_one(tables.pays.item(case), tables.weights.item(case), age)
        outcome = {
            "updated": qualified > 0,
            "payment": tables.payments.item(arrived),
            "arrived": arrived,
            "qualified": qualified,
        }
        self.ages, self._last = 1 if qualified else age + 1, (action, arrived, qualified)
        if self.render_mode:
            self._history.append(Slot(age, 0, action, came, qualified))
        if self.watchers:
            played = Played(age, self._member, action, self.ages, action)
            for watcher in self.watchers:
                watcher(played)
        return self._observation(), -cost, False, False, self._state_info() | outcome

    def render(self) -> Any:
        return self.render_mode and self._drawn(self._member, self._history, self.ages)

    @property
    def positions(self) -> Ints:
        return np.array([[self.ages, self._member, *self._last]])

    @positions.setter
    def positions(self, rows: Ints) -> None:
        self.ages, member, recruited, came, qualified = rows[0].tolist()
        self._last = recruited, came, qualified
        if member != self._member:
            self._become(member)

    def _become(self, member: int) -> None:
        self._member, self._tables = member, self.dynamics.tables(np.array([member]))
        self._coming = []

    def _observation(self) -> NDArray[np.float32]:
        """`FamilyDynamics.observe` for one env, at a fraction of the cost."""
        seen: NDArray[np.float32] = self._tables.shown[0].copy()
        seen[0] = min(self.ages, self.max_age)
        if self.dynamics.hides_figures:
            seen[2] = self._tables.payments.item(self._last[1])
            seen[3::3], seen[4::3], seen[5::3] = (self.dynamics.bits[mask] for mask in self._last)
        return seen

    def _state_info(self) -> dict[str, Any]:
        if self.dynamics.hides_figures:
            return {"age": self.ages}
        return {"age": self.ages, "member": self._member}

    def _draw_traffic(self) -> None:
        if self.ages == 0:
            raise gym.error.ResetNeeded("call reset() before step()")
        rng = self._drawn_from = self.np_random
        draws = rng.random((self.dynamics.types, _BLOCK))
        self._coming = passing(self._tables.limits, draws).T.tolist()[::-1]


class HDMapRecruitFamilyVectorEnv(_Members, AutoresetVectorEnv):
    """`num_envs` copies of `HDMapRecruitFamilyEnv`, each with a member of its own.

    `options={"member": ...}` takes one number, or one for each copy. `max_episode_steps` and
    `autoreset_mode` are as in `HDMapRecruitVectorEnv`.
    """

    _tables: Tables
    _asked: Ints | None = None  # by the reset that is under way

    def __init__(
        self,
        num_envs: int = 1,
        family: Any = "mixed",
        observation: str = "context",
        members: int | None = None,
        reward: str = "expected",
        max_age: int = DEFAULT_MAX_AGE,
        render_mode: str | None = None,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        dynamics = FamilyDynamics(family, observation, members, reward, max_age, render_mode)
        super().__init__(dynamics, num_envs, max_episode_steps, autoreset_mode)
        self._firsts = np.arange(self.num_envs) * dynamics.actions  # each copy's place in a table
        self._members = np.empty(0, np.int64)
        self.positions = np.zeros((self.num_envs, 5), np.int64)
        announce(self)

    def reset(
        self, *, seed: Seeds = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        options, self._asked = self.dynamics.asked_members(options, self.num_envs)
        try:
            return super().reset(seed=seed, options=options)
        finally:
            self._asked = None

    def render(self) -> Any:
        drawings = map(self._drawn, self._members.tolist(), self._histories, self.ages.tolist())
        return self.render_mode and tuple(drawings)

    @property
    def positions(self) -> Ints:
        return np.array([self.ages, self._members, *self._last]).T

    @positions.setter
    def positions(self, rows: Ints) -> None:
        self.ages, members, *self._last = rows.T.copy()
        if not np.array_equal(members, self._members):
            self._members, self._tables = members, self.dynamics.tables(members)

    def _checked(self, actions: Any) -> Ints:
        return checked_actions(actions, (self.num_envs,), self.dynamics.actions)

    def _play(self, actions: Ints) -> tuple[Played, Floats, dict[str, Any]]:
        dynamics, tables, ages = self.dynamics, self._tables, self.ages
        masks = passing(tables.limits, self.np_random.random((dynamics.types, self.num_envs)))
        self.ages, outcome = recruit(masks, actions, ages)
        arrived, qualified = outcome["arrived"], outcome["qualified"]
        outcome["payment"] = payments = tables.payments.take(self._firsts + arrived)
        if dynamics.sampled:
            pays, weights = tables.of_money * payments, tables.betas * ~outcome["updated"]
        else:
            cases = self._firsts + actions
            pays, weights = tables.pays.take(cases), tables.weights.take(cases)
        if dynamics.hides_figures:
            self._last = [actions.copy(), arrived.copy(), qualified.copy()]
        for index, history in enumerate(self._histories):
            age, *parts = (int(part[index]) for part in (ages, actions, masks[0], qualified))
            history.append(Slot(age, 0, *parts))
        played = Played(ages, self._members, actions, self.ages, actions)
        return played, dynamics.losses.of_many(pays, weights, ages), outcome

    def _start(self, chosen: Mask, age: int) -> None:
        fresh = np.zeros((self.num_envs, 5), np.int64)
        fresh[:, 0], fresh[:, 1] = age, self._next_members(self.num_envs, self._asked)
        self.positions = np.where(chosen[:, None], fresh, self.positions)

    def _observations(self) -> Any:
        return self.dynamics.observe(self._tables, self.ages, *self._last)

    def _state_info(self) -> dict[str, Any]:
        entries = super()._state_info()
        if not self.dynamics.hides_figures:
            entries["member"] = self._members.copy()
        return entries
