"""Checks on single values, and one-line messages that name the field at fault."""

import difflib
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from hdmap_gym.base.errors import InputError, brief, explain


def whole_number(field: str, value: Any, low: int = 0, high: int | None = None) -> int:
    """`value` as an int from `low` to `high`. 3.0 passes; 3.5, True and "3" do not."""
    whole = isinstance(value, numbers.Integral) or (
        isinstance(value, numbers.Real) and float(value).is_integer()
    )
    if isinstance(value, bool) or not whole or value < low or (high is not None and value > high):
        span = f"{low:,} or more" if high is None else f"from {low:,} to {high:,}"
        raise InputError(f"{field}: must be a whole number, {span}, not {brief(value)}")
    return int(value)


def number_array(field: str, given: Any, truths: bool = False) -> NDArray[Any]:
    """`given` as an array, of the type that it has. True and False pass only with `truths`."""
    try:
        values = np.asarray(given)
    except ValueError:  # its rows differ in length
        values = np.array(None)
    if values.dtype.kind not in ("biuf" if truths else "iuf"):
        raise InputError(f"{field}: must be an array of numbers, not {brief(given)}")
    return values


def discount_of(discount: Any) -> float:
    """A discount as a factor, which is 1 for None."""
    if discount is None:
        return 1.0
    if not (isinstance(discount, numbers.Real) and 0 <= float(discount) < 1):
        raise InputError(
            f"discount: must be at least 0 and below 1, not {brief(discount)}; leave it out for "
            "the average cost"
        )
    return float(discount)


def one_of(field: str, value: Any, choices: Iterable[str]) -> str:
    """The choice that `value` spells, in any letter case."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:  # names may differ by their case alone
        return value
    for choice in choices:
        if isinstance(value, str) and value.strip().casefold() == choice.casefold():
            return choice
    raise InputError(f"{field}: unknown value {brief(value)}; {suggest(str(value), choices)}")


def name_in(source: object) -> str:
    """Text as it is looked up among built-in names. A path or any other object names nothing."""
    return source.strip().casefold() if isinstance(source, str) else ""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: its nearest choice, or all of them."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word[:100].casefold(), choices, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(choices)}"


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise InputError(f"must be a number, not {value}")
    return value


def _spelled_out(value: Any) -> Any:
    """YAML's scalars arrive as text, and a budget is often written 5e5."""
    scientific = isinstance(value, str) and re.fullmatch(r"\d+(\.\d*)?[eE]\+?\d\d?", value)
    return float(value) if scientific else _no_truth_value(value)


def _printable(name: str) -> str:
    if any(unicodedata.category(letter) in {"Cc", "Cs", "Zl", "Zp"} for letter in name):
        raise InputError(f"must be printable text on one line, not {brief(name)}")
    return unicodedata.normalize("NFC", name)


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_no_truth_value)]
Whole = Annotated[int, BeforeValidator(_spelled_out)]
Probability = Annotated[
    float, Field(ge=0, le=1, allow_inf_nan=False), BeforeValidator(_no_truth_value)
]
Name = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_printable)]


if TYPE_CHECKING:  # a type checker should still see each record's own fields
    _Record = BaseModel
else:

    class _RaisesInputError(type(BaseModel)):
        """Not an `__init__`, which pydantic would call for every nested record too."""

        def __call__(cls, /, **fields: Any) -> Any:
            try:
                return super().__call__(**fields)
            except ValidationError as error:
                raise InputError(explain(error)) from None

    class _Record(BaseModel, metaclass=_RaisesInputError):
        pass


class Value(_Record):
    """An immutable record whose keys may come in any letter case, but only once each."""

    model_config = ConfigDict(frozen=True, str_strip_whitespace=True, coerce_numbers_to_str=True)

    @classmethod
    def model_validate(cls, obj: Any, **options: Any) -> Self:
        try:
            return super().model_validate(obj, **options)
        except ValidationError as error:
            raise InputError(explain(error)) from None

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A copy with some fields changed. Unlike pydantic's own, it is checked."""
        copy = super().model_copy(deep=deep)
        if not update:
            return copy
        kept = {name: getattr(copy, name) for name in copy.model_fields_set}
        return self.model_validate(kept | dict(update))

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A record that an earlier release pickled gets the defaults of the fields added since."""
        stored = state["__dict__"]
        fields = {
            name: stored[name] if name in stored else field.get_default(call_default_factory=True)
            for name, field in type(self).model_fields.items()
        }
        super().__setstate__(state | {"__dict__": fields})

    @model_validator(mode="before")
    @classmethod
    def _fold_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        folded: dict[str, Any] = {}
        for key, value in data.items():
            field = str(key).strip().casefold()
            if field not in cls.model_fields:
                raise InputError(f"unknown key {brief(key)}; {suggest(field, cls.model_fields)}")
            if field in folded:
                raise InputError(f"duplicate key {brief(key)}")
            folded[field] = value
        return folded
