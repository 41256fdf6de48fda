"""An agent as a policy, by asking it once about every observation that it can meet."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints, drawn
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_JOINT_STATES, check_table_size
from hdmap_gym.base.random_states import random_states_kept
from hdmap_gym.envs.common import Positions
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.scoring.normalisers import as_trained
from hdmap_gym.scoring.probe import (
    CannotRunError,
    LoadedDice,
    Probe,
    View,
    Visits,
    alike,
    batched,
    copies_with_own_statistics,
    own_copy,
)
from hdmap_gym.scoring.score import NotExactError, not_exact

# Asks an SB3-style model, or a function, about many observations.

_ASKED_TWICE = 2048  # observations, to find an agent that has memory or samples


class Asker:
    """Call it with a list or a batch of observations, for an action or its chances for each."""

    def __init__(self, agent: Any, view: View, deterministic: bool) -> None:
        self._agent, self._deterministic, self._space = agent, deterministic, view.action_space
        self._name = getattr(agent, "__name__", type(agent).__name__)
        self._shape = self._space.shape or ()
        self.first_action = getattr(self._space, "start", 0)
        self._unchecked = _ASKED_TWICE
        self._answers: Callable[[Any], NDArray[Any]] = self._of_function
        if hasattr(agent, "predict"):
            self._network = getattr(agent, "policy", agent)
            if any("lstm" in name.lower() for name in getattr(self._network, "_modules", ())):
                raise not_exact(f"agent: {self._name} is recurrent")
            self._answers, self._prepare = self._of_model, as_trained(agent, view.env)
        elif not callable(agent):
            raise InputError(f"agent: must be an SB3 model or a function, not {brief(agent)}")

    def __call__(self, observations: Any) -> NDArray[Any]:
        answers = self._answers(observations)
        if self._unchecked > 0:
            count = min(len(answers), self._unchecked)
            self._unchecked -= count
            LoadedDice().load()
            again = self._answers(observations[:count][::-1])[::-1]
            if not alike(again, answers[:count], 1e-4 if self.are_chances(answers) else 0):
                raise not_exact(
                    f"agent: {self._name} gave two answers for one observation: it has memory, or "
                    "samples where it could return its chances"
                )
        return answers

    def stop_checking(self) -> None:
        self._unchecked = 0

    def are_chances(self, answers: NDArray[Any]) -> bool:
        return answers.ndim > 1 + len(self._shape)

    def _of_model(self, observations: Any) -> NDArray[Any]:
        model, network, count = self._agent, self._network, len(observations)
        batch = self._prepare(copy.deepcopy(batched(observations)))
        was_training = getattr(network, "training", False)
        try:
            actions, memory = model.predict(batch, deterministic=True)
            if memory is not None:
                raise not_exact(f"agent: {self._name} is recurrent")
            actions = self._checked(np.asarray(actions).reshape(count, *self._shape))
            return actions if self._deterministic else self._chances(batch, actions)
        finally:
            if was_training:
                network.set_training_mode(True)

    def _chances(self, batch: Any, greedy: NDArray[Any]) -> NDArray[Any]:
        model, network = self._agent, self._network
        if isinstance(self._space, gym.spaces.Box):
            raise not_exact(f"agent: {self._name} samples from a continuum")
        if hasattr(network, "get_distribution"):
            drawn = network.get_distribution(network.obs_to_tensor(batch)[0])
            found = getattr(drawn, "distributions", None) or drawn.distribution
            if not isinstance(found, list):
                return np.asarray(found.logits.detach().double().softmax(-1).cpu())
            by_site = [np.asarray(one.logits.detach().softmax(-1).cpu()) for one in found]
            return np.stack(by_site, axis=1)
        if not hasattr(model, "exploration_rate"):
            raise InputError(f"deterministic: cannot read {self._name}'s chances")
        count, explore = int(model.action_space.n), model.exploration_rate
        chosen = greedy[:, None] - self.first_action == np.arange(count)
        return np.asarray(explore / count + (1 - explore) * chosen)

    def _of_function(self, observations: Any) -> NDArray[Any]:
        items = map(own_copy, observations)  # the function may change what it is given
        # A torch tensor that tracks gradients cannot be converted directly.
        given = [one.tolist() if hasattr(one, "tolist") else one for one in map(self._agent, items)]
        try:
            answers = np.array(given)
        except ValueError:
            answers = _squeezed(given)
        if answers.dtype.kind not in "biuf":
            raise InputError(f"agent: must return an action or its chances, not {brief(given[0])}")
        answers = answers + 0  # True is action 1
        size, each = int(np.prod(self._shape)), answers[0].size
        if each == size:
            return self._checked(answers.reshape(len(given), *self._shape))
        if each % size or isinstance(self._space, gym.spaces.Box):
            raise InputError(f"agent: must return an action or its chances, not {brief(given[0])}")
        chances: NDArray[Any] = answers.reshape(len(given), *self._shape, -1).astype(float)
        if chances.shape[-1] != np.max(getattr(self._space, "n", getattr(self._space, "nvec", 0))):
            raise InputError(
                f"agent: gives chances for {chances.shape[-1]} actions, but the env's are "
                f"{self._space}"
            )
        if not (chances.min() >= 0 and abs(chances.sum(axis=-1) - 1).max() <= 1e-5):
            raise InputError("agent: the chances that it returns must be 0 or more and sum to 1")
        return chances

    def _checked(self, actions: NDArray[Any]) -> NDArray[Any]:
        """Whole numbers as integers, unless the env takes real ones."""
        whole = actions.dtype.kind == "f" and np.isfinite(actions).all() and not (actions % 1).any()
        if whole and not isinstance(self._space, gym.spaces.Box):
            return actions.astype(np.int64)
        return actions


def _squeezed(given: list[Any]) -> NDArray[Any]:
    """Answers such as 2 and [2] in one array, or an array of None if their shapes really differ."""
    try:
        return np.array([np.squeeze(one) for one in given])
    except ValueError:
        return np.array(None)


# What an agent does under wrappers of unknown code, found by stepping through them.
#
# Each position is visited in order, to learn what the agent is shown and so what it chooses. It is
# visited again with that choice, out of order, to learn which action reaches the env. If the two
# visits differ, the wrappers have memory or noise. Last, the table must hold in an ordinary run.

_FIRST, _PROBED_BATCH = 32, 4096  # positions; a small first batch refuses a frame stack quickly
_CHECKED = 8192  # positions, past which visits that only confirm are left out
_MOST_TRIED = 100_000  # pairs of position and action, for an agent that gives chances
_RUN_SLOTS = 256
_ROUNDING = 1e-5  # a product of matrices may round otherwise in another lane


class ProbedTable:
    """The table of one agent in one env."""

    def __init__(self, view: View, ask: Asker, positions: Positions) -> None:
        self._view, self._ask, self._positions = view, ask, positions
        self._probe = Probe(view.env, view.suspects)
        self._rng = np.random.default_rng(0)
        self._probe.usual_action = self._sent(ask(self._probe.start()[1]))[0]

    def whole(self) -> NDArray[Any]:
        """By position: the action that reaches the env, or the chance of each."""
        positions = self._positions
        parts = [
            self._at(positions.at(numbers), confirm=numbers[0] < _CHECKED)
            for numbers in _batches(positions.count)
        ]
        answers, taken, table = (np.concatenate(part) for part in zip(*parts, strict=True))

        def hold(visits: Visits) -> None:
            numbers = positions.number_of(visits.positions)
            same = alike(self._ask(visits.observations), answers[numbers], _ROUNDING)
            if not (same and np.array_equal(visits.actions, taken[numbers])):
                raise self._memory()

        def choose(rows: Ints) -> NDArray[Any]:
            return self._sent(answers[positions.number_of(rows)])

        older = positions.past_the_last()
        if not alike(self.at(older), table[positions.number_of(older)], _ROUNDING):
            raise not_exact(
                f"env: under {self._view.suspects}, the action still changes past max_age"
            )
        for _ in range(3):
            starts, shown = self._probe.start()
            if not alike(self._ask(shown), answers[positions.number_of(starts)], _ROUNDING):
                raise not_exact(f"env: {self._view.suspects} shows an age otherwise after a reset")
        hold(self._probe.run(choose, _RUN_SLOTS))
        # Memory may show only late in a long run.
        sample = positions.sample(2 * _FIRST)
        with suppress(CannotRunError):  # what was changed may have served as an index
            for skip_ahead in (self._probe.wind_counters_forward, self._probe.lengthen_lists):
                skip_ahead()
                hold(self._probe.visit(sample, choose(sample)))
        return table

    def at(self, rows: Ints) -> NDArray[Any]:
        """The table's entries for some positions."""
        return self._at(rows, confirm=True)[2]

    def _at(self, rows: Ints, confirm: bool) -> tuple[NDArray[Any], Ints, NDArray[Any]]:
        """The agent's answers, what becomes of its likeliest actions, and the table's entries."""
        shown = self._probe.visit(rows).observations
        answers = self._ask(shown)
        sent = self._sent(answers)
        if not (confirm or self._view.may_change_actions):
            return answers, sent, answers

        def taken_in(order: Ints) -> Ints:
            again = self._probe.visit(rows[order], sent[order])
            before = [shown[index] for index in order]
            if not alike(again.observations, before) and not (
                alike(again.observations, before, _ROUNDING)
                and alike(self._ask(again.observations), answers[order], _ROUNDING)
            ):
                raise self._memory()
            return again.actions[order.argsort()]

        taken = taken_in(self._rng.permutation(len(rows)))
        if not self._view.may_change_actions:
            return answers, taken, answers
        if confirm and not np.array_equal(taken, taken_in(np.arange(len(rows)))):
            raise self._memory()
        if not self._ask.are_chances(answers):
            return answers, taken, taken
        return answers, taken, self._chances_at_the_env(rows, answers, sent, taken)

    def _chances_at_the_env(
        self, rows: Ints, chances: Floats, likeliest: Ints, taken: Ints
    ) -> Floats:
        options = chances.shape[-1]
        if chances.ndim > 2 or taken.ndim > 1 or self._positions.count * options > _MOST_TRIED:
            if self._view.says_it_passes and np.array_equal(taken, likeliest):
                return chances
            raise not_exact(
                f"env: too many actions would have to be tried on {self._view.suspects}"
            )
        found = np.zeros((len(rows), self._view.dynamics.action_space().n))
        for option in np.flatnonzero(chances.any(axis=0)):
            sent = np.where(chances[:, option] > 0, option + self._ask.first_action, likeliest)
            became = self._probe.visit(rows, sent).actions
            if (became != taken)[sent == likeliest].any():
                raise self._memory()
            found[np.arange(len(rows)), became] += chances[:, option]
        return found

    def _sent(self, answers: NDArray[Any]) -> NDArray[Any]:
        if self._ask.are_chances(answers):
            return np.asarray(answers.argmax(axis=-1) + self._ask.first_action)
        return answers

    def _memory(self) -> NotExactError:
        return not_exact(
            f"env: {self._view.suspects} has memory or noise, or differs between the env's copies"
        )


