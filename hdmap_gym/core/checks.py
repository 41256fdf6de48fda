"""Checks on single values, and one-line messages that name the field at fault."""

import difflib
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic import ValidationError as PydanticError


def whole_number(field: str, value: Any, low: int = 0, high: int | None = None) -> int:
    """`value` as an int from `low` to `high`. 3.0 passes; 3.5, True and "3" do not."""
    whole = isinstance(value, numbers.Integral) or (
        isinstance(value, numbers.Real) and float(value).is_integer()
    )
    if isinstance(value, bool) or not whole or value < low or (high is not None and value > high):
        span = f"{low:,} or more" if high is None else f"from {low:,} to {high:,}"
        raise ValueError(f"{field}: must be a whole number, {span}, not {brief(value)}")
    return int(value)


def one_of(field: str, value: Any, choices: Iterable[str]) -> str:
    """The choice that `value` spells, in any letter case."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:  # names may differ by their case alone
        return value
    for choice in choices:
        if isinstance(value, str) and value.strip().casefold() == choice.casefold():
            return choice
    raise ValueError(f"{field}: unknown value {brief(value)}; {suggest(str(value), choices)}")


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: its nearest choice, or all of them."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word[:100].casefold(), choices, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(choices)}"


def brief(value: Any) -> str:
    """A repr that fits in a one-line message."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def explain(error: BaseException) -> str:
    """Any error as one line; pydantic's as `vehicles[1].cost: ...`."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if not isinstance(error, PydanticError):
        return " ".join(str(error).split())
    first = error.errors(include_url=False)[0]
    path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"])
    message = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if first["type"] == "missing":
        message = "is missing"
    elif first["type"] == "tuple_type":
        message = "must be a list"
    elif first["type"] == "model_type":
        message = "must be a table of keys and values"
    elif first["type"] != "value_error" and not isinstance(first["input"], dict | list | tuple):
        message += f", not {brief(first['input'])}"
    return f"{path.lstrip('.')}: {message}" if path else message


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"must be a number, not {value}")
    return value


def _spelled_out(value: Any) -> Any:
    """YAML's scalars arrive as text, and a budget is often written 5e5."""
    scientific = isinstance(value, str) and re.fullmatch(r"\d+(\.\d*)?[eE]\+?\d\d?", value)
    return float(value) if scientific else _no_truth_value(value)


def _printable(name: str) -> str:
    if any(unicodedata.category(letter) in {"Cc", "Cs", "Zl", "Zp"} for letter in name):
        raise ValueError(f"must be printable text on one line, not {brief(name)}")
    return unicodedata.normalize("NFC", name)


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_no_truth_value)]
Whole = Annotated[int, BeforeValidator(_spelled_out)]
Probability = Annotated[
    float, Field(ge=0, le=1, allow_inf_nan=False), BeforeValidator(_no_truth_value)
]
Name = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_printable)]


class Value(BaseModel):
    """An immutable record whose keys may come in any letter case, but only once each."""

    model_config = ConfigDict(frozen=True, str_strip_whitespace=True, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _fold_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        folded: dict[str, Any] = {}
        for key, value in data.items():
            field = str(key).strip().casefold()
            if field not in cls.model_fields:
                raise ValueError(f"unknown key {brief(key)}; {suggest(field, cls.model_fields)}")
            if field in folded:
                raise ValueError(f"duplicate key {brief(key)}")
            folded[field] = value
        return folded
