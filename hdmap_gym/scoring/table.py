"""An agent as a table of actions, which is what an exact score needs.

A table stands only on evidence. A copy of the agent is asked at every position, through a copy of
its wrappers, and is then played for a while. The play must agree with the table, and nothing that
the copies can reach may change during it, generators included. A network that is built only of the
libraries' own parts is known to have no state, and is asked as it is.
"""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from itertools import pairwise
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints, drawn
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_JOINT_STATES, MAX_TABLE_CELLS
from hdmap_gym.base.random_states import random_states_kept
from hdmap_gym.envs.common import Positions
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.scoring.copies import Sink, Watch, package_of
from hdmap_gym.scoring.normalisers import as_trained
from hdmap_gym.scoring.probe import (
    Probe,
    View,
    Visits,
    alike,
    batched,
    copies_with_own_statistics,
    own_copy,
)
from hdmap_gym.scoring.score import NotExactError, not_exact
from hdmap_gym.scoring.stacks import AgentCopier

_PLAYED = 256  # positions, of the youngest and again of all
_KNOWN_PACKAGES = ("torch", "stable_baselines3", "sb3_contrib", "hdmap_gym")


class Asker:
    """Call it with a list or a batch of observations, for an action or its chances for each."""

    def __init__(self, agent: Any, view: View, deterministic: bool) -> None:
        self._original, self._deterministic, self._space = agent, deterministic, view.action_space
        self._name = getattr(agent, "__name__", type(agent).__name__)
        self._shape = self._space.shape or ()
        self.first_action = getattr(self._space, "start", 0)
        if hasattr(agent, "predict"):
            self._prepare = as_trained(agent, view.env)
        elif not callable(agent):
            raise InputError(f"agent: must be an SB3 model or a function, not {brief(agent)}")
        self._agent, self._watch = agent, None
        if not is_plain_network(agent):
            self._agent = self._copy()
            self._watch = Watch(self._agent, AgentCopier)

    def __call__(self, observations: Any) -> NDArray[Any]:
        return self._answers(self._agent, observations)

    def confirm(self, observe: Callable[[Ints], Any], answers: NDArray[Any]) -> None:
        """Play the copy, and refuse it unless it gives those answers again and stays as it is.

        `observe` gives the observations of some rows of `answers`. Row 0 is where a run starts.
        """
        if self._watch is None:
            return
        rows, count = np.arange(len(answers)), len(answers)
        if self._watch.changed():
            # It may only have filled a cache. If so, the order of the questions is of no account.
            fresh = self._copy()
            for part in _batches(count):
                self._hold(fresh, observe, count - 1 - part, answers)
            self._watch.changed()
        elif count > 2 * _PLAYED:
            rows = np.append(rows[:_PLAYED], rows[_PLAYED :: count // _PLAYED])
        # Ever longer stretches, in which an age is followed by the next, or else by an update.
        edges = np.unique(np.geomspace(1, len(rows), self._watch.looks).astype(int))
        for part in np.split(rows, edges[:-1]):
            updates = _with_updates(part[:_PLAYED])
            self._hold(self._agent, observe, np.append(part, updates), answers)
            if self._watch.changed():
                raise not_exact(f"agent: {self._name} changes as it acts, by memory or by chance")

    def _copy(self) -> Any:
        copier = AgentCopier()
        twin = copier.copy(self._original)
        if copier.opaque:
            raise not_exact(
                f"agent: {self._name} holds a {copier.opaque[0]}, which cannot be copied"
            )
        if reset := reset_of(twin):
            reset()
        return twin

    def _hold(
        self, agent: Any, observe: Callable[[Ints], Any], rows: Ints, answers: NDArray[Any]
    ) -> None:
        for part in _batches(len(rows)):
            again = self._answers(agent, observe(rows[part]))
            if not alike(again, answers[rows[part]], 1e-4 if self.are_chances(answers) else 0):
                raise not_exact(
                    f"agent: {self._name} gave two answers for one observation: it has memory, or "
                    "samples where it could return its chances"
                )

    def _answers(self, agent: Any, observations: Any) -> NDArray[Any]:
        ask = self._of_model if hasattr(agent, "predict") else self._of_function
        with redirect_stdout(Sink()):
            return ask(agent, observations)

    def are_chances(self, answers: NDArray[Any]) -> bool:
        return answers.ndim > 1 + len(self._shape)

    def _of_model(self, model: Any, observations: Any) -> NDArray[Any]:
        network, count = getattr(model, "policy", model), len(observations)
        batch = self._prepare(copy.deepcopy(batched(observations)))
        was_training = getattr(network, "training", False)
        try:
            actions, memory = model.predict(batch, deterministic=True)
            if memory is not None:
                raise not_exact(f"agent: {self._name} is recurrent")
            actions = self._checked(np.asarray(actions).reshape(count, *self._shape))
            return actions if self._deterministic else self._chances(model, batch, actions)
        finally:
            if was_training:
                network.set_training_mode(True)

    def _chances(self, model: Any, batch: Any, greedy: NDArray[Any]) -> NDArray[Any]:
        network = getattr(model, "policy", model)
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

    def _of_function(self, function: Any, observations: Any) -> NDArray[Any]:
        items = map(own_copy, observations)  # the function may change what it is given
        # A torch tensor that tracks gradients cannot be converted directly.
        given = [one.tolist() if hasattr(one, "tolist") else one for one in map(function, items)]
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


def reset_of(agent: Any) -> Any:
    """Its own `reset`, or that of the object whose method it is; None if it has neither."""
    return getattr(agent, "reset", None) or getattr(getattr(agent, "__self__", 0), "reset", None)


def is_plain_network(agent: Any) -> bool:
    """Whether it is a model or a policy of SB3's, with no code of the user's anywhere in it."""
    network = getattr(agent, "policy", agent)
    if not (hasattr(agent, "predict") and hasattr(network, "modules")):
        return False
    return all(
        package_of(type(part)) in _KNOWN_PACKAGES
        and not any(
            value if name.endswith("hooks") else inspect.isroutine(getattr(type(part), name, None))
            for name, value in vars(part).items()
        )
        for part in (agent, *network.modules())
    )


def _squeezed(given: list[Any]) -> NDArray[Any]:
    """Answers such as 2 and [2] in one array, or an array of None if their shapes really differ."""
    try:
        return np.array([np.squeeze(one) for one in given])
    except ValueError:
        return np.array(None)


_FIRST, _BATCH = 32, 4096  # positions; a small first batch refuses most memory quickly
_CHECKED = 8192  # positions, past which visits that only confirm are left out
_MOST_TRIED = 100_000  # pairs of position and action, for an agent that gives chances
_RUN_SLOTS = 256
_ROUNDING = 1e-5  # a product of matrices may round otherwise in another lane


class ProbedTable:
    """What an agent does under wrappers that are not known, found by stepping through them.

    Each position is visited in order, to learn what the agent is shown and so what it chooses. It
    is visited again with that choice, out of order, to learn which action reaches the env. The two
    visits must agree, and so must an ordinary run.
    """

    def __init__(self, view: View, ask: Asker, positions: Positions) -> None:
        self._view, self._ask, self._positions = view, ask, positions
        self._probe = Probe(view.env, view.suspects)
        self._rng = np.random.default_rng(0)
        self._probe.usual_action = self._sent(ask(self._probe.start()[1]))[0]

    def observe(self, positions: Ints) -> list[Any]:
        return self._probe.visit(positions).observations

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
        updated = positions.at(_with_updates(np.arange(min(positions.count, _PLAYED))))
        hold(self._probe.visit(updated, choose(updated)))
        hold(self._probe.run(choose, _RUN_SLOTS))
        self._probe.check_unchanged()
        self._ask.confirm(lambda numbers: self.observe(positions.at(numbers)), answers)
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


def _with_updates(rows: Ints) -> Ints:
    """The rows, with the first of all between each two, as after an update."""
    return np.stack([rows, 0 * rows], axis=1).ravel()[:-1]


def _batches(count: int) -> Iterator[Ints]:
    edges = [0, *range(_FIRST, count, _BATCH), count]
    return (np.arange(*pair) for pair in pairwise(edges))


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
        if positions.count * (1 if deterministic else int(options)) > MAX_TABLE_CELLS:
            raise not_exact(f"env: a table for its max_age is over {MAX_TABLE_CELLS:,} entries")
        return _table(view, ask, positions), view.dynamics


def chooser_of(agent: Any, env: Any, deterministic: bool) -> tuple[Callable[..., Ints], Any]:
    """For an env with too many positions to list: `choose(positions, rng)`, and its dynamics."""
    with unwatched(), random_states_kept():
        view = View(env)
        if view.suspects:
            raise not_exact(f"env: it has too many states to try on {view.suspects}")
        ask = Asker(agent, view, deterministic)
        sample = view.dynamics.positions().sample(256)
        ask.confirm(lambda rows: view.observe(sample[rows]), ask(view.observe(sample)))

    def choose(positions: Ints, rng: np.random.Generator) -> Ints:
        answers = ask(view.observe(positions))
        return drawn(answers, rng) if ask.are_chances(answers) else answers

    return choose, view.dynamics


def _table(view: View, ask: Asker, positions: Positions) -> NDArray[Any]:
    """By position: the action that reaches the env, or the chance of each."""
    if view.suspects:
        with warnings.catch_warnings(action="ignore"):
            return ProbedTable(view, ask, positions).whole()

    def observe(numbers: Ints) -> Any:
        return view.observe(positions.at(numbers))

    first, *others = _batches(positions.count)
    answers = ask(observe(first))
    ask.confirm(observe, answers)
    if others:
        answers = np.concatenate([answers, *(ask(observe(numbers)) for numbers in others)])
        ask.confirm(observe, answers)
    return answers
