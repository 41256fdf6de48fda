"""One training run: from what was asked for to its result."""

import os
import traceback
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.benchmark.agent_code import code_digest
from hdmap_gym.benchmark.algorithms import learner_for
from hdmap_gym.benchmark.conduct import episode_length, is_untrained, unranked_because
from hdmap_gym.benchmark.learning_curve import LearningCurve
from hdmap_gym.benchmark.results import AGENT_CODE, Run, RunSpec, cause_of
from hdmap_gym.benchmark.seeding import seed_globals, seeded
from hdmap_gym.envs.watching import watched_by
from hdmap_gym.learners.board import Board
from hdmap_gym.learners.tally import REGRET, Tally, new_tally
from hdmap_gym.learners.task import NotApplicable, Recorded, Task
from hdmap_gym.scoring.kinds.registry import comparison_names

_MOST_LOGGED = 1000  # points kept of each curve


def execute(
    spec: RunSpec,
    folder: Path | None = None,
    on_progress: Callable[[int], None] | None = None,
    board_folder: Path | None = None,
) -> Run:
    """Train and score. Ctrl-C or the agent's own error ends the run, and shows in its status."""
    with ExitStack() as stack:
        stack.callback(os.chdir, Path.cwd())
        stack.enter_context(seeded(spec.seed))  # before the agent's module draws anything
        digest = code_digest(spec.algo)
        learner = learner_for(spec.algo, spec.preset, spec.kind, spec.env)
        tally = stack.enter_context(new_tally(on_progress))
        board = stack.enter_context(closing(Board(board_folder))) if board_folder else None
        curve = LearningCurve(spec, board)

        def on_record(recorded: Recorded) -> None:
            # A policy that took no step, such as a comparison policy, is scored as it stands.
            curve.add(
                tally.steps, recorded, task.oldest_age if tally.steps else None, _regret(tally)
            )
            if on_progress:
                on_progress(tally.steps)

        task = Task(
            spec.problem,
            seed=spec.seed,
            steps=spec.steps,
            env=spec.env,
            settings=spec.model_copy(deep=True).settings,
            folder=folder and folder.absolute(),
            tally=tally,
            on_record=on_record,
            board=board,
        )
        with watched_by(task.adopt, tally.path.parent):
            seed_globals(spec.seed)
            ending = _ending(learner.run, task, curve)
        if ending["status"] == "done" and spec.algo not in comparison_names():
            ending["unranked"] = task.unranked or unranked_because(spec, tally, curve.last_agent)
            if is_untrained(curve.last_agent):
                ending["status"] = "untrained"
        result, policy = curve.result(
            **ending,
            versions={AGENT_CODE: digest} if digest else {},
            steps_taken=tally.steps,
            regret=_regret(tally),
            logs={name: _thinned(points) for name, points in task.logs.items()},
        )
        if tally.steps and (length := episode_length(spec, tally)) != result.episode_length:
            result = result.model_copy(update={"episode_steps": length})
        return Run(result, policy)


def _ending(learn: Callable[[Task], None], task: Task, curve: LearningCurve) -> dict[str, Any]:
    """Run the learner, and return the fields of the result that say how it ended."""
    try:
        learn(task)
        if curve.last_point is None:
            raise InputError("the agent ended without calling task.record")
    except KeyboardInterrupt:
        return {"status": "interrupted"}
    except NotApplicable as error:
        return {"status": "not applicable", "error": explain(error)}
    except (Exception, SystemExit) as error:
        return {"status": "failed", "error": cause_of(error), "traceback": traceback.format_exc()}
    return {"status": "done"}


def _regret(tally: Tally) -> float | None:
    return max(0.0, tally.total(REGRET)) if tally.steps else None


def _thinned(points: list[tuple[int, float]]) -> list[tuple[int, float]]:
    """Evenly spaced points, with the first and the last."""
    if len(points) <= _MOST_LOGGED:
        return points
    return [
        points[index * (len(points) - 1) // (_MOST_LOGGED - 1)] for index in range(_MOST_LOGGED)
    ]
