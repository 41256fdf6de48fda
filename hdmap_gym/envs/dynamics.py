"""What a site's single and vector env share: settings, spaces, and tables of the dynamics."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import MAX_AGE, check_listable
from hdmap_gym.core.model import effects, members, weigh_money
from hdmap_gym.core.problem import Problem
from hdmap_gym.core.scenarios import ProblemLike, as_problem
from hdmap_gym.envs.age_costs import AgeCosts
from hdmap_gym.envs.checks import checked_render_mode, is_sampled
from hdmap_gym.envs.registry import TRAFFIC_ID
from hdmap_gym.envs.slots import draw_limits
from hdmap_gym.envs.traffic_chain import TrafficChain

OBSERVATIONS = ("age", "discrete", "hidden")


class Dynamics:
    """The fixed part of a site's env.

    An env's *position* is all that its observation is made from. For a site it is the true age,
    the traffic state, and the masks of who was recruited and of who came in the last slot.
    """

    flat = False

    def __init__(
        self,
        problem: ProblemLike | Mapping[str, Any] | None,
        observation: str,
        reward: str,
        max_age: int,
        render_mode: str | None,
        has_traffic: bool,
    ) -> None:
        if problem is None:
            problem = "rush-hour" if has_traffic else "default"
        if isinstance(problem, Mapping):
            problem = Problem.model_validate(dict(problem))
        self.problem = problem = as_problem(problem)
        self.types, self.states = len(problem.vehicles), problem.state_count
        check_listable(self.types, "the environment")
        if self.states > 1 and not has_traffic:
            raise InputError(f"problem: its traffic changes, so use {TRAFFIC_ID}")
        observation = one_of("observation", observation, OBSERVATIONS)
        self.discrete, self.hidden = observation == "discrete", observation == "hidden"
        if self.hidden and not has_traffic:
            raise InputError(f"observation: 'hidden' hides the traffic, so use {TRAFFIC_ID}")
        self.shows_traffic = has_traffic and not self.hidden
        self.sampled = is_sampled(reward)
        self.max_age = whole_number("max_age", max_age, 2, MAX_AGE)
        self.render_mode = checked_render_mode(render_mode)

        recruited = members(range(problem.action_count), self.types)
        self.bits = recruited.astype(np.float32)
        self.payment: Floats = recruited @ problem.costs
        if self.sampled:  # a slot's case is whether it updated the map, and who came
            money, fail = np.meshgrid(self.payment, [1.0, 0.0])
        else:  # a slot's case is its traffic state and its action
            money, _, fail = effects(problem)
        self.costs = AgeCosts(problem.loss, weigh_money(problem.beta, money), problem.beta * fail)
        self.chain = TrafficChain(problem.transition)
        self._limits = draw_limits(problem.arrivals, problem.qualities)

    @property
    def flags(self) -> int:
        """How many entries of a `Box` observation follow the age."""
        return 2 * self.types if self.hidden else self.states * self.shows_traffic

    def action_space(self) -> spaces.Space[Any]:
        return spaces.Discrete(self.problem.action_count)

    def observation_space(self) -> spaces.Space[Any]:
        if self.discrete:
            return spaces.Discrete(self.max_age * self.states)
        low = np.array([1] + [0] * self.flags, np.float32)
        return spaces.Box(low, np.array([self.max_age] + [1] * self.flags, np.float32))

    def observe(self, ages: Ints, states: Ints, recruited: Ints, arrived: Ints) -> NDArray[Any]:
        """A batch of observations, from the parts of their positions."""
        if self.discrete:
            return np.asarray((np.minimum(ages, self.max_age) - 1) * self.states + states)
        seen: NDArray[np.float32] = self._every_age.take(ages, axis=0, mode="clip")
        if not self.flags:
            return seen
        if self.hidden:
            flags = self.bits.take(recruited, axis=0), self.bits.take(arrived, axis=0)
            return np.concatenate([seen, *flags], axis=1)
        observations: NDArray[np.float32] = self._one_hot.take(states, axis=0)
        observations[:, 0] = seen[:, 0]
        return observations

    @cached_property
    def _every_age(self) -> NDArray[np.float32]:
        """Looking an age up here stops it at `max_age` and converts it, in one call."""
        return np.arange(self.max_age + 1, dtype=np.float32)[:, None]

    @cached_property
    def _one_hot(self) -> NDArray[np.float32]:
        """An observation for each traffic state, with room for the age."""
        return np.eye(self.states, 1 + self.states, k=1, dtype=np.float32)

    def observe_at(self, positions: Ints) -> NDArray[Any]:
        return self.observe(*positions.T)

    def start_age(self, options: dict[str, Any] | None) -> int:
        """The age that `reset`'s options ask for. Other keys may be meant for wrappers."""
        return whole_number("options['age']", (options or {}).get("age", 1), 1, 2**53)

    def limits_in(self, states: Ints) -> Floats:
        """`slots.draw_limits`, for slots in those traffic states."""
        return self._limits.take(states, axis=2, mode="wrap")  # the quickest mode


def dynamics_of(env: Any) -> Any:
    """The `Dynamics` or `CityDynamics` under an env's wrappers."""
    base: Any = getattr(env, "unwrapped", None)
    if not hasattr(base, "watchers"):
        name = type(env if base is None else base).__name__
        raise InputError(f"env: must be one of hdmap-gym's envs, not {name}")
    return base.dynamics
