"""Posterior sampling in a city: draw every site's fleet, and follow that city's gain index."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.core.city import City
from hdmap_gym.core.city_policy import CityPolicy
from hdmap_gym.core.loss import LossSpec, loss_of
from hdmap_gym.core.problem import Problem, VehicleType
from hdmap_gym.learners.city_copies import CityCopies
from hdmap_gym.learners.task import Task, checkpoints
from hdmap_gym.scoring.city.comparison import city_baseline

_MOST_ENVS, _SLOTS_AN_ENV = 50, 2_000
_GROWTH = 1.03  # a new draw whenever the steps have grown by this factor


class _Counts:
    """What has been seen of each site's types. The priors are those of `PosteriorSampler`."""

    def __init__(self, task: Task, max_age: int) -> None:
        self._task, self._max_age = task, max_age
        self._losses = [_drawable(loss, max_age) for loss in task.loss]
        shape = task.sites, task.types
        self._recruited, self._arrived, self._qualified, self._paid = np.zeros((4, *shape))
        self._together = np.zeros((*shape, task.types))  # the normal equations for the costs

    def add(self, actions: Ints, info: dict[str, Any]) -> None:
        """One slot in every env. Only sites that were served show anything."""
        served = np.nonzero(info["served"])
        recruited, came, good = (
            (masks[served][:, None] >> np.arange(self._task.types) & 1).astype(float)
            for masks in (actions, info["arrived"], info["qualified"])
        )
        np.add.at(self._recruited, served[1], recruited)
        np.add.at(self._arrived, served[1], came)
        np.add.at(self._qualified, served[1], good)
        np.add.at(self._paid, served[1], came * info["payment"][served][:, None])
        np.add.at(self._together, served[1], came[:, None] * came[..., None])

    def city(self, chance: Callable[[Floats, Floats], Any]) -> City:
        """The city whose chances are that function of the posteriors' two parameters."""
        arrivals = chance(1 + self._arrived, 1 + self._recruited - self._arrived)
        qualities = chance(1 + self._qualified, 1 + self._arrived - self._qualified)
        costs = (np.linalg.pinv(self._together, 1e-10) @ self._paid[..., None])[..., 0].clip(min=0)
        fleets = [
            tuple(
                VehicleType(name=str(index), arrival=arrival, quality=quality, cost=cost)
                for index, (arrival, quality, cost) in enumerate(fleet)
            )
            for fleet in np.stack([arrivals, qualities, costs], axis=-1).tolist()
        ]
        sites = zip(self._task.beta, self._losses, fleets, strict=True)
        return City(
            sites=tuple(
                Problem(beta=beta, loss=loss, vehicles=fleet) for beta, loss, fleet in sites
            ),
            cap=self._task.cap,
            max_age=self._max_age,
        )


def _drawable(loss: LossSpec, max_age: int) -> LossSpec:
    """An exponential loss as a list, or a site with an unlucky draw would be refused."""
    values = loss_of(loss)
    return tuple(values(np.arange(1, max_age + 1)).tolist()) if values.rate > 0 else loss


def psrl_in_city(task: Task) -> None:
    copies = CityCopies(task, _MOST_ENVS, _SLOTS_AN_ENV)
    counts, rng, next_draw = _Counts(task, copies.max_age), np.random.default_rng(task.seed), 0.0
    for checkpoint in checkpoints(task.steps // copies.count, task.sites):
        while task.steps_taken < checkpoint * copies.count:
            if task.steps_taken >= next_draw:
                drawn = counts.city(rng.beta)
                plan: CityPolicy = city_baseline("gain-index", drawn)
                next_draw = max(task.steps_taken + 20, task.steps_taken * _GROWTH)
            actions = plan.choose(copies.ages, rng)
            counts.add(actions, copies.step(actions))
        likeliest = counts.city(lambda hits, misses: hits / (hits + misses))
        task.record(city_baseline("gain-index", likeliest))
