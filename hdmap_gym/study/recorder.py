"""`Recorder`: a run's folder from a training loop that lives elsewhere."""

from collections.abc import Mapping
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import hdmap_gym
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.files import PathLike, to_json
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.kinds import load
from hdmap_gym.learners.task import Recorded
from hdmap_gym.scoring.kind import EnvSettings
from hdmap_gym.study.learning_curve import LearningCurve
from hdmap_gym.study.results import RECORDER, RunResult, RunSpec, Status, cause_of
from hdmap_gym.study.run_folder import refuse_used_folder


class Recorder:
    """Scores the policies of any training loop, and writes a folder that `report` reads.

    Use it in a `with` block. The folder is brought up to date at every record, so a run that is
    killed leaves its last policy, marked as interrupted. Reports mark its runs as self-reported.

    Args:
        folder: One run's folder. Give each seed its own.
        algo: The name that reports show.
        problem: A problem or a city, its name, or a file's path.
        seed: The run's seed.
        steps: The budget of env steps; by default, those of the last record.
        settings: Hyperparameters to keep with the result.
        overwrite: Whether a run that is already in the folder may be replaced.
        guard: False scores each policy as it stands, and ranks the run with others scored so.
        env_settings: The `reward`, `observation`, `max_age` and `max_episode_steps` of the env,
            where they differ from a benchmark's. Note that a benchmark's reward is "sampled",
            while that of a bare `gym.make` is "expected".

    Attributes:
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
        guard: bool = True,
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
            env=EnvSettings(**env_settings),
            guard=guard,
        )
        with unwatched():
            spec.kind.make_env(spec.env).close()  # no report could be made of what has no env
        refuse_used_folder(self.folder, overwrite)
        self._budget = steps
        self._curve = LearningCurve(spec)
        self.result: RunResult | None = None

    def record(
        self,
        steps: int,
        policy: Any,
        oldest_age: int | None = None,
        *,
        regret: float | None = None,
        env: Any = None,
    ) -> float:
        """Score the policy after that many env steps, and return its gap.

        `oldest_age` is the oldest `info["age"]` met so far: past it, the policy recruits everybody.
        With None, it is scored as it stands. `regret` is the sum so far of `RecordRegret`'s.
        With the `env` that it acts in, `policy` may be any agent, as in `Task.record`.
        """
        last = self._curve.last_point
        steps = whole_number("steps", steps, last.steps if last else 0)
        if oldest_age is not None:
            oldest_age = whole_number("oldest_age", oldest_age)
        if env is None and not hasattr(policy, "to_dict"):
            raise InputError(f"policy: must be a Policy, or come with env=, not {brief(policy)}")
        self._curve.add(steps, Recorded(policy, env), oldest_age, regret)
        return self._write("interrupted").curve[-1].gap

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if isinstance(error, Exception):
            self._write("failed", cause_of(error))
        elif error is None:
            self.close()

    def close(self) -> None:
        """Mark the run as finished. Leaving the `with` block does this."""
        if self._curve.last_point is None:
            raise InputError("record: was never called, so the run has no result")
        self._write("done")

    def _write(self, status: Status, error: str | None = None) -> RunResult:
        last = self._curve.last_point
        taken = last.steps if last else 0
        self._curve.spec = self._curve.spec.model_copy(update={"steps": self._budget or taken})
        fields = {"error": error, "steps_taken": taken, "regret": last and last.regret}
        run = self._curve.result(status, {RECORDER: hdmap_gym.__version__}, **fields)
        run.save(self.folder)
        self.result = run.result
        return run.result
