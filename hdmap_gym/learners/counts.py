"""Counts of what a fleet has done, the problem that they suggest, and `counting`.

A learner that knows the model's form has only a few numbers to find. For each type of vehicle,

    arrival = slots in which it came / slots in which it was recruited,
    quality = good uploads / slots in which it came,

each with a uniform prior. A slot shows only its total payment, so the costs are a least-squares
fit. `counting` acts at random and plans for these estimates. `psrl.py` chooses its actions better.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_STATES, MAX_TYPES
from hdmap_gym.kinds.city.comparison import CITY_BASELINES
from hdmap_gym.kinds.city.policy import CityPolicy
from hdmap_gym.kinds.city.problem import City
from hdmap_gym.kinds.city.solvers.solve import solve_city
from hdmap_gym.kinds.site.loss import SQUARE, LossSpec, loss_of
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem, Traffic, VehicleType
from hdmap_gym.kinds.site.solvers.solve import solve
from hdmap_gym.learners.copies import long_lived_copies, max_age_of, random_sets
from hdmap_gym.learners.task import NotApplicable, Task

Chance = Callable[[Floats, Floats], Any]  # from the two parameters of a beta posterior

_MOST_COPIES, _LEAST_SLOTS = 200, 100


def mean_chance(hits: Floats, misses: Floats) -> Floats:
    return hits / (hits + misses)


def _flags(masks: Ints, types: int) -> Floats:
    """For each bit mask, a row with a 1 for each type that is in it."""
    return (masks[:, None] >> np.arange(types) & 1).astype(float)


class SiteCounts:
    """What has been seen at one site. The arguments are those of `PosteriorSampler`."""

    loss: LossSpec = SQUARE  # for samplers that were pickled without one

    def __init__(
        self, beta: float, types: int | Sequence[str], states: int | Sequence[str] | None, loss: Any
    ) -> None:
        self.beta, self.loss = beta, loss
        self.types = _names("types", types, MAX_TYPES)
        self.states = None if states is None else _names("states", states, MAX_STATES)
        count, width = len(self.states or "."), len(self.types)
        self._tables = {
            "recruited": np.zeros((count, width)),  # slots, by traffic state and type
            "arrived": np.zeros((count, width)),
            "qualified": np.zeros((count, width)),
            "moves": np.zeros((count, count)),  # from one traffic state to the next
            "together": np.zeros((width, width)),  # the normal equations for the costs
            "paid": np.zeros((1, width)),
        }
        self.loss = self._sure_fleet().loss  # checks beta, the names and the loss

    def estimate(self) -> Problem:
        """The problem at the posterior's mean."""
        return self._problem(mean_chance, lambda weights: weights)

    def policy(self) -> Policy:
        """The best policy for `estimate()`, with no exploration.

        Where the types or the states are only numbered, it fits a problem with any names.
        """
        try:
            policy = solve(self.estimate()).policy
        except InputError:
            if loss_of(self.loss).rate <= 0:
                raise
            # The fleet, as known so far, cannot keep up with a loss that compounds.
            policy = Policy.from_table([(1 << len(self.types)) - 1])
        return replace(
            policy,
            types=policy.types if _named(self.types) else None,
            states=policy.states if _named(self.states) else None,
        )

    def _sure_fleet(self) -> Problem:
        """The problem if every type always came with good data, for which any loss is finite."""
        return self._problem(lambda hits, _: np.ones_like(hits), lambda weights: weights)

    def _problem(self, chance: Chance, weight: Any) -> Problem:
        tables = self._tables
        arrived, qualified = tables["arrived"], tables["qualified"].sum(axis=0)
        arrivals = chance(1 + arrived, 1 + tables["recruited"] - arrived)
        qualities = chance(1 + qualified, 1 + arrived.sum(axis=0) - qualified)
        costs = np.linalg.lstsq(tables["together"], tables["paid"][0])[0].clip(min=0)
        traffic = None
        if self.states:
            moves: Floats = weight(tables["moves"] + 1 / len(self.states)) + 1e-12
            rows = moves / moves.sum(axis=1, keepdims=True)
            traffic = Traffic(states=self.states, transition=rows.tolist())
        vehicles = tuple(
            VehicleType(
                name=name, arrival=arrival if traffic else arrival[0], quality=quality, cost=cost
            )
            for name, arrival, quality, cost in zip(
                self.types, arrivals.T, qualities, costs, strict=True
            )
        )
        return Problem(beta=self.beta, vehicles=vehicles, traffic=traffic, loss=self.loss)


