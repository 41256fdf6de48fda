"""The environment."""

import operator
from bisect import bisect_right
from collections import deque
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from hdmap_gym.base.limits import DEFAULT_MAX_AGE
from hdmap_gym.core.model import square_slot_cost, weigh_money
from hdmap_gym.core.scenarios import ProblemLike
from hdmap_gym.envs.dynamics import METADATA, Dynamics
from hdmap_gym.envs.rendering import HISTORY, Slot, render

_BLOCK = 250  # slots of traffic drawn at once, since a NumPy call costs as much as a step


class HDMapRecruitEnv(gym.Env[Any, Any]):
    """A map company decides, each time slot, which passing vehicles to pay for sensor data.

    ## Actions
    `Discrete(2**K)`: bit i recruits `problem.vehicles[i]`. With the paper's two types, 0 is nobody,
    1 is L, 2 is H and 3 is both. A recruited vehicle that passes is paid, good data or not.

    ## Observations
    The age of the map's data, in slots. One qualified upload resets it to 1; otherwise it grows
    by 1. The observation saturates at `max_age`; the true age and its cost do not.

    ## Rewards
    Minus the slot's cost: (1 - beta) * the money paid, plus beta * age^2 if no update came.

    ## Start and end
    An episode starts at age 1, or at `options={"age": n}`. It never terminates. `gym.make`
    truncates it after 1,000 steps, unless `max_episode_steps=-1`.

    ## Info
    `age` (after the step), `updated`, `payment`, and the bit masks `arrived` and `qualified` of
    the recruited types. One seed gives the same traffic whatever the actions are.

    ## Arguments
    - `problem`: a `Problem`, a scenario's name or a file's path.
    - `observation`: "age" for a float32 `Box` of shape (1,), or "discrete" for age - 1.
    - `reward`: "expected" for the cost's mean given age and action, or "sampled".
    - `max_age`: where the observation saturates.
    - `render_mode`: "ansi" or "rgb_array".
    """

    metadata = METADATA
    shows_traffic: ClassVar[bool] = False

    def __init__(
        self,
        problem: ProblemLike | None = None,
        observation: str = "age",
        reward: str = "expected",
        max_age: int = DEFAULT_MAX_AGE,
        render_mode: str | None = None,
    ) -> None:
        self._rules = rules = Dynamics(
            problem, observation, reward, max_age, render_mode, self.shows_traffic
        )
        self.problem, self.max_age = rules.problem, rules.max_age
        self.render_mode = rules.render_mode
        self.metadata = dict(METADATA)  # vector envs write into it
        self.action_space = gym.spaces.Discrete(self.problem.action_count)
        self.observation_space = rules.observation_space()
        self.age = 0  # until the first reset
        self.traffic_state = 0

        # Plain lists and numbers: indexing NumPy arrays one entry at a time is slow.
        self._beta, self._actions = self.problem.beta, self.problem.action_count
        self._pay, self._fail = rules.pay.tolist(), rules.fail.tolist()
        self._payment = rules.payment.tolist()
        self._sampled_pay = weigh_money(self._beta, rules.payment).tolist()
        self._moves = rules.move_floors.tolist(), rules.move_targets.tolist()
        self._blank = np.zeros(self.observation_space.shape or (), np.float32)
        self._coming: list[tuple[int, int, int]] = []
        self._drawn_from: np.random.Generator | None = None
        self._history: deque[Slot] = deque(maxlen=HISTORY)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self.age = self._rules.start_age(options)
        super().reset(seed=seed)
        self.traffic_state = int(self._rules.start_states(self.np_random, 1)[0])
        self._coming = []
        self._history.clear()
        info = {"age": self.age}
        if self.shows_traffic:
            info["state"] = self.traffic_state
        return self._observation(), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        try:
            action = operator.index(action)
        except TypeError:
            raise self._rules.bad_action(action) from None
        if not 0 <= action < self._actions:
            raise self._rules.bad_action(action)
        if not self._coming or self._drawn_from is not self._np_random:
            self._draw_traffic()
        age, state = self.age, self.traffic_state
        passing, good, self.traffic_state = self._coming.pop()
        arrived, qualified = passing & action, good & action
        if self._rules.sampled:
            cost = square_slot_cost(self._beta, self._sampled_pay[arrived], not qualified, age)
        else:
            cost = square_slot_cost(
                self._beta, self._pay[state][action], self._fail[state][action], age
            )
        self.age = 1 if qualified else age + 1
        if self.render_mode:
            self._history.append(Slot(age, state, action, passing, qualified))
        info = {
            "age": self.age,
            "updated": qualified > 0,
            "payment": self._payment[arrived],
            "arrived": arrived,
            "qualified": qualified,
        }
        if self.shows_traffic:
            info["state"] = self.traffic_state
        return self._observation(), -cost, False, False, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return render(self.render_mode, self.problem, self._history, self.age)

    def _observation(self) -> Any:
        """`Dynamics.observe` for one env, at a fraction of the cost."""
        age = self.age if self.age < self.max_age else self.max_age
        if self._rules.discrete:
            return np.int64((age - 1) * self._rules.states + self.traffic_state)
        observation = self._blank.copy()
        observation[0] = age
        if self.shows_traffic:
            observation[1 + self.traffic_state] = 1
        return observation

    def _draw_traffic(self) -> None:
        """Who passes in the coming slots, whose data is good, and the state after each."""
        if self.age == 0:
            raise gym.error.ResetNeeded("call reset() before step()")
        rng = self._drawn_from = self.np_random
        path = [self.traffic_state]
        if self._rules.states == 1:
            path *= _BLOCK + 1
        else:
            floors, targets = self._moves
            for draw in np.minimum(rng.random(_BLOCK), 1 - 1e-12).tolist():
                path.append(targets[bisect_right(floors, path[-1] + draw) - 1])
        draws = rng.random((len(self.problem.vehicles), _BLOCK))
        passing, good = self._rules.passing(np.array(path[:-1]), draws)
        self._coming = list(zip(passing.tolist(), good.tolist(), path[1:], strict=True))[::-1]


class HDMapRecruitTrafficEnv(HDMapRecruitEnv):
    """The same decision where traffic changes, by a Markov chain that the company sees.

    The observation is the age followed by the traffic state, one-hot; for "discrete" it is
    (age - 1) * states + state. The state starts from its stationary distribution, and `info` has
    its index as `state`. The default problem is `rush-hour`.
    """

    shows_traffic = True
