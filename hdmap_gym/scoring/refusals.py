"""The refusal of an agent that has no exact score."""

from hdmap_gym.base.errors import InputError


class NotExactError(InputError):
    """The agent has no exact score, as with memory or noise, but `estimate` can take it."""


def not_exact(reason: str) -> NotExactError:
    return NotExactError(f"{reason}, so there is no exact score; use hg.estimate(agent, env)")
