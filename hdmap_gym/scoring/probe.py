"""What an env shows an agent, and what becomes of its actions, under whatever wrappers.

Known wrappers are applied as functions. Any others are tried: a copy of the stack is led through
chosen positions by the wrappers' own `step`, and must not change on the way.
"""

import copy
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.envs.common import Played, dynamics_of
from hdmap_gym.scoring.copies import Sink, Watch
from hdmap_gym.scoring.score import NotExactError, not_exact
from hdmap_gym.scoring.stacks import (
    BareCopier,
    bases_of,
    inner_layers,
    layers_of,
    shared_dynamics,
    unknown_code,
    within_reach,
)


def batched(items: Any) -> Any:
    """A list of observations as a vector env has them. A batch stays as it is."""
    if not isinstance(items, list):
        return items
    if isinstance(items[0], dict):
        return {key: batched([item[key] for item in items]) for key in items[0]}
    if isinstance(items[0], tuple):
        return tuple(batched(list(part)) for part in zip(*items, strict=True))
    return np.array([np.asarray(item) for item in items])


def unbatch(batch: Any) -> list[Any]:
    if isinstance(batch, dict):
        return [dict(zip(batch, item, strict=True)) for item in unbatch(tuple(batch.values()))]
    if isinstance(batch, tuple):
        return list(zip(*map(unbatch, batch), strict=True))
    return list(batch)


def own_copy(observation: Any) -> Any:
    """`deepcopy`, at a fraction of its cost for the usual kinds."""
    usual = type(observation) is np.ndarray or isinstance(observation, np.generic)
    return observation.copy() if usual else copy.deepcopy(observation)


def alike(first: Any, second: Any, tolerance: float = 0.0) -> bool:
    """Whether two lists or batches hold the same observations."""
    try:
        first, second = batched(first), batched(second)
    except ValueError:  # of many shapes, as a growing history is
        return False
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(
            alike(first[key], second[key], tolerance) for key in first
        )
    if isinstance(first, tuple) and isinstance(second, tuple):
        pairs = zip(first, second, strict=False)
        return len(first) == len(second) and all(alike(*pair, tolerance) for pair in pairs)
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape or "f" not in (first.dtype.kind, second.dtype.kind):
        return bool(np.array_equal(first, second))
    return bool(np.allclose(first, second, tolerance, tolerance / 10, equal_nan=True))


Transform = Callable[[Any], Any]  # of a batch of observations


class View:
    """What lies between an agent and the env, as far as it is known without stepping anything.

    Attributes:
        suspects: The names of the layers that must be asked what they do; empty if none must.
        may_change_actions: Whether any of those has a `step` of its own.
        transforms: What the known layers do to a batch of observations, innermost first.
    """

    def __init__(self, env: Any) -> None:
        self.env = env = within_reach(env)
        bases = bases_of(env)
        self.dynamics = shared_dynamics(env)
        self.action_space: gym.Space[Any] = single_space(env, "action")
        if any(_layout(base) != _layout(bases[0]) for base in bases[1:]):
            raise InputError("env: its copies differ in their observations or actions; pass one")
        layers = (*layers_of(env), *bases)
        unknown = [one for one in layers if unknown_code(one) and not _transform(one, len(bases))]
        self.suspects = " or ".join(dict.fromkeys(type(layer).__name__ for layer in unknown))
        self.may_change_actions = not all(map(_only_observes, unknown))
        self.transforms: list[Transform] = []
        while inner := inner_layers(env):
            if transform := _transform(env, len(bases)):
                self.transforms.insert(0, transform)
            env = inner[0]

    def observe(self, positions: Ints) -> Any:
        """A batch of what the agent is shown, if the suspects change nothing."""
        observations = self.dynamics.observe_at(positions)
        for transform in self.transforms:
            observations = transform(observations)
        return observations


def copies_with_own_statistics(env: Any) -> list[Any]:
    """A vector env's copies, if each has its own normaliser and no outer wrapper matters."""
    while (inner := inner_layers(env)) and not unknown_code(env):
        if len(inner) > 1:
            apart = any("NormalizeObservation" in unknown_code(one) for one in layers_of(env))
            return inner if apart else []
        env = inner[0]
    return []


def single_space(env: Any, kind: str) -> Any:
    """The "action" or "observation" space of the env, or of one of its copies."""
    vector = isinstance(env, gym.vector.VectorEnv)
    return getattr(env, f"{'single_' * vector}{kind}_space")


