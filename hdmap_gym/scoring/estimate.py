"""`estimate`: the score of an agent that has no table, from a simulation.

For any agent, with memory or without, its average cost less the optimum is its long-run mean
advantage. So the agent is run, and the exact advantages of its actions are averaged in place of the
costs, whose noise is far larger. Against a bound, the same mean is the cost less that bound.
"""

import copy
import math
import random
from collections.abc import Callable, Iterable
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from hdmap_gym.base.arrays import Floats, Ints, drawn
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.random_states import random_states_kept
from hdmap_gym.envs.common import Played, dynamics_of
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.scoring.normalisers import as_trained
from hdmap_gym.scoring.probe import batched, single_space, unbatch
from hdmap_gym.scoring.score import BATCHES, Score, mean_and_error, relative_error, relative_gap
from hdmap_gym.scoring.stacks import bases_of, copy_stack

# Each form of agent that `estimate` takes, as something that acts in many lanes at once.

TrueState = Callable[[], tuple[Ints, Ints]]


class Actor(NamedTuple):
    """An agent that acts in several lanes, each of which is one copy of the env.

    `act` returns an action for each lane. It is given their observations, whether an episode starts
    in each, and a function that gives their true ages and traffic states.
    """

    lanes: int
    act: Callable[[list[Any], list[bool], TrueState], Any]


def actor_for(
    kind: Any, agent: Any, env: Any, dynamics: Any, width: int, rng: np.random.Generator
) -> Actor:
    """`env` has `width` lanes. Models and policies act on batches, so they get `BATCHES` lanes."""
    if hasattr(agent, "to_dict") and hasattr(agent, "save"):
        policy = kind.checked(agent)
        return Actor(BATCHES, lambda _, __, state: kind.act(policy, dynamics, *state(), rng))
    if hasattr(agent, "predict") and not hasattr(agent, "reset"):
        return _model(agent, env)
    if not callable(agent) and not hasattr(agent, "predict"):
        raise InputError(
            f"agent: must be an SB3-style model, a function or a policy, not {brief(agent)}"
        )
    return _function(agent, single_space(env, "action"), width, rng)


def _model(model: Any, env: Any) -> Actor:
    network, prepare = getattr(model, "policy", model), as_trained(model, env)
    was_training = getattr(network, "training", False)
    memory = None

    def act(observations: list[Any], starts: list[bool], _: TrueState) -> Any:
        nonlocal memory
        recurrent: Any = (
            {} if memory is None else {"state": memory, "episode_start": np.array(starts)}
        )
        try:
            actions, memory = model.predict(
                prepare(batched(observations)), deterministic=True, **recurrent
            )
        finally:
            if was_training:
                network.set_training_mode(True)
        return actions

    return Actor(BATCHES, act)


def _function(agent: Any, space: gym.Space[Any], width: int, rng: np.random.Generator) -> Actor:
    """An agent with a `reset` has state, so each lane needs its own copy of it."""
    first, lanes = _own_copy(agent, rng), min(width, BATCHES)
    if _reset_of(agent) is None:
        agents = [first] * lanes
    elif first is agent:
        agents = [agent]
    else:
        agents = [first, *(_own_copy(agent, rng) for _ in range(lanes - 1))]
    count = int(space.n) if isinstance(space, gym.spaces.Discrete) else None

    def ask(one: Any, observation: Any, start: bool) -> Any:
        if start and (reset := _reset_of(one)):
            reset()
        answer = one(observation) if callable(one) else one.predict(observation)[0]
        if count is None or type(answer) is int:
            return answer
        # A torch tensor that tracks gradients cannot be converted directly.
        plain = np.squeeze(answer.tolist() if hasattr(answer, "tolist") else answer)
        if plain.dtype.kind in "biuf":
            if plain.ndim == 0 and plain % 1 == 0:
                return int(plain)
            if plain.shape == (count,) and plain.min() >= 0 and abs(plain.sum() - 1) < 1e-5:
                return int(drawn(plain, rng))
        raise InputError(f"agent: must return an action or its chances, not {brief(answer)}")

    return Actor(len(agents), lambda seen, starts, _: list(map(ask, agents, seen, starts)))


def _reset_of(agent: Any) -> Any:
    """Its own `reset`, or that of the object whose method it is."""
    return getattr(agent, "reset", None) or getattr(getattr(agent, "__self__", 0), "reset", None)


def _own_copy(agent: Any, rng: np.random.Generator) -> Any:
    """A copy with its own state and random streams, or the agent itself if it cannot be copied."""
    parts = getattr(getattr(agent, "__self__", agent), "__dict__", {}).values()
    shared = {id(part): part for part in parts if hasattr(part, "predict")}  # large, and stateless
    copied = dict(shared)
    try:
        twin = copy.deepcopy(agent, copied)
    except (TypeError, RuntimeError):  # an open file, a lock, or a tensor in a graph
        return agent
    reseed(copied.values(), rng)
    return twin


def reseed(objects: Iterable[Any], rng: np.random.Generator) -> None:
    """Give each generator among them a new stream, or all lanes would draw the same numbers."""
    for one in list(objects):
        if isinstance(one, np.random.Generator):
            one.bit_generator.state = type(one.bit_generator)(int(rng.integers(2**62))).state
        elif isinstance(one, np.random.RandomState | random.Random | gym.Space):
            one.seed(int(rng.integers(2**32)))


