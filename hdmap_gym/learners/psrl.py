"""The file in which a `PosteriorSampler` keeps its state."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import Name, Number, Value, whole_number
from hdmap_gym.base.documents import Format, document
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike, to_json, write_file
from hdmap_gym.base.limits import MAX_STATES, MAX_TYPES
from hdmap_gym.kinds.city.comparison import CITY_BASELINES
from hdmap_gym.kinds.city.policy import CityPolicy
from hdmap_gym.kinds.city.problem import City
from hdmap_gym.kinds.site.loss import SQUARE, LossSpec, loss_of
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem, Traffic, VehicleType
from hdmap_gym.kinds.site.solvers.solve import solve
from hdmap_gym.learners.city_copies import CityCopies
from hdmap_gym.learners.task import NotApplicable, Task, checkpoints

SAMPLER_FORMAT = Format(dict)  # version 2 added `loss`
_Counts = list[list[Annotated[Number, Field(ge=0)]]]


class SavedSampler(Value):
    """The tables are those of `PosteriorSampler.__init__`."""

    beta: Number
    types: list[Name]
    states: list[Name] | None
    steps: Annotated[int, Field(ge=0)]
    next_plan: int
    pending: tuple[int, int] | None
    last_state: int | None
    plan: dict[str, Any]
    generator: dict[str, Annotated[int, Field(ge=0, lt=2**128)]]
    recruited: _Counts
    arrived: _Counts
    qualified: _Counts
    moves: _Counts
    together: _Counts
    paid: _Counts
    loss: Any = SQUARE


# Posterior sampling: estimate the fleet from what is seen, and plan for a draw of the estimate.

_SOLO_SLOTS = 10  # each type is first recruited alone, which tells the types' costs apart


class PosteriorSampler:
    """Learns whom to recruit while it recruits. It needs no env: call `act`, then `observe`.

    Arrival and quality have uniform priors. Costs are solved for from the payments, and count as 0
    until they are known. Every so often it draws a fleet from the posterior and follows that
    fleet's optimal policy, so a type keeps being tried for as long as it might be the better one.

    Args:
        beta: The weight on freshness.
        types: The vehicle types' names, or their number.
        states: The traffic states' names or number, if traffic changes.
        seed: For its draws.
        loss: The loss of age, as in `Problem`.
    """

    loss: LossSpec = SQUARE  # for samplers that were pickled without one

    def __init__(
        self,
        beta: float,
        types: int | Sequence[str],
        *,
        states: int | Sequence[str] | None = None,
        seed: int | None = None,
        loss: Any = SQUARE,
    ) -> None:
        self.beta, self.loss = beta, loss
        self.types = _names("types", types, MAX_TYPES)
        self.states = None if states is None else _names("states", states, MAX_STATES)
        self.steps = 0
        count, width = len(self.states or "."), len(self.types)
        self._tables = {
            "recruited": np.zeros((count, width)),  # slots, by traffic state and type
            "arrived": np.zeros((count, width)),
            "qualified": np.zeros((count, width)),
            "moves": np.zeros((count, count)),  # from one traffic state to the next
            "together": np.zeros((width, width)),  # the normal equations for the costs
            "paid": np.zeros((1, width)),
        }
        self._rng = np.random.default_rng(seed)
        self._plan = Policy.from_table([(1 << width) - 1])
        self._next_plan = _SOLO_SLOTS * width
        self._pending: tuple[int, int] | None = None  # the action and state awaiting an outcome
        self._last_state: int | None = None
        self.loss = self._sure_fleet().loss  # checks beta, the names and the loss

    def act(self, age: int, state: int | str | None = None) -> int:
        """The bit mask of the types to recruit in the coming slot."""
        index = self._state_index(state)
        if self.steps >= self._next_plan:
            self._replan()
        action = self._plan(age, index)
        if self.steps < _SOLO_SLOTS * len(self.types):
            action = 1 << self.steps % len(self.types)
        self._pending = action, index
        return action

    def observe(self, arrived: int, qualified: int, payment: float) -> None:
        """The slot's outcome: masks of who came and whose data was good, and the money paid."""
        if self._pending is None:
            raise InputError("observe: call act first, once for each slot")
        action, state = self._pending
        arrived, qualified = whole_number("arrived", arrived), whole_number("qualified", qualified)
        if arrived & ~action:
            raise InputError(f"arrived: mask {arrived} has types that action {action} left out")
        if qualified & ~arrived:
            raise InputError(f"qualified: mask {qualified} has types that did not arrive")
        if not 0 <= payment < np.inf or (payment and not arrived):
            raise InputError(f"payment: must be 0 or more, and 0 if nobody came, not {payment}")
        tables = self._tables
        recruits = [index for index in range(action.bit_length()) if action >> index & 1]
        came = [index for index in recruits if arrived >> index & 1]
        for index in recruits:
            tables["recruited"][state, index] += 1
        for index in came:
            tables["arrived"][state, index] += 1
            tables["qualified"][state, index] += qualified >> index & 1
            tables["together"][index, came] += 1
            tables["paid"][0, index] += payment
        if self._last_state is not None:
            tables["moves"][self._last_state, state] += 1
        self._pending, self._last_state = None, state
        self.steps += 1

    def estimate(self) -> Problem:
        """The problem at the posterior's mean."""
        return self._problem(lambda hits, misses: hits / (hits + misses), lambda weights: weights)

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

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write all of its state as JSON. A loaded copy goes on exactly as this one would."""
        words = self._rng.bit_generator.state
        data = {
            **{"beta": self.beta, "types": self.types, "states": self.states, "steps": self.steps},
            **{"next_plan": self._next_plan, "plan": self._plan.to_dict()},
            **{"pending": self._pending, "last_state": self._last_state},
            # As text, since other JSON tools round 128-bit integers.
            "generator": {key: str(value) for key, value in words["state"].items()},
            **self._tables,
            **({} if self.loss == SQUARE else {"loss": self.loss}),
        }
        write_file(path, to_json(SAMPLER_FORMAT.stamped(data), indent=None), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "PosteriorSampler":
        with document(path, SAMPLER_FORMAT, "json") as data:
            saved = SavedSampler.model_validate(data)
            sampler = cls(saved.beta, saved.types, states=saved.states, loss=saved.loss)
            for name, blank in sampler._tables.items():
                rows = getattr(saved, name)
                if [len(row) for row in rows] != [len(row) for row in blank]:
                    raise InputError(f"{name}: must have shape {blank.shape}")
                blank[:] = rows
            if set(saved.generator) != {"state", "inc"}:
                raise InputError("generator: must have the keys `state` and `inc`")
            generator = sampler._rng.bit_generator
            generator.state = {**generator.state, "state": saved.generator}
            sampler.steps, sampler._next_plan = saved.steps, saved.next_plan
            sampler._pending, sampler._last_state = saved.pending, saved.last_state
            sampler._plan = Policy.from_dict(saved.plan).named_for(sampler._sure_fleet())
            return sampler

    def _replan(self) -> None:
        # Often: an unlucky draw that is kept for long starves a good type of trials.
        states = len(self.states or ".")
        self._next_plan = self.steps + max(10 * states, self.steps // (200 if states == 1 else 20))
        with suppress(InputError):  # a draw past the solver's limits leaves the old plan in force
            self._plan = solve(self._problem(self._rng.beta, self._rng.gamma)).policy

    def _sure_fleet(self) -> Problem:
        """The problem if every type always came with good data, for which any loss is finite."""
        return self._problem(lambda hits, _: np.ones_like(hits), lambda weights: weights)

    def _problem(self, chance: Any, weight: Any) -> Problem:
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

    def _state_index(self, state: int | str | None) -> int:
        states = self.states or ()
        if isinstance(state, str) and state in states:
            return states.index(state)
        if state is None and len(states) > 1:
            raise InputError("state: traffic changes here, so call act(age, state)")
        return whole_number("state", state or 0, 0, max(len(states), 1) - 1)


def _names(field: str, given: int | Sequence[str], most: int) -> tuple[str, ...]:
    if isinstance(given, str):
        raise InputError(f"{field}: must be a list of names or a number, not {brief(given)}")
    if isinstance(given, Sequence):
        return tuple(given)
    return tuple(str(index) for index in range(whole_number(field, given, 1, most)))


def _named(names: tuple[str, ...] | None) -> bool:
    return names is not None and names != tuple(str(index) for index in range(len(names)))


def psrl(task: Task) -> None:
    if "sites" in task.offers:
        psrl_in_city(task)
        return
    if task.type_names is None or "age-table" not in task.offers:
        raise NotApplicable("psrl needs the traffic in plain sight")
    env = task.make_env(max_episode_steps=-1)
    states = task.state_names if task.states > 1 else None
    sampler = PosteriorSampler(
        task.beta, task.type_names, states=states, seed=task.seed, loss=task.loss
    )
    _, info = env.reset()
    try:
        for checkpoint in checkpoints(task.steps):
            while sampler.steps < checkpoint:
                *_, info = env.step(sampler.act(info["age"], info.get("state")))
                sampler.observe(info["arrived"], info["qualified"], info["payment"])
            task.record(sampler.policy())
    finally:
        if task.folder:
            sampler.save(task.folder / "model.json", overwrite=True)


# Posterior sampling in a city: draw every site's fleet, and follow that city's gain index.

_MOST_ENVS, _SLOTS_AN_ENV = 50, 2_000
_GROWTH = 1.03  # a new draw whenever the steps have grown by this factor


class _SiteCounts:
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
    counts, rng, next_draw = (
        _SiteCounts(task, copies.max_age),
        np.random.default_rng(task.seed),
        0.0,
    )
    for checkpoint in checkpoints(task.steps // copies.count, task.sites):
        while task.steps_taken < checkpoint * copies.count:
            if task.steps_taken >= next_draw:
                drawn = counts.city(rng.beta)
                plan: CityPolicy = CITY_BASELINES["gain-index"](drawn)
                next_draw = max(task.steps_taken + 20, task.steps_taken * _GROWTH)
            actions = plan.choose(copies.ages, rng)
            counts.add(actions, copies.step(actions))
        likeliest = counts.city(lambda hits, misses: hits / (hits + misses))
        task.record(CITY_BASELINES["gain-index"](likeliest))
