"""Stable-Baselines3 on this environment. Needs the `train` extra."""

from hdmap_gym.base.errors import require_extra

require_extra("train", "hdmap_gym.sb3")

from hdmap_gym.learners.sb3.callback import ScoreCallback  # noqa: E402
from hdmap_gym.learners.sb3.env import make_vec_env  # noqa: E402

__all__ = ["ScoreCallback", "make_vec_env"]
