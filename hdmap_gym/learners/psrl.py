"""`psrl`: posterior sampling for reinforcement learning (Strens, 2000).

It keeps the counts of `counts.py`, draws a fleet from their posterior, and follows that fleet's
optimal policy for a while. In a city it follows the drawn city's gain index. It needs no random
actions: a type is tried for as long as some draws make it worth paying.

    sampler = PosteriorSampler(beta=0.1, types=["taxi", "van"])
    action = sampler.act(age=3)
    sampler.observe(arrived=action, qualified=0, payment=2.0)
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from hdmap_gym.base.checks import Name, Number, Value, whole_number
from hdmap_gym.base.documents import Format, document
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import PathLike, to_json, write_file
from hdmap_gym.kinds.site.loss import SQUARE
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.solvers.solve import solve
from hdmap_gym.learners.copies import long_lived_copies, max_age_of
from hdmap_gym.learners.counts import CityCounts, SiteCounts, gain_index, mean_chance
from hdmap_gym.learners.task import NotApplicable, Task

SAMPLER_FORMAT = Format(dict)  # version 2 added `loss`

_SOLO_SLOTS = 10  # each type is first recruited alone, which tells the types' costs apart
_MOST_COPIES, _LEAST_SLOTS = 50, 2_000  # of a city
_GROWTH = 1.03  # a city is drawn anew whenever the steps have grown by this factor


class PosteriorSampler(SiteCounts):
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

    def __init__(
        self,
        beta: float,
        types: int | Sequence[str],
        *,
        states: int | Sequence[str] | None = None,
        seed: int | None = None,
        loss: Any = SQUARE,
    ) -> None:
        super().__init__(beta, types, states, loss)
        self.steps, width = 0, len(self.types)
        self._rng = np.random.default_rng(seed)
        self._plan = Policy.from_table([(1 << width) - 1])
        self._next_plan = _SOLO_SLOTS * width
        self._pending: tuple[int, int] | None = None  # the action and state awaiting an outcome
        self._last_state: int | None = None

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

    def _state_index(self, state: int | str | None) -> int:
        states = self.states or ()
        if isinstance(state, str) and state in states:
            return states.index(state)
        if state is None and len(states) > 1:
            raise InputError("state: traffic changes here, so call act(age, state)")
        return whole_number("state", state or 0, 0, max(len(states), 1) - 1)


_Counts = list[list[Annotated[Number, Field(ge=0)]]]


class SavedSampler(Value):
    """A sampler's file. The tables are those of `SiteCounts`."""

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


def psrl(task: Task) -> None:
    if "sites" in task.offers:
        _psrl_in_city(task)
        return
    if task.type_names is None or "age-table" not in task.offers:
        raise NotApplicable("psrl needs one problem in plain sight, or a family that is hidden")
    env = task.make_env(max_episode_steps=-1)
    states = task.state_names if task.states > 1 else None
    sampler = PosteriorSampler(
        task.beta, task.type_names, states=states, seed=task.seed, loss=task.loss
    )
    _, info = env.reset()
    try:
        for checkpoint in task.checkpoints():
            while sampler.steps < checkpoint:
                *_, info = env.step(sampler.act(info["age"], info.get("state")))
                sampler.observe(info["arrived"], info["qualified"], info["payment"])
            task.record(sampler.policy())
    finally:
        if task.folder:
            sampler.save(task.folder / "model.json", overwrite=True)


def _psrl_in_city(task: Task) -> None:
    envs: Any = long_lived_copies(task, _MOST_COPIES, _LEAST_SLOTS)
    counts, rng = CityCounts(task, max_age_of(envs)), np.random.default_rng(task.seed)
    info, next_draw = envs.reset()[1], 0.0
    for checkpoint in task.checkpoints(task.steps // envs.num_envs):
        while task.steps_taken < checkpoint * envs.num_envs:
            if task.steps_taken >= next_draw:
                plan = gain_index(counts.city(rng.beta))
                next_draw = max(task.steps_taken + 20, task.steps_taken * _GROWTH)
            sets = plan.choose(info["age"], rng)
            info = envs.step(task.encode_actions(sets))[-1]
            counts.add(sets, info)
        task.record(gain_index(counts.city(mean_chance)))
