"""`Task`: all that a learner is given, and the ways in which it reports back."""

import math
import numbers
import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.envs.watching import looking, unwatched
from hdmap_gym.kinds import kind_of
from hdmap_gym.kinds.city.problem import actions_within_cap, flat_numbers
from hdmap_gym.learners.tally import EPISODE, OLDEST_AGE, Tally
from hdmap_gym.learners.tally import StepCounter as Counter
from hdmap_gym.scoring.critic import Critic, critic_of
from hdmap_gym.scoring.kind import EnvSettings

CHECKPOINTS = 20  # points on the learning curves of our own learners
_FEW_CHECKPOINTS, _MANY_SITES = 5, 4  # with that many sites, one score can take seconds
_OWN_ENVS = 2**31  # where the random streams of envs that the agent makes itself begin
LARGEST_WEIGHT = 1e9  # in our own networks, where three layers of such would overflow float32


class NotApplicable(InputError):
    """A learner raises this for a problem that it cannot take. The run has not failed."""


class Recorded(NamedTuple):
    """The arguments of `Task.record`."""

    agent: Any
    env: Any = None
    sampled: bool = False
    critic: Critic | None = None


class Board:
    """A run's one TensorBoard writer. With two in a folder, a live reader would lose points."""

    def __init__(self, folder: Path) -> None:
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        self._writer = EventFileWriter(str(folder))

    def write(self, scalars: Mapping[str, float], step: int) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        event = Event(wall_time=time.time(), step=step)
        for name, value in scalars.items():
            event.summary.value.add(tag=name, simple_value=value)
        self._writer.add_event(event)
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()


