"""Settings as they are typed after `--set` and `--vary`, or in a study's file."""

import json
import re
from typing import Any

from hdmap_gym.base.errors import InputError, brief


def typed(value: Any) -> Any:
    """A setting that came as text, as the number, truth value or list that it spells."""
    if isinstance(value, list):
        return [typed(entry) for entry in value]
    if isinstance(value, dict):
        return {key: typed(entry) for key, entry in value.items()}
    if not isinstance(value, str):
        return value
    words = {"true": True, "false": False, "none": None}
    for read in (lambda text: words[text.strip().lower()], json.loads, float):
        try:
            return read(value)
        except (KeyError, ValueError):
            continue
    return value


def parse_settings(pairs: list[str] | None) -> dict[str, Any]:
    parts = (_name_and_value("--set", "NAME=VALUE", pair) for pair in pairs or ())
    return {name: typed(value) for name, value in parts}


def parse_vary(pairs: list[str] | None) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for name, values in (_name_and_value("--vary", "NAME=A,B,C", pair) for pair in pairs or ()):
        if name in grid:
            raise InputError(f"vary: {name} is varied twice")
        grid[name] = listed_values(name, values)
    return grid


def listed_values(name: str, text: str) -> list[Any]:
    """The values between those commas that stand outside all brackets and quotes."""
    values, depth = [""], 0
    for token in re.findall(r'"(?:\\.|[^"\\])*"|.', text, re.DOTALL):
        depth += (token in ("[", "{", "(")) - (token in ("]", "}", ")"))
        if token == "," and not depth:
            values.append("")
        else:
            values[-1] += token
    if depth or not all(value.strip() for value in values):
        raise InputError(f"vary: {name} must be values between commas, not {brief(text)}")
    return [typed(value.strip()) for value in values]


def _name_and_value(flag: str, form: str, pair: str) -> tuple[str, str]:
    name, equals, value = (part.strip() for part in pair.partition("="))
    if not (name and equals and value):
        raise InputError(f"{flag}: must be {form}, not {brief(pair)}")
    return name, value
