"""What a planner asks for: a budget, promises, a confidence, a loss, and a weight for each site."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.checks import Name, Number, Value, suggest, whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.base.units import DAY, Money, age_in_slots, number_or_percent, parse_spending
from hdmap_gym.kinds.site.loss import SQUARE, LossSpec, checked_loss, spelled_loss
from hdmap_gym.planner.network.network import Network
from hdmap_gym.planner.tables.cells import fold
from hdmap_gym.planner.tables.numbers import series_numbers

_THE_REST = "*"  # of the classes that get a weight
_CONFIDENCES = 0.5, 0.999  # the least and the most


class Promise(NamedTuple):
    """At each site, the map is older than `age` slots for at most `share` of the time."""

    age: int
    share: float


class ClassPromise(NamedTuple):
    """A `Promise` at the sites that have this value in that column."""

    column: str
    value: str
    age: int
    share: float


class Extra(NamedTuple):
    """More money to ask about: a share of the budget, and an amount a slot."""

    share: float = 0.2
    amount: float = 0


class Terms(Value):
    """In slots, and in money a slot.

    Attributes:
        promise: For the sites that none of the `class_promises` covers.
        confidence: The share of months in which the budget and each promise must hold too.
        loss: At the sites for which the `loss_column`, if there is one, is empty.
        overdue_after: At the sites that no class covers: the promise's age, where there is one.
        currency: As it was typed with the budget or a cost, such as "GBP" or "£".
    """

    budget: Annotated[Number, Field(ge=0)] | None = None
    promise: Promise | None = None
    class_promises: tuple[ClassPromise, ...] = ()
    confidence: Annotated[Number, Field(ge=_CONFIDENCES[0], le=_CONFIDENCES[1])] | None = None
    loss: LossSpec = SQUARE
    loss_column: str | None = None
    overdue_after: Annotated[int, Field(ge=1, le=MAX_AGE)] | None = None
    currency: Name | None = None

    @property
    def has_promise(self) -> bool:
        return bool(self.promise or self.class_promises)


class SiteTerms(NamedTuple):
    """The terms at each site.

    Attributes:
        loss_codes: Each site's place among the `losses`.
        ages: Past which its map is overdue; 0 if nothing says.
        shares: Of the time for which it may be; infinite where there is no promise.
    """

    losses: list[LossSpec]
    loss_codes: Ints
    ages: Ints
    shares: Floats

    @property
    def promised(self) -> Mask:
        return self.shares < np.inf

    def take(self, rows: Ints) -> "SiteTerms":
        return SiteTerms(self.losses, self.loss_codes[rows], self.ages[rows], self.shares[rows])


def read_terms(
    network: Network,
    budget: Any,
    promise: Any,
    loss: Any,
    overdue_after: Any,
    confidence: Any,
    before: Terms | None = None,
) -> Terms:
    """Terms from what a user typed. What is None stays as it was `before`."""
    slot = network.slot_seconds
    terms = dict(before or Terms(loss_column=_loss_column(network), currency=network.currency))
    if budget is not None:
        terms["budget"], typed = read_money("budget", budget, slot)
        terms["currency"] = typed or terms["currency"]
    if promise is not None:
        terms["promise"], terms["class_promises"] = _promises(promise, slot)
    if terms["budget"] is None and not (terms["promise"] or terms["class_promises"]):
        raise InputError("give a budget, a promise or both, such as 50000/month and 1d:2%")
    if loss is not None:
        terms["loss"], terms["loss_column"] = spelled_loss(loss, slot), None
    if confidence is not None:
        terms["confidence"] = number_or_percent(str(confidence))
        if not _CONFIDENCES[0] <= terms["confidence"] <= _CONFIDENCES[1]:
            raise InputError(
                f"confidence: must be from 50% to 99.9%, such as 95%, not {brief(confidence)}"
            )
        network.slots_in_month("confidence: a share of the months")
    age = None if overdue_after is None else _age("overdue_after", overdue_after, slot)
    if kept := terms["promise"]:
        if age not in (None, kept.age):
            raise InputError("overdue_after: the promise already says when a map is overdue")
        age = kept.age
    age, spec = age or terms["overdue_after"], terms["loss"]
    if age is None and isinstance(spec, str) and spec.startswith("deadline:"):
        age = int(spec.partition(":")[2])
    elif age is None and slot and 1 <= DAY / slot <= MAX_AGE:
        age = int(DAY / slot)
    elif age is None and terms["class_promises"]:
        age = terms["class_promises"][0].age
    return Terms(**terms | {"overdue_after": age})


def site_terms(network: Network, terms: Terms) -> SiteTerms:
    ages = np.full(len(network), terms.overdue_after or 0)
    shares = np.full(len(network), terms.promise.share if terms.promise else np.inf)
    covered = np.full(len(network), -1)
    for index, (column, value, age, share) in enumerate(terms.class_promises):
        labels = class_labels(network, column, "promise")
        present = list(labels.categories)
        exact = [label == value for label in present]
        chosen = exact if any(exact) else [fold(label) == fold(value) for label in present]
        if not (members := np.array(chosen)[labels.codes]).any():
            hint = suggest(value, present[:12])
            raise InputError(f"promise: no site has the class {brief(value)} in {column}; {hint}")
        if (twice := members & (covered >= 0)).any():
            other = terms.class_promises[covered[twice.argmax()]]
            raise InputError(
                f"promise: the site {brief(network.names[twice.argmax()])} has two, by "
                f"{other.column}={other.value} and by {column}={value}"
            )
        ages[members], shares[members], covered[members] = age, share, index
    return SiteTerms(*_losses(network, terms), ages, shares)


def _loss_column(network: Network) -> str | None:
    """The column headed `loss`, if some cell of it spells a loss. Otherwise it is only a label."""
    for title in map(str, network.columns):
        if fold(title) == "loss" and spells_a_loss(class_labels(network, title, "loss").categories):
            return title
    return None


def spells_a_loss(texts: Iterable[str]) -> bool:
    """Whether one of a column's cells names a loss, as no plain number does."""
    for text in (text for text in texts if text[:1].isalpha() or text.startswith("[")):
        with suppress(InputError):
            return bool(checked_loss(text, slot_seconds=60))
    return False


