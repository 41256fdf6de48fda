"""A slot's cost at any age, quick enough for every step."""

from functools import cached_property
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.core.loss import SQUARE, LossSpec, loss_of
from hdmap_gym.envs.slots import largest

LARGEST_LOSS = 1e300  # an overflowing loss stops here, so that rewards and their sums stay finite
_LISTED = 2**15  # entries in the table of rewards, which covers the youngest ages
_MOST_CASES = 512  # with more, that table would cover too few ages to help


class AgeCosts:
    """pay + weight * loss(age), where the weight is beta times the chance of no update.

    `pays` and `weights` have an entry for each case of a slot, as `Dynamics` numbers them. The
    square is (weight * age) * age: another order would change the last bit of seeded rewards.
    """

    def __init__(self, loss: LossSpec, pays: Floats, weights: Floats) -> None:
        self.pays, self.weights = pays.ravel(), weights.ravel()
        self._loss, self._is_square = loss_of(loss), loss == SQUARE
        self._by_age: Floats = np.zeros(1)  # grown as older ages turn up

    def of_one(self, pay: float, weight: float, age: int) -> float:
        if self._is_square:
            return pay + weight * age * age
        if age < len(self._by_age):
            return pay + weight * self._by_age.item(age)
        return pay + weight * float(self._losses(np.array([age]))[0])

    def rewards(self, cases: Ints, ages: Ints) -> Floats:
        if len(self.pays) <= _MOST_CASES:
            cells = ages * len(self.pays)
            cells += cases
            try:
                rewards: Floats = self._young.take(cells)
                return rewards
            except IndexError:  # an age is older than those listed
                pass
        return self._rewards(cases, ages)

    @cached_property
    def _young(self) -> Floats:
        """The rewards, shape (ages from 0, cases)."""
        ages = np.arange(_LISTED // len(self.pays))[:, None]
        return self._rewards(np.arange(len(self.pays)), ages)

    def _rewards(self, cases: Ints, ages: Ints) -> Floats:
        pays, weights = self.pays.take(cases), self.weights.take(cases)
        if not self._is_square:
            return np.asarray(-(pays + weights * self._losses(ages)))
        real_ages = ages.astype(float)
        return np.asarray(-(pays + weights * real_ages * real_ages))

    def _losses(self, ages: Ints) -> Floats:
        oldest = largest(ages)
        if oldest > MAX_AGE:
            return self._capped(ages)
        if oldest >= len(self._by_age):
            self._by_age = np.append(0.0, self._capped(np.arange(1, 2 * oldest + 64)))
        return self._by_age.take(ages)

    def _capped(self, ages: Any) -> Floats:
        return np.minimum(self._loss(ages), LARGEST_LOSS)
