"""A family of single sites in steady traffic: drawn from ranges, or listed one by one."""

import math
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, TypeAdapter, ValidationInfo, field_validator, model_validator

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import Number, Value, Whole, whole_number
from hdmap_gym.base.documents import Fields, Format, write_document
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike
from hdmap_gym.base.limits import MAX_FAMILY_TYPES, MAX_TEST_MEMBERS, MIN_BETA
from hdmap_gym.kinds.family.members import UNLIMITED, Listed, Range, Ranges, held_out
from hdmap_gym.kinds.site.loss import SQUARE, LossLike, LossSpec, checked_loss, spelled_loss
from hdmap_gym.kinds.site.problem import Problem, VehicleType
from hdmap_gym.kinds.site.scenarios import scenario
from hdmap_gym.scoring.kind import Stored

FAMILY_FORMAT = Format()

_TEST_MEMBERS = 100
_SCORED_TRAINING_MEMBERS = 100
_LIMITS = {"beta": (MIN_BETA, 1.0), "arrival": (0, 1.0), "quality": (0, 1.0), "cost": (0, 1e30)}
_ENDS = TypeAdapter(tuple[Number, Number])

_Count = Annotated[Whole, Field(ge=1, le=UNLIMITED)]


class Family:
    """Many problems of one form, to train on some and be scored on others.

    `Family()` is the one named "mixed". Its fields are those of a family's file. A range is a pair
    (least, greatest), or one number for a figure that all members share.

    Args:
        types: The number of vehicle types; 3 by default.
        beta, arrival, cost: Their ranges, over which they are log-uniform.
        quality: Its range, over which it is uniform.
        loss: The loss of age, as in `Problem`.
        seed: Another seed gives other members from the same ranges.
        problems: In place of all the above, the training members: problems or their names.
        test: The number of test members, 100 by default. With `problems`, a list of them.
        members: How many of the training members are drawn; None for all.
    """

    def __init__(self, **fields: Any) -> None:
        listed = "problems" in map(_folded, fields)
        self._record = (_ListedRecord if listed else _DrawnRecord).model_validate(fields)

    @property
    def types(self) -> int:
        return len(self._source.low) // 3

    @property
    def loss(self) -> LossSpec:
        record = self._record
        return record.problems[0].loss if isinstance(record, _ListedRecord) else record.loss

    @property
    def members(self) -> int | None:
        """How many training members there are; None if there is no limit."""
        record = self._record
        listed = len(record.problems) if isinstance(record, _ListedRecord) else None
        return record.members or listed

    @cached_property
    def test(self) -> tuple[Problem, ...]:
        """The members that training never draws."""
        return tuple(self.problems_at(self.test_numbers))

    def problem(self, number: int) -> Problem:
        """The training member of that number, from 0."""
        number = whole_number("number", number, 0, (self.members or UNLIMITED) - 1)
        return self.problems_at(np.array([number]))[0]

    def with_members(self, members: int | None) -> "Family":
        """This family with only its first so many training members; None changes nothing."""
        if members is None:
            return self
        members = whole_number("members", members, 1, self.members or UNLIMITED)
        return Family(**self.to_dict() | {"members": members})

    def with_loss(self, loss: LossLike | None, slot_seconds: float | None = None) -> "Family":
        """This family under another loss, if one is given."""
        if loss is None:
            return self
        fields, changed = self.to_dict(), dict[str, Any](loss=spelled_loss(loss, slot_seconds))
        if "problems" in fields:
            changed = {key: [one | changed for one in fields[key]] for key in ("problems", "test")}
        return Family(**fields | changed)

    def to_dict(self) -> dict[str, Any]:
        """The fields as a file holds them; `Family(**fields)` is the way back."""
        listed = isinstance(self._record, _ListedRecord)
        return self._record.model_dump(mode="json", exclude_none=True, exclude_defaults=listed)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the family as TOML, YAML or JSON, by the file's ending."""
        write_document(path, FAMILY_FORMAT, self.to_dict(), overwrite=overwrite)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self._record == other._record

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        if isinstance(self._record, _ListedRecord):
            return f"<Family of {self.members} training and {len(self.test)} test members>"
        given = {"types": self.types} | self._record.model_dump(exclude_defaults=True)
        return f"Family({', '.join(f'{name}={value!r}' for name, value in given.items())})"

    def __getstate__(self) -> Fields:
        return FAMILY_FORMAT.stamped(self.to_dict())

    def __setstate__(self, state: Fields) -> None:
        self._record = Family(**FAMILY_FORMAT.migrated(state))._record

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    # By the numbers of `members.py`, for the envs and the scores.

    @property
    def test_numbers(self) -> Ints:
        test = self._record.test
        return held_out(test if isinstance(test, int) else len(test))

    @property
    def training_numbers(self) -> Ints:
        """Those of the training members that are scored beside the test members."""
        return np.arange(min(self.members or UNLIMITED, _SCORED_TRAINING_MEMBERS))

    @property
    def spans(self) -> list[Range]:
        """The least and the greatest that each figure is in training."""
        return list(zip(self._source.low.tolist(), self._source.high.tolist(), strict=True))

    def figures_at(self, numbers: Ints) -> Floats:
        return self._source.figures(numbers)

    def problems_at(self, numbers: Ints) -> list[Problem]:
        record = self._record
        if isinstance(record, _ListedRecord):
            listed = record.problems + record.test[::-1]
            return [listed[number] for number in numbers]
        return [_problem_of(row, record.loss) for row in self.figures_at(numbers).tolist()]

    @cached_property
    def _source(self) -> Ranges | Listed:
        return self._record.source()

    @cached_property
    def _hash(self) -> int:
        return hash(self._record)