def _losses(network: Network, terms: Terms) -> tuple[list[LossSpec], Ints]:
    if terms.loss_column is None:
        return [terms.loss], np.zeros(len(network), np.int64)
    labels, losses = class_labels(network, terms.loss_column, "loss"), []
    for code, text in enumerate(labels.categories):
        try:
            losses.append(checked_loss(text, network.slot_seconds) if text else terms.loss)
        except InputError as error:
            site = brief(network.names[labels.codes == code][0])
            raise InputError(f"loss: site {site}: {error}") from None
    return losses, labels.codes.astype(np.int64)


def read_money(field: str, given: Any, slot_seconds: float | None) -> Money:
    """Money a slot, from a number or from text such as "50000/month"."""
    if isinstance(given, str):
        return parse_spending(field, given, slot_seconds)
    real = isinstance(given, numbers.Real) and not isinstance(given, bool)
    if not (real and 0 <= given < math.inf):
        raise InputError(f"{field}: must be a finite amount, 0 or more, not {brief(given)}")
    return Money(float(given), None)


def with_currency(amount: str, currency: str | None) -> str:
    """A sign stands before the amount, and a word after it."""
    return (
        f"{amount} {currency}" if currency and currency.isalpha() else f"{currency or ''}{amount}"
    )


def read_extra(text: str, slot_seconds: float | None) -> Extra:
    """From "10%" or "500/month"."""
    if "%" not in text:
        return Extra(0, parse_spending("--extra", text, slot_seconds).amount)
    if not 0 <= (share := number_or_percent(text)) < math.inf:
        raise InputError(f"--extra: must be like 10% or 500/month, not {brief(text)}")
    return Extra(share, 0)


def _promises(
    given: Any, slot_seconds: float | None
) -> tuple[Promise | None, tuple[ClassPromise, ...]]:
    """From one promise or a list, of which some may be such as "road_type=Major:6h:5%"."""
    several = isinstance(given, list | tuple) and any(
        isinstance(one, list | tuple) or ":" in str(one) for one in given
    )
    general, by_class = None, []
    for one in given if several else [given]:
        if isinstance(one, str) and (found := re.fullmatch(r"(.+?)=(.*):(.*:.*)", one)):
            age, share = _promise(found[3], slot_seconds)
            by_class.append(ClassPromise(found[1].strip(), _tidy(found[2]), age, share))
        elif general:
            raise InputError(
                "promise: two are for all sites; give one a class, as in road_type=Major:6h:5%"
            )
        else:
            general = _promise(one, slot_seconds)
    return general, tuple(by_class)


def _promise(given: Any, slot_seconds: float | None) -> Promise:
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
