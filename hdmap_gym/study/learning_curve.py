"""Scores a run's agent as it is recorded, and turns the last record into the run's result."""

import math
import platform
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import metadata
from typing import Any

import hdmap_gym
from hdmap_gym.base.errors import InputError
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.learners.task import Board, Recorded, check_weights
from hdmap_gym.scoring.critic import CriticError, critic_error
from hdmap_gym.scoring.kind import Gap
from hdmap_gym.scoring.score import Score
from hdmap_gym.study.results import FINISHED, Point, Run, RunResult, RunSpec, Status


@dataclass
class _Checkpoint:
    """One record: its policy before the guard or, if the agent has no table, its estimate.

    `sampled` is the policy that draws its actions. A `rough` estimate is from a short run.
    """

    recorded: Recorded
    oldest_age: int | None
    policy: Any = None
    sampled: Any = None
    estimate: Score | None = None
    rough: bool = True


class LearningCurve:
    """The learning curve of one run. With a board, the gap goes to TensorBoard too."""

    def __init__(self, spec: RunSpec, board: Board | None = None) -> None:
        self.spec, self._kind, self._board = spec, spec.kind, board
        self._reference = self._kind.reference()
        self._curve: list[Point] = []
        self._last: _Checkpoint | None = None
        self._spent = False  # whether a record has come at or past the budget
        self._started, self._scoring = time.perf_counter(), 0.0

    @property
    def last_point(self) -> Point | None:
        return self._curve[-1] if self._curve else None

    @property
    def last_agent(self) -> Any:
        return self._last.recorded.agent if self._last else None

    def add(
        self, steps: int, recorded: Recorded, oldest_age: int | None, regret: float | None
    ) -> None:
        """Score a record. It replaces any that was made at the same number of steps."""
        began, kind, seed = time.perf_counter(), self._kind, self.spec.seed
        agent, env, sampled, critic = recorded
        check_weights(agent)
        with unwatched():
            if env is None and "dataset" in kind.facts().offers:
                env = self._bare_env
                recorded = recorded._replace(env=env)
            last = _Checkpoint(recorded, oldest_age, kind.policy_of(agent, env))
            if last.policy is None:
                kind.check_env(
                    env, self.spec.env
                )  # a table is the same in any env, an estimate not
                # The env may be closed by the end, so the likeliest last record is taken in full.
                last.rough = self._spent or not 0 < self.spec.steps <= steps
                last.estimate = kind.estimate(agent, env, seed, final=not last.rough)
                gap = Gap(last.estimate.gap, last.estimate.std_error, last.estimate.exact)
            else:
                gap = kind.gap(self._guarded(last.policy, oldest_age), seed)
                if sampled and gap.exact:
                    last.sampled = kind.policy_of(agent, env, deterministic=False)
            errors = CriticError()
            if critic:
                errors = critic_error(kind, critic, self._bare_env if env is None else env)
        point = Point(
            steps=steps,
            gap=gap.value,
            regret=regret,
            std_error=gap.std_error,
            exact=gap.exact,
            critic_error=errors.error,
            critic_bias=errors.bias,
        )
        self._last, self._spent = last, 0 < self.spec.steps <= steps
        self._curve = [earlier for earlier in self._curve if earlier.steps < steps] + [point]
        if self._board:
            scalars = {
                f"{'exact' if gap.exact else 'estimated'}/{kind.listing.measure.name}": gap.value,
                "exact/regret": regret,
                "exact/critic_error": errors.error,
                "exact/critic_bias": errors.bias,
            }
            self._board.write(
                {name: one for name, one in scalars.items() if one is not None}, steps
            )
        self._scoring += time.perf_counter() - began

    def result(self, status: Status, versions: dict[str, str], **fields: Any) -> Run:
        """The run as it stands. `fields` go into its result unchanged."""
        began, policy, curve = time.perf_counter(), None, list(self._curve)
        if self._last and status in (*FINISHED, "interrupted"):
            with unwatched():
                policy, scored = self._final(self._last, status in FINISHED)
            fields |= scored
            if not (scored["exact"] and curve[-1].exact):  # the last score is the finer one
                finer = {name: scored[name] for name in ("gap", "std_error", "exact")}
                curve[-1] = curve[-1].model_copy(update=finer)
        now = time.perf_counter()
        result = RunResult(
            **dict(self.spec),
            **fields,
            status=status,
            seconds=now - self._started,
            scoring_seconds=self._scoring + now - began,
            reference=self._reference,
            versions=_versions() | versions,
            curve=tuple(curve),
        )
        return Run(result, policy)

    @cached_property
    def _bare_env(self) -> Any:
        return self._kind.make_env(self.spec.env)

    def _final(self, last: _Checkpoint, finished: bool) -> tuple[Any, dict[str, Any]]:
        """The last record's policy, if it has one, and the result's fields that score it."""
        kind, seed, policy = self._kind, self.spec.seed, None
        fields: dict[str, Any] = {"oldest_age": last.oldest_age}
        if last.estimate is None:
            policy = self._guarded(last.policy, last.oldest_age)
            score = kind.score(policy, seed)
            fields["switches"] = kind.switches(policy)
        else:
            score = self._refined(last) if finished and last.rough else last.estimate
        as_it_stands = policy is None or policy is last.policy
        fields["unguarded_gap"] = score.gap if as_it_stands else kind.gap(last.policy, seed).value
        if last.sampled is not None:
            with suppress(InputError):  # its cost can overflow, and the greedy policy's still holds
                sampled = kind.score(self._guarded(last.sampled, last.oldest_age), seed)
                fields |= {"sampled_gap": sampled.gap, "sampled_cost": sampled.average_cost}
        for name, value in vars(score).items():
            if name in RunResult.model_fields:
                fields[name] = None if isinstance(value, float) and math.isnan(value) else value
        figures = kind.listing.measure.figures_of(score, fields.get("sampled_gap"))
        return policy, fields | {"figures": figures, "details": kind.details(score)}

    def _refined(self, last: _Checkpoint) -> Score:
        """The full estimate, provided that the agent still is what was recorded."""
        assert last.estimate is not None
        agent, env, *_ = last.recorded
        with suppress(Exception):  # its env may be closed, and the rough estimate still holds
            if self._kind.estimate(agent, env, self.spec.seed, False).gap == last.estimate.gap:
                return self._kind.estimate(agent, env, self.spec.seed, True)
        return last.estimate

    def _guarded(self, policy: Any, oldest_age: int | None) -> Any:
        applies = self.spec.guarded and oldest_age is not None
        return self._kind.guarded(policy, oldest_age or 0) if applies else policy


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "hdmap_gym": hdmap_gym.__version__}
    for name in ("gymnasium", "numpy", "numba", "torch", "stable_baselines3"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
