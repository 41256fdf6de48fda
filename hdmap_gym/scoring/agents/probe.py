"""Leads a copy of a wrapped env through chosen positions, by the wrappers' own `step`."""

import copy
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.errors import explain
from hdmap_gym.envs.isolated_copy import Sink
from hdmap_gym.envs.layers import bases_of, layers_of, unknown_code
from hdmap_gym.envs.slots import Played
from hdmap_gym.envs.stacks import copy_stack
from hdmap_gym.scoring.agents.loaded_dice import LoadedDice
from hdmap_gym.scoring.agents.observations import own_copy, unbatch
from hdmap_gym.scoring.agents.view import single_space
from hdmap_gym.scoring.refusals import NotExactError, not_exact

_LONG_AFTER = 10**9  # added to a wrapper's counters, to see what it will do in the end
_LONG_LIST = 2**20  # entries: more than one for each step of a suite's run


class CannotRunError(NotExactError):
    """A wrapper's copy raised an error."""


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
        self._suspects, self._dice = suspects, LoadedDice()
        self._stack = stack = copy_stack(env, endless=False, generator_for=self._dice.stand_in)
        self._single = isinstance(stack, gym.Env)
        self._lanes = 1 if self._single else stack.num_envs
        self._bases = bases_of(stack)
        self._targets: Ints | None = None
        self._played: list[tuple[int, Played]] = []
        for index, base in enumerate(self._bases):
            base.np_random = self._dice.stand_in(base.np_random)  # it may have had none yet
            base.watchers.append(partial(self._on_slot, index))
            base.reset_watchers.append(partial(self._move, index))
        self._holders = _holders_in(stack)
        self._first_counts = [dict(_numbers_in(holder)) for holder in self._holders]
        space = single_space(stack, "action")
        self.usual_action = np.zeros(space.shape or (), space.dtype) + getattr(space, "start", 0)
        self._reset(None)
        self._first_lengths = [
            {key: len(entries) for key, entries in _lists_in(holder)} for holder in self._holders
        ]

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
            if step < 4 or step % 128 == 0:
                self._dice.load()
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

    def wind_counters_forward(self) -> None:
        """Move each of the wrappers' numbers that has changed much further in that direction."""
        for holder, first in zip(self._holders, self._first_counts, strict=True):
            for key, now in list(_numbers_in(holder)):
                if now != first.get(key, now):
                    holder[key] = holder[key] + (_LONG_AFTER if now > first[key] else -_LONG_AFTER)

    def lengthen_lists(self) -> None:
        """Repeat the entries of each of the wrappers' lists that has grown, until it is long."""
        for holder, first in zip(self._holders, self._first_lengths, strict=True):
            for key, entries in _lists_in(holder):
                if len(entries) > first.get(key, 0):
                    entries *= 1 + _LONG_LIST // len(entries)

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
            raise CannotRunError(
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


def _holders_in(stack: Any) -> list[dict[Any, Any]]:
    """Where users' wrappers may keep counts: in their attributes, and in dicts among those."""
    own = [vars(layer) for layer in layers_of(stack) if "?" in unknown_code(layer)]
    return own + [part for holder in own for part in holder.values() if isinstance(part, dict)]


def _numbers_in(holder: dict[Any, Any]) -> Iterator[tuple[Any, float]]:
    for key, value in holder.items():
        numeric = isinstance(value, int | float | np.number | np.ndarray)
        if numeric and np.asarray(value).dtype in (np.int32, np.int64, np.float32, np.float64):
            yield key, float(np.sum(value))


def _lists_in(holder: dict[Any, Any]) -> list[tuple[Any, Any]]:
    return [(key, value) for key, value in holder.items() if type(value) in (list, deque)]
