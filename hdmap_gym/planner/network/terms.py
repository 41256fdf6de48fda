"""What a planner asks for: a budget, a promise, a loss, and a weight for each site."""

import math
import numbers
import re
import unicodedata
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import Name, Number, Value, suggest, whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.base.units import DAY, Money, age_in_slots, number_or_percent, parse_spending
from hdmap_gym.kinds.site.loss import SQUARE, LossSpec, checked_loss
from hdmap_gym.planner.network.network import Network
from hdmap_gym.planner.tables.numbers import series_numbers

_THE_REST = "*"  # of the classes that get a weight


class Promise(NamedTuple):
    """At each site, the map is older than `age` slots for at most `share` of the time."""

    age: int
    share: float


class Extra(NamedTuple):
    """More money to ask about: a share of the budget, and an amount a slot."""

    share: float = 0.2
    amount: float = 0


class Terms(Value):
    """In slots, and in money a slot.

    Attributes:
        overdue_after: The promise's age, where there is one.
        currency: As it was typed with the budget, such as "GBP" or "£".
    """

    budget: Annotated[Number, Field(ge=0)] | None = None
    promise: Promise | None = None
    loss: LossSpec = SQUARE
    overdue_after: Annotated[int, Field(ge=1, le=MAX_AGE)] | None = None
    currency: Name | None = None


def read_terms(
    budget: Any,
    promise: Any,
    loss: Any,
    overdue_after: Any,
    slot_seconds: float | None,
    before: Terms | None = None,
) -> Terms:
    """Terms from what a user typed. What is None stays as it was `before`."""
    if before:
        budget = before.budget if budget is None else budget
        promise = before.promise if promise is None else promise
        loss = before.loss if loss is None else loss
        if not promise and overdue_after is None:
            overdue_after = before.overdue_after
    if budget is None and promise is None:
        raise InputError("give a budget, a promise or both, such as 50000/month and 1d:2%")
    kept = None if promise is None else read_promise(promise, slot_seconds)
    try:
        spec = checked_loss(loss, slot_seconds)
    except InputError as error:
        raise InputError(f"loss: {error}") from None
    age = None if overdue_after is None else _age("overdue_after", overdue_after, slot_seconds)
    if kept and age not in (None, kept.age):
        raise InputError("overdue_after: the promise already says when a map is overdue")
    if kept:
        age = kept.age
    elif age is None and isinstance(spec, str) and spec.startswith("deadline:"):
        age = int(spec.partition(":")[2])
    elif age is None and slot_seconds and 1 <= DAY / slot_seconds <= MAX_AGE:
        age = int(DAY / slot_seconds)
    money, currency = None, before.currency if before else None
    if budget is not None:
        money, typed = read_money("budget", budget, slot_seconds)
        currency = typed or currency
    return Terms(budget=money, currency=currency, promise=kept, loss=spec, overdue_after=age)


def read_money(field: str, given: Any, slot_seconds: float | None) -> Money:
    """Money a slot, from a number or from text such as "50000/month"."""
    if isinstance(given, str):
        return parse_spending(field, given, slot_seconds)
    real = isinstance(given, numbers.Real) and not isinstance(given, bool)
    if not (real and 0 <= given < math.inf):
        raise InputError(f"{field}: must be a finite amount, 0 or more, not {brief(given)}")
    return Money(float(given), None)


def read_extra(text: str, slot_seconds: float | None) -> Extra:
    """From "10%" or "500/month"."""
    if "%" not in text:
        return Extra(0, parse_spending("--extra", text, slot_seconds).amount)
    if not 0 <= (share := number_or_percent(text)) < math.inf:
        raise InputError(f"--extra: must be like 10% or 500/month, not {brief(text)}")
    return Extra(share, 0)


