"""`estimate`: the score of an agent that has no table, from a simulation.

For any agent, with memory or without, its average cost less the optimum is its long-run mean
advantage. So the agent is run, and the exact advantages of its actions are averaged in place of the
costs, whose noise is far larger. Against a bound, the same mean is the cost less that bound.

The agent runs in lanes. A lane is one road with its own traffic: a copy of a single env, or one of
the roads of a vector env's copy.
"""

import math
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from hdmap_gym.base.arrays import Floats, Ints, drawn
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.random_states import random_states_kept
from hdmap_gym.envs.common import Played
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.scoring.copies import Copier, Sink, Watch
from hdmap_gym.scoring.normalisers import as_trained
from hdmap_gym.scoring.probe import batched, single_space, unbatch
from hdmap_gym.scoring.score import (
    BATCHES,
    Score,
    is_policy,
    mean_and_error,
    relative_error,
    relative_gap,
)
from hdmap_gym.scoring.stacks import (
    EndlessCopier,
    StackCopier,
    bases_of,
    layers_of,
    shared_dynamics,
    within_reach,
)
from hdmap_gym.scoring.table import is_plain_network, reset_of

TrueState = Callable[[], tuple[Ints, Ints]]


class Actor(NamedTuple):
    """An agent that acts in several lanes, each of which is one copy of the env.

    `act` returns an action for each lane. It is given their observations, whether an episode starts
    in each, and a function that gives their true ages and traffic states.
    """

    lanes: int
    act: Callable[[list[Any], list[bool], TrueState], Any]


def _model(
    model: Any, env: Any, width: int, lanes: int, copier: Callable[..., Copier]
) -> tuple[Any, Actor]:
    """A copy of the env, and the model. One call serves all the lanes, unless it keeps state."""
    prepare = as_trained(model, env)
    if is_plain_network(model):
        stack = copier().copy(env)
    else:
        trial, twin = copier().copy((env, model))
        seen = _Copy(trial, width, np.random.default_rng(0)).first_observations
        watch = Watch(twin, StackCopier)
        twin.predict(prepare(batched(seen)), deterministic=True)
        lanes = width if watch.changed() else lanes
        stack, model = copier().copy((env, model))
    network = getattr(model, "policy", model)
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

    return stack, Actor(lanes, act)


def _function(
    agent: Any, env: Any, lanes: int, copier: Callable[..., Copier], rng: np.random.Generator
) -> tuple[Any, Actor]:
    """A copy of the env, and a copy of the agent for each of its lanes."""
    stack, first = copier().copy((env, agent))  # together, in case the agent looks at the env
    layers = (*layers_of(stack), *bases_of(stack))
    agents = [first, *(copier(layers).copy(first) for _ in range(lanes - 1))]
    space = single_space(env, "action")
    count = int(space.n) if isinstance(space, gym.spaces.Discrete) else None

    def ask(one: Any, observation: Any, start: bool) -> Any:
        if start and (reset := reset_of(one)):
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

    return stack, Actor(len(agents), lambda seen, starts, _: list(map(ask, agents, seen, starts)))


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
    """Runs the agent in as many lanes as suit it, which is `lanes` if it can.

    `seat` is given each copy of the env before its reset, with the number of its first lane.

    Attributes:
        slots: How many slots every lane has played.
        oldest: The oldest age met.
        waiting: The oldest age that a lane has now.
    """

    def __init__(
        self,
        kind: Any,
        agent: Any,
        env: Any,
        rng: np.random.Generator,
        lanes: int = BATCHES,
        seat: Callable[[Any, int], None] = lambda stack, lane: None,
    ) -> None:
        env, streams = within_reach(env), rng.spawn(1)[0]
        needs_limit = any(
            isinstance(one, gym.wrappers.TimeAwareObservation) for one in layers_of(env)
        )
        copier = partial(StackCopier if needs_limit else EndlessCopier, streams)
        self.kind, dynamics = kind, shared_dynamics(env)
        width = 1 if isinstance(env, gym.Env) else env.num_envs
        if is_policy(agent):
            first, policy = copier().copy(env), kind.checked(agent)
            self._actor = Actor(lanes, lambda _, __, now: kind.act(policy, dynamics, *now(), rng))
        elif hasattr(agent, "predict") and not hasattr(agent, "reset"):
            first, self._actor = _model(agent, env, width, lanes, copier)
        elif callable(agent) or hasattr(agent, "predict"):
            first, self._actor = _function(agent, env, min(width, lanes), copier, rng)
        else:
            raise InputError(
                f"agent: must be an SB3-style model, a function or a policy, not {brief(agent)}"
            )
        self.lanes = self._actor.lanes
        stacks = [first, *(copier().copy(env) for _ in range(math.ceil(self.lanes / width) - 1))]
        for index, stack in enumerate(stacks):
            seat(stack, index * width)
        self._copies = [
            _Copy(stack, min(width, self.lanes - index * width), rng)
            for index, stack in enumerate(stacks)
        ]
        self._logs = [log for one in self._copies for log in one.logs]
        self._observations = [item for one in self._copies for item in one.first_observations]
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


