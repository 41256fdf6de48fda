"""The source files of a user's agent, found without running them.

They tell when the agent has changed and whether it needs torch, and they are sent to a cluster.
"""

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

# Modules that never load torch. Those taken out of the standard library may load anything.
_WITHOUT_TORCH = {*sys.stdlib_module_names, "gymnasium", "hdmap_gym", "numpy", "pandas", "scipy"}
_WITHOUT_TORCH -= {"importlib", "pickle", "pkgutil", "runpy"}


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


def may_use_torch(algo: str) -> bool:
    """False for our own learners, and for an agent whose imports show that it does without."""
    files = agent_files(algo)
    own = {name.partition(".")[0] for name, path in files.items() if not is_installed(path)}
    used = {one.partition(".")[0] for name, path in files.items() for one in _imports(name, path)}
    return ":" in algo and not (own and used <= own | _WITHOUT_TORCH)


def texts_in(source: Path) -> Iterator[str]:
    """The strings that the file spells out."""
    for node in _nodes(source):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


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
    with suppress(ImportError):
        for node in _nodes(path):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)


def _nodes(source: Path) -> Iterator[ast.AST]:
    with suppress(SyntaxError, ValueError):  # importing it will say what is wrong
        yield from ast.walk(ast.parse(source.read_bytes()))
