"""Scores for a Stable-Baselines3 training loop of one's own."""

from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import TensorBoardOutputFormat

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.kinds import kind_in
from hdmap_gym.learners.task import check_weights
from hdmap_gym.scoring.score import Score

_LOGGED = ("gap", "std_error", "agreement", "average_cost")


class ScoreCallback(BaseCallback):
    """Scores the greedy policy every so many env steps, and when training ends.

    A score is of the model as it stands: exact where it can be, and else an estimate. The figures
    go to the model's logger under `exact/` or `estimated/`. Training is not changed by a bit.

    Args:
        every: Env steps between scores.
        recorder: A `Recorder` that is given each policy too.
        guard: True has the policy recruit everybody past the oldest age met in training. By default
            it is the recorder's, or else False.
        env: Where to score the model, if not in its training env. A `SubprocVecEnv` with wrappers
            of your own needs one that is wrapped alike in this process.

    Attributes:
        history: Pairs of (env steps, `Score`).
        policy: The last policy scored, or None if the model has memory; `score` is its score.
    """

    def __init__(
        self,
        every: int = 10_000,
        recorder: Any = None,
        verbose: int = 0,
        guard: bool | None = None,
        env: Any = None,
    ) -> None:
        super().__init__(verbose)
        self.every, self.recorder = whole_number("every", every, 1), recorder
        recorders = bool(getattr(recorder, "guard", guard))
        if guard is not None and guard != recorders:
            raise InputError(f"guard: the recorder has guard={recorders}, and both score alike")
        self.guard, self._env = recorders, env
        self.history: list[tuple[int, Score]] = []
        self.policy: Any = None
        self.score: Score | None = None
        self.oldest_age = 1

    @property
    def _scored_in(self) -> Any:
        return self.training_env if self._env is None else self._env

    def _on_training_start(self) -> None:
        self._kind = kind_in(self._scored_in)
        self._due = self.model.num_timesteps + self.every

    def update_locals(self, locals_: dict[str, Any]) -> None:
        """Unlike `_on_step`, this is called at every step even inside `EveryNTimesteps`."""
        super().update_locals(locals_)
        if self._kind.has_guard:
            ages = [info["age"] for info in locals_.get("infos", ())]
            self.oldest_age = max([self.oldest_age, *ages])

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._due:
            self._due += self.every * (1 + (self.num_timesteps - self._due) // self.every)
            self._score(final=False)
        return True

    def _on_training_end(self) -> None:
        self._score(final=True)
        self.logger.dump(self.num_timesteps)

    def _score(self, final: bool) -> None:
        kind, model, env, steps = self._kind, self.model, self._scored_in, self.num_timesteps
        check_weights(model)
        oldest_age = self.oldest_age if kind.has_guard else None
        with unwatched():
            self.policy = raw = kind.policy_of(model, env)
            if raw is None:
                score = kind.estimate(model, env, seed=0, final=final)
            else:
                self.policy = kind.guarded(raw, oldest_age) if self.guard and oldest_age else raw
                score = kind.score(self.policy, seed=0)
        self.score = score
        self.history = [entry for entry in self.history if entry[0] != steps] + [(steps, score)]
        self._log(score, steps)
        if self.recorder is not None:
            self.recorder.record(
                steps, model if raw is None else raw, oldest_age=oldest_age, env=env
            )

    def _log(self, score: Score, steps: int) -> None:
        values = {
            f"{'exact' if score.exact else 'estimated'}/{name}": np.float64(getattr(score, name))
            for name in _LOGGED
            if getattr(score, name) is not None
        }
        # Written at once: the logger's own dumps may be further apart than the scores are.
        for output in self.logger.output_formats:
            if isinstance(output, TensorBoardOutputFormat):
                output.write(values, dict.fromkeys(values, ("",)), steps)
        for name, value in values.items():
            self.logger.record(name, value, exclude="tensorboard")
        if self.verbose:
            error = "" if score.std_error is None else f", standard error {score.std_error:.3%}"
            how = "" if score.exact else f" (estimated{error})"
            bound = " to the bound" if score.against == "bound" else ""
            print(f"{steps:,} steps: gap{bound} {score.gap:.3%}{how}")