def _names(field: str, given: int | Sequence[str], most: int) -> tuple[str, ...]:
    if isinstance(given, str):
        raise InputError(f"{field}: must be a list of names or a number, not {brief(given)}")
    if isinstance(given, Sequence):
        return tuple(given)
    return tuple(str(index) for index in range(whole_number(field, given, 1, most)))


def _named(names: tuple[str, ...] | None) -> bool:
    return names is not None and names != tuple(str(index) for index in range(len(names)))


class _CountedCopies(SiteCounts):
    def add(self, states: Ints, actions: Ints, info: dict[str, Any]) -> None:
        """One slot in every copy of the env, which began in those traffic states."""
        tables, types = self._tables, len(self.types)
        came = _flags(info["arrived"], types)
        np.add.at(tables["recruited"], states, _flags(actions, types))
        np.add.at(tables["arrived"], states, came)
        np.add.at(tables["qualified"], states, _flags(info["qualified"], types))
        np.add.at(tables["moves"], (states, info.get("state", states)), 1)
        tables["together"] += came.T @ came
        tables["paid"] += info["payment"] @ came


class CityCounts:
    """What has been seen at each site of a city."""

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
            _flags(masks[served], self._task.types)
            for masks in (actions, info["arrived"], info["qualified"])
        )
        np.add.at(self._recruited, served[1], recruited)
        np.add.at(self._arrived, served[1], came)
        np.add.at(self._qualified, served[1], good)
        np.add.at(self._paid, served[1], came * info["payment"][served][:, None])
        np.add.at(self._together, served[1], came[:, None] * came[..., None])

    def city(self, chance: Chance) -> City:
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


def counting(task: Task) -> None:
    """Act at random, count, and plan for the counts."""
    if "sites" in task.offers:
        _counting_in_city(task)
        return
    if task.type_names is None or "age-table" not in task.offers:
        raise NotApplicable("counting needs one problem in plain sight, or a family that is hidden")
    envs = long_lived_copies(task, _MOST_COPIES, _LEAST_SLOTS)
    names = task.state_names if task.states > 1 else None
    counts = _CountedCopies(task.beta, task.type_names, names, task.loss)
    rng, info = np.random.default_rng(task.seed), envs.reset()[1]
    for checkpoint in task.checkpoints(task.steps // envs.num_envs):
        while task.steps_taken < checkpoint * envs.num_envs:
            states = info.get("state", np.zeros(envs.num_envs, int))
            actions = rng.integers(1 << task.types, size=envs.num_envs)
            info = envs.step(actions)[-1]
            counts.add(states, actions, info)
        task.record(counts.policy())


def _counting_in_city(task: Task) -> None:
    """It plans by the optimum where the city is small enough to solve, else by the gain index."""
    envs: Any = long_lived_copies(task, _MOST_COPIES, _LEAST_SLOTS)
    counts, rng = CityCounts(task, max_age_of(envs)), np.random.default_rng(task.seed)
    envs.reset()
    for checkpoint in task.checkpoints(task.steps // envs.num_envs):
        while task.steps_taken < checkpoint * envs.num_envs:
            sets = random_sets(task, envs.num_envs, rng)
            counts.add(sets, envs.step(task.encode_actions(sets))[-1])
        city = counts.city(mean_chance)
        task.record(solve_city(city).policy or gain_index(city))


def gain_index(city: City) -> CityPolicy:
    policy: CityPolicy = CITY_BASELINES["gain-index"](city)
    return policy
