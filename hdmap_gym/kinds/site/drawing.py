"""Pictures of the road, who was paid, and the age's sawtooth."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hdmap_gym.base.labels import action_colour, action_label
from hdmap_gym.envs.drawing import BARS, HISTORY, INK, LEFT, STEP, font_for, legible
from hdmap_gym.kinds.site.problem import Problem

_ROAD, _FAINT = "#4A4A4A", "#9A9A9A"
_LANE, _CHART = 20, 130  # pixels


class Slot(NamedTuple):
    age: int
    state: int
    action: int
    passing: int
    qualified: int


def render(mode: str, problem: Problem, history: Iterable[Slot], age: int) -> Any:
    slots = list(history)
    return (_text if mode == "ansi" else _picture)(problem, slots, age)


def _caption(names: Sequence[str], states: Sequence[str], slots: Sequence[Slot], age: int) -> str:
    if not slots:
        return f"age {age}"
    last = slots[-1]
    paid = last.passing & last.action
    parts = [
        f"age {age}",
        f"recruited {action_label(last.action, names)}",
        f"paid {action_label(paid, names)}",
        "updated" if last.qualified else "no update",
    ]
    if states:
        parts.append(f"traffic {states[last.state]}")
    return " | ".join(parts)


def _fate(slot: Slot, index: int) -> int:
    """0: did not pass; 1: passed unpaid; 2: was paid; 3: was paid and updated the map."""
    masks = (slot.passing, slot.passing & slot.action, slot.qualified)
    return sum(mask >> index & 1 for mask in masks)


def _text(problem: Problem, slots: Sequence[Slot], age: int) -> str:
    width = max(len(name) for name in (*problem.names, "age"))
    top = max([8, *(slot.age for slot in slots)])
    lanes = [
        f"{name:>{width}} " + "".join(".o$*"[_fate(slot, index)] for slot in slots)
        for index, name in enumerate(problem.names)
    ]
    sawtooth = "".join(BARS[(slot.age - 1) * len(BARS) // top] for slot in slots)
    key = "o passed   $ paid   * paid, and updated the map"
    caption = _caption(problem.names, problem.state_names or (), slots, age)
    return "\n".join([caption, *lanes, f"{'age':>{width}} {sawtooth}", key, ""])


def _picture(problem: Problem, slots: Sequence[Slot], age: int) -> Any:
    from PIL import Image, ImageDraw

    road_top = 32
    road_bottom = road_top + _LANE * len(problem.names)
    floor = road_bottom + 16 + _CHART
    right = LEFT + STEP * HISTORY
    image = Image.new("RGB", (right + 24, floor + 30), "white")
    draw = ImageDraw.Draw(image)
    states = problem.state_names or ()
    draw.font = font = font_for([*problem.names, *states])
    names = legible(problem.names, font, "type")
    draw.text((LEFT, 10), _caption(names, legible(states, font, "state"), slots, age), INK)
    draw.rectangle((LEFT, road_top, right, road_bottom), _ROAD)
    for index, name in enumerate(names):
        lane = road_top + _LANE * index
        draw.text((LEFT - 6, lane + _LANE // 2), name[:10], INK, anchor="rm")
        for column, slot in enumerate(slots):
            fate, left = _fate(slot, index), LEFT + STEP * column
            if fate:
                colour = action_colour(1 << index) if fate > 1 else _FAINT
                draw.rounded_rectangle((left + 1, lane + 7, left + 7, lane + 13), 2, colour)
            if fate == 3:
                draw.ellipse((left + 2, lane + 1, left + 6, lane + 5), "white")

    top = max([10, *(slot.age for slot in slots)])
    for column, slot in enumerate(slots):
        left, height = LEFT + STEP * column, max(1, _CHART * slot.age // top)
        draw.rectangle((left + 1, floor - height, left + 7, floor), action_colour(slot.action))
    draw.line([(LEFT, floor - _CHART), (LEFT, floor), (right, floor)], INK)
    draw.text((LEFT - 6, floor - _CHART), f"age {top}", INK, anchor="rm")
    key = "Road: grey passed, coloured was paid, a dot updated the map. Bars: age, by action."
    draw.text((LEFT, floor + 8), key, INK)
    return np.array(image)