def _batches(count: int) -> Iterator[Ints]:
    edges = [0, *range(_FIRST, count, _PROBED_BATCH), count]
    return (np.arange(*pair) for pair in pairwise(edges))


_BATCH = 4096
_MOST_DOUBTED = 20_000  # with more positions, a claim of `passes_through` is tested on a sample


def table_of(agent: Any, env: Any, deterministic: bool = True) -> tuple[NDArray[Any], Any]:
    """By position, the action that reaches the env or the chance of each; and the dynamics."""
    with unwatched(), random_states_kept():
        view = View(env)
        if copies := copies_with_own_statistics(view.env):
            first, *others = (table_of(agent, one, deterministic)[0] for one in copies)
            if not all(np.array_equal(first, other) for other in others):
                raise NotExactError(
                    "env: each of its copies has a normaliser of its own, under which the agent "
                    "acts otherwise; pass one copy, such as env.envs[0], or use "
                    "hg.estimate(agent, env)"
                )
            return first, view.dynamics
        ask, positions = Asker(agent, view, deterministic), view.dynamics.positions()
        if view.dynamics.hidden and positions.count > MAX_JOINT_STATES:
            raise not_exact("env: its hidden traffic has too many observations to list")
        options = np.sum(getattr(view.action_space, "nvec", getattr(view.action_space, "n", 1)))
        check_table_size("max_age", positions.count * (1 if deterministic else int(options)))
        return _table(view, ask, positions), view.dynamics


