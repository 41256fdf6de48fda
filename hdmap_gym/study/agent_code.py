"""The source files of a user's agent: to tell when it has changed, and to send it to a cluster."""

import ast
import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from importlib.machinery import PathFinder
from importlib.util import cache_from_source, resolve_name
from pathlib import Path


def agent_files(algo: str) -> dict[str, Path]:
    """By module: the agent's own file, and those that it imports which are not installed."""
    if ":" not in algo:
        return {}
    module = algo.partition(":")[0]
    files: dict[str, Path] = {}
    waiting, seen = [module], set()
    while waiting:
        name = waiting.pop()
        if name in seen or name.partition(".")[0] in ("", "hdmap_gym"):
            continue
        seen.add(name)
        waiting.append(name.rpartition(".")[0])
        path = _source_of(name)
        if path and not is_installed(path):
            waiting += _imports(name, path)
            files[name] = path
        elif path and name == module:
            files[name] = path
    return dict(sorted(files.items()))


def code_digest(algo: str) -> str | None:
    """A short digest of the agent's files; None for our own learners."""
    files, digest = agent_files(algo), hashlib.sha256()
    for name, path in files.items():
        digest.update(repr((name, path.read_bytes().splitlines())).encode())
    return digest.hexdigest()[:12] if files else None


def forget_code(algo: str) -> None:
    """Have the next import run the agent's files anew, as they are on the disk."""
    for name, path in agent_files(algo).items():
        if not is_installed(path):
            sys.modules.pop(name, None)
            # Python trusts its compiled copy after an edit of the same size in the same second.
            with suppress(OSError):
                Path(cache_from_source(str(path))).unlink()


def is_installed(path: Path) -> bool:
    homes = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return any(path.is_relative_to(home) for home in homes)


def _source_of(module: str) -> Path | None:
    """A module's file, found where `--algo` looks and without importing anything."""
    places, origin = [*sys.path, str(Path.cwd())], None
    for part in module.split("."):
        found = PathFinder.find_spec(part, places) if part else None
        if found is None:
            return None
        # Not the spec's own folders: a namespace package would look those up by this bare name.
        folders = [str(Path(place, part)) for place in places if Path(place, part).is_dir()]
        places, origin = folders, found.origin
    return Path(origin).absolute() if origin and origin.endswith(".py") else None


def _imports(module: str, path: Path) -> Iterator[str]:
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    with suppress(SyntaxError, ValueError, ImportError):  # importing it will say what is wrong
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)
