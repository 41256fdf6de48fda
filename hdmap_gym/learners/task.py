"""`Task`: all that a learner is given, and the one way in which it reports back."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from pydantic import Field, field_validator

from hdmap_gym.base.checks import Value, Whole
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import DEFAULT_MAX_AGE, EPISODE_STEPS, MAX_AGE
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem
from hdmap_gym.envs.registry import env_id_for
from hdmap_gym.envs.regret import RegretTable

CHECKPOINTS = 20  # points on the learning curves of our own learners


class EnvSettings(Value):
    """The env's arguments in a training run. The expected reward would give the model away."""

    observation: Literal["age", "discrete"] = "age"
    reward: Literal["sampled", "expected"] = "sampled"
    max_age: Annotated[Whole, Field(ge=2, le=MAX_AGE)] = DEFAULT_MAX_AGE
    max_episode_steps: Whole = EPISODE_STEPS

    @field_validator("observation", "reward", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("max_episode_steps")
    @classmethod
    def _check_length(cls, steps: int) -> int:
        if steps < 1 and steps != -1:
            raise InputError(f"must be 1 or more, or -1 for no limit, not {steps}")
        return steps


class Tally:
    """What all the envs of one task have done so far."""

    def __init__(self, problem: Problem, on_progress: Callable[[int], None] | None = None) -> None:
        self.steps = self.oldest_age = 0
        self.regret = 0.0
        self._regrets = RegretTable(problem)
        self._on_progress, self._reported = on_progress, 0

    def add(self, ages: Any, states: Any, actions: Any, count: int, oldest: int) -> None:
        """Count one step or an array of them. `oldest` is the oldest age before or after them."""
        if oldest > self.oldest_age:
            self.oldest_age = oldest
        regret = self._regrets.up_to(self.oldest_age)[ages - 1, states, actions]
        self.regret += float(regret.sum() if regret.ndim else regret)
        self.steps += count
        if self._on_progress and self.steps >= self._reported + 1000:
            self._reported = self.steps
            self._on_progress(self.steps)

    def __deepcopy__(self, memo: Any) -> "Tally":
        return Tally(self._regrets.problem)  # a copy made for inspection counts for nothing


class Checkpoint(NamedTuple):
    policy: Policy
    sampled: Policy | None


class Task:
    """One learner's job: one problem, one seed, one budget of env steps.

    A learner is a function that takes a task, makes its envs here, and calls `record` whenever it
    wants to be scored. The last record is the result. It should not look inside the env.

    Attributes:
        seed: For the learner's own randomness. The envs are seeded already.
        steps: The budget of env steps, over all the envs that the task makes.
        beta: The problem's weight on freshness.
        types: The number of vehicle types.
        states: The number of traffic states; 1 for steady traffic.
        settings: The hyperparameters that were asked for.
        folder: Where to save a model, or None if this run keeps none.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        seed: int,
        steps: int,
        env: EnvSettings,
        settings: Mapping[str, Any],
        folder: Path | None,
        tally: Tally,
        on_record: Callable[[Callable[[], Checkpoint]], None],
    ) -> None:
        self.seed, self.steps, self.settings, self.folder = seed, steps, dict(settings), folder
        self.beta, self.types, self.states = (
            problem.beta,
            len(problem.vehicles),
            problem.state_count,
        )
        self._problem, self._env, self._tally, self._on_record = problem, env, tally, on_record
        # Spawned streams overlap neither each other nor those of the next seed, as seed + i would.
        self._streams = np.random.SeedSequence(seed)

    @property
    def steps_taken(self) -> int:
        return self._tally.steps

    def make_env(self, *, max_episode_steps: int | None = None) -> gym.Env[Any, Any]:
        """A seeded env whose steps count. `max_episode_steps=-1` runs on without resets."""
        env = gym.make(env_id_for(self._problem), **self._arguments(max_episode_steps))
        self._seed(env)
        return _Counted(env, self._tally)

    def make_vec(
        self,
        num_envs: int,
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: Any = "NextStep",
    ) -> VectorEnv:
        """The native vector env, likewise. A step that only resets an env does not count."""
        arguments = self._arguments(max_episode_steps) | {"autoreset_mode": autoreset_mode}
        envs = gym.make_vec(env_id_for(self._problem), num_envs, **arguments)
        self._seed(envs)
        return _CountedVector(envs, self._tally)

    def record(self, agent: Any, env: Any = None, *, sampled: bool = False) -> None:
        """Have the agent scored as it is now. It learns nothing from the score.

        `agent` and `env` are as in `Policy.from_agent`; a `Policy` needs no env. With `sampled`,
        an SB3 model's random policy is scored beside its greedy one.
        """

        def tabulate() -> Checkpoint:
            if isinstance(agent, Policy):
                return Checkpoint(agent, None)
            if env is None:
                raise InputError("env: record needs the env that the agent acts in")
            random = Policy.from_agent(agent, env, deterministic=False) if sampled else None
            return Checkpoint(Policy.from_agent(agent, env), random)

        self._on_record(tabulate)

    def _arguments(self, max_episode_steps: int | None) -> dict[str, Any]:
        arguments = {"problem": self._problem, **self._env.model_dump()}
        if max_episode_steps is not None:
            arguments["max_episode_steps"] = max_episode_steps
        return arguments

    def _seed(self, env: Any) -> None:
        dynamics, actions = self._streams.spawn(2)
        env.unwrapped.np_random = np.random.default_rng(dynamics)
        first, second = actions.generate_state(2).tolist()
        env.action_space.seed(first)
        getattr(env, "single_action_space", env.action_space).seed(second)


def typical_wait(beta: float) -> float:
    """How optimal waits scale, for costs of order 1. A learner may know this much."""
    return float(beta ** (-1 / 3))


def checkpoints(steps: int) -> list[int]:
    """The step counts at which our own learners record."""
    return sorted({-(-steps * index // CHECKPOINTS) for index in range(1, CHECKPOINTS + 1)})


class _Counted(gym.Wrapper[Any, Any, Any, Any]):
    passes_through = True

    def __init__(self, env: gym.Env[Any, Any], tally: Tally) -> None:
        super().__init__(env)
        self._tally = tally
        self._base: Any = env.unwrapped

    def step(self, action: Any) -> Any:
        base = self._base
        age, state = base.age, base.traffic_state
        result = self.env.step(action)
        self._tally.add(age, state, int(action), 1, max(age, base.age))
        return result


class _CountedVector(VectorWrapper):
    passes_through = True

    def __init__(self, envs: Any, tally: Tally) -> None:
        super().__init__(envs)
        self._tally, self._base = tally, envs.unwrapped

    def step(self, actions: Any) -> Any:
        base = self._base
        real = ~base.ended
        ages, states = base.ages[real], base.traffic_states[real]
        result = self.env.step(actions)
        after = result[4].get("final_info", result[4])["age"]
        oldest = int(max(ages.max(initial=0), after.max()))
        self._tally.add(ages, states, np.asarray(actions)[real], len(ages), oldest)
        return result
