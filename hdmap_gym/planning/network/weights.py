"""Each site's weight, from a column of numbers or by the class that a column gives it."""

import re
import unicodedata

import numpy as np
import pandas as pd

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import suggest
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.tables.numbers import series_numbers
from hdmap_gym.traffic.network import Network

_THE_REST = "*"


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