_LEAST_WARM_UP, _LONG_WAIT = 200, 2_000
_WAITS_IN_WARM_UP = 4


def estimate(kind: Any, agent: Any, env: Any, slots: int, seed: int) -> tuple[Score, Slots | None]:
    """The score, and the slots that it averaged; None if the age ran away.

    `kind` is the env's `Kind`. Beside the slots that count, each lane plays at most six times the
    largest of its own share, a twentieth of `slots`, and 2,000.
    """
    slots, seed = whole_number("slots", slots, BATCHES), whole_number("seed", seed)
    rng, silence = np.random.default_rng(seed), redirect_stdout(Sink())
    with unwatched(), random_states_kept(seed=int(rng.integers(2**32))), silence:
        run = Simulation(kind, agent, env, rng)
        parts = math.ceil(BATCHES / run.lanes)
        length = parts * math.ceil(slots / (run.lanes * parts))
        patience = max(slots // 20, kind.patience())
        longest = 2 * max(slots // 20, length, _LONG_WAIT)

        def run_while(wanted: Callable[[], bool], until: int) -> None:
            while wanted() and run.slots < until and run.oldest < patience:
                run.advance()

        least = max(_LEAST_WARM_UP, length // 10)
        run_while(lambda: run.slots < max(least, _WAITS_IN_WARM_UP * run.oldest), longest)
        warm_up, usual_age = run.slots, run.oldest
        settled = warm_up >= _WAITS_IN_WARM_UP * usual_age
        # Each lane is counted from another slot. They all start at age 1 and may stay in step for
        # long, so with one window they would share an error that their spread does not show.
        starts = warm_up + np.arange(run.lanes) * (warm_up * settled) // run.lanes
        end = int(starts[-1]) + length
        run_while(lambda: True, end)
        # Run on while some lane is in an oddly long wait, to find out whether it ever ends.
        run_while(lambda: run.waiting > 2 * usual_age + 50, end + longest)

    if run.oldest >= patience:
        return _ran_away(run), None
    lanes = zip(run.traces(), starts, strict=True)
    windows = np.array([trace[:, first : first + length] for trace, first in lanes])
    kept = Slots(*windows.swapaxes(0, 1).reshape(len(Slots._fields), -1))
    batches = kept.advantages.reshape(run.lanes * parts, -1).mean(axis=1)
    excess, error = mean_and_error(batches)
    moments = kind.finite_moments(kept)
    doubt = _doubt(batches, moments, settled and run.waiting <= 2 * usual_age + 50)
    cost = kind.best().cost + excess if moments else math.inf
    means = float(kept.ages.mean()), float(kept.payments.mean())
    return _score(kind, cost, None if doubt else error, *means, doubt), kept


def _doubt(batches: Floats, moments: float, settled: bool) -> str | None:
    """Why the batches' spread is no standard error, if it is not."""
    squares = (batches - batches.mean()) ** 2
    if not moments:
        return (
            "At the oldest ages that it met, the agent updates the map too seldom for this loss. "
            "If it goes on so at older ones, its average cost is infinite."
        )
    if moments < 3:
        why = (
            "the loss grows so fast that much of the cost lies in waits too rare to be simulated. "
            "The true gap is likely to be larger"
        )
    elif not settled:
        why = "the agent's waits are too long for so few slots. Give it more"
    elif not batches.any():
        why = "the agent made no mistake in the simulation, which cannot see those that are rarer"
    elif squares.max() > squares.sum() / 2 > (1e-9 * batches.mean()) ** 2:
        why = "one rare event outweighs all the rest. Give it more slots"
    else:
        return None
    return f"There is no standard error, because {why}."


def _ran_away(run: Simulation) -> Score:
    stalled = max((Slots(*trace) for trace in run.traces()), key=lambda lane: lane.ages.max())
    last = int(stalled.ages.argmax())
    payment = float(stalled.payments[max(0, last - run.oldest // 2) : last + 1].mean())
    explanation = (
        f"The age reached {run.oldest:,} with no update, and the estimate takes it to grow for "
        "ever. With more slots, it waits longer before it does."
    )
    return _score(run.kind, run.kind.stalled_cost(payment), None, math.inf, payment, explanation)


def _score(
    kind: Any,
    cost: float,
    error: float | None,
    mean_age: float,
    mean_payment: float,
    explanation: str | None,
) -> Score:
    best, against, _ = kind.best()
    return Score(
        average_cost=cost,
        optimal_cost=best if against == "optimum" else None,
        gap=relative_gap(cost, best),
        agreement=None,
        thresholds_found=None,
        stall_probability=None,
        mean_age=mean_age,
        mean_payment=mean_payment,
        explanation=explanation,
        exact=False,
        std_error=None if error is None else relative_error(error, best),
        against=against,
        lower_bound=best if against == "bound" else None,
    )
