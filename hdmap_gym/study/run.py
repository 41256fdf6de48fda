"""One training run: from what was asked for to its result.

`execute` gives the learner its task, and counts what it does. The counts then tell whether the run
has earned a rank: it must have kept to its budget, and taken no short cut.
"""

import math
import os
import random
import sys
import traceback
from collections.abc import Callable
from contextlib import ExitStack, closing
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.envs.watching import watched_by
from hdmap_gym.learners.tally import (
    CHOSEN_AGES,
    COPIES,
    EPISODE,
    REGRET,
    RESETS,
    STRANGE_STEPS,
    Tally,
    new_tally,
)
from hdmap_gym.learners.task import Board, NotApplicable, Recorded, Task
from hdmap_gym.study.agent_code import code_digest, may_use_torch
from hdmap_gym.study.algorithms import learner_for
from hdmap_gym.study.learning_curve import LearningCurve
from hdmap_gym.study.results import AGENT_CODE, Run, RunSpec, cause_of

_MOST_LOGGED = 1000  # points kept of each curve

_SLACK = 0.05  # of the budget
_USUAL_ROLLOUT = 4096  # steps that any loop may run over, if they are under half its budget
_LONGEST_ROLLOUT = 9  # times the budget
_FEW_RESETS = 10
_SHORT_EPISODE = 25  # steps


def execute(
    spec: RunSpec,
    folder: Path | None = None,
    on_progress: Callable[[int], None] | None = None,
    board_folder: Path | None = None,
) -> Run:
    """Train and score. Ctrl-C or the agent's own error ends the run, and shows in its status."""
    with ExitStack() as stack:
        stack.callback(os.chdir, Path.cwd())
        seed_globals(spec.algo, spec.seed)  # before the agent's module draws anything
        digest = code_digest(spec.algo)
        learner = learner_for(spec.algo, spec.preset, spec.kind, spec.env)
        tally = stack.enter_context(new_tally(on_progress))
        board = stack.enter_context(closing(Board(board_folder))) if board_folder else None
        curve = LearningCurve(spec, board)

        def on_record(recorded: Recorded) -> None:
            # A policy that took no step, such as a comparison policy, is scored as it stands.
            curve.add(
                tally.steps,
                recorded,
                task.oldest_age if tally.steps else None,
                _regret(spec, tally),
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
            seed_globals(spec.algo, spec.seed)
            ending = _ending(learner.run, task, curve)
        if ending["status"] == "done" and spec.algo not in spec.kind.comparisons:
            ending["unranked"] = task.unranked or unranked_because(spec, tally, curve.last_agent)
            if task.untrained or _made_no_update(curve.last_agent):
                untrained = f"made no update that changed its network in {tally.steps:,} steps"
                ending |= {"status": "untrained", "unranked": ending["unranked"] or untrained}
        result, policy = curve.result(
            **ending,
            versions={AGENT_CODE: digest} if digest else {},
            steps_taken=tally.steps,
            regret=_regret(spec, tally),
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


def _regret(spec: RunSpec, tally: Tally) -> float | None:
    counted = tally.steps and "regret" not in spec.kind.listing.measure.left_out
    return max(0.0, tally.total(REGRET)) if counted else None


def _thinned(points: list[tuple[int, float]]) -> list[tuple[int, float]]:
    """Evenly spaced points, with the first and the last."""
    if len(points) <= _MOST_LOGGED:
        return points
    return [
        points[index * (len(points) - 1) // (_MOST_LOGGED - 1)] for index in range(_MOST_LOGGED)
    ]


def unranked_because(spec: RunSpec, tally: Tally, agent: Any) -> str | None:
    """Why the run has no rank, as the end of a sentence that begins "it"; or None.

    `agent` is the last one that was recorded.
    """
    steps, resets = tally.steps, tally.total(RESETS)
    if "dataset" in spec.kind.facts().offers:
        return f"took {steps:,} env steps, where it may only read its log" if steps else None
    if strange := tally.total(STRANGE_STEPS):
        return (
            f"took {strange:,.0f} steps in envs of its own with another problem or other settings; "
            "use task.make_env or task.make_vec"
        )
    if not steps:
        return "took no step that could be counted; use task.make_env or task.make_vec"
    if steps - spec.steps > _last_rollout(spec.steps, tally, agent):
        return f"took {steps:,} steps, over its budget of {spec.steps:,}"
    if tally.total(CHOSEN_AGES):
        return "set or reset its env to an age of its choice"
    asked = spec.env.max_episode_steps
    shortest = min(_SHORT_EPISODE, asked / 2) if asked > 0 else _SHORT_EPISODE
    if resets > _FEW_RESETS + tally.total(COPIES) and steps / resets < shortest:
        return f"reset its env {resets:,.0f} times in {steps:,} steps, each a free update"
    return None


def _made_no_update(agent: Any) -> bool:
    """Whether it is a Stable-Baselines3 model that has made no update."""
    return getattr(agent, "_n_updates", None) == 0


def episode_length(spec: RunSpec, tally: Tally) -> int:
    """The length of the episodes that the learner really ran; -1 for no resets."""
    asked = tally.greatest(EPISODE) or spec.env.max_episode_steps
    steps, resets, copies = tally.steps, tally.total(RESETS), tally.total(COPIES)
    if resets > copies and not 0.5 * asked < steps / resets < 2 * asked:
        return max(round(steps / resets), 1)  # it resets when it sees fit
    if not resets and steps > asked * copies:
        return -1
    return -1 if asked == math.inf else int(asked)


def _last_rollout(budget: int, tally: Tally, agent: Any) -> float:
    """How far past its budget a learner may go to finish what it has begun."""
    every = getattr(getattr(agent, "train_freq", None), "frequency", None)
    length = every or getattr(agent, "n_steps", 1)
    rollout = tally.total(COPIES) * (length if isinstance(length, int) else 1)
    usual = min(_USUAL_ROLLOUT, (budget - 1) // 2)
    return max(_SLACK * budget, usual, min(rollout - 1, _LONGEST_ROLLOUT * budget))


def seed_globals(algo: str, seed: int) -> None:
    """Seed the global generators, so that an agent which draws from them gives one result a seed.

    An agent may import torch at any time, and only a torch that is loaded can be seeded.
    """
    if may_use_torch(algo) and find_spec("torch"):
        import_module("torch")
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
