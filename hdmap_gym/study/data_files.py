"""The local files that a run reads, so that a study can tell when one of them has changed.

Python reports each file that it opens and each folder that it lists, to an audit hook. A compiled
library opens files unseen, so those that the run's settings or its code name count too.
"""

import hashlib
import json
import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import hdmap_gym
from hdmap_gym.study.agent_code import agent_files, is_installed, texts_in
from hdmap_gym.study.results import RunSpec

Digests = dict[str, str | None]

_WRITING = os.O_WRONLY | os.O_TRUNC | os.O_CREAT
_WRITTEN = "written"
# Where the system and the libraries keep what is theirs.
_HOMES = (
    "/dev",
    "/etc",
    "/proc",
    "/run",
    "/sys",
    "/usr/lib",
    "/usr/share",
    "~/.cache",
    "~/.config",
)
_LIBRARY_FOLDERS = {"__pycache__", "dist-packages", "site-packages"}
_COMPILED = (".nbc", ".nbi", ".pyc")


def digests_of(names: Iterable[str]) -> Digests:
    """A short digest of each file, or of the names in each folder; None where there is neither."""
    return {name: _digest(Path(name)) for name in names}


class FilesRead:
    """Watches this process, and those that it forks, until it ends. Nothing in `scratch` counts."""

    def __init__(self, spec: RunSpec, scratch: Path) -> None:
        self._spec, self._folder, self._code = spec, Path.cwd(), agent_files(spec.algo).values()
        package = Path(hdmap_gym.__file__).parent
        self._homes = [scratch, package, *(Path(home).expanduser() for home in _HOMES)]
        self._log = scratch / "reads.jsonl"
        self._log_file = self._log.open("ab", buffering=0)
        self._began = time.time()
        self._seen: set[tuple[Path, bool]] = set()
        sys.addaudithook(self._on_event)

    def digests(self) -> Digests:
        """What was read, as it was then. Paths in the working directory are relative to it."""
        events = [json.loads(line) for line in self._log.read_bytes().splitlines()]
        written = {Path(name) for name, digest in events if digest == _WRITTEN}
        found = {Path(name): digest for name, digest in reversed(events) if digest != _WRITTEN}
        for path, digest in list(found.items()):
            may_be_output = digest is None or path in written or path.is_dir()
            if may_be_output and _digest(path) != digest:
                del found[path]
        for path in set(self._named()) - found.keys():
            with suppress(OSError):  # most text is no file's name
                if path.is_file() and self._is_input(path):
                    found[path] = _digest(path)
        return {self._shown(path): found[path] for path in sorted(found)}

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in ("open", "os.listdir", "os.scandir") or isinstance(arguments[0], int):
            return
        path = self._absolute(os.fsdecode(arguments[0] or ""), Path.cwd())
        writing = event == "open" and bool(arguments[2] & _WRITING)
        if (path, writing) in self._seen:
            return
        self._seen.add((path, writing))
        if self._is_local(path) if writing else self._is_input(path):
            entry = [str(path), _WRITTEN if writing else _digest(path)]
            self._log_file.write(json.dumps(entry).encode() + b"\n")

    def _named(self) -> Iterator[Path]:
        """What the settings and the code may name, and the modules that were imported."""
        for text in _texts(self._spec.settings):
            yield self._absolute(text, self._folder)
        for source in self._code:
            for text in texts_in(source):
                yield from (self._absolute(text, start) for start in (self._folder, source.parent))
        for module in list(sys.modules.values()):
            if isinstance(name := getattr(module, "__dict__", {}).get("__file__"), str):
                yield self._absolute(name, self._folder)

    def _is_input(self, path: Path) -> bool:
        """Whether it is the user's, and was there before the run."""
        # Python lists the folders from which it imports, and their names say nothing of a run.
        searched = (self._absolute(place, self._folder) for place in ("", *sys.path))
        if not self._is_local(path) or path in searched:
            return False
        with suppress(OSError, ValueError):
            changed = self._began <= path.stat().st_mtime <= time.time()
            return not (changed or (path.is_dir() and any(path.glob("*.py"))))
        return True

    def _is_local(self, path: Path) -> bool:
        if _LIBRARY_FOLDERS & set(path.parts) or path.suffix in _COMPILED or path in self._code:
            return False
        # A project may itself lie in one of those places.
        homes = (home for home in self._homes if not self._folder.is_relative_to(home))
        return not (is_installed(path) or any(map(path.is_relative_to, homes)))

    def _shown(self, path: Path) -> str:
        inside = path.is_relative_to(self._folder)
        return (path.relative_to(self._folder) if inside else path).as_posix()

    @staticmethod
    def _absolute(name: str, start: Path) -> Path:
        return start / (Path.home() / name[2:] if name.startswith("~/") else name)


def _digest(path: Path) -> str | None:
    with suppress(OSError, ValueError):
        if path.is_dir():
            names = sorted(one.name for one in path.iterdir() if one.name != "__pycache__")
            return hashlib.sha256(json.dumps(names).encode()).hexdigest()[:12]
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()[:12]
    return None


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _texts(entry)
