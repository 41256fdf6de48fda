"""Old places of names that have moved."""

from hdmap_gym.scoring.policy_sources import PolicyLike, as_policy
from hdmap_gym.scoring.score import Score
from hdmap_gym.scoring.site.exact import evaluate

__all__ = ["PolicyLike", "Score", "as_policy", "evaluate"]
