"""A policy: what to do at each age, and in each traffic state.

>>> policy = Policy.from_table([0, 0, 1, 3])
>>> policy.switches, policy(3), policy(500)
([(1, 0), (3, 1), (4, 3)], 1, 3)
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import model_validator

import hdmap_gym
from hdmap_gym.base.arrays import Floats, Ints, rows_in_force
from hdmap_gym.base.checks import Name, Value, whole_number
from hdmap_gym.base.documents import Format, document
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike, to_json, write_file
from hdmap_gym.base.labels import Switches, recruited_names
from hdmap_gym.base.limits import MAX_AGE, MAX_LISTED_TYPES, MAX_TYPES, check_table_size
from hdmap_gym.kinds import kind_in
from hdmap_gym.kinds.site.problem import Problem

POLICY_FORMAT = Format()

Names = Sequence[str] | None
SwitchesLike = Iterable[Sequence[int]]  # pairs of (first age, action)


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """An immutable map from the age, and the traffic state if any, to an action.

    Build one with a `from_...` method. Its last row holds for ever. A policy with no states
    ignores the traffic, and can be used on any problem with its types.

    Attributes:
        starts: The first age of each row.
        rows: Actions, shape (rows, states); or their chances, shape (rows, states, actions).
        types: The names of the vehicle types that it is for, if known.
        states: The names of the traffic states, if known.
    """

    starts: tuple[int, ...]
    rows: NDArray[Any]
    types: tuple[str, ...] | None = None
    states: tuple[str, ...] | None = None

    @classmethod
    def from_table(cls, table: ArrayLike, *, types: Names = None, states: Names = None) -> "Policy":
        """From the actions at ages 1, 2, ...: shape (ages,) or (ages, states)."""
        rows = checked_masks("table", table)
        if rows.ndim not in (1, 2) or rows.size == 0:
            raise InputError("table: must have shape (ages,) or (ages, states), and not be empty")
        return _build(range(1, len(rows) + 1), rows.reshape(len(rows), -1), types, states)

    @classmethod
    def from_switches(
        cls,
        switches: SwitchesLike | Mapping[Any, SwitchesLike],
        *,
        types: Names = None,
        states: Names = None,
    ) -> "Policy":
        """From pairs of (first age, action), or from a dict of such lists by traffic state."""
        if isinstance(switches, Mapping):
            if list(switches) != list(range(len(switches))):
                states = [str(state) for state in switches] if states is None else states
            keys = range(len(switches)) if 0 in switches or states is None else states
            if not switches or set(keys) != set(switches):
                raise InputError("switches: must have one list for each traffic state")
            by_state = [checked_switches(switches[key]) for key in keys]
        else:
            by_state = [checked_switches(switches)]
        starts = sorted({age for ages, _ in by_state for age in ages})
        columns = [
            checked_masks("switches", actions)[rows_in_force(ages, starts)]
            for ages, actions in by_state
        ]
        return _build(starts, np.stack(columns, axis=1), types, states)

    @classmethod
    def from_probabilities(
        cls, rows: ArrayLike, *, types: Names = None, states: Names = None
    ) -> "Policy":
        """From each action's chance by age: shape (ages, actions) or (ages, states, actions)."""
        chances = checked_chances(rows)
        return _build(range(1, len(chances) + 1), chances, types, states)

    @classmethod
    def from_agent(cls, agent: Any, env: Any, *, deterministic: bool = True) -> "Policy":
        """From an SB3 model, or any function from an observation to an action or its chances.

        `env` is the env or vector env that the agent acts in. A copy of its wrappers is asked what
        they do, so neither it nor any global random state is changed. A city gives a `CityPolicy`.
        Memory and noise are refused with `NotExactError`; see `estimate`. With
        `deterministic=False`, an SB3 model gives the chances with which it samples.
        """
        policy: Policy = kind_in(env).tabulate(agent, env, deterministic)
        return policy

    @property
    def is_deterministic(self) -> bool:
        return self.rows.ndim == 2

    @property
    def switches(self) -> Any:
        """A list of (first age, action); with traffic states, a dict of such lists by state."""
        if self.states is None and self.rows.shape[1] == 1:
            return self.switches_in(0)
        keys = self.states or range(self.rows.shape[1])
        return {key: self.switches_in(index) for index, key in enumerate(keys)}

    def switches_in(self, state: int | str) -> Switches:
        """The list of (first age, action) in one traffic state."""
        if not self.is_deterministic:
            raise InputError("policy: a random policy has no switches; see `most_likely()`")
        column = self.rows[:, self._column(state)].tolist()
        return [
            (age, action)
            for index, (age, action) in enumerate(zip(self.starts, column, strict=True))
            if index == 0 or action != column[index - 1]
        ]

    def __call__(
        self, age: Any, state: int | str | None = None, *, rng: np.random.Generator | None = None
    ) -> int:
        """The action at that age. A random policy draws it, from `rng` if one is given."""
        age = whole_number("age", age.item() if getattr(age, "size", 0) == 1 else age, 1)
        entry = self.rows[bisect_right(self.starts, age) - 1, self._column(state)]
        if self.is_deterministic:
            return int(entry)
        return int(np.random.default_rng(rng).choice(len(entry), p=entry))

    def table(self, ages: int) -> NDArray[Any]:
        """The rows for ages 1 to `ages`, with an axis for traffic states only if there are any."""
        ages = whole_number("ages", ages, 1)
        check_table_size("ages", ages * self.rows[0].size)
        rows = self.rows[rows_in_force(self.starts, np.arange(1, ages + 1))]
        return rows[:, 0] if self.states is None and rows.shape[1] == 1 else rows

    def chances_in(self, env: Any, ages: Ints, states: Ints) -> Floats:
        """For a `Dataset` of that env: each action's chance, by row of one age and by state."""
        if env.sites > 1:
            raise InputError("policy: it is for a single site, but the log is from a city")
        if self.types and env.type_names not in (None, self.types):
            raise InputError(
                f"policy: it is for the vehicle types {brief(self.types)}, but the log has "
                f"{brief(env.type_names)}"
            )
        check_actions_fit(self.rows, env.types)
        depends = (self.rows != self.rows[:, :1]).any()
        if depends and self.rows.shape[1] != env.states:
            shown = "does not show them" if env.states == 1 else f"has {env.states}"
            raise InputError(
                f"policy: it needs {self.rows.shape[1]} traffic states, but the log {shown}"
            )
        rows = self.rows[rows_in_force(self.starts, ages[:, 0]), states * depends]
        chances = rows[:, None] == np.arange(env.actions) if self.is_deterministic else rows
        return np.asarray(chances, float)

    def most_likely(self) -> "Policy":
        """The deterministic policy that takes the likeliest action everywhere."""
        rows = self.rows if self.is_deterministic else self.rows.argmax(axis=2)
        return _build(self.starts, rows, self.types, self.states)

    def until(self, age: int, then: int) -> "Policy":
        """This policy up to `age`, and the action `then` at every older age."""
        kept = bisect_right(self.starts, age)
        last = np.full_like(self.rows[:1], then if self.is_deterministic else 0)
        if not self.is_deterministic:
            last[..., then] = 1
        rows = np.concatenate([self.rows[:kept], last])
        return _build([*self.starts[:kept], age + 1], rows, self.types, self.states)

    def named_for(self, problem: Problem) -> "Policy":
        """This policy with the problem's names, or an `InputError` if it is for another problem."""
        if self.types not in (None, problem.names):
            raise InputError(
                f"policy: it is for the vehicle types {brief(self.types)}, but the problem has "
                f"{brief(problem.names)}"
            )
        check_actions_fit(self.rows, len(problem.vehicles))
        columns = self.rows.shape[1]
        if self.states is None and columns == 1:
            return replace(self, types=problem.names)
        if columns != problem.state_count or self.states not in (None, problem.state_names):
            raise InputError(
                f"policy: it is for the traffic states {brief(self.states or columns)}, but the "
                f"problem has {brief(problem.state_names or 'steady traffic')}"
            )
        return replace(self, types=problem.names, states=problem.state_names)

    def to_dict(self) -> dict[str, Any]:
        """The policy as its file holds it; `from_dict` is the way back."""
        data: dict[str, Any] = {"types": self.types, "states": self.states}
        if not self.is_deterministic:
            return data | {"first_ages": self.starts, "probabilities": self.rows.tolist()}
        switches = self.switches
        if isinstance(switches, dict):
            return data | {"switches": {str(key): self._spell(switches[key]) for key in switches}}
        return data | {"switches": self._spell(switches)}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Policy":
        if "city" in data:  # `Policy.load` opens any run's policy.json
            return cast(Policy, hdmap_gym.CityPolicy.from_dict(data))
        if "family" in data:
            return cast(Policy, hdmap_gym.FamilyPolicy.from_dict(data))
        record = PolicyRecord.model_validate(data)
        if record.probabilities is None:
            return cls.from_switches(
                record.switches_as_masks(), types=record.types, states=record.states
            )
        chances = checked_chances(record.probabilities)
        starts, _ = checked_switches((age, 0) for age in record.row_starts())
        return _build(starts, chances, record.types, record.states)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the policy as JSON."""
        data = POLICY_FORMAT.stamped(self.to_dict())
        write_file(path, to_json(data, indent=None), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Policy":
        """Read what `save` wrote."""
        with document(path, POLICY_FORMAT, "json") as data:
            return cls.from_dict(data)

    def __eq__(self, other: object) -> bool:
        """Policies are equal when they act alike. Names count only where both have them."""
        if not isinstance(other, Policy):
            return NotImplemented
        for ours, theirs in ((self.types, other.types), (self.states, other.states)):
            if None not in (ours, theirs) and ours != theirs:
                return False
        return self.starts == other.starts and np.array_equal(self.rows, other.rows)

    def __hash__(self) -> int:
        return hash(self.starts)

    def __repr__(self) -> str:
        if self.is_deterministic:
            return f"Policy.from_switches({self.switches})"
        return f"<random Policy with {len(self.starts)} rows>"

    def _column(self, state: int | str | None) -> int:
        columns = self.rows.shape[1]
        if columns == 1:
            return 0
        if state is None:
            raise InputError("state: this policy depends on the traffic; call policy(age, state)")
        if not isinstance(state, str):
            return whole_number("state", state, 0, columns - 1)
        if self.states is None or state not in self.states:
            raise InputError(f"state: this policy has no state named {brief(state)}")
        return self.states.index(state)

    def _spell(self, switches: Switches) -> list[list[Any]]:
        # Masks of many types outgrow the numbers that other JSON readers hold exactly.
        if self.types and len(self.types) > MAX_LISTED_TYPES:
            return [[age, recruited_names(action, self.types)] for age, action in switches]
        return [[age, action] for age, action in switches]


PolicyLike = Policy | PathLike


def _build(starts: Iterable[int], rows: NDArray[Any], types: Names, states: Names) -> Policy:
    """A policy in its one canonical form: no row repeats the row before it."""
    if types is not None:
        check_actions_fit(rows, len(types))
    if states is not None and len(states) != rows.shape[1]:
        raise InputError(f"states: {len(states)} names for {rows.shape[1]} traffic states")
    flat = rows.reshape(len(rows), -1)
    changes = np.concatenate([[True], (flat[1:] != flat[:-1]).any(axis=1)])
    kept = np.fromiter(starts, np.int64)[changes].tolist()
    if kept[-1] > MAX_AGE + 1:
        raise InputError(f"policy: actions are listed up to age {MAX_AGE:,}, not {kept[-1]:,}")
    rows = rows[changes]
    rows.flags.writeable = False
    return Policy(
        tuple(kept),
        rows,
        None if types is None else tuple(types),
        None if states is None else tuple(states),
    )


# Checks on what a policy is built from.


def check_actions_fit(rows: NDArray[Any], types: int) -> None:
    if rows.ndim == 3 and rows.shape[2] != 1 << types:
        raise InputError(f"policy: has chances for {rows.shape[2]} actions, not for 2**{types}")
    if rows.ndim == 2 and int(rows.max()) >> types:
        raise InputError(
            f"policy: action {brief(rows.max())} recruits a type beyond the {types} there are"
        )


def checked_masks(field: str, values: Any) -> NDArray[Any]:
    """Masks as int64, or as Python's own integers where they need more bits."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "i" and (values >= 0).all():
        return values.astype(np.int64)
    given = np.array(values, dtype=object)
    masks = [whole_number(f"{field}: an action", value) for value in given.flat]
    bits = max(masks, default=0).bit_length()
    if bits > MAX_TYPES:
        raise InputError(f"{field}: an action recruits more than {MAX_TYPES:,} types")
    return np.array(masks, dtype=np.int64 if bits < 63 else object).reshape(given.shape)


