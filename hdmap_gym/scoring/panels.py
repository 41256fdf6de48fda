"""A report's pictures of one problem, as plain data in a few shapes that `reporting` draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hdmap_gym.base.arrays import Floats, Ints, Mask


class Learned(NamedTuple):
    """What one run ended with.

    Attributes:
        policy: Its last policy; None if it did not finish, or its agent has no table.
        gap: Its last gap; inf if it did not finish.
        guard_from: The first age at which the guard chose, and not the agent; None with no guard.
        details: What the kind's `details` kept of its last score.
    """

    policy: Any
    gap: float
    guard_from: int | None
    details: Mapping[str, Any]


LearnedByAlgo = Mapping[str, Sequence[Learned]]


@dataclass(frozen=True)
class Panel:
    """`name` is part of the figure's file name, and `caption` is a sentence or two below it."""

    name: str
    caption: str
    x_label: str


class Strip(NamedTuple):
    """The actions at ages 1, 2, ..., and the first age at which they are the guard's choice."""

    actions: Ints
    guard_from: int | None = None


@dataclass(frozen=True)
class Strips(Panel):
    """Policies as coloured strips, in `facets[title][row's label]`; a run with none is None.

    `types` names the bits of an action.
    """

    facets: Mapping[str, Mapping[str, Sequence[Strip | None]]]
    types: Sequence[str]


class Grid(NamedTuple):
    """The action at x = 1, 2, ... by y = 1, 2, ..., and where it is drawn pale."""

    actions: Ints
    pale: Mask


@dataclass(frozen=True)
class Grids(Panel):
    """Policies of two ages, as `rows[label][column]`. `actions` names each action."""

    y_label: str
    columns: Sequence[str]
    rows: Mapping[str, Sequence[Grid]]
    actions: Sequence[str]


@dataclass(frozen=True)
class Lines(Panel):
    """For each algorithm or other label, values at x = 1, 2, ... `notes` join the legend."""

    y_label: str
    series: Mapping[str, Floats]
    notes: Mapping[str, str]


@dataclass(frozen=True)
class Curves(Panel):
    """For each algorithm or other label, a value at each of `x`, which are numbers or labels.

    `beside` has a second, fainter curve for some of them. Gaps are shares, and may be 0 or inf.
    """

    y_label: str
    x: Floats | Sequence[str]
    series: Mapping[str, Floats]
    beside: Mapping[str, Floats] = field(default_factory=dict)
    beside_label: str = ""
    are_gaps: bool = False


@dataclass(frozen=True)
class Bars(Panel):
    """For each algorithm or other label, a value in each of the categories."""

    y_label: str
    categories: Sequence[str]
    series: Mapping[str, Floats]


@dataclass(frozen=True)
class HeatMaps(Panel):
    """For each label, shares from 0 to 1 with shape (rows, x = 1, 2, ...); NaN is left blank."""

    rows: Sequence[str]
    colour_label: str
    maps: Mapping[str, Floats]


@dataclass(frozen=True)
class Scatter(Panel):
    """For each algorithm, points of shape (count, 2), above 0. They belong on the diagonal."""

    y_label: str
    series: Mapping[str, Floats]
