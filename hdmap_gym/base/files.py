"""Reading users' text, strict JSON, and writing files so that no failure loses or mixes them.

Whatever writes keeps to one rule. It checks first, with `refuse_to_replace`. It then writes aside,
and replaces everything or nothing, with `Changes`:

    refuse_to_replace([table, picture], overwrite)
    ...  # the work
    with Changes() as changes:
        changes.write(table, text)
        save_figure(figure, changes.draft(picture))
"""

import errno
import json
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from hdmap_gym.base.checks import suggest
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import MAX_FILE_BYTES

PathLike = str | os.PathLike[str]

ASIDE = ".draft-"  # begins the name of a hidden folder in which `Changes` works

_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252"]  # the first that fits is taken


def detect_encoding(data: bytes) -> str:
    """The encoding of a text file: UTF-8, UTF-16 or UTF-32 with its mark, or Windows-1252."""
    from charset_normalizer import from_bytes

    # Left to judge by how the text looks, it takes some short UTF-8 with a "£" for Windows-1252.
    fits = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    found = min((fit.encoding for fit in fits), key=_ENCODINGS.index, default="utf_8")
    return found.replace("_", "-")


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
    """Stop before any work is done if a file cannot be written, or would replace one unasked."""
    for given in paths:
        path, name = _behind_links(given), os.fspath(given)
        folder = next(parent for parent in (*path.parents, path) if parent.exists())
        if not folder.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, "is a file, not a folder", str(folder))
        if Path(given).exists() and not path.is_file():
            raise FileExistsError(errno.EEXIST, "is not a plain file, so it is not replaced", name)
        if path.exists() and not overwrite:
            how = "pass --overwrite (overwrite=True in Python) to replace it"
            raise FileExistsError(errno.EEXIST, f"already exists; {how}", name)
        if not os.access(folder, os.W_OK):
            raise PermissionError(errno.EACCES, "is in a folder that you may not write to", name)


class Changes:
    """Files to write, move and remove. All of that happens as the block ends, or else none of it.

    A file that is replaced keeps its mode and its group, and a link is written through.
    """

    def __init__(self) -> None:
        self._drafts: dict[Path, Path] = {}  # by the files that they are to become
        self._unwanted: list[Path] = []
        self._asides: dict[Path, Path] = {}  # by the folders that they are in
        self._made: list[Path] = []
        self._undo: list[Callable[[], object]] = []

    def draft(self, path: PathLike) -> Path:
        """Where to write the file, for code that takes a path. It has the same name."""
        refuse_to_replace([path], overwrite=True)
        target = _behind_links(path)
        self._drafts[target] = self._aside(target.parent) / Path(path).name
        return self._drafts[target]

    def write(self, path: PathLike, content: str | bytes) -> None:
        draft = self.draft(path)
        with _named(path), draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())

    def move(self, source: Path, path: Path) -> None:
        """Move a file, or a folder to where there is none."""
        draft = self.draft(path)
        self._undo.append(lambda: os.path.lexists(source) or shutil.move(draft, source))
        shutil.move(source, draft)

    def remove(self, path: Path) -> None:
        """Remove a file or a link to one, unless it is also written. A folder is never removed."""
        self._unwanted.append(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            if error is None:
                for path in self._unwanted:
                    self._remove_unless_written(path)
                for target, draft in self._drafts.items():
                    self._replace(target, draft)
                self._undo.clear()
        finally:
            for undo in reversed(self._undo):  # if one fails, the old files stay aside
                undo()
            for aside in self._asides.values():
                shutil.rmtree(aside, ignore_errors=True)
            for folder in reversed(self._made):
                remove_if_empty(folder)
        if isinstance(error, OSError):  # a message names the user's file, and not its draft
            names = {str(draft): str(target) for target, draft in self._drafts.items()}
            error.filename = names.get(error.filename, error.filename)

    def _aside(self, folder: Path) -> Path:
        """A new private folder in that one, from which renaming takes a file to its place."""
        if folder not in self._asides:
            self._made += make_folder(folder)
            self._asides[folder] = Path(tempfile.mkdtemp(prefix=ASIDE, dir=folder))
        return Path(tempfile.mkdtemp(dir=self._asides[folder]))

    def _remove_unless_written(self, path: Path) -> None:
        target = _behind_links(path)
        if not (target in self._drafts and os.path.lexists(self._drafts[target])):
            self._drafts.pop(target, None)
            if path.is_file():
                self._replace(path, None)

    def _replace(self, target: Path, draft: Path | None) -> None:
        with _named(target):
            if os.path.lexists(target):
                old = self._aside(target.parent) / target.name
                self._undo.append(lambda: os.path.lexists(old) and old.replace(target))
                if draft:
                    _pass_on_rights(target, draft)
                    with suppress(OSError):  # a second name, so that the file is never missing
                        old.hardlink_to(target)
                if not old.exists():
                    target.replace(old)
            if draft:
                draft.lstat()  # one that was never written is an error, and takes nothing away
                self._undo.append(lambda: os.path.lexists(draft) or target.replace(draft))
                draft.replace(target)


def write_file(path: PathLike, content: str | bytes, *, overwrite: bool = False) -> None:
    """Write all of `content` or nothing, making the folder if need be."""
    refuse_to_replace([path], overwrite)
    with Changes() as changes:
        changes.write(path, content)


def write_files(folder: Path, files: Mapping[str, str | bytes], overwrite: bool) -> list[Path]:
    """Write all of the files, by their names in the folder, or none."""
    paths = [folder / name for name in files]
    refuse_to_replace(paths, overwrite)
    with Changes() as changes:
        for path, content in zip(paths, files.values(), strict=True):
            changes.write(path, content)
    return paths


def make_folder(folder: Path) -> list[Path]:
    """Make it, and return the folders that were missing for that, the outermost first."""
    missing = [one for one in (*reversed(folder.parents), folder) if not one.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    return missing


def remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _behind_links(path: PathLike) -> Path:
    return Path(os.path.realpath(path))


def _pass_on_rights(old: Path, new: Path) -> None:
    if new.stat().st_gid != old.stat().st_gid:
        with suppress(PermissionError):
            shutil.chown(new, group=old.stat().st_gid)
    shutil.copymode(old, new)


@contextmanager
def _named(path: PathLike) -> Iterator[None]:
    """An `OSError` in the block names this file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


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