def checked_switches(switches: SwitchesLike) -> tuple[list[int], list[int]]:
    try:
        pairs = [(age, action) for age, action in switches]
    except (TypeError, ValueError):
        raise InputError("switches: must be pairs of (first age, action)") from None
    ages = [whole_number("switches: an age", age, 1, MAX_AGE + 1) for age, _ in pairs]
    if ages[:1] != [1] or ages != sorted(set(ages)):
        raise InputError(f"switches: the ages must start at 1 and rise, not {brief(ages)}")
    return ages, [action for _, action in pairs]


def checked_chances(rows: ArrayLike) -> NDArray[np.float64]:
    try:
        chances = np.array(rows, dtype=float)
    except (TypeError, ValueError):
        raise InputError("probabilities: must be rows of numbers, all of one length") from None
    if chances.ndim not in (2, 3) or chances.size == 0:
        raise InputError(
            "probabilities: must have shape (ages, actions) or (ages, states, actions)"
        )
    actions = chances.shape[-1]
    if actions.bit_count() != 1 or not 2 <= actions <= 1 << MAX_LISTED_TYPES:
        raise InputError(
            f"probabilities: a row needs 2**K entries for K from 1 to {MAX_LISTED_TYPES} vehicle "
            f"types, not {actions}"
        )
    chances = chances.reshape(len(chances), -1, actions)
    totals = chances.sum(axis=2, keepdims=True)
    valid = (chances >= 0) & (abs(totals - 1) <= 1e-5)  # float32's rounding passes
    if not valid.all():
        row = np.argwhere(~valid)[0, 0] + 1
        raise InputError(f"probabilities: row {row} must be at least 0 and sum to 1")
    # Rows that are already scaled stay as they are, so that saving and loading changes no bit.
    return np.where(abs(totals - 1) < 1e-12, chances, chances / totals)