class _DrawnRecord(Value):
    types: Annotated[Whole, Field(ge=1, le=MAX_FAMILY_TYPES)] = 3
    beta: Range = (0.003, 0.3)
    arrival: Range = (0.05, 1.0)
    quality: Range = (0.1, 1.0)
    cost: Range = (0.5, 10.0)
    loss: LossSpec = SQUARE
    seed: Annotated[Whole, Field(ge=0, lt=UNLIMITED)] = 0
    test: Annotated[Whole, Field(ge=1, le=MAX_TEST_MEMBERS)] = _TEST_MEMBERS
    members: _Count | None = None

    @field_validator(*_LIMITS, mode="before")
    @classmethod
    def _check_range(cls, given: Any, info: ValidationInfo) -> Range:
        ends = given.tolist() if isinstance(given, np.ndarray) else given
        ends = ends if isinstance(ends, list | tuple) else (ends, ends)
        try:
            low, high = _ENDS.validate_python(ends)
        except ValueError:
            raise InputError(
                f"must be a number, or a range such as [0.1, 0.5], not {brief(given)}"
            ) from None
        least, most = _LIMITS[str(info.field_name)]
        if low > high:
            raise InputError(f"a range goes from least to greatest, not from {low:g} to {high:g}")
        if low < least or high > most:
            bad = low if low < least else high
            raise InputError(f"must be from {least:g} to {most:g}, not {bad:g}")
        if (
            info.field_name != "quality"
            and low < high
            and math.isinf(high / low if low else math.inf)
        ):
            raise InputError(f"is drawn log-uniformly, so its range cannot begin at {low:g}")
        if high == 0:
            raise InputError("must be above 0")
        return low, high

    @field_validator("loss", mode="before")
    @classmethod
    def _check_loss(cls, loss: Any) -> LossSpec:
        return checked_loss(loss)

    @field_validator("test", mode="before")
    @classmethod
    def _is_no_list(cls, test: Any) -> Any:
        if isinstance(test, list | tuple):
            raise InputError("a list needs `problems` beside it; with ranges, give a number")
        return test

    @model_validator(mode="after")
    def _check_members(self) -> Self:
        source = self.source()
        if not source.are_apart:
            raise InputError("test: no range is wide enough to hold members out of training")
        if self.loss != SQUARE:  # it may grow too fast for the member that updates most seldom
            _problem_of(np.maximum(source.low, 1e-9).tolist(), self.loss)
        return self

    def source(self) -> Ranges:
        ranges = [self.beta, *[self.arrival, self.quality, self.cost] * self.types]
        return Ranges(ranges, [True, *[True, False, True] * self.types], self.seed)


class _ListedRecord(Value):
    problems: tuple[Problem, ...]
    test: tuple[Problem, ...]
    members: _Count | None = None

    @field_validator("problems", "test", mode="before")
    @classmethod
    def _look_up(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, list | tuple) or not given:
            raise InputError(f"must be a list of one or more problems, not {brief(given)}")
        if info.field_name == "test" and len(given) > MAX_TEST_MEMBERS:
            raise InputError(f"may list at most {MAX_TEST_MEMBERS:,} problems, not {len(given):,}")
        return [scenario(one) if isinstance(one, str) else one for one in given]

    @model_validator(mode="after")
    def _check_members(self) -> Self:
        first, places = self.problems[0], dict[Any, str]()
        if len(first.vehicles) > MAX_FAMILY_TYPES:
            raise InputError(f"problems[0]: a family has at most {MAX_FAMILY_TYPES} vehicle types")
        for field in ("problems", "test"):
            for index, one in enumerate(getattr(self, field)):
                place = f"{field}[{index}]"
                if one.traffic:
                    raise InputError(f"{place}: its traffic changes, and a member's must be steady")
                if (len(one.vehicles), one.loss) != (len(first.vehicles), first.loss):
                    raise InputError(f"{place}: needs the loss and number of types of problems[0]")
                earlier = places.setdefault(tuple(_figures_of(one)), place)
                if field == "test" and earlier != place:
                    raise InputError(f"{place}: overlaps with {earlier}, which has its figures")
        if self.members:
            whole_number("members", self.members, 1, len(self.problems))
        return self

    def source(self) -> Listed:
        return Listed(*(np.array([*map(_figures_of, part)]) for part in (self.problems, self.test)))


def _figures_of(problem: Problem) -> list[Any]:
    types = ((one.arrival, one.quality, one.cost) for one in problem.vehicles)
    return [problem.beta, *(figure for figures in types for figure in figures)]


def _problem_of(figures: list[float], loss: LossSpec) -> Problem:
    types = zip(figures[1::3], figures[2::3], figures[3::3], strict=True)
    vehicles = tuple(
        VehicleType(name=f"V{number}", arrival=arrival, quality=quality, cost=cost)
        for number, (arrival, quality, cost) in enumerate(types, start=1)
    )
    return Problem(beta=figures[0], vehicles=vehicles, loss=loss)


def _folded(key: str) -> str:
    return key.strip().casefold()


def read_family(stored: Fields) -> Stored[Family] | None:
    """A file's family, or None if it holds something else."""
    fields = {_folded(key): value for key, value in stored.items()}
    counts_types = isinstance(fields.get("types"), str | int | float)
    has_range = any(isinstance(fields.get(name), list) for name in _LIMITS)
    if "vehicles" in fields or not (
        counts_types or has_range or fields.keys() & {"problems", "test"}
    ):
        return None
    return Stored(Family(**FAMILY_FORMAT.migrated(stored)))