def _transform(layer: Any, bases: int) -> Transform | None:
    """What the layer does, if it is known to turn observations into others and no more."""
    code, transform = unknown_code(layer), None
    if code == {"VecNormalize"}:
        transform = layer.normalize_obs
    elif code == {"AgeFeatures", "ObservationWrapper"}:
        transform = layer.encode_observation
    elif code == {"NormalizeObservation", "ObservationWrapper"} and bases == 1:
        frozen = copy.copy(layer)  # with more bases, each has statistics of its own
        frozen.update_running_mean = False
        transform = frozen.observation
    return transform


def _layout(base: Any) -> Any:
    dynamics = dynamics_of(base)
    return dynamics.observation_space(), dynamics.action_space(), dynamics.hidden, dynamics.max_age


def _only_observes(layer: Any) -> bool:
    step = vars(layer).get("step", type(layer).step)
    return step in (gym.ObservationWrapper.step, gym.vector.VectorObservationWrapper.step)


class Visits(NamedTuple):
    """At each position: what the agent is shown, and what its action has become at the env."""

    positions: Ints
    observations: list[Any]
    actions: Ints


class Probe:
    """Each step visits one position in each lane: a single env, or one of a vector env's copies.

    Attributes:
        usual_action: What is sent where the action is of no interest.
    """

    def __init__(self, env: Any, suspects: str) -> None:
        self._suspects, copier = suspects, BareCopier()
        if any(map(unknown_code, bases_of(env))):
            raise not_exact("env: its own methods are replaced by others")
        if unsure := [name for layer in layers_of(env) for name in vars(layer).get("unsure", ())]:
            raise not_exact(f"env: the state of {unsure[0]} is in other processes")
        self._stack = stack = copier.copy(env)
        if copier.opaque:
            raise not_exact(f"env: {suspects} holds a {copier.opaque[0]}, which cannot be copied")
        self._single = isinstance(stack, gym.Env)
        self._lanes = 1 if self._single else stack.num_envs
        self._bases = bases_of(stack)
        self._targets: Ints | None = None
        self._played: list[tuple[int, Played]] = []
        self._meddled = False
        for index, base in enumerate(self._bases):
            base.np_random = np.random.default_rng(index)
            base.watchers.append(partial(self._on_slot, index))
            base.reset_watchers.append(lambda _, index=index: self._move(index))
            self._guard(base)
        space = single_space(stack, "action")
        self.usual_action = np.zeros(space.shape or (), space.dtype) + getattr(space, "start", 0)
        self._reset(None)
        self._watch, self._steps, self._next_look = Watch(stack, BareCopier), 0, 1

    def check_unchanged(self) -> None:
        if self._watch.changed() or self._meddled:
            raise not_exact(f"env: {self._suspects} has memory or noise")

    def _guard(self, base: Any) -> None:
        """Notice any change to the env between its own steps, such as a draw from its generator."""
        left: list[Any] = []

        def state() -> Any:
            parts = vars(base).values()
            sizes = [len(part) for part in parts if isinstance(part, list | dict | set)]
            return list(map(id, parts)), sizes, base.np_random.bit_generator.state

        def guarded(method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
            self._meddled |= bool(left) and left[0] != state()
            result = method(*arguments, **keywords)
            left[:] = state(), list(vars(base).values())  # kept alive, or ids could be used again
            return result

        base.step, base.reset = partial(guarded, base.step), partial(guarded, base.reset)

    def start(self) -> tuple[Ints, list[Any]]:
        """Each lane's position and observation after a reset."""
        observations = self._reset(None)
        return self._positions(), observations

    def visit(self, positions: Ints, actions: NDArray[Any] | None = None) -> Visits:
        """Step to each position in turn, and take the action there."""
        count, steps = len(positions), -(-len(positions) // self._lanes)
        # Each lane gets a stretch of neighbours, and the last starts again from the first.
        turns = np.arange(steps * self._lanes).reshape(self._lanes, steps).T % count
        route, usual = positions[turns], self._usual()
        shown, played = [], []
        observations = self._travel(usual, route[0])[0]
        for step in range(steps):
            shown.append(observations)
            sent = usual if actions is None else actions[turns[step]]
            observations, slots = self._travel(sent, route[min(step + 1, steps - 1)])
            played += slots
        by_lane = [row[lane] for lane in range(self._lanes) for row in shown]
        taken = self._taken(played, route).swapaxes(0, 1)
        return Visits(positions, by_lane[:count], taken.reshape(-1, *taken.shape[2:])[:count])

    def run(self, choose: Callable[[Ints], NDArray[Any]], slots: int) -> Visits:
        """Let the env go its own way, with the actions chosen for the positions that it is in."""
        route, shown, played = [], [], []
        self._reset(None)
        observations = self._travel(self._usual(), None)[0]
        for _ in range(max(slots // self._lanes, 32)):
            route.append(self._positions())
            shown += observations
            observations, latest = self._travel(choose(route[-1]), None)
            played += latest
        taken = self._taken(played, np.array(route))
        return Visits(np.concatenate(route), shown, np.concatenate(taken))

    def _travel(self, actions: Any, targets: Ints | None) -> tuple[list[Any], list[Played]]:
        """Play one slot. The lanes are then at the targets, even if an episode has ended."""
        observations, played, ended = self._step(actions, targets)
        if any(ended):
            self._reset(None)
            observations, _, ended = self._step(self._usual(), targets)
        if any(ended):  # episodes end on reaching the target, so only a reset shows it
            fresh = self._reset(targets)
            observations = [
                new if over or targets is None else old
                for old, new, over in zip(observations, fresh, ended, strict=True)
            ]
        return observations, played

    def _step(self, actions: Any, targets: Ints | None) -> tuple[list[Any], list[Played], Any]:
        self._targets = targets
        sent = actions.copy()
        seen, _, *flags, _ = self._call(self._stack.step, sent[0] if self._single else sent)
        played, self._played = self._played, []
        self._steps += 1
        if self._steps >= self._next_look:  # at first after every step, and then ever more seldom
            self._next_look += 1 + 4 * self._steps // self._watch.looks
            self.check_unchanged()
        if [index for index, _ in played] != list(range(len(self._bases))):
            raise self._other_slots()
        ended = [any(flags)] if self._single else np.logical_or.reduce(flags).tolist()
        return self._by_lane(seen), [slot for _, slot in played], ended

    def _reset(self, targets: Ints | None) -> list[Any]:
        self._targets = targets
        seen = self._call(self._stack.reset)
        if self._played:
            raise self._other_slots()
        gymnasium = isinstance(self._stack, gym.Env | gym.vector.VectorEnv)
        return self._by_lane(seen[0] if gymnasium else seen)

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        silence: Any = Sink()
        try:
            with redirect_stdout(silence):
                return method(*arguments)
        except NotExactError:
            raise
        except Exception as error:
            raise NotExactError(
                f"env: a copy of {self._suspects} could not be stepped ({type(error).__name__}: "
                f"{explain(error)}), so there is no exact score; try hg.estimate(agent, env)"
            ) from error

    def _taken(self, played: list[Played], route: Ints) -> Ints:
        """The actions by step and lane, once it is sure that the slots began where they should."""
        steps, lanes = route.shape[:2]
        ages = np.array([slot.ages for slot in played]).reshape(steps, lanes, -1)
        if (ages != route[..., : ages.shape[2]]).any():
            raise not_exact(f"env: {self._suspects} changes the age by itself")
        asked = np.array([slot.asked for slot in played])
        native = isinstance(self._bases[0], gym.vector.VectorEnv)
        return asked.reshape(steps, lanes, *asked.shape[1 + native :])

    def _on_slot(self, index: int, played: Played) -> None:
        if len(self._played) >= len(self._bases):  # at once, or a loop on the age might never end
            raise self._other_slots()
        self._played.append((index, played._replace(asked=copy.copy(played.asked))))
        self._move(index)

    def _move(self, index: int) -> None:
        if self._targets is not None:
            share = self._lanes // len(self._bases)
            self._bases[index].positions = self._targets[index * share : (index + 1) * share]

    def _positions(self) -> Ints:
        return np.concatenate([base.positions for base in self._bases])

    def _usual(self) -> NDArray[Any]:
        return np.array([self.usual_action] * self._lanes)

    def _by_lane(self, seen: Any) -> list[Any]:
        """A wrapper may use its buffer again."""
        kept = own_copy(seen)
        return [kept] if self._single else unbatch(kept)

    def _other_slots(self) -> NotExactError:
        return not_exact(f"env: under {self._suspects}, a step is not one slot")
