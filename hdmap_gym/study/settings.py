"""A learner's settings as text: as they are typed, as they are shown, and as they are compared."""

import json
import re
from collections.abc import Mapping
from typing import Any

from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import to_json

_WORDS = {
    **dict.fromkeys(("true", "yes", "on"), True),
    **dict.fromkeys(("false", "no", "off"), False),
    **dict.fromkeys(("none", "null"), None),
}


def typed(value: Any) -> Any:
    """A setting that came as text, as the number, truth value or list that it spells.

    Text in double quotes stays text.
    """
    if isinstance(value, list):
        return [typed(entry) for entry in value]
    if isinstance(value, dict):
        return {key: typed(entry) for key, entry in value.items()}
    if not isinstance(value, str):
        return value
    for read in (lambda text: _WORDS[text.strip().lower()], json.loads, float):
        try:
            return read(value)
        except (KeyError, ValueError):
            continue
    return value


def parse_settings(pairs: list[str] | None) -> dict[str, Any]:
    return {name: typed(text) for name, text in _by_name("--set", "NAME=VALUE", pairs).items()}


def parse_vary(pairs: list[str] | None) -> dict[str, list[Any]]:
    texts = _by_name("--vary", "NAME=A,B,C", pairs)
    return {name: listed_values(name, text) for name, text in texts.items()}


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


def _by_name(flag: str, form: str, pairs: list[str] | None) -> dict[str, str]:
    texts: dict[str, str] = {}
    for pair in pairs or ():
        name, equals, text = (part.strip() for part in pair.partition("="))
        if not (name and equals and text):
            raise InputError(f"{flag}: must be {form}, not {brief(pair)}")
        if name in texts:
            raise InputError(f"{flag}: {name} is given twice")
        texts[name] = text
    return texts


def settings_key(value: Any) -> str:
    """Text that is the same for equal settings, whatever their order; 4.0 is 4."""

    def number(text: str) -> float:
        return int(float(text)) if float(text).is_integer() else float(text)

    return json.dumps(json.loads(to_json(value), parse_float=number), sort_keys=True)


def settings_text(settings: Mapping[str, Any]) -> str:
    """For example "bins=4, shape=wide"."""

    def shown(value: Any) -> str:
        plain = isinstance(value, str) and value.isprintable() and value.strip()
        return value if plain else "none" if value is None else settings_key(value)

    return ", ".join(f"{name}={shown(settings[name])}" for name in sorted(settings))
