"""A policy for a city: from the ages of all sites to an action for each.

This one serves the older of two sites, and recruits both types there:

>>> city = City(sites=["default", "lh"], cap=1, max_age=3)
>>> policy = CityPolicy.from_indices(city, [[1, 2, 3], [1, 2, 3]], np.full((2, 3), 3))
>>> policy([1, 2]).tolist()
[0, 3]
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from hdmap_gym.base.arrays import Floats, Ints, drawn
from hdmap_gym.base.checks import Value, number_array
from hdmap_gym.base.documents import Format, document
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike, to_json, write_file
from hdmap_gym.base.limits import (
    MAX_AGE,
    MAX_CITY_SITES,
    MAX_FILE_BYTES,
    MAX_LISTED_TYPES,
)
from hdmap_gym.base.packing import PackedTable
from hdmap_gym.kinds.city.problem import (
    City,
    actions_within_cap,
    check_small,
    flat_actions,
    highest,
    serve,
    served_chances,
    state_of,
)
from hdmap_gym.kinds.site.problem import Problem

CITY_POLICY_FORMAT = Format()

Form = Literal["table", "site-chances", "flat-chances", "index", "uniform", "function"]
Tables = Mapping[str, NDArray[Any]]
Chooser = Callable[[Ints, np.random.Generator], Ints]


class Layout(Value):
    """All that a policy must know of its city. A cap that never binds is the number of sites."""

    sites: Annotated[int, Field(ge=1, le=MAX_CITY_SITES)]
    types: Annotated[int, Field(ge=1, le=MAX_LISTED_TYPES)]
    cap: Annotated[int, Field(ge=1)]
    max_age: Annotated[int, Field(ge=2, le=MAX_AGE)]

    @classmethod
    def of(cls, city: City) -> Self:
        sites = len(city.sites)
        return cls(sites=sites, types=city.types, cap=min(city.cap, sites), max_age=city.max_age)

    def checked_ages(self, given: ArrayLike) -> Ints:
        """Ages of shape (..., sites), stopped at `max_age`."""
        ages = number_array("ages", given)
        if ages.shape[-1:] != (self.sites,):
            raise InputError(
                f"ages: must be one for each of {self.sites} sites, not {brief(given)}"
            )
        if not (np.isfinite(ages) & (ages >= 1) & (ages == ages.round())).all():
            raise InputError(f"ages: must be whole numbers, 1 or more, not {brief(given)}")
        return np.asarray(np.minimum(ages.astype(float), self.max_age), np.int64)

    def checked_actions(self, given: ArrayLike, shape: tuple[int, ...]) -> Ints:
        actions = _shaped("actions", given, shape)
        most = (1 << self.types) - 1
        if not ((actions >= 0) & (actions <= most) & (actions == actions.round())).all():
            raise InputError(f"actions: must be whole numbers from 0 to {most}")
        return actions.astype(np.int64)

    def __str__(self) -> str:
        return f"{self.sites} sites with {self.types} types, cap {self.cap}, max_age {self.max_age}"


@dataclass(frozen=True, eq=False, repr=False)
class CityPolicy:
    """An immutable policy for a city. Build one with a `from_...` method.

    It may ask for more sites than the cap. That many of them are then served, chosen at random.

    Attributes:
        layout: The sites, types, cap and max_age of the cities that it fits.
        form: How it chooses, and so which tables it has.
        tables: Its arrays, by name.
    """

    layout: Layout
    form: Form
    tables: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    _function: Chooser | None = None

    @classmethod
    def from_table(cls, city: City, actions: ArrayLike) -> "CityPolicy":
        """From the actions in each joint state, shape (states, sites), as `joint_ages` lists them.

        The first axis may also be one axis for each site's age.
        """
        return cls._joint(city, "table", actions, (len(city.sites),))

    @classmethod
    def from_site_chances(cls, city: City, chances: ArrayLike) -> "CityPolicy":
        """From shape (states, sites, actions). Each site draws its action on its own."""
        return cls._joint(city, "site-chances", chances, (len(city.sites), city.action_count))

    @classmethod
    def from_flat_chances(cls, city: City, chances: ArrayLike) -> "CityPolicy":
        """From the chance of each flat action, shape (states, flat actions)."""
        options = flat_actions(city)
        return cls._joint(city, "flat-chances", chances, (len(options),), options=options)

    @classmethod
    def from_indices(cls, city: City, priorities: ArrayLike, actions: ArrayLike) -> "CityPolicy":
        """From two tables of shape (sites, ages), whose last column holds at all older ages.

        The `cap` sites of highest positive priority take their action. Ties go to the earlier site.
        """
        return cls._checked(Layout.of(city), "index", priorities=priorities, actions=actions)

    @classmethod
    def uniform(cls, city: City) -> "CityPolicy":
        """Each site asks for any action with equal chance, and at most `cap` are served."""
        return cls(Layout.of(city), "uniform")

    @classmethod
    def from_function(cls, city: City, choose: Chooser) -> "CityPolicy":
        """From `choose(ages, rng)`, which maps shape (rows, sites) to actions of the same shape.

        Such a policy cannot be saved, and its score is always an estimate.
        """
        return cls(Layout.of(city), "function", _function=choose)

    @property
    def is_deterministic(self) -> bool:
        return self.form in ("table", "index")

    def __call__(self, ages: ArrayLike, *, rng: np.random.Generator | None = None) -> Ints:
        """An action for each site, for ages of shape (sites,) or (..., sites).

        A random policy draws them, from `rng` if one is given.
        """
        checked = self.layout.checked_ages(ages)
        rows = checked.reshape(-1, self.layout.sites)
        return self.choose(rows, rng).reshape(checked.shape)

    def choose(self, ages: Ints, rng: np.random.Generator | None = None) -> Ints:
        """Like a call but without its checks, for ages up to `max_age` of shape (rows, sites)."""
        layout, tables = self.layout, self.tables
        if self.form == "index":
            at = np.arange(layout.sites), np.minimum(ages, tables["actions"].shape[1]) - 1
            served = highest(tables["priorities"][at], layout.cap)
            return np.asarray(tables["actions"][at] * served, np.int64)
        if self.form == "table":
            return np.asarray(tables["actions"][state_of(ages, layout.max_age)], np.int64)
        rng = np.random.default_rng(rng)
        if self._function is not None:
            return layout.checked_actions(self._function(ages, rng), ages.shape)
        if self.form == "uniform":
            asked = rng.integers(1 << layout.types, size=ages.shape)
            return serve(asked, layout.cap, rng.random(ages.shape))
        taken = drawn(np.asarray(tables["chances"][state_of(ages, layout.max_age)], float), rng)
        return taken if self.form == "site-chances" else tables["options"][taken].astype(np.int64)

    def chances_in(self, env: Any, ages: Ints, states: Ints) -> Floats:
        """For a `Dataset` of that env: each flat action's chance to be served, by row of ages."""
        layout, tables, masks = self.layout, self.tables, 1 << self.layout.types
        logged = env.sites, env.types, env.cap, env.settings.max_age
        if logged != (layout.sites, layout.types, layout.cap, layout.max_age):
            raise InputError(f"policy: it is for a city of {layout}, which the log is not from")
        if self.form == "function":
            raise InputError(
                "policy: it asks an agent for every action, so its chances are unknown"
            )
        if self.is_deterministic:
            asks = np.eye(masks)[self.choose(ages)]
        elif self.form == "uniform":
            asks = np.ones((len(ages), layout.sites, masks))
        else:
            asks = tables["chances"][state_of(ages, layout.max_age)].astype(float)
        asks /= asks.sum(axis=-1, keepdims=True)
        if self.form == "flat-chances":
            return asks
        return served_chances(asks, actions_within_cap(layout.sites, layout.cap, masks), layout.cap)

    def most_likely(self) -> "CityPolicy":
        """The deterministic policy that takes the likeliest action everywhere."""
        if self.is_deterministic:
            return self
        if "chances" not in self.tables:
            raise InputError("policy: it has no table of chances, so no likeliest action")
        best = self.tables["chances"].argmax(axis=-1)
        actions = best if self.form == "site-chances" else self.tables["options"][best]
        return self._checked(self.layout, "table", actions=actions)

    def checked_for(self, city: City) -> "CityPolicy":
        """This policy, or an `InputError` if it is for a city of another layout."""
        if self.layout != Layout.of(city):
            raise InputError(f"policy: it is for {self.layout}, but the city has {Layout.of(city)}")
        return self

    def named_for(self, problem: Problem) -> NoReturn:
        """Always an `InputError`: code for one site calls this on any policy that it is given."""
        raise InputError(
            f"policy: it is for a city of {self.layout}, but the problem is a single site"
        )

    def to_dict(self) -> dict[str, Any]:
        """The policy as its file holds it; `from_dict` is the way back."""
        if self.form == "function":
            raise InputError("policy: it asks an agent for every action, so save the agent instead")
        return CityPolicyRecord.packing(self.layout, self.form, self.tables).model_dump(mode="json")

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "CityPolicy":
        if "city" not in data and {"switches", "probabilities"} & set(data):
            raise InputError("policy: it is for a single site, not for a city")
        record = CityPolicyRecord.model_validate(data)
        return cls._checked(record.city, record.form, **record.unpacked())

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the policy as JSON, with its tables compressed."""
        data = CITY_POLICY_FORMAT.stamped(self.to_dict())
        write_file(path, to_json(data, indent=None), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "CityPolicy":
        """Read what `save` wrote."""
        with document(path, CITY_POLICY_FORMAT, "json") as data:
            return cls.from_dict(data)

    def __eq__(self, other: object) -> bool:
        """Policies are equal when they have the same form and the same tables."""
        if not isinstance(other, CityPolicy):
            return NotImplemented
        alike = (self.layout, self.form, self._function) == (
            other.layout,
            other.form,
            other._function,
        )
        return alike and all(np.array_equal(self.tables[k], other.tables[k]) for k in self.tables)

    def __hash__(self) -> int:
        return hash((self.layout, self.form))

    def __repr__(self) -> str:
        return f"<CityPolicy ({self.form}) for {self.layout}>"

    @classmethod
    def _checked(cls, layout: Layout, form: Form, **tables: ArrayLike) -> "CityPolicy":
        return cls(layout, form, checked_tables(layout, form, tables))

    @classmethod
    def _joint(
        cls, city: City, form: Form, given: Any, row: tuple[int, ...], **more: ArrayLike
    ) -> "CityPolicy":
        check_small(city, "a policy's table")
        name = "actions" if form == "table" else "chances"
        try:
            table = np.asarray(given)
        except ValueError:
            raise InputError(f"{name}: must be an array, not {brief(given)}") from None
        if table.shape == (city.max_age,) * len(city.sites) + row:
            table = table.reshape(-1, *row)
        return cls._checked(Layout.of(city), form, **{name: table}, **more)


# Checks on what a policy is built from.


def checked_tables(layout: Layout, form: Form, given: Mapping[str, ArrayLike]) -> Tables:
    """A form's tables as read-only copies, with masks in as few bytes as hold them."""

    def table(name: str) -> NDArray[Any]:
        if name not in given:
            raise InputError(f"tables: a policy of the form {form!r} needs {name!r}")
        return number_array(name, given[name])

    def masks(name: str, shape: tuple[int, ...]) -> NDArray[Any]:
        smallest = np.min_scalar_type((1 << layout.types) - 1)
        return layout.checked_actions(table(name), shape).astype(smallest)

    sites, states = layout.sites, layout.max_age ** min(layout.sites, 64)
    tables: dict[str, NDArray[Any]] = {}
    if form == "function":
        raise InputError("form: a function cannot be read from a file")
    if form == "table":
        tables["actions"] = masks("actions", (states, sites))
    elif form == "site-chances":
        tables["chances"] = _chances(table("chances"), (states, sites, 1 << layout.types))
    elif form == "flat-chances":
        count = max(table("options").size // sites, 1)
        tables["options"] = masks("options", (count, sites))
        tables["chances"] = _chances(table("chances"), (states, count))
    elif form == "index":
        shape = (sites, max(table("priorities").size // sites, 1))
        tables["priorities"] = _shaped("priorities", table("priorities"), shape).astype(float)
        if np.isnan(tables["priorities"]).any():
            raise InputError("priorities: must be numbers, not nan")
        tables["actions"] = masks("actions", shape)
    for kept in tables.values():
        kept.flags.writeable = False
    return tables


def _shaped(field: str, given: ArrayLike, shape: tuple[int, ...]) -> NDArray[Any]:
    values = number_array(field, given)
    if values.shape != shape:
        raise InputError(f"{field}: must have shape {brief(shape)}, not {values.shape}")
    return values


def _chances(given: ArrayLike, shape: tuple[int, ...]) -> NDArray[Any]:
    """Float32 is kept, to halve the memory. Rows sum only roughly to 1, so callers scale them."""
    chances = _shaped("chances", given, shape)
    chances = chances.astype(np.float32 if chances.dtype == np.float32 else float)
    if not (chances.min() >= 0 and abs(chances.sum(axis=-1) - 1).max() <= 1e-4):
        raise InputError("chances: each row must be at least 0 and sum to 1")
    return chances


# A policy's file.


class CityPolicyRecord(Value):
    city: Layout
    form: Form
    tables: dict[str, PackedTable]

    @classmethod
    def packing(cls, layout: Layout, form: Form, tables: Tables) -> Self:
        packed = {name: PackedTable.of(table) for name, table in tables.items()}
        if sum(len(table.data) + 1000 for table in packed.values()) > MAX_FILE_BYTES:
            advice = "; save its `most_likely()` instead" if "chances" in tables else ""
            raise InputError(
                f"policy: its file would be over the limit of {MAX_FILE_BYTES // 10**6} MB{advice}"
            )
        return cls(city=layout, form=form, tables=packed)

    def unpacked(self) -> Tables:
        return {name: table.unpacked(name) for name, table in self.tables.items()}
