"""One training run: from what was asked for to its result."""

import os
import random
import shutil
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.base.files import refuse_to_replace
from hdmap_gym.base.limits import MAX_AGE, check_listable
from hdmap_gym.benchmark.learning_curve import LearningCurve
from hdmap_gym.benchmark.results import POLICY, RESULT, Run, RunSpec
from hdmap_gym.core.problem import Problem
from hdmap_gym.core.scenarios import ProblemLike, as_problem, scenario, scenarios
from hdmap_gym.learners.presets import TUNED
from hdmap_gym.learners.registry import canonical_name, find_learner, share_out
from hdmap_gym.learners.task import Checkpoint, EnvSettings, Tally, Task
from hdmap_gym.solvers.optimum import optimum_of

PLOT = "plot.png"
_RUN_FILES = (RESULT, POLICY, PLOT, "model.zip", "model.json", "tensorboard")
_UNSEEN_MASS = 1e-6


def named_problem(source: ProblemLike) -> tuple[str, Problem]:
    """A problem, and what results call it: its scenario's name, its file's, or "custom"."""
    problem = as_problem(source)
    for name in scenarios():
        if scenario(name) == problem:
            return name, problem
    return "custom" if isinstance(source, Problem) else Path(os.fspath(source)).stem, problem


def plan_runs(
    algos: Iterable[str],
    problems: Mapping[str, Problem],
    seeds: Iterable[int],
    steps: int,
    preset: str = "tuned",
    settings: Mapping[str, Any] | None = None,
    env: EnvSettings | None = None,
) -> list[RunSpec]:
    """Every algorithm on every problem with every seed. What can be refused now, is."""
    env, steps = env or EnvSettings(), whole_number("steps", steps, 1)
    for name, problem in problems.items():
        _check_learnable(name, problem, env)
    any_problem = next(iter(problems.values()))
    learners = {canonical_name(algo): find_learner(algo, preset, any_problem) for algo in algos}
    shared = share_out(settings or {}, learners)
    return [
        RunSpec(
            algo=algo,
            problem_name=name,
            problem=problem,
            seed=seed,
            steps=steps,
            preset=preset.lower() if algo in TUNED else None,
            settings=shared[algo],
            env=env,
        )
        for seed in seeds
        for name, problem in problems.items()
        for algo in learners
    ]


def execute(
    spec: RunSpec, folder: Path | None = None, on_progress: Callable[[int], None] | None = None
) -> Run:
    """Train and score. Ctrl-C or the agent's own error ends the run, and shows in its status."""
    learner = find_learner(spec.algo, spec.preset or "tuned", spec.problem)
    book, tally = LearningCurve(spec, folder), Tally(spec.problem, on_progress)

    def on_record(tabulate: Callable[[], Checkpoint]) -> None:
        # A policy that took no step, such as a comparison policy, is scored as it stands.
        book.add(
            tally.steps, tabulate, tally.oldest_age or None, tally.regret if tally.steps else None
        )

    task = Task(
        spec.problem,
        seed=spec.seed,
        steps=spec.steps,
        env=spec.env,
        settings=spec.settings,
        folder=folder,
        tally=tally,
        on_record=on_record,
    )
    _seed_globals(spec.seed)
    ending: dict[str, Any] = {"status": "done"}
    try:
        learner.run(task)
        if book.last_point is None:
            raise InputError("the agent ended without calling task.record")
    except KeyboardInterrupt:
        ending = {"status": "interrupted"}
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {explain(error)}"
        ending = {"status": "failed", "error": cause, "traceback": traceback.format_exc()}
    finally:
        book.close()
    return book.result(
        **ending, steps_taken=tally.steps, regret=tally.regret if tally.steps else None
    )


def refuse_used_folder(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file, and a run needs a folder")
    refuse_to_replace([folder / name for name in _RUN_FILES], overwrite)


def execute_into(
    spec: RunSpec, folder: Path, on_progress: Callable[[int], None] | None = None
) -> Run:
    """Run and save. A run that is already there gives way only to one that has a score."""
    earlier = [folder / name for name in _RUN_FILES if (folder / name).exists()]
    draft = folder / ".new" if earlier else folder
    shutil.rmtree(folder / ".new", ignore_errors=True)
    draft.mkdir(parents=True, exist_ok=True)
    run = execute(spec, draft, on_progress)
    if run.policy is None:
        _remove(draft / name for name in _RUN_FILES)
    else:
        run.save(draft)
        if earlier:
            _remove(earlier)
            for path in draft.iterdir():
                path.replace(folder / path.name)
    if not any(draft.iterdir()):
        draft.rmdir()
    return run


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def _check_learnable(name: str, problem: Problem, env: EnvSettings) -> None:
    check_listable(len(problem.vehicles), "training")
    episode = env.max_episode_steps if env.max_episode_steps > 0 else MAX_AGE
    limit = min(env.max_age, episode)
    mass, older = optimum_of(problem).chain.occupancy(limit)
    beyond = mass[limit:].sum() + older[0].sum()
    if beyond > _UNSEEN_MASS:
        raise InputError(
            f"problem {name}: the optimal policy spends {beyond:.2g} of its time past age "
            f"{limit:,}, where no learner could follow; raise --max-age and --max-episode-steps"
        )


def _seed_globals(seed: int) -> None:
    """So that an agent which draws from the global generators still gives one result a seed."""
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
