"""The files that hdmap-gym reads back: TOML, YAML and JSON, each with the version of its format.

Each `Format` is declared beside the record that it stores. A file is written in the current
version, and an older one goes through each later migration as it is read. Reading runs no code.
"""

import json
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hdmap_gym.base.errors import InputError, brief, explain
from hdmap_gym.base.files import PathLike, read_text, to_json, write_file

Fields = dict[str, Any]

_KEY = "format_version"


class Format:
    """Version 1, and one more for each migration, which turns its fields into the next one's.

    Where a version only adds optional fields, its migration is `dict`.
    """

    def __init__(self, *migrations: Callable[[Fields], Fields]) -> None:
        self._migrations, self.version = migrations, len(migrations) + 1

    def stamped(self, fields: Fields) -> Fields:
        """The fields as they are written."""
        return {_KEY: self.version, **fields}

    def migrated(self, stored: Fields) -> Fields:
        """A file's fields as the newest version has them. With no version, it is of version 1."""
        known = [str(version) for version in range(1, self.version + 1)]
        fields, version = {}, 1
        for key, value in stored.items():
            if key.casefold() != _KEY:
                fields[key] = value
            elif (text := str(value).removesuffix(".0")) in known:
                version = int(text)
            else:
                span = "version 1" if len(known) == 1 else f"versions 1 to {known[-1]}"
                raise InputError(
                    f"{_KEY}: this release reads {span}, not {brief(value)}; a newer hdmap-gym "
                    "may read it"
                )
        with damage_as_input_error():
            for migrate in self._migrations[version - 1 :]:
                fields = migrate(fields)
        return fields


@contextmanager
def damage_as_input_error() -> Iterator[None]:
    """For code that takes a stored file's fields apart without checking each one."""
    try:
        yield
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"is damaged, at {error}") from None


_MAX_DEPTH = 20
_MAX_ALIASED_VALUES = 5_000_000  # a little more than the largest transition matrix


@contextmanager
def document(
    path: PathLike, form: Format | None, kind: str | None = None
) -> Iterator[dict[str, Any]]:
    """Open a document. An `InputError`, here or in the block, gains the file's name.

    With no format, the fields are as they were stored.
    """
    try:
        parse = _PARSERS[kind or document_kind(path)]
        text = read_text(path)
        if not text.strip():
            raise InputError("the file is empty")
        try:
            data = parse(text)
        except InputError:
            if "\xa0" not in text:
                raise
            data = parse(text.replace("\xa0", " "))  # as text copied from a web page has them
        if not isinstance(data, dict):
            raise InputError("the file must hold keys and their values")
        yield form.migrated(data) if form else data
    except RecursionError:
        raise InputError(f"{path}: the file is nested too deeply") from None
    except InputError as error:
        raise InputError(f"{path}: {explain(error)}") from None


def write_document(
    path: PathLike, form: Format, fields: dict[str, Any], *, overwrite: bool = False
) -> None:
    """Write the fields and the format's version, as the file's ending asks."""
    data = form.stamped(fields)
    kind = document_kind(path)
    if kind == "toml":
        import tomli_w

        # One line for each list of numbers, so that a transition matrix looks like one.
        text = re.sub(
            r"\[\n((?: +[-+.\de]+,\n)+) *\]",
            lambda found: f"[{' '.join(found[1].split())[:-1]}]",
            tomli_w.dumps(data),
        )
    elif kind == "yaml":
        import yaml

        text = yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None)
    else:
        text = to_json(data)
    write_file(path, text, overwrite=overwrite)


def document_kind(path: PathLike) -> str:
    """The format that the file's ending names. Notepad's extra ".txt" is passed over."""
    ending = Path(Path(path).name.lower().removesuffix(".txt")).suffix.lstrip(".")
    ending = "yaml" if ending == "yml" else ending
    if ending not in _PARSERS:
        raise InputError("the file's name must end in .toml, .yaml, .yml or .json")
    return ending


def _unique(pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if not isinstance(key, str):
            raise InputError("a key must be text, not a list or a table")
        if key in table:
            raise InputError(f"duplicate key {brief(key)}")
        table[key] = value
    return table


def _parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except InputError:
        raise
    except ValueError as error:  # also a number with thousands of digits
        raise InputError(f"not valid JSON: {error}") from None


def _parse_toml(text: str) -> Any:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # tomllib gives a position but no key, so the line itself names the field.
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]
        reason = str(error).replace("Cannot overwrite a value", "duplicate key")
        raise InputError(f"not valid TOML: {reason}: {brief(line.strip())}") from None
    except ValueError as error:
        raise InputError(f"not valid TOML: {error}") from None


def _parse_yaml(text: str) -> Any:
    import yaml

    try:
        return _YamlReader(yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))).read()
    except yaml.YAMLError as error:
        reason = str(error).replace('in "<unicode string>",', "at")
        raise InputError(f"not valid YAML: {reason}") from None


class _YamlReader:
    """Builds values from YAML's events, so that depth and aliases are bounded as they arrive.

    Scalars stay text for the fields to convert: YAML 1.1 would read the name `no` as False,
    `010` as 8 and `1e-4` as a word.
    """

    def __init__(self, events: Iterable[Any]) -> None:
        self._events = ((type(event).__name__, event) for event in events)
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0
        self._aliased = 0

    def read(self) -> Any:
        documents = [
            self._value(*next(self._events), depth=0)
            for kind, _ in self._events
            if kind == "DocumentStartEvent"
        ]
        documents = [found for found in documents if found is not None]
        if len(documents) > 1:
            raise InputError("the file holds several YAML documents; keep one")
        return documents[0] if documents else None

    def _value(self, kind: str, event: Any, depth: int) -> Any:
        if depth > _MAX_DEPTH:
            raise RecursionError
        if kind == "AliasEvent":
            return self._alias(event.anchor)
        if event.tag and not re.fullmatch(r"tag:yaml.org,2002:(str|int|float|seq|map)", event.tag):
            raise InputError(f"the YAML tag {brief(event.tag)} is not allowed")
        before = self._values
        self._values += 1
        value: Any
        if kind == "ScalarEvent":
            value = None if not event.style and event.value in {"", "~", "null"} else event.value
        else:
            items = []
            while not (child := next(self._events))[0].endswith("EndEvent"):
                items.append(self._value(*child, depth=depth + 1))
            value = items if kind == "SequenceStartEvent" else self._mapping(items)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _alias(self, anchor: str) -> Any:
        if anchor not in self._anchors:
            raise InputError(f"the YAML alias {brief(anchor)} refers to nothing before it")
        value, size = self._anchors[anchor]
        self._values += size
        self._aliased += size
        if self._aliased > _MAX_ALIASED_VALUES:
            raise InputError(f"YAML aliases expand to over {_MAX_ALIASED_VALUES:,} values")
        return value

    @staticmethod
    def _mapping(items: list[Any]) -> dict[str, Any]:
        table = _unique(zip(items[::2], items[1::2], strict=True))
        merged = table.pop("<<", [])
        for base in merged if isinstance(merged, list) else [merged]:
            if not isinstance(base, dict):
                raise InputError("YAML's << merges tables only")
            table = base | table
        return table


_PARSERS: dict[str, Callable[[str], Any]] = {
    "toml": _parse_toml,
    "yaml": _parse_yaml,
    "json": _parse_json,
}
