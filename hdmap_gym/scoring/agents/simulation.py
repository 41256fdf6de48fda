"""An agent at work in copies of its env, and what each slot there cost.

A lane is one road with its own traffic: a single env, or one of a vector env's copies.
"""

import math
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.core.city import City
from hdmap_gym.core.model import effects
from hdmap_gym.envs.dynamics import dynamics_of
from hdmap_gym.envs.layers import bases_of
from hdmap_gym.envs.regret import regret_meter
from hdmap_gym.envs.slots import Played
from hdmap_gym.envs.stacks import copy_stack
from hdmap_gym.scoring.agents.actors import actor_for, reseed
from hdmap_gym.scoring.agents.observations import batched, unbatch

_STRIDE = 50  # steps between looks at the ages


class Slots(NamedTuple):
    """Played slots, along the last axis.

    In a city, the age is the sites' mean, the payment is their sum, and states and actions are 0.
    """

    advantages: Floats
    ages: Floats
    payments: Floats  # expected, given the action
    states: Floats
    actions: Floats


class Simulation:
    """Runs the agent in as many lanes as suit it.

    Attributes:
        slots: How many slots every lane has played.
        oldest: The oldest age met.
        waiting: The oldest age that a lane has now.
    """

    def __init__(self, agent: Any, env: Any, rng: np.random.Generator) -> None:
        def generator_for(original: Any) -> Any:
            twin = deepcopy(original)
            reseed([twin], rng)
            return twin

        fresh_stack = partial(copy_stack, env, generator_for=generator_for)
        first = fresh_stack()
        dynamics, *others = map(dynamics_of, bases_of(first))
        if any((one.problem, one.hidden) != (dynamics.problem, dynamics.hidden) for one in others):
            raise InputError("env: its copies have different problems; pass one copy")
        self.problem, self.hidden = dynamics.problem, dynamics.hidden
        width = 1 if isinstance(first, gym.Env) else first.num_envs
        self._actor = actor_for(agent, first, dynamics, width, rng)
        self.lanes = self._actor.lanes
        stacks = [first, *(fresh_stack() for _ in range(math.ceil(self.lanes / width) - 1))]
        self._copies = [
            _Copy(stack, min(width, self.lanes - index * width), rng)
            for index, stack in enumerate(stacks)
        ]
        self._logs = [log for copy in self._copies for log in copy.logs]
        self._observations = [item for copy in self._copies for item in copy.first_observations]
        self._starts = [True] * self.lanes
        self._measure = _Measure(self.problem)
        self.slots = self.oldest = self.waiting = 0

    def advance(self) -> None:
        """Play a few more slots in every lane."""
        for _ in range(_STRIDE):
            actions = self._actor.act(self._observations, self._starts, self._position)
            self._observations, self._starts = [], []
            for copy in self._copies:
                lane = len(self._starts)
                observations, starts = copy.step(actions[lane : lane + copy.lanes])
                self._observations += observations
                self._starts += starts
        for log in self._logs:
            self.oldest = max(self.oldest, log.digest(self._measure))
        self.slots = min(log.slots for log in self._logs)
        self.waiting = int(self._position()[0].max())

    def traces(self) -> list[Floats]:
        """For each lane, an array whose rows are the fields of `Slots`."""
        return [
            lane for log in self._logs for lane in np.concatenate(log.blocks).transpose(2, 1, 0)
        ]

    def _position(self) -> tuple[Ints, Ints]:
        ages, states = zip(*(log.position() for log in self._logs), strict=True)
        return np.concatenate(ages), np.concatenate(states)


