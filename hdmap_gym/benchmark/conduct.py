"""Whether a run has earned a rank: it kept to its budget, and took no short cut."""

import math
from typing import Any

from hdmap_gym.benchmark.results import RunSpec
from hdmap_gym.learners.tally import CHOSEN_AGES, COPIES, EPISODE, RESETS, STRANGE_STEPS, Tally

_SLACK = 0.05  # of the budget
_USUAL_ROLLOUT = 4096  # steps that any loop may run over, if they are under half its budget
_LONGEST_ROLLOUT = 9  # times the budget
_FEW_RESETS = 10
_SHORT_EPISODE = 25  # steps


def unranked_because(spec: RunSpec, tally: Tally, agent: Any) -> str | None:
    """Why the run has no rank, as the end of a sentence that begins "it"; or None.

    `agent` is the last one that was recorded.
    """
    steps, resets = tally.steps, tally.total(RESETS)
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
    if is_untrained(agent):
        return f"made no update in its {steps:,} steps, so its network is untrained"
    return None


def is_untrained(agent: Any) -> bool:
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
