"""A benchmark: algorithms x problems x seeds, in a folder that can always be resumed."""

import json
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated, Any

from filelock import FileLock, Timeout
from pydantic import Field, field_validator

from hdmap_gym.base.checks import Value, Whole
from hdmap_gym.base.documents import document
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.escaping import slug
from hdmap_gym.base.extras import require_extra
from hdmap_gym.base.files import PathLike, to_json, write_file
from hdmap_gym.base.formats import Format
from hdmap_gym.benchmark.arms import plan_runs
from hdmap_gym.benchmark.backends import run_locally, run_on_cluster
from hdmap_gym.benchmark.results import RESULT, Run, RunSpec
from hdmap_gym.core.problem import Problem
from hdmap_gym.core.scenarios import scenarios
from hdmap_gym.learners.task import EnvSettings
from hdmap_gym.scoring.kinds.registry import read_problem as named_problem

MANIFEST = "benchmark.json"
STUDY_FORMAT, MANIFEST_FORMAT = Format(), Format()
SUITES = {"standard-v0": ("default", "lh", "hl", "none-l", "none-h", "table1-1e-4", "four-types")}

_MAX_RUNS = 100_000


class StudyConfig(Value):
    """A benchmark as its file gives it. `seeds` counts seeds from 0."""

    algos: Annotated[tuple[str, ...], Field(min_length=1)] = ("dqn", "ppo")
    problems: Annotated[tuple[str, ...], Field(min_length=1)] = ("standard-v0",)
    seeds: Annotated[Whole, Field(ge=1)] = 10
    steps: Annotated[Whole, Field(ge=1)] = 500_000
    preset: str = "tuned"
    settings: dict[str, Any] = Field(default_factory=dict)
    env: EnvSettings = EnvSettings()

    @field_validator("algos", "problems", mode="before")
    @classmethod
    def _one_is_a_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("settings")
    @classmethod
    def _flatten(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """A table under an algorithm's name holds that algorithm's settings."""
        flat: dict[str, Any] = {}
        for key, value in settings.items():
            if isinstance(value, dict) and not key.endswith("_kwargs"):
                flat |= {f"{key}.{name}": typed(entry) for name, entry in value.items()}
            else:
                flat[key] = typed(value)
        return flat

    @classmethod
    def load(cls, path: PathLike) -> "StudyConfig":
        """Problem files are looked for beside the benchmark's own."""
        with document(path, STUDY_FORMAT) as data:
            config = cls.model_validate(data)
        named = {*SUITES, *scenarios()}
        problems = tuple(
            name if name.casefold() in named else str(Path(path).parent / name)
            for name in config.problems
        )
        return config.model_copy(update={"problems": problems})

    def specs(self) -> list[RunSpec]:
        problems: dict[str, Problem] = {}
        for source in (one for name in self.problems for one in SUITES.get(name.lower(), [name])):
            name, problem = named_problem(source)
            if problems.setdefault(name, problem) != problem:
                raise InputError(f"problems: two different ones are named {name!r}; rename a file")
        if len(self.algos) * len(problems) * self.seeds > _MAX_RUNS:
            raise InputError(f"seeds: a benchmark holds at most {_MAX_RUNS:,} runs")
        seeds = range(self.seeds)
        return plan_runs(
            self.algos, problems, seeds, self.steps, self.preset, self.settings, self.env
        )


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


def run_study(
    specs: Sequence[RunSpec],
    folder: Path,
    *,
    jobs: int,
    scheduler: str | None = None,
    overwrite: bool = False,
    on_progress: Callable[[int], None] = lambda done: None,
) -> list[Run]:
    """Do the runs that the folder lacks, or that failed before, and return all of them."""
    if scheduler:
        require_extra("cluster", "--scheduler")
    with _claimed(folder, _manifest(specs), overwrite):
        runs = {run_folder(folder, spec): _finished(run_folder(folder, spec)) for spec in specs}
        missing = [spec for spec in specs if runs[run_folder(folder, spec)] is None]
        done = len(specs) - len(missing)
        on_progress(done)
        if missing:
            source = run_on_cluster(missing, scheduler) if scheduler else run_locally(missing, jobs)
            with closing(source) as finished:
                for run in finished:
                    run.save(run_folder(folder, run.result))
                    runs[run_folder(folder, run.result)] = run
                    done += 1
                    on_progress(done)
    return [run for run in runs.values() if run is not None]


def run_folder(folder: Path, spec: RunSpec) -> Path:
    return folder / "runs" / slug(spec.algo) / slug(spec.problem_name) / f"seed-{spec.seed}"


def planned_runs(manifest: Path) -> int:
    """How many runs a benchmark's folder has once it is complete."""
    with document(manifest, MANIFEST_FORMAT) as data:
        try:
            return len(data["algos"]) * len(data["problems"]) * int(data["seeds"])
        except (KeyError, TypeError):
            raise InputError("needs `algos`, `problems` and `seeds`") from None


def _manifest(specs: Sequence[RunSpec]) -> dict[str, Any]:
    problems = {spec.problem_name: spec.problem for spec in specs}
    manifest = {
        "algos": {spec.algo: {"preset": spec.preset, **spec.settings} for spec in specs},
        "problems": {name: problem.to_dict() for name, problem in problems.items()},
        "seeds": len({spec.seed for spec in specs}),
        "steps": specs[0].steps,
        "env": specs[0].env.to_dict(),
    }
    return dict(json.loads(to_json(manifest)))


@contextmanager
def _claimed(folder: Path, manifest: dict[str, Any], overwrite: bool) -> Iterator[None]:
    """Hold the folder's lock, once it is clear that the folder is this benchmark's."""
    if not (folder / MANIFEST).exists() and any(
        (folder / name).exists() for name in ("runs", RESULT)
    ):
        raise InputError(f"{folder}: holds runs that no benchmark made; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{folder}: another benchmark is running in this folder") from None
    try:
        if overwrite or not (folder / MANIFEST).exists():
            if (folder / "runs").exists():
                shutil.rmtree(folder / "runs")
            text = to_json(MANIFEST_FORMAT.stamped(manifest))
            write_file(folder / MANIFEST, text, overwrite=True)
        with document(folder / MANIFEST, MANIFEST_FORMAT) as earlier:
            if difference := next(_differences("", earlier, manifest), None):
                raise InputError(
                    f"was made with other settings ({difference}); choose another folder, or "
                    "pass --overwrite to discard its runs"
                )
        for draft in folder.glob("runs/**/.*.draft"):  # left by a command that was killed
            draft.unlink()
        yield
    finally:
        lock.release()


def _differences(path: str, there: Any, here: Any) -> Iterator[str]:
    if isinstance(there, list) and isinstance(here, list) and len(there) == len(here):
        there, here = dict(enumerate(there)), dict(enumerate(here))
    if not (isinstance(there, dict) and isinstance(here, dict)):
        if there != here:
            yield f"{path}: {brief(there)} there, {brief(here)} here"
        return
    for key in {**there, **here}:
        inner = f"{path}.{key}".lstrip(".")
        if key in there and key in here:
            yield from _differences(inner, there[key], here[key])
        else:
            yield f"{inner}: only {'there' if key in there else 'here'}"


def _finished(folder: Path) -> Run | None:
    try:
        run = Run.load(folder)
    except (FileNotFoundError, InputError):
        return None
    return run if run.result.status == "done" else None
