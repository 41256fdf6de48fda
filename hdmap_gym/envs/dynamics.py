"""What the single and the vector env share: settings, spaces, and tables of the dynamics."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_AGE, check_listable
from hdmap_gym.core.markov import stationary
from hdmap_gym.core.model import effects, members, weigh_money
from hdmap_gym.core.scenarios import ProblemLike, as_problem
from hdmap_gym.envs.registry import TRAFFIC_ID

OBSERVATIONS = ("age", "discrete")
REWARDS = ("expected", "sampled")
METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}


class Dynamics:
    """The fixed part of an env."""

    def __init__(
        self,
        problem: ProblemLike | None,
        observation: str,
        reward: str,
        max_age: int,
        render_mode: str | None,
        shows_traffic: bool,
    ) -> None:
        if problem is None:
            problem = "rush-hour" if shows_traffic else "default"
        self.problem = problem = as_problem(problem)
        check_listable(len(problem.vehicles), "the environment")
        if problem.state_count > 1 and not shows_traffic:
            raise InputError(f"problem: its traffic changes, so use {TRAFFIC_ID}")
        self.discrete = one_of("observation", observation, OBSERVATIONS) == "discrete"
        self.sampled = one_of("reward", reward, REWARDS) == "sampled"
        self.max_age = whole_number("max_age", max_age, 2, MAX_AGE)
        self.render_mode = render_mode and one_of(
            "render_mode", render_mode, METADATA["render_modes"]
        )
        self.shows_traffic = shows_traffic
        self.states = problem.state_count

        money, _, self.fail = effects(problem)
        self.pay: Floats = weigh_money(problem.beta, money)
        self.payment = members(range(problem.action_count), len(problem.vehicles)) @ problem.costs
        arrives = problem.arrivals.T
        self._limits = np.array([arrives, arrives * problem.qualities[:, None]])
        self.mask_type = np.min_scalar_type(problem.action_count - 1)  # narrow, for speed
        self._bits = (1 << np.arange(len(problem.vehicles))).astype(self.mask_type)[:, None]

        transition = problem.transition
        self._start = np.cumsum(stationary(transition))[:-1]
        # Row s of the chain lies on [s, s + 1), so one search moves every env at once.
        source, self.move_targets = np.nonzero(transition)
        below = np.cumsum(transition, axis=1) - transition
        self.move_floors: Floats = below[source, self.move_targets].clip(0, 1 - 1e-12) + source

    def observation_space(self) -> spaces.Space[Any]:
        if self.discrete:
            return spaces.Discrete(self.max_age * self.states)
        flags = self.states if self.shows_traffic else 0
        low = np.array([1] + [0] * flags, np.float32)
        return spaces.Box(low, np.array([self.max_age] + [1] * flags, np.float32))

    def observe(self, ages: Ints, states: Ints) -> NDArray[Any]:
        """A batch of observations."""
        ages = np.minimum(ages, self.max_age)
        if self.discrete:
            return (ages - 1) * self.states + states
        if not self.shows_traffic:
            return ages.astype(np.float32)[:, None]
        observations = np.zeros((len(ages), 1 + self.states), np.float32)
        observations[:, 0] = ages
        observations[np.arange(len(ages)), 1 + states] = 1
        return observations

    def start_age(self, options: dict[str, Any] | None) -> int:
        """The age that `reset`'s options ask for. Other keys may be meant for wrappers."""
        return whole_number("options['age']", (options or {}).get("age", 1), 1, 2**53)

    def start_states(self, rng: np.random.Generator, count: int) -> Ints:
        if self.states == 1:
            return np.zeros(count, np.int64)
        return np.searchsorted(self._start, rng.random(count), side="right")

    def next_states(self, states: Ints, draws: Floats) -> Ints:
        places = states + np.minimum(draws, 1 - 1e-12)
        return self.move_targets[np.searchsorted(self.move_floors, places, side="right") - 1]

    def passing(self, states: Ints, draws: Floats) -> NDArray[Any]:
        """Masks of who passes, and of whose data would qualify, from draws of shape (types, slots).

        One draw decides both: below arrival * quality it qualifies, and below arrival it passes.
        """
        limits = self._limits.take(states, axis=2) if self.states > 1 else self._limits
        hits = (draws < limits).view(np.uint8)
        return np.asarray(np.add.reduce(hits * self._bits, axis=1, dtype=self.mask_type))

    def bad_action(self, action: Any) -> InputError:
        return InputError(
            f"action: must be an integer from 0 to {self.problem.action_count - 1}, not "
            f"{brief(action)}"
        )


def dynamics_of(env: Any) -> Any:
    rules = getattr(getattr(env, "unwrapped", None), "_rules", None)
    if rules is None:
        raise InputError(f"env: must be one of hdmap-gym's envs, not {type(env).__name__}")
    return rules