# An agent at work in copies of its env, and what each slot there cost.
#
# A lane is one road with its own traffic: a single env, or one of a vector env's copies.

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

    def __init__(self, kind: Any, agent: Any, env: Any, rng: np.random.Generator) -> None:
        def generator_for(original: Any) -> Any:
            twin = deepcopy(original)
            reseed([twin], rng)
            return twin

        fresh_stack = partial(copy_stack, env, generator_for=generator_for)
        first = fresh_stack()
        dynamics, *others = map(dynamics_of, bases_of(first))
        if any((one.problem, one.hidden) != (dynamics.problem, dynamics.hidden) for one in others):
            raise InputError("env: its copies have different problems; pass one copy")
        self.kind = kind
        width = 1 if isinstance(first, gym.Env) else first.num_envs
        self._actor = actor_for(kind, agent, first, dynamics, width, rng)
        self.lanes = self._actor.lanes
        stacks = [first, *(fresh_stack() for _ in range(math.ceil(self.lanes / width) - 1))]
        self._copies = [
            _Copy(stack, min(width, self.lanes - index * width), rng)
            for index, stack in enumerate(stacks)
        ]
        self._logs = [log for copy in self._copies for log in copy.logs]
        self._observations = [item for copy in self._copies for item in copy.first_observations]
        self._starts = [True] * self.lanes
        self.slots = self.oldest = self.waiting = 0

    def advance(self) -> None:
        """Play a few more slots in every lane."""
        for _ in range(_STRIDE):
            actions = self._actor.act(self._observations, self._starts, self._position)
            self._observations, self._starts = [], []
            for one in self._copies:
                lane = len(self._starts)
                observations, starts = one.step(actions[lane : lane + one.lanes])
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

    def _measure(self, played: Played) -> Floats:
        """From played slots, flattened, to the fields of `Slots`."""
        ages = played.ages.reshape(len(played.ages), -1).mean(axis=1)
        last = (played.states, played.actions) if played.actions.ndim == 1 else (0, 0)
        figures = self.kind.advantage(played), ages, self.kind.payment(played), *last
        return np.array(np.broadcast_arrays(*figures), float)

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
            return [base.ages], [getattr(base, "traffic_state", 0)]
        states = getattr(base, "traffic_states", [0] * self._lanes)
        return base.ages[: self._lanes], states[: self._lanes]

    def digest(self, measure: Callable[[Played], Floats]) -> int:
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


_LEAST_WARM_UP = 200
_WAITS_IN_WARM_UP = 4


def estimate(kind: Any, agent: Any, env: Any, slots: int, seed: int) -> tuple[Score, Slots | None]:
    """The score, and the slots that it averaged; None if the age ran away."""
    slots, seed = whole_number("slots", slots, BATCHES), whole_number("seed", seed)
    rng = np.random.default_rng(seed)
    with unwatched(), random_states_kept(seed=int(rng.integers(2**32))):
        run = Simulation(kind, agent, env, rng)
        patience = kind.patience(slots)
        parts = math.ceil(BATCHES / run.lanes)
        length = parts * math.ceil(slots / (run.lanes * parts))

        least = max(_LEAST_WARM_UP, length // 10)
        while run.slots < max(least, _WAITS_IN_WARM_UP * run.oldest) and run.oldest < patience:
            run.advance()
        warm_up, usual_age = run.slots, run.oldest
        # Each lane is counted from another slot. They all start at age 1 and may stay in step for
        # long, so with one window they would share an error that their spread does not show.
        starts = warm_up + np.arange(run.lanes) * warm_up // run.lanes
        end = int(starts[-1]) + length
        # Run on while some lane is in an oddly long wait, to find out whether it ever ends.
        while (run.slots < end or run.waiting > 2 * usual_age + 50) and run.oldest < patience:
            run.advance()

    if run.oldest >= patience:
        return _ran_away(run), None
    windows = np.array(
        [
            trace[:, first : first + length]
            for trace, first in zip(run.traces(), starts, strict=True)
        ]
    )
    kept = Slots(*windows.swapaxes(0, 1).reshape(len(Slots._fields), -1))
    excess, error = mean_and_error(kept.advantages.reshape(run.lanes * parts, -1).mean(axis=1))
    cost = kind.best().cost + excess
    return _score(run, cost, error, float(kept.ages.mean()), float(kept.payments.mean())), kept


def _ran_away(run: Simulation) -> Score:
    stalled = max((Slots(*trace) for trace in run.traces()), key=lambda lane: lane.ages.max())
    last = int(stalled.ages.argmax())
    payment = float(stalled.payments[max(0, last - run.oldest // 2) : last + 1].mean())
    cost = run.kind.stalled_cost(payment)
    explanation = (
        f"The age reached {run.oldest:,} with no update, and the estimate takes it to grow for "
        "ever. With more slots, it waits longer before it does."
    )
    return _score(run, cost, 0.0 if cost < math.inf else math.inf, math.inf, payment, explanation)


def _score(
    run: Simulation,
    cost: float,
    error: float,
    mean_age: float,
    mean_payment: float,
    explanation: str | None = None,
) -> Score:
    best, against, _ = run.kind.best()
    bound = against == "bound"
    return Score(
        average_cost=cost,
        optimal_cost=None if bound else best,
        gap=relative_gap(cost, best),
        agreement=None,
        thresholds_found=None,
        stall_probability=None,
        mean_age=mean_age,
        mean_payment=mean_payment,
        explanation=explanation,
        exact=False,
        std_error=relative_error(error, best),
        against="bound" if bound else "optimum",
        lower_bound=best if bound else None,
    )
