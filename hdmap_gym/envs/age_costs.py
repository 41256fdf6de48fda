"""A slot's cost at any age, quick enough for every step."""

from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.core.loss import SQUARE, LossSpec, loss_of

LARGEST_LOSS = 1e300  # an overflowing loss stops here, so that rewards and their sums stay finite


class AgeCosts:
    """pay + weight * loss(age), where the weight is beta times the chance of no update.

    The square is multiplied out from the left, since seeded rewards must keep their last bit.
    """

    def __init__(self, loss: LossSpec) -> None:
        self._loss, self._is_square = loss_of(loss), loss == SQUARE
        self._by_age: Floats = np.zeros(1)  # grown as older ages turn up

    def of_one(self, pay: float, weight: float, age: int) -> float:
        if self._is_square:
            return pay + weight * age * age
        if age < len(self._by_age):
            return pay + weight * self._by_age.item(age)
        return pay + weight * float(self._losses(np.array([age]))[0])

    def rewards(self, pays: Floats, weights: Floats, ages: Ints) -> Floats:
        """Minus the costs, written over `weights`."""
        if self._is_square:
            real_ages = ages.astype(float)
            weights *= real_ages
            weights *= real_ages
        else:
            weights *= self._losses(ages)
        weights += pays
        return np.negative(weights, out=weights)

    def _losses(self, ages: Ints) -> Floats:
        oldest = int(ages.max())
        if oldest > MAX_AGE:
            return self._capped(ages)
        if oldest >= len(self._by_age):
            self._by_age = np.append(0.0, self._capped(np.arange(1, 2 * oldest + 64)))
        return self._by_age.take(ages)

    def _capped(self, ages: Any) -> Floats:
        return np.minimum(self._loss(ages), LARGEST_LOSS)
