"""The folder of one run, as `train` or a `Recorder` makes it. A failure loses no earlier run."""

import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from hdmap_gym.base.errors import InputError, has_extra
from hdmap_gym.base.files import refuse_to_replace
from hdmap_gym.study.results import POLICY, RESULT, Run, RunSpec
from hdmap_gym.study.run import execute

PLOT, BOARD = "plot.png", "tensorboard"
DRAFT = ".new"  # where a run works while an earlier one holds the folder

_RUN_FILES = (RESULT, POLICY, PLOT, "model.zip", "model.json")
_RUNNING = ".running"  # locked while a run works, and left behind by one that was killed


def refuse_used_folder(folder: Path, overwrite: bool) -> None:
    """Refuse to replace a run without `overwrite`. What a killed run left is no obstacle."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file, and a run needs a folder")
    if (folder / RESULT).exists() or not (folder / _RUNNING).exists():
        refuse_to_replace([folder / name for name in _RUN_FILES], overwrite)


def execute_into(
    spec: RunSpec, folder: Path, on_progress: Callable[[int], None] | None = None
) -> tuple[Run, Path | None]:
    """Run and save. A run that is already there gives way only to one that has a score.

    Also returns the folder that holds the run's files, or None if it left none.
    """
    folder = folder.absolute()
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    with (
        ExitStack() as afterwards,
        locked(folder, _RUNNING, "another run is training in this folder"),
    ):
        afterwards.callback(_tidy, folder, made)  # only the lock's holder may remove its file
        run, place = _execute_into(spec, folder, on_progress)
    return run, place if place and place.exists() else None


def _tidy(folder: Path, made: list[Path]) -> None:
    """Remove the lock's file, and those of the folders `made` for the run that stayed empty."""
    (folder / _RUNNING).unlink(missing_ok=True)
    for path in made:
        if path.is_dir() and not any(path.iterdir()):
            path.rmdir()


def _execute_into(
    spec: RunSpec, folder: Path, on_progress: Callable[[int], None] | None
) -> tuple[Run, Path | None]:
    if (folder / DRAFT).is_dir():
        _set_aside(_files(folder / DRAFT), folder)
        shutil.rmtree(folder / DRAFT)
    if not (folder / RESULT).exists():  # what a killed run had saved
        _set_aside(
            [folder / name for name in (*_RUN_FILES, BOARD) if (folder / name).exists()], folder
        )
    draft = folder / DRAFT if (folder / RESULT).exists() else folder
    draft.mkdir(exist_ok=True)
    before = set(_files(draft))
    run = execute(spec, draft, on_progress, draft / BOARD if has_extra("train") else None)
    place: Path | None = folder
    if run.result.gap is not None:
        run.save(draft)
        if draft != folder:
            _remove(folder / name for name in (*_RUN_FILES, BOARD))
            for path in draft.iterdir():
                _remove([folder / path.name])
                path.replace(folder / path.name)
    elif not set(_files(draft)) - before:
        _remove([draft / BOARD])
        place = None
    elif draft != folder:
        place = _set_aside(draft.iterdir(), folder)
    if draft != folder:
        draft.rmdir()
    return run, place


def _files(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.name not in (BOARD, _RUNNING)]


def _set_aside(paths: Iterable[Path], folder: Path) -> Path:
    """Move the files of a run that got no score into a new folder inside this one."""
    place = next_numbered(folder, "unfinished-")
    for path in list(paths):
        place.mkdir(exist_ok=True)
        path.replace(place / path.name)
    return place


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


# Keeping two commands, or two attempts at a run, out of each other's folders.


@contextmanager
def locked(folder: Path, lock_name: str, if_taken: str) -> Iterator[None]:
    """Make the folder, and hold it for the block. If another process has it, say `if_taken`."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / lock_name)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{folder}: {if_taken}") from None
    try:
        yield
    finally:
        lock.release()


def next_numbered(folder: Path, prefix: str = "") -> Path:
    """The first of PREFIX1, PREFIX2, ... that is not in the folder yet."""
    paths = (folder / f"{prefix}{number}" for number in count(1))
    return next(path for path in paths if not path.exists())
