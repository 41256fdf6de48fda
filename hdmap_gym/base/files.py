"""Reads text in any usual encoding, writes files whole or not at all, and writes strict JSON."""

import codecs
import errno
import json
import math
import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hdmap_gym.base.checks import suggest
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import MAX_FILE_BYTES

PathLike = str | os.PathLike[str]

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def detect_encoding(data: bytes) -> str:
    """The encoding of a text file: by its mark, else UTF-16, UTF-8 or Windows-1252."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def read_text(path: PathLike) -> str:
    """A file of at most 100 MB as text with plain newlines."""
    with Path(path).open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_FILE_BYTES // 10**6} MB")
    try:
        text = data.decode(detect_encoding(data))
    except UnicodeDecodeError:
        raise InputError("the file is not text in UTF-8, UTF-16 or Windows-1252") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def existing_file(field: str, source: PathLike, noun: str, names: Iterable[str]) -> Path:
    """The path, for a source that is none of the `names`. `noun` says what those are names of."""
    text, path = os.fspath(source), Path(source).expanduser()
    if path.exists():
        return path
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"{field}: there is no file {text!r}")
    raise InputError(f"{field}: {text!r} is neither {noun} nor a file; {suggest(text, names)}")


def refuse_to_replace(paths: Iterable[PathLike], overwrite: bool) -> None:
    """Stop before any work is done if it would replace a user's file."""
    for path in paths:
        if not overwrite and Path(path).exists():
            raise FileExistsError(
                errno.EEXIST,
                "already exists; pass --overwrite (overwrite=True in Python) to replace it",
                os.fspath(path),
            )


def write_file(path: PathLike, content: str | bytes, *, overwrite: bool = False) -> None:
    """Write all of `content` or nothing, making the folder if need be."""
    path = Path(path)
    refuse_to_replace([path], overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def write_files(folder: Path, files: Mapping[str, str | bytes], overwrite: bool) -> list[Path]:
    """Write the files by name, or none of them if one would replace a user's."""
    paths = [folder / name for name in files]
    refuse_to_replace(paths, overwrite)
    for path, content in zip(paths, files.values(), strict=True):
        write_file(path, content, overwrite=True)
    return paths


def to_json(data: Any, indent: int | None = 2) -> str:
    """Strict JSON: an infinite value is written "inf", and an undefined one null."""
    return json.dumps(_plain(data), indent=indent, allow_nan=False) + "\n"


def _plain(data: Any) -> Any:
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, dict):
        return {key: _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(value) for value in data]
    if isinstance(data, float) and not math.isfinite(data):
        return None if math.isnan(data) else str(data)
    return os.fspath(data) if isinstance(data, os.PathLike) else data