def chooser_of(agent: Any, env: Any, deterministic: bool) -> tuple[Callable[..., Ints], Any]:
    """For an env with too many positions to list: `choose(positions, rng)`, and its dynamics."""
    with unwatched(), random_states_kept():
        view = View(env)
        if view.suspects:
            raise not_exact(f"env: it has too many states to try on {view.suspects}")
        ask = Asker(agent, view, deterministic)
        ask(view.observe(view.dynamics.positions().sample(64)))
        ask.stop_checking()

    def choose(positions: Ints, rng: np.random.Generator) -> Ints:
        answers = ask(view.observe(positions))
        return drawn(answers, rng) if ask.are_chances(answers) else answers

    return choose, view.dynamics


def _table(view: View, ask: Asker, positions: Positions) -> NDArray[Any]:
    """By position: the action that reaches the env, or the chance of each."""
    if view.suspects:
        # A wrapper whose copy cannot run is taken at its word, if it says that it passes through.
        excused = (CannotRunError,) if view.says_it_passes else ()
        with suppress(*excused), warnings.catch_warnings(action="ignore"):
            probed = ProbedTable(view, ask, positions)
            if not view.says_it_passes or positions.count <= _MOST_DOUBTED:
                return probed.whole()
            sample = np.concatenate([positions.at(np.arange(1024)), positions.sample(1024)])
            if not np.array_equal(probed.at(sample), ask(view.observe(sample))):
                return probed.whole()
    numbers = np.arange(positions.count)
    batches = np.split(numbers, numbers[_BATCH::_BATCH])
    return np.concatenate([ask(view.observe(positions.at(batch))) for batch in batches])
