"""The policies of a market's two companies, each a table by its own age and then its rival's."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from hdmap_gym.base.arrays import Floats, drawn
from hdmap_gym.base.checks import Value
from hdmap_gym.base.documents import Format, document
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike, to_json, write_file
from hdmap_gym.base.limits import MAX_MARKET_ACTIONS, MAX_MARKET_AGE
from hdmap_gym.base.packing import PackedTable
from hdmap_gym.kinds.market.problem import COMPANIES, Market

MARKET_POLICY_FORMAT = Format()


class Layout(Value):
    """All that a policy must know of its market."""

    types: Annotated[int, Field(ge=1, le=MAX_MARKET_ACTIONS)]
    actions: Annotated[int, Field(ge=2, le=MAX_MARKET_ACTIONS)]
    max_age: Annotated[int, Field(ge=2, le=MAX_MARKET_AGE)]

    @classmethod
    def of(cls, market: Market) -> Self:
        return cls(types=len(market.names), actions=market.action_count, max_age=market.max_age)

    def checked(self, field: str, given: ArrayLike) -> NDArray[Any]:
        """One company's table of actions, or of their chances, as an array of its own."""
        ages, shown = (self.max_age, self.max_age), brief(given)
        try:
            table = np.array(given, float)
            shown = f"shape {table.shape}" if table.ndim else shown
        except (TypeError, ValueError):
            table = np.empty(0)
        if table.shape == ages:
            if not np.isin(table, range(self.actions)).all():
                raise InputError(f"{field}: must hold whole numbers from 0 to {self.actions - 1}")
            return table.astype(np.int64)
        if table.shape != (*ages, self.actions):
            raise InputError(
                f"{field}: must be a table by its own age and its rival's, of shape {ages} for "
                f"actions or {(*ages, self.actions)} for chances, not {shown}"
            )
        totals = table.sum(axis=-1, keepdims=True)
        if not ((table >= 0) & (abs(totals - 1) <= 1e-5)).all():  # float32's rounding passes
            raise InputError(f"{field}: the chances in each state must be at least 0 and sum to 1")
        return np.where(abs(totals - 1) < 1e-12, table, table / totals)

    def __str__(self) -> str:
        return f"{self.types} types, {self.actions} actions and max_age {self.max_age}"


class _Record(Value):
    market: Layout
    tables: tuple[PackedTable, PackedTable]


@dataclass(frozen=True, eq=False, repr=False)
class MarketPolicy:
    """An immutable pair of policies. `first, second = pair` gives the two companies' tables.

    Called with a company's observation, it gives that company's action.
    """

    layout: Layout
    tables: tuple[NDArray[Any], ...]

    @classmethod
    def of(cls, market: Market, tables: Iterable[ArrayLike]) -> Self:
        """From each company's actions, or their chances along a third axis."""
        return cls._checked(Layout.of(market), list(tables))

    @classmethod
    def _checked(cls, layout: Layout, tables: list[Any]) -> Self:
        if len(tables) != 2:
            raise InputError(
                f"policy: must have a table for each of 2 companies, not {len(tables)}"
            )
        checked = tuple(map(layout.checked, COMPANIES, tables))
        for table in checked:
            table.flags.writeable = False
        return cls(layout, checked)

    @property
    def chances(self) -> Floats:
        """Shape (company, own age, rival's age, action)."""
        sure = np.eye(self.layout.actions)
        return np.stack([sure[table] if table.ndim == 2 else table for table in self.tables])

    def checked_for(self, market: Market) -> Self:
        if self.layout != Layout.of(market):
            raise InputError(
                f"policy: it is for a market with {self.layout}, but this has {Layout.of(market)}"
            )
        return self

    def __call__(self, observation: ArrayLike, *, rng: np.random.Generator | None = None) -> int:
        """A random policy draws its action, from `rng` if one is given."""
        seen, ages = np.ravel(observation), range(1, self.layout.max_age + 1)
        if len(seen) != 3 or not (seen[0] in ages and seen[1] in ages and seen[2] in (0, 1)):
            raise InputError(
                f"observation: must be two ages from 1 to {ages[-1]} and a seat of 0 or 1, not "
                f"{brief(observation)}"
            )
        own, rivals, seat = map(int, seen)
        entry = self.tables[seat][own - 1, rivals - 1]
        return int(drawn(entry, np.random.default_rng(rng)) if entry.ndim else entry)

    def __getitem__(self, company: int) -> NDArray[Any]:
        return self.tables[company]

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return iter(self.tables)

    def to_dict(self) -> dict[str, Any]:
        """The pair as its file holds it; `from_dict` is the way back."""
        first, second = (
            PackedTable.of(table.astype(np.uint8) if table.ndim == 2 else table) for table in self
        )
        return _Record(market=self.layout, tables=(first, second)).model_dump(mode="json")

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        if "market" not in data:
            raise InputError("policy: it is not for a market")
        record = _Record.model_validate(data)
        return cls._checked(
            record.market, list(map(PackedTable.unpacked, record.tables, COMPANIES))
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the pair as JSON, with its tables compressed."""
        data = MARKET_POLICY_FORMAT.stamped(self.to_dict())
        write_file(path, to_json(data, indent=None), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote."""
        with document(path, MARKET_POLICY_FORMAT, "json") as data:
            return cls.from_dict(data)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, MarketPolicy):
            return NotImplemented
        return self.layout == other.layout and np.array_equal(self.chances, other.chances)

    def __hash__(self) -> int:
        return hash(self.layout)

    def __repr__(self) -> str:
        return f"<MarketPolicy for {self.layout}>"
