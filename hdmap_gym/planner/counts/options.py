"""What a user says about a traffic file: how to read it, and which vehicles are which type."""

import re
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, model_validator

from hdmap_gym.base.checks import Name, Number, Probability, Value, one_of
from hdmap_gym.base.errors import InputError, brief, explain
from hdmap_gym.base.units import DAY, parse_duration, parse_money, parse_period, parse_share
from hdmap_gym.planner.tables.times import ORDERS
from hdmap_gym.planner.tables.zones import check_zone

_CHOICES = {
    "date_order": tuple(ORDERS),
    "stamp": ("start", "end"),
    "decimal": (".", ","),
    **dict.fromkeys(("repeats", "zeros", "faults"), ("keep", "drop")),
}
_LONGEST = 366 * DAY  # of an interval


class TypeSource(Value):
    """Where a type's vehicles are in a file. Several columns or classes are joined with "+"."""

    name: Name
    column: str | None = None
    classes: str | None = None
    share: Annotated[Probability, Field(gt=0)]

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if not (self.column or self.classes):
            raise InputError("needs column= for a table of counts, or class= for a log of vehicles")
        return self


_Type = TypeVar("_Type", bound=TypeSource)


class TypeSpec(TypeSource):
    """All that one `--type` says: where the vehicles are, and their quality and cost."""

    quality: Probability
    cost: Annotated[Number, Field(ge=0)]


class ReadingOptions(Value):
    """The flags that settle how a file is read. `hdmap-gym fit --help` explains them."""

    where: tuple[str, ...] = ()
    sum_over: tuple[str, ...] = ()
    mean_over: tuple[str, ...] = ()
    since: str | None = None
    until: str | None = None
    date_column: str | None = None
    time_column: str | None = None
    class_column: str | None = None
    count_column: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    interval: float | Literal["varies"] | None = None
    stamp: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    repeats: str | None = None
    max_gap: float | None = None
    sheet: str | None = None
    encoding: str | None = None
    per: float | Literal["row", "running-total"] | None = None
    zeros: str | None = None
    faults: str | None = None

    @property
    def length(self) -> int | None:
        """The seconds for which every row counted, if --interval says."""
        return int(self.interval) if isinstance(self.interval, float) else None

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, flags: dict[str, Any]) -> dict[str, Any]:
        flags = dict(flags)
        for name in flags.keys() & _CHOICES:
            flags[name] = one_of(f"--{name.replace('_', '-')}", flags[name], _CHOICES[name])
        if "max_gap" in flags:
            flags["max_gap"] = parse_duration("--max-gap", str(flags["max_gap"]))
        if flags.get("interval", "varies") != "varies":
            flags["interval"] = seconds = parse_duration("--interval", str(flags["interval"]))
            if seconds % 1 or seconds > _LONGEST:
                raise InputError("--interval: must be a whole number of seconds, up to a year")
        if flags.get("per", "running-total") != "running-total":
            per = re.sub(r"(?i)^interval$", "row", str(flags["per"]))
            flags["per"] = parse_period("--per", per, "row") or "row"
        if flags.get("timezone"):
            check_zone(flags["timezone"])
        return flags


def parse_type(text: str, kind: type[_Type]) -> _Type:
    """From "car:column=cars,share=0.02,quality=0.5,cost=1". A column's name may hold commas."""
    found = re.fullmatch(r"(.+?):\s*(\w+\s*=.*)", text)
    if not found:
        raise InputError(f"--type: must be NAME:column=...,share=..., not {brief(text)}")
    fields: dict[str, Any] = {"name": found[1]}
    for pair in re.split(r",(?=\s*\w+\s*=)", found[2]):
        key, _, value = (part.strip() for part in pair.partition("="))
        key = {"class": "classes", "columns": "column"}.get(key.lower(), key.lower())
        if key in fields:
            raise InputError(f"--type {found[1]}: duplicate key {brief(key)}")
        fields[key] = value
    if kind is TypeSource:  # a fit's --type may be pasted into a replay
        fields = {key: value for key, value in fields.items() if key not in ("quality", "cost")}
    try:
        for key in fields.keys() & {"share", "quality"}:
            fields[key] = parse_share(key, fields[key])
        if "cost" in fields:
            fields["cost"] = parse_money("cost", fields["cost"]).amount
        return kind.model_validate(fields)
    except InputError as error:
        raise InputError(f"--type {found[1]}: {explain(error)}") from None
