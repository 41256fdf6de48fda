"""The folder of one run. Only one command writes to it at a time, and a failure loses nothing.

A run works in the folder itself or, while an earlier run is there, in a draft inside it. It takes
the earlier one's place only if it gets a score.
"""

import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from hdmap_gym.base.errors import InputError, has_extra
from hdmap_gym.base.files import Changes, make_folder, refuse_to_replace, remove_if_empty
from hdmap_gym.study.results import POLICY, RESULT, Run, RunResult, RunSpec
from hdmap_gym.study.run import execute

PLOT, BOARD, DRAFT = "plot.png", "tensorboard", ".new"

_RUN_FILES = (POLICY, PLOT, "model.zip", "model.json", "model.pt", RESULT)
_RUNNING = ".running"  # locked while a command works, and left behind by one that was killed


def refuse_used_folder(folder: Path, overwrite: bool, names: Iterable[str] = _RUN_FILES) -> None:
    """Refuse to replace a run without `overwrite`. What a killed run left is no obstacle."""
    killed = (folder / _RUNNING).exists() and not (folder / RESULT).exists()
    refuse_to_replace([folder / name for name in names], overwrite or killed)


@contextmanager
def held(folder: Path, if_taken: str) -> Iterator[None]:
    """Have the folder to oneself for the block. If it was made and stays empty, it goes again."""
    made, lock = make_folder(folder), FileLock(folder / _RUNNING, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{folder}: {if_taken}") from None
    try:
        yield
    finally:
        with suppress(OSError):  # only the lock's holder may remove its file
            (folder / _RUNNING).unlink()
        lock.release()
        for path in reversed(made):
            remove_if_empty(path)


def execute_into(
    spec: RunSpec,
    folder: Path,
    overwrite: bool,
    on_progress: Callable[[int], None],
    plot: Callable[[Run, Path], None],
) -> tuple[Run, Path | None]:
    """Run, save and plot. Also returns the folder that holds the run's files, if it left any."""
    folder = folder.absolute()
    with held(folder, "another run is training in this folder"):
        refuse_used_folder(folder, overwrite)  # another may have come and gone since the check
        _set_aside_unfinished(folder)
        place = folder / DRAFT if (folder / RESULT).exists() else folder
        place.mkdir(exist_ok=True)
        before = _saved_in(place)
        run = execute(spec, place, on_progress, place / BOARD if has_extra("train") else None)
        if run.result.gap is not None:
            run.save(place)
            try:
                plot(run, place / PLOT)
            finally:
                if place != folder:
                    _take_over(folder, place)
            return run, folder
        if _saved_in(place) != before:
            return run, folder if place == folder else _set_aside_unfinished(folder)
        for path in _events(place):
            path.unlink()
        remove_if_empty(place / BOARD)
        remove_if_empty(folder / DRAFT)
        return run, None


def files_of_run(folder: Path) -> list[Path]:
    """Those files that are known to belong to the folder's run. Any other may be the user's own."""
    try:
        recorded = RunResult.load(folder).self_reported
    except (OSError, InputError):
        return []
    if recorded:
        return [folder / POLICY, folder / RESULT]
    return [*(folder / name for name in _RUN_FILES), *_events(folder)]


def next_numbered(folder: Path, prefix: str = "") -> Path:
    """The first of PREFIX1, PREFIX2, ... that is not in the folder yet."""
    paths = (folder / f"{prefix}{number}" for number in count(1))
    return next(path for path in paths if not path.exists())


def _take_over(folder: Path, draft: Path) -> None:
    """Put the draft's run in the place of the folder's."""
    aside = next_numbered(folder, "earlier-")
    with Changes() as changes:
        for path in files_of_run(folder):
            changes.remove(path)
        saved = [*draft.glob(f"{BOARD}/*"), *_saved_in(draft)]
        for path in sorted(saved, key=lambda one: one.name == RESULT):
            target = folder / path.relative_to(draft)
            if target.is_dir() or (target.exists() and (path.is_symlink() or path.is_dir())):
                changes.move(
                    target, aside / path.relative_to(draft)
                )  # it may hold files of the user's
            changes.move(path, target)
    shutil.rmtree(draft)


def _set_aside_unfinished(folder: Path) -> Path:
    """Move what runs without a score have saved into a new folder inside this one."""
    place, draft = next_numbered(folder, "unfinished-"), folder / DRAFT
    if draft.is_dir() and _saved_in(draft):
        draft.replace(place)
    elif draft.is_dir():
        shutil.rmtree(draft)
    left = [folder / name for name in _RUN_FILES if (folder / name).exists()]
    if (left or _events(folder)) and not (folder / RESULT).exists():
        place = next_numbered(folder, "unfinished-")
        with Changes() as changes:
            for path in (*left, *folder.glob(BOARD)):
                changes.move(path, place / path.name)
    return place


def _saved_in(folder: Path) -> set[Path]:
    return {path for path in folder.iterdir() if path.name not in (BOARD, _RUNNING)}


def _events(folder: Path) -> list[Path]:
    return list(folder.glob(f"{BOARD}/events.out.tfevents.*"))
