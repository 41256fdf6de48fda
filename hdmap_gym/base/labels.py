"""How actions and policies are named and coloured, everywhere in the product."""

import colorsys
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from hdmap_gym.base.limits import MAX_LISTED_TYPES
from hdmap_gym.base.units import time_text

Switches = list[tuple[int, int]]  # (first age, action)

_MOST_STEPS, _MOST_STATES = 20, 6  # of a policy in words
# Names that could be taken for a policy's own words, or that hold its punctuation.
_MISLEADING = re.compile(r'^(nobody|both|everybody|\d+ types)$|(^|\s)[+|](\s|$)|;|:\s|^"', re.I)

# Grey for nobody, then Okabe and Ito's colours, then Paul Tol's: both sets are colour-blind safe.
_COLOURS = (
    *("#DDDDDD", "#56B4E9", "#E69F00", "#009E73", "#CC79A7", "#0072B2", "#D55E00", "#F0E442"),
    *("#332288", "#88CCEE", "#999933", "#117733", "#882255", "#AA4499", "#DDCC77", "#444444"),
)


def action_colour(action: int) -> str:
    """The action's colour as "#RRGGBB"."""
    if action < len(_COLOURS):
        return _COLOURS[action]
    hue = action % 4093 * 0.618034 % 1  # golden-ratio steps keep near masks far apart
    shade = colorsys.hls_to_rgb(hue, 0.35 + 0.15 * (action % 3), 0.55)
    return "#" + "".join(f"{round(255 * part):02X}" for part in shade)


def recruited_names(action: int, names: Sequence[str]) -> list[str]:
    return [name for index, name in enumerate(names) if action >> index & 1]


def quoted_if_misleading(name: str) -> str:
    return json.dumps(name, ensure_ascii=False) if _MISLEADING.search(name) else name


def action_label(action: int, names: Sequence[str]) -> str:
    """For example "nobody", "L", "phone + lidar", "both" or "everybody"."""
    chosen = recruited_names(action, names)
    if len(chosen) == len(names) > 1:
        return "both" if len(names) == 2 else "everybody"
    if len(chosen) > MAX_LISTED_TYPES:
        return f"{len(chosen)} types"
    return " + ".join(map(quoted_if_misleading, chosen)) or "nobody"


def policy_text(
    switches: Switches,
    names: Sequence[str],
    most: int | None = None,
    slot_seconds: float | None = None,
) -> str:
    """For example "age 1-2: nobody; 3: L; 4-6: H; 7 and up: both", cut after `most` steps.

    With a slot's length, each step after the first says when it starts: "4-6 (from 4 min): H".
    """
    steps = []
    for index, (first, action) in enumerate(switches[:most]):
        if index + 1 == len(switches):
            ages = f"{first} and up"
        else:
            last = switches[index + 1][0] - 1
            ages = str(first) if last == first else f"{first}-{last}"
        if slot_seconds and index:
            ages += f" (from {time_text(first * slot_seconds)})"
        steps.append(f"{ages}: {action_label(action, names)}")
    if len(steps) < len(switches):
        steps.append(f"{len(switches) - len(steps)} more from age {switches[len(steps)][0]}")
    return "age " + "; ".join(steps)


def policy_lines(
    switches: Switches | Mapping[Any, Switches],
    names: Sequence[str],
    whole: bool = False,
    slot_seconds: float | None = None,
) -> list[str]:
    """Switches in words, with a line for each traffic state. Cut short unless `whole`."""
    steps, states = (None, None) if whole else (_MOST_STEPS, _MOST_STATES)
    if not isinstance(switches, Mapping):
        return [policy_text(switches, names, steps, slot_seconds)]
    lines = [
        f"{quoted_if_misleading(str(state))}: {policy_text(pairs, names, steps, slot_seconds)}"
        for state, pairs in switches.items()
    ]
    if states and len(lines) > states:
        lines[states:] = [f"and {len(lines) - states} more traffic states"]
    return lines


def percent(share: float | None) -> str:
    """A gap or a share to three figures, with no more than three decimals."""
    if share is None or math.isnan(share):
        return "n/a"
    if math.isinf(share):
        return "inf"
    value = 100 * share
    if 0 < abs(value) < 0.0005:
        return "<0.001%"
    if abs(value) >= 1e6:
        return f"{value:.2e}%"
    decimals = 3 - sum(abs(value) >= bound for bound in (1, 10, 100))
    return f"{value:.{decimals if value else 0}f}%"
