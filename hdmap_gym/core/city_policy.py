"""A policy for a city: from the ages of all sites to an action for each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hdmap_gym.base.arrays import Ints, drawn
from hdmap_gym.base.documents import document
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike, to_json, write_file
from hdmap_gym.core.city import City
from hdmap_gym.core.city_actions import check_small, flat_actions, highest, serve, state_of
from hdmap_gym.core.city_policy_record import (
    CITY_POLICY_FORMAT,
    CityPolicyRecord,
    Form,
    Layout,
    checked_tables,
)
from hdmap_gym.core.problem import Problem

Chooser = Callable[[Ints, np.random.Generator], Ints]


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