class Task:
    """One learner's job: one problem, one seed, one budget of env steps.

    A learner is a function that takes a task, makes its envs here, and calls `record` whenever it
    wants to be scored. The last record is the result. It should not look inside the env. A task
    may be sent to other processes, to make envs there.

    Attributes:
        seed: For the learner's own randomness. The envs are seeded already.
        steps: The budget of env steps, over all the envs that the task makes; or its log's length.
        offers: What a learner may count on. "ages": an observation begins with `ages` ages, and
            `info` has "age". "age-table": the best policy is a table by age and traffic state.
            "arrivals": traffic is hidden, and an observation ends with who was recruited and came.
            "members": each episode is another problem, whose rewards have a size of their own.
            "sites": an action is a set of types at each of several sites. "dataset": there is a
            log in place of envs. "targets": it is their costs that are asked for. "seats": it is a
            game, and the copies of `make_vec` play each other in pairs.
        beta: The problem's weight on freshness; in a city, a tuple with each site's. It is None
            where the learner is not told.
        loss: Its loss, such as "square"; in a city, a tuple with each site's.
        types: The number of vehicle types; `type_names` has their names, except in a city.
        states: The number of traffic states, or 1; `state_names` has their names, if any.
        sites: The number of sites.
        cap: How many of them may recruit in one slot.
        observation: What the envs show: "age", "discrete", "hidden" or "context".
        ages: How many of an observation's entries are ages.
        figures: By its place in an observation, the range in training of each entry that is a
            positive figure of the problem, such as a price. Any other is a flag, choice or amount.
        settings: The settings that were asked for.
        folder: Where to save a model, or None if this run keeps none.
        board: The run's TensorBoard writer, with `write(scalars, step)`, or None.
        logs: What `log` was given, as pairs of (env steps, value) by name.
        unranked: What `unrank` was given, or None.
        untrained: A learner sets this if its network ends as it began.
    """

    def __init__(
        self,
        problem: Any,
        *,
        seed: int,
        steps: int,
        env: EnvSettings,
        settings: Mapping[str, Any],
        folder: Path | None,
        tally: Tally,
        on_record: Callable[[Recorded], None],
        board: Board | None = None,
    ) -> None:
        self.seed, self.steps, self.settings, self.folder = seed, steps, dict(settings), folder
        self._kind, self._env, self._tally = kind_of(problem, env.observation), env, tally
        facts = self._kind.facts()
        self.beta, self.loss, self.sites, self.cap = facts.beta, facts.loss, facts.sites, facts.cap
        self.offers, self.figures = facts.offers, dict(facts.figures)
        self.ages = facts.sites if facts.ages is None else facts.ages
        self._slow_to_score = facts.slow_to_score or facts.sites >= _MANY_SITES
        self.types, self.type_names = facts.types, facts.type_names
        self.states, self.state_names = facts.states, facts.state_names
        self.observation, self.board = facts.observation or env.observation, board
        self.logs: dict[str, list[tuple[int, float]]] = {}
        self.unranked: str | None = None
        self.untrained = False
        flat = env.action == "flat" or "dataset" in self.offers
        self._flat = flat and self._kind.offers_flat_actions()
        self._on_record, self._pid = on_record, os.getpid()

    @property
    def steps_taken(self) -> int:
        """The env steps so far, in all of the run's processes."""
        return self._tally.steps

    @property
    def oldest_age(self) -> int:
        """The oldest age that any env has reached so far."""
        return max(int(self._tally.greatest(OLDEST_AGE)), 1)

    @cached_property
    def dataset(self) -> Any:
        """The `Dataset` of a problem that is a log, made from the seed; else None."""
        with unwatched():
            return self._kind.dataset(self.steps, self.seed, self._env)

    @cached_property
    def targets(self) -> list[Any] | None:
        """The policies whose costs `record_costs` takes, if the problem has any."""
        with unwatched():
            return self._kind.targets()

    def make_env(self, *, max_episode_steps: int | None = None) -> gym.Env[Any, Any]:
        """A seeded env whose steps count. `max_episode_steps=-1` runs on without resets."""
        if "seats" in self.offers:
            raise NotApplicable("a game has no single env; use task.make_vec with an even number")
        env: gym.Env[Any, Any] = self._made(gym.make, max_episode_steps)
        return env

    def make_vec(
        self,
        num_envs: int,
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: Any = "NextStep",
    ) -> VectorEnv:
        """The native vector env, likewise. A step that only resets an env does not count."""
        arguments = {"num_envs": num_envs, "autoreset_mode": autoreset_mode}
        envs: VectorEnv = self._made(gym.make_vec, max_episode_steps, **arguments)
        return envs

    def decode_actions(self, actions: ArrayLike) -> Ints:
        """The set of types that each site recruits, along a last axis, for a city's actions.

        Only flat actions need it. Any others come back as they are.
        """
        actions = np.asarray(actions)
        if not self._flat:
            return actions
        table = actions_within_cap(self.sites, self.cap, 1 << self.types)
        if actions.dtype.kind not in "iu" or ((actions < 0) | (actions >= len(table))).any():
            raise InputError(f"actions: must be whole numbers from 0 to {len(table) - 1}")
        return table.take(actions, axis=0)

    def encode_actions(self, sets: ArrayLike) -> Ints:
        """The reverse of `decode_actions`. A flat action can only be one within the cap."""
        sets = np.asarray(sets)
        if not self._flat:
            return sets
        if sets.shape[-1:] == (self.sites,):
            with suppress(KeyError):
                rows = sets.reshape(-1, self.sites)
                return flat_numbers(rows, self.cap, self.types).reshape(sets.shape[:-1])
        raise InputError(
            f"sets: must give each of {self.sites} sites a number from 0 to {2**self.types - 1}, "
            f"with at most {self.cap} of them over 0"
        )

    def checkpoints(self, steps: int | None = None) -> list[int]:
        """When our own learners record, over the budget or so many steps. Seldom, if it is slow."""
        steps = self.steps if steps is None else steps
        count = _FEW_CHECKPOINTS if self._slow_to_score else CHECKPOINTS
        return sorted({-(-steps * index // count) for index in range(1, count + 1)})

    def record(
        self,
        agent: Any,
        env: Any = None,
        *,
        sampled: bool = False,
        q: Callable[[Any], Any] | None = None,
        discount: float | None = None,
    ) -> None:
        """Have the agent scored as it is now. It learns nothing from the score.

        `agent` and `env` are as in `Policy.from_agent`; a policy needs no env. What cannot be
        scored exactly is estimated. With `sampled`, an SB3 model's random policy is scored beside
        its greedy one. On a log, an agent with no env acts on the log's own observations.

        `q` is a critic: from a batch of observations to each action's value, in the env's units of
        reward. `discount` is the one that it learns under, or None for the average reward. Where
        exact values are known, the run keeps its error.
        """
        self._check_process("record")
        if "targets" in self.offers:
            raise NotApplicable("this problem asks for its targets' costs; call task.record_costs")
        self._on_record(Recorded(agent, env, sampled, critic_of(q, discount)))

    def record_costs(self, costs: ArrayLike) -> None:
        """Hand in an estimate of each target's long-run cost per slot, or NaN for none."""
        self._check_process("record_costs")
        if "targets" not in self.offers:
            raise NotApplicable("this problem has no targets; call task.record")
        self._on_record(Recorded(costs))

    def log(self, name: str, value: float) -> None:
        """Add a point, at the steps taken so far, to a curve that the result keeps."""
        if looking.get():  # a copy of an agent that logs is being scored
            return
        self._check_process("log")
        if not (isinstance(name, str) and 0 < len(name.strip()) <= 200 and name.isprintable()):
            raise InputError(f"log: the name must be a short line of text, not {brief(name)}")
        single = hasattr(value, "item") and math.prod(getattr(value, "shape", ())) == 1
        number: Any = value.item() if single else value  # type: ignore[attr-defined]
        if not isinstance(number, numbers.Real):
            raise InputError(f"log: {name} must be one number, not {brief(value)}")
        self.logs.setdefault(name.strip(), []).append((self.steps_taken, float(number)))
        if self.board:
            self.board.write({name: float(number)}, self.steps_taken)

    def unrank(self, reason: str) -> None:
        """Keep this run out of rankings, as when it starts from a model trained elsewhere."""
        self._check_process("unrank")
        self.unranked = " ".join(str(reason).split())

    def adopt(self, env: Any) -> None:
        """Seed and count an unwrapped env that was not made here. The run calls this."""
        if not looking.get():
            count, *process = self._tally.next_key("own")
            self._seed(env, _OWN_ENVS + 2 * count, process)
            Counter(env, self._kind, self._env, self._tally)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"board": None, "logs": {}, "_on_record": None, "_pid": None}

    def __deepcopy__(self, memo: Any) -> "Task":
        return self

    def _check_process(self, method: str) -> None:
        if self._pid != os.getpid():
            raise InputError(
                f"{method}: call it on the task that the learner was given, not a copy"
            )

    def _made(self, make: Callable[..., Any], episode: int | None, **more: Any) -> Any:
        if "dataset" in self.offers:
            raise NotApplicable("a log has no env to step; a learner gets task.dataset")
        arguments = self._kind.env_arguments(self._env) | more
        if episode is not None:
            arguments["max_episode_steps"] = episode
        with unwatched():
            env = make(**arguments)
        count, *process = self._tally.next_key("task")
        self._seed(env.unwrapped, 2 * count, process)
        Counter(env.unwrapped, self._kind, self._env, self._tally).belongs = True
        row, length = self._tally.row(), arguments["max_episode_steps"]
        row[EPISODE] = max(row[EPISODE], length if length > 0 else math.inf)
        return env

    def _seed(self, env: Any, stream: int, process: list[int]) -> None:
        # Spawned streams overlap neither each other nor those of the next seed, as seed + i would.
        dynamics, actions = (
            np.random.SeedSequence(self.seed, spawn_key=(stream + part, *process))
            for part in (0, 1)
        )
        env.np_random = np.random.default_rng(dynamics)
        first, second = actions.generate_state(2).tolist()
        env.action_space.seed(first)
        getattr(env, "single_action_space", env.action_space).seed(second)


def check_weights(agent: Any, largest: float = math.inf) -> None:
    """End the run if the agent is a torch module or an SB3 model whose training has diverged.

    A network of NaNs still picks an action, so it would be scored as if it were a policy.
    """
    network = agent if hasattr(agent, "named_parameters") else getattr(agent, "policy", None)
    for name, weights in getattr(network, "named_parameters", tuple)():
        if not (weights.abs() <= largest).all():
            raise InputError(
                f"training diverged: {name} holds {weights.abs().max().item():.3g}; try a lower "
                "learning rate, or smaller rewards"
            )
