"""Exact scores for a Stable-Baselines3 training loop of one's own."""

from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from hdmap_gym.base.checks import whole_number
from hdmap_gym.core.policy import Policy
from hdmap_gym.scoring.agent_view import view_through
from hdmap_gym.scoring.exact import Score, evaluate, guarded


class ScoreCallback(BaseCallback):
    """Scores the greedy policy exactly, every so many env steps and when training ends.

    Past the oldest age met in training, the policy recruits everybody. The gap, the agreement and
    the cost go to the model's logger under `exact/`. Training itself is not changed by a bit.

    Args:
        every: Env steps between scores.
        recorder: A `Recorder` that is given each policy too.

    Attributes:
        history: Pairs of (env steps, `Score`).
        policy: The last policy scored; `score` is its score.
    """

    def __init__(self, every: int = 10_000, recorder: Any = None, verbose: int = 0) -> None:
        super().__init__(verbose)
        self.every, self.recorder = whole_number("every", every, 1), recorder
        self.history: list[tuple[int, Score]] = []
        self.policy: Policy | None = None
        self.score: Score | None = None
        self.oldest_age = 1

    def _on_training_start(self) -> None:
        self._problem = view_through(self.training_env).rules.problem  # refuses memory at once
        self._due = self.model.num_timesteps + self.every

    def _on_step(self) -> bool:
        self.oldest_age = max(self.oldest_age, *(info["age"] for info in self.locals["infos"]))
        if self.num_timesteps >= self._due:
            self._due += self.every * (1 + (self.num_timesteps - self._due) // self.every)
            self._score()
        return True

    def _on_training_end(self) -> None:
        self._score()
        self.logger.dump(self.num_timesteps)

    def _score(self) -> None:
        steps = self.num_timesteps
        raw = Policy.from_agent(self.model, self.training_env)
        self.policy = guarded(self._problem, raw, self.oldest_age)
        self.score = score = evaluate(self._problem, self.policy)
        self.history = [entry for entry in self.history if entry[0] != steps] + [(steps, score)]
        values = {
            f"exact/{name}": np.float64(getattr(score, name))
            for name in ("gap", "agreement", "average_cost")
        }
        # Written at once: the logger's own dumps may be further apart than the scores are.
        for output in self.logger.output_formats:
            if type(output).__name__ == "TensorBoardOutputFormat":
                output.write(values, dict.fromkeys(values, ("",)), steps)
        for name, value in values.items():
            self.logger.record(name, value, exclude="tensorboard")
        if self.recorder is not None:
            self.recorder.record(steps, raw, oldest_age=self.oldest_age)
        if self.verbose:
            print(f"{steps:,} steps: gap {score.gap:.3%}")
