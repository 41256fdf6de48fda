"""`Recorder`: a run's folder from a training loop that lives elsewhere."""

import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import hdmap_gym
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike, to_json
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.kinds import load, settings_for
from hdmap_gym.learners.task import Recorded
from hdmap_gym.scoring.critic import critic_of
from hdmap_gym.scoring.kind import EnvSettings
from hdmap_gym.study.learning_curve import LearningCurve
from hdmap_gym.study.results import POLICY, RECORDER, RESULT, RunResult, RunSpec, Status, cause_of
from hdmap_gym.study.run_folder import held, refuse_used_folder


class Recorder:
    """Scores the policies of any training loop, and writes a folder that `report` reads.

    Use it in a `with` block. The folder is brought up to date at every record, so a run that is
    killed leaves its last policy, marked as interrupted. Reports mark its runs as self-reported.

    Args:
        folder: One run's folder, which no other may use until this one is closed.
        algo: The name that reports show.
        problem: A problem or a city, its name, or a file's path.
        seed: The run's seed.
        steps: The budget of env steps; by default, those of the last record.
        settings: Hyperparameters to keep with the result.
        overwrite: Whether a run that is already in the folder may be replaced, by the first record.
        guard: True has each policy recruit everybody past the `oldest_age` of its record.
        env_settings: The `reward`, `observation`, `max_age` and `max_episode_steps` of the env,
            where they differ from a benchmark's. Note that a benchmark's reward is "sampled",
            while that of a bare `gym.make` is "expected".

    Attributes:
        guard: As it was given.
        result: The run's result as last written.
    """

    def __init__(
        self,
        folder: PathLike,
        *,
        algo: str,
        problem: Any,
        seed: int,
        steps: int | None = None,
        settings: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        guard: bool = False,
        **env_settings: Any,
    ) -> None:
        self.folder = Path(folder).absolute()  # the loop may change its directory
        loaded = load(problem)
        try:
            to_json(dict(settings or {}))
        except (TypeError, ValueError) as error:
            raise InputError(f"settings: {error}") from None
        spec = RunSpec(
            algo=algo,
            problem_name=loaded.name,
            problem=loaded.problem,
            seed=seed,
            steps=steps or 0,
            settings=dict(settings or {}),
            env=settings_for(loaded.problem, EnvSettings(**env_settings)),
            guard=guard,
        )
        with unwatched():
            spec.kind.make_env(spec.env).close()  # no report could be made of what has no env
        self.guard, self._budget, self._closed = spec.guard, steps, False
        self._curve = LearningCurve(spec)
        self.result: RunResult | None = None
        refuse_used_folder(self.folder, overwrite, (POLICY, RESULT))
        hold = ExitStack()
        hold.enter_context(held(self.folder, "another run is writing to it; close that one first"))
        # A recorder that is dropped lets go of its folder too, and a copy of one does not.
        self._let_go = weakref.finalize(self, hold.close)

    def record(
        self,
        steps: int,
        policy: Any,
        oldest_age: int | None = None,
        *,
        regret: float | None = None,
        env: Any = None,
        q: Callable[[Any], Any] | None = None,
        discount: float | None = None,
    ) -> float:
        """Score the policy after that many env steps, and return its gap.

        `oldest_age` is the oldest `info["age"]` met so far, which the guard needs. `regret` is the
        sum so far of `RecordRegret`'s. With the `env` that it acts in, `policy` may be any agent,
        as in `Task.record`. That env must have the run's problem, observation and reward. `q`
        and `discount` are as there too. On a log with targets, `policy` is their estimated costs.
        """
        if self._closed:
            raise InputError("record: the recorder is closed")
        last, spec = self._curve.last_point, self._curve.spec
        steps = whole_number("steps", steps, last.steps if last else 0)
        if oldest_age is not None:
            oldest_age = whole_number("oldest_age", oldest_age)
        if env is None and not (
            hasattr(policy, "to_dict") or spec.kind.facts().offers & {"dataset", "seats"}
        ):
            raise InputError(f"policy: must be a Policy, or come with env=, not {brief(policy)}")
        if env is not None:
            with unwatched():
                spec.kind.check_env(env, spec.env)
        self._curve.add(
            steps, Recorded(policy, env, critic=critic_of(q, discount)), oldest_age, regret
        )
        return self._write("interrupted").curve[-1].gap

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if self._closed:
            return
        try:
            if error is None:
                if self.result is None:
                    raise InputError("record: was never called, so the run has no result")
                self._write("done")
            # An earlier run gives way only to one that has been scored.
            elif isinstance(error, Exception) and (
                self.result or not (self.folder / RESULT).exists()
            ):
                self._write("failed", cause_of(error))
        finally:
            self._closed = True
            self._let_go()

    def close(self) -> None:
        """Mark the run as finished. Leaving the `with` block does this."""
        self.__exit__(None, None, None)

    def _write(self, status: Status, error: str | None = None) -> RunResult:
        last = self._curve.last_point
        taken = last.steps if last else 0
        self._curve.spec = self._curve.spec.model_copy(update={"steps": self._budget or taken})
        fields = {"error": error, "steps_taken": taken, "regret": last and last.regret}
        run = self._curve.result(status, {RECORDER: hdmap_gym.__version__}, **fields)
        run.save(self.folder)
        self.result = run.result
        return run.result
