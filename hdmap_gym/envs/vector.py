"""The environment's native vector form: every copy steps in the same few NumPy calls."""

from collections import deque
from collections.abc import Sequence
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Ints, Mask
from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import DEFAULT_MAX_AGE, EPISODE_STEPS
from hdmap_gym.core.model import square_slot_cost, weigh_money
from hdmap_gym.core.scenarios import ProblemLike
from hdmap_gym.envs.dynamics import METADATA, Dynamics
from hdmap_gym.envs.rendering import HISTORY, Slot, render


class HDMapRecruitVectorEnv(VectorEnv):
    """`num_envs` independent copies of `HDMapRecruitEnv`, which describes the other arguments.

    All copies draw from one generator, so runs with different seeds share no stream. They match
    the single env in distribution, not draw for draw.

    - `max_episode_steps`: when an episode is truncated; -1 or None for never.
    - `autoreset_mode`: Gymnasium's "NextStep" (the step after a truncation only resets, ignoring
      its action, with reward 0), "SameStep" or "Disabled".
    """

    shows_traffic: ClassVar[bool] = False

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
        self._rules = rules = Dynamics(
            problem, observation, reward, max_age, render_mode, self.shows_traffic
        )
        self.problem, self.max_age = rules.problem, rules.max_age
        self.render_mode = rules.render_mode
        self.num_envs = whole_number("num_envs", num_envs, 1)
        self.max_episode_steps = None
        if max_episode_steps not in (None, -1):
            self.max_episode_steps = whole_number("max_episode_steps", max_episode_steps, 1)
        if not isinstance(autoreset_mode, AutoresetMode):
            modes = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(one_of("autoreset_mode", autoreset_mode, modes))
        self.autoreset_mode = autoreset_mode
        self.metadata = {**METADATA, "autoreset_mode": autoreset_mode}
        self.single_action_space = gym.spaces.Discrete(self.problem.action_count)
        self.single_observation_space = rules.observation_space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

        self.ages: Ints = np.zeros(self.num_envs, np.int64)  # 0 until the first reset
        self.traffic_states: Ints = np.zeros(self.num_envs, np.int64)
        self.ended: Mask = np.zeros(self.num_envs, bool)  # truncated, and not yet reset
        self._everyone = np.ones(self.num_envs, bool)
        self._steps = self._next_deadline = 0
        self._deadlines = np.zeros(self.num_envs, np.int64)  # the step that truncates each episode
        self._histories: list[deque[Slot]] = [
            deque(maxlen=HISTORY) for _ in range(self.num_envs if self.render_mode else 0)
        ]

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        age = self._rules.start_age(options)
        chosen = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise InputError(f"options['reset_mask']: must be {self.num_envs} booleans")
        if not (chosen | (self.ages > 0)).all():
            raise gym.error.ResetNeeded("the first reset must cover every env")
        if seed is not None and np.ndim(seed):
            seed = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
        super().reset(seed=None if seed is None else whole_number("seed", seed))
        self._restart(chosen, age)
        return self._rules.observe(self.ages, self.traffic_states), self._position(chosen)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        actions = self._checked(actions)
        resetting = self.ended
        any_resetting = self._steps >= self._next_deadline
        if self.ages[0] == 0 or (any_resetting and self.autoreset_mode is AutoresetMode.DISABLED):
            raise gym.error.ResetNeeded("call reset() first, and for every env that has ended")
        if any_resetting:
            actions = np.where(resetting, 0, actions)
        rewards, outcome = self._play(actions)
        self._steps += 1
        if any_resetting:
            rewards[resetting] = 0.0
            self._restart(resetting, 1)
        everyone, any_ended = self._everyone, self._steps >= self._next_deadline
        truncated = self.ended = self._deadlines <= self._steps if any_ended else ~everyone
        info = self._position(everyone) | _masked(outcome, ~resetting)

        if self.autoreset_mode is AutoresetMode.SAME_STEP and any_ended:
            last = self._rules.observe(self.ages, self.traffic_states)
            final_obs = np.full(self.num_envs, None, object)
            for index in np.flatnonzero(truncated):
                final_obs[index] = last[index]
            final_info = self._position(truncated) | _masked(outcome, truncated)
            final = {"final_obs": final_obs, "final_info": final_info}
            self._restart(truncated, 1)
            info = (
                self._position(everyone) | _masked(outcome, ~truncated) | _masked(final, truncated)
            )
        observations = self._rules.observe(self.ages, self.traffic_states)
        return observations, rewards, ~everyone, truncated.copy(), info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(
            render(self.render_mode, self.problem, history, int(age))
            for history, age in zip(self._histories, self.ages, strict=True)
        )

    def _checked(self, actions: Any) -> Ints:
        given = np.asarray(actions)
        if given.shape != (self.num_envs,) or given.dtype.kind not in "iu":
            raise InputError(f"actions: must be {self.num_envs} integers, not {brief(actions)}")
        masks: Ints = given.astype(np.int64, copy=False)
        if not 0 <= np.bitwise_or.reduce(masks) < self.problem.action_count:
            # Seen as unsigned, a negative action is a huge one.
            raise self._rules.bad_action(given[masks.view(np.uint64).argmax()])
        return masks

    def _play(self, actions: Ints) -> tuple[NDArray[np.float64], dict[str, Any]]:
        """One slot in every env. The state arrays are replaced, never changed in place."""
        rules, ages, states = self._rules, self.ages, self.traffic_states
        beta = self.problem.beta
        draws = self.np_random.random((len(self.problem.vehicles), self.num_envs))
        masks = rules.passing(states, draws)
        # Each array is converted once: NumPy is several times slower on mixed types.
        arrived, qualified = (masks & actions.astype(rules.mask_type)).astype(np.int64)
        missed, real_ages = qualified == 0, ages.astype(float)
        payment = rules.payment.take(arrived)
        if rules.sampled:
            cost = square_slot_cost(
                beta, weigh_money(beta, payment), missed.astype(float), real_ages
            )
        else:
            cells = actions if rules.states == 1 else states * self.problem.action_count + actions
            cost = square_slot_cost(beta, rules.pay.take(cells), rules.fail.take(cells), real_ages)
        for index, history in enumerate(self._histories):
            parts = (ages, states, actions, masks[0], qualified)
            history.append(Slot(*(int(part[index]) for part in parts)))
        self.ages = ages * missed.astype(np.int64) + 1
        if rules.states > 1:
            self.traffic_states = rules.next_states(states, self.np_random.random(self.num_envs))
        outcome = {
            "updated": ~missed,
            "payment": payment,
            "arrived": arrived,
            "qualified": qualified,
        }
        return -cost, outcome

    def _restart(self, chosen: Mask, age: int) -> None:
        starts = self._rules.start_states(self.np_random, self.num_envs)
        self.ages = np.where(chosen, age, self.ages)
        self.traffic_states = np.where(chosen, starts, self.traffic_states)
        self.ended = self.ended & ~chosen
        self._deadlines[chosen] = self._steps + (self.max_episode_steps or 2**62)
        self._next_deadline = int(self._deadlines.min())
        for history, restarted in zip(self._histories, chosen, strict=False):
            if restarted:
                history.clear()

    def _position(self, present: Mask) -> dict[str, Any]:
        entries = {"age": self.ages.copy()}
        if self.shows_traffic:
            entries["state"] = self.traffic_states.copy()
        return _masked(entries, present)


class HDMapRecruitTrafficVectorEnv(HDMapRecruitVectorEnv):
    """`num_envs` independent copies of `HDMapRecruitTrafficEnv`."""

    shows_traffic = True


def _masked(entries: dict[str, Any], present: Mask) -> dict[str, Any]:
    """Gymnasium's layout for vector info: beside each key, `_key` says which envs have it."""
    return entries | dict.fromkeys(["_" + key for key in entries], present.copy())