class _Copy:
    """One copy of the user's stack, of which the first `lanes` lanes count."""

    def __init__(self, stack: Any, lanes: int, rng: np.random.Generator) -> None:
        self._stack, self.lanes = stack, lanes
        self._single, self._sb3 = isinstance(stack, gym.Env), hasattr(stack, "reset_infos")
        seed = int(rng.integers(2**31))
        if self._sb3:
            stack.seed(seed)
        first = stack.reset() if self._sb3 else stack.reset(seed=seed)[0]
        self.first_observations = [first] if self._single else unbatch(first)[:lanes]
        bases = bases_of(stack)
        self.logs = [_Log(base, lanes if len(bases) == 1 else 1) for base in bases[:lanes]]
        self._ended = [False] * lanes

    def step(self, actions: Any) -> tuple[list[Any], list[bool]]:
        """Each lane's next observation, and whether a wrapper has begun an episode with it."""
        stack = self._stack
        if self._single:
            observation, _, terminated, truncated, _ = stack.step(actions[0])
            if terminated or truncated:
                return [stack.reset()[0]], [True]
            return [observation], [False]
        # The lanes that do not count need some action too.
        padded = [actions[lane % self.lanes] for lane in range(stack.num_envs)]
        observations, _, *flags, _ = stack.step(batched(padded))
        ended = np.logical_or.reduce(flags)
        starts = ended[: self.lanes].tolist()
        mode = None if self._sb3 else stack.metadata.get("autoreset_mode")
        if mode is AutoresetMode.NEXT_STEP:
            starts, self._ended = self._ended, starts
        elif mode is AutoresetMode.DISABLED and ended.any():
            observations = stack.reset(options={"reset_mask": ended})[0]
        return unbatch(observations)[: self.lanes], starts


class _Measure:
    """From played slots, flattened, to the fields of `Slots`."""

    def __init__(self, problem: Any) -> None:
        self._regret, self._city = regret_meter(problem), isinstance(problem, City)
        self._money = (problem.arrays.effects if self._city else effects(problem)).money

    def __call__(self, played: Played) -> Floats:
        if self._city:
            paid = self._money[np.arange(len(self._money)), played.actions]
            ages, none = played.ages.mean(axis=1), np.zeros(len(paid))
            return np.array([self._regret(played), ages, paid.sum(axis=1), none, none])
        paid = self._money[played.states, played.actions]
        return np.array([self._regret(played), played.ages, paid, played.states, played.actions])


class _Log:
    """What one base env plays, under whatever wrappers. From now on, it ignores resets.

    A wrapper may still end episodes, but each reset would be a free update of the map.
    """

    def __init__(self, base: Any, lanes: int) -> None:
        self._base, self._lanes, self._single = base, lanes, isinstance(base, gym.Env)
        self._played: list[Played] = []
        self.blocks: list[Floats] = []  # each of shape (slots, fields, lanes)
        self.slots = 0
        base.watchers.append(self._played.append)
        step, reset = base.step, base.reset
        last: list[Any] = []

        def remember(action: Any) -> Any:
            last[:] = result = step(action)
            return result

        base.step = remember
        base.reset = lambda **given: (last[0], dict(last[-1])) if last else reset(**given)

    def position(self) -> tuple[Any, Any]:
        """The lanes' true ages and traffic states."""
        base = self._base
        if self._single:
            age = base.age if hasattr(base, "age") else base.ages
            return [age], [getattr(base, "traffic_state", 0)]
        states = getattr(base, "traffic_states", [0] * self._lanes)
        return base.ages[: self._lanes], states[: self._lanes]

    def digest(self, measure: _Measure) -> int:
        """Measure the slots played since the last call, and return the oldest age in them."""
        count = len(self._played)
        if not count:
            return 0
        ages, states, actions, after = map(np.array, list(zip(*self._played, strict=True))[:4])
        self._played.clear()
        if not self._single:
            ages, states, actions, after = (
                part[:, : self._lanes].reshape(-1, *part.shape[2:]) if part.ndim > 1 else part
                for part in (ages, states, actions, after)
            )
        with np.errstate(over="ignore", invalid="ignore"):  # an age that runs away
            figures = measure(Played(ages, states, actions, after))
        self.blocks.append(figures.reshape(-1, count, self._lanes).swapaxes(0, 1))
        self.slots += count
        return int(after.max())