def read_promise(given: Any, slot_seconds: float | None) -> Promise:
    """From (1440, 0.02) or "1d:2%"."""
    parts = given.split(":") if isinstance(given, str) else given
    if not isinstance(parts, list | tuple) or len(parts) != 2:
        raise InputError(
            "promise: must be an age and the share of time for which the map may be older, such "
            f"as 1d:2% or (1440, 0.02), not {brief(given)}"
        )
    age, share = _age("promise", parts[0], slot_seconds), number_or_percent(str(parts[1]))
    if not 0 < share < 1:
        raise InputError(
            f"promise: the share must be above 0 and under 100%, such as 2% or 0.02, not "
            f"{brief(parts[1])}"
        )
    return Promise(age, share)


def _age(field: str, given: Any, slot_seconds: float | None) -> int:
    if isinstance(given, str):
        return age_in_slots(field, given, slot_seconds)
    return whole_number(field, given, 1, MAX_AGE)


def read_weights(network: Network, given: str, decimal: str | None = None) -> Floats:
    """From "COLUMN" or "COLUMN:Major=10,Minor=1", where the class "*" stands for all others."""
    if not isinstance(given, str):
        raise InputError(f"weight: must name a column, not {brief(given)}")
    if ":" in given and given not in network.columns:
        column, _, classes = given.partition(":")
        return _by_class(network, column, _classes(classes))
    weights, fault = series_numbers(network.column(given, "weight"), decimal)
    if fault:
        raise InputError(
            f"weight: site {brief(network.names[fault[0]])}: {fault[1]}; weigh classes as in "
            f"{given}:A=10,B=1"
        )
    if (bad := np.flatnonzero(~((weights >= 0) & (weights < np.inf)))).size:
        found = "empty" if np.isnan(weights[bad[0]]) else f"{weights[bad[0]]:g}"
        raise InputError(
            f"weight: must be a finite number, 0 or more, but {given} is {found} at site "
            f"{brief(network.names[bad[0]])}"
        )
    return np.array(weights)


def class_labels(network: Network, column: str, flag: str) -> "pd.Categorical":
    """A column as text, with one label for all spellings that look the same."""
    codes, distinct = pd.factorize(network.column(column, flag))
    texts = [f"{one:.15g}" if isinstance(one, float) else _tidy(str(one)) for one in distinct]
    merged, labels = pd.factorize(np.array([*texts, ""], object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(labels)).remove_unused_categories()


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip()


def _classes(text: str) -> dict[str, float]:
    pair = r"([^=]*)=([^,=]*)(?:,|$)"  # a class's name may hold commas
    if not re.fullmatch(f"(?:{pair})+", text):
        raise InputError(f"weight: classes must be given as in Major=10,Minor=1, not {brief(text)}")
    weights: dict[str, float] = {}
    for name, number in ((_tidy(name), number) for name, number in re.findall(pair, text)):
        weight = float(series_numbers(pd.Series([number]), ".")[0][0])
        if name in weights:
            raise InputError(f"weight: the class {brief(name)} is given twice")
        if not weight >= 0:
            raise InputError(
                f"weight: {brief(name)} must have a finite number, 0 or more, not {brief(number)}"
            )
        weights[name] = weight
    return weights


def _by_class(network: Network, column: str, weights: dict[str, float]) -> Floats:
    labels = class_labels(network, column, "weight")
    present = list(labels.categories)
    folded = {name.casefold(): weight for name, weight in weights.items()}
    known = {label.casefold() for label in present} | {_THE_REST}
    for name in weights:
        if name.casefold() not in known:
            hint = suggest(name, present[:12] if len(present) > 12 else present)
            raise InputError(f"weight: no site has the class {brief(name)} in {column}; {hint}")
    rest = weights.get(_THE_REST, np.nan)
    found = np.array([weights.get(one, folded.get(one.casefold(), rest)) for one in present])
    if np.isnan(found).any():
        site = int(np.isnan(found[labels.codes]).argmax())
        raise InputError(
            f"weight: the class {brief(labels[site])} of site {brief(network.names[site])} has no "
            "weight; give it one, or give all others one with *=1"
        )
    return np.asarray(found[labels.codes])
