"""What an agent does under wrappers of unknown code, found by stepping through them.

Each position is visited in order, to learn what the agent is shown and so what it chooses. It is
visited again with that choice, out of order, to learn which action reaches the env. If the two
visits differ, the wrappers have memory or noise. Last, the table must hold in an ordinary run.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.scoring.agents.answers import Asker
from hdmap_gym.scoring.agents.observations import alike
from hdmap_gym.scoring.agents.positions import Positions
from hdmap_gym.scoring.agents.probe import CannotRunError, Probe, Visits
from hdmap_gym.scoring.agents.view import View
from hdmap_gym.scoring.refusals import NotExactError, not_exact

_FIRST, _BATCH = 32, 4096  # positions; a small first batch refuses a frame stack quickly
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
    edges = [0, *range(_FIRST, count, _BATCH), count]
    return (np.arange(*pair) for pair in pairwise(edges))