# A policy's file.


class PolicyRecord(Value):
    """Either `switches`, or `probabilities` with the first age of each of their rows."""

    types: tuple[Name, ...] | None = None
    states: tuple[Name, ...] | None = None
    switches: Any = None
    first_ages: tuple[int, ...] | None = None
    probabilities: list[Any] | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.switches is None) == (self.probabilities is None):
            raise InputError("a policy needs either `switches` or `probabilities`")
        return self

    def row_starts(self) -> tuple[int, ...]:
        rows = len(self.probabilities or ())
        if self.first_ages is not None and len(self.first_ages) != rows:
            raise InputError(f"first_ages: {len(self.first_ages)} ages for {rows} rows")
        return self.first_ages or tuple(range(1, rows + 1))

    def switches_as_masks(self) -> Any:
        """A file may give an action as the names of its types, and a number as text."""
        if not isinstance(self.switches, dict):
            return self._as_masks(self.switches)
        by_state = {state: self._as_masks(pairs) for state, pairs in self.switches.items()}
        numbered = [str(index) for index in range(len(by_state))]
        if self.states is None and set(by_state) == set(numbered):
            return {int(state): by_state[state] for state in numbered}
        return by_state

    def _as_masks(self, pairs: Any) -> list[tuple[Any, Any]]:
        if not isinstance(pairs, list) or any(
            not isinstance(pair, list | tuple) or len(pair) != 2 for pair in pairs
        ):
            raise InputError("switches: must be pairs of [first age, action]")
        bits = {name: 1 << index for index, name in enumerate(self.types or ())}
        return [(_number(age), _mask(action, bits)) for age, action in pairs]


def _number(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.strip().isdecimal() else value


def _mask(action: Any, bits: dict[str, int]) -> Any:
    if not isinstance(action, list):
        return _number(action)
    for name in action:
        if not isinstance(name, str) or name not in bits:
            raise InputError(f"switches: {brief(name)} is not one of the policy's `types`")
    return sum(bits[name] for name in set(action))
