"""One site whose traffic is hidden. Its reference, the optimum of one who sees it, is a bound."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.kinds.hidden import LISTING
from hdmap_gym.kinds.hidden.comparison import HIDDEN_BASELINES
from hdmap_gym.kinds.hidden.pictures import hidden_panels, simulated_details
from hdmap_gym.kinds.site import TRAFFIC_ID
from hdmap_gym.kinds.site.comparison import BASELINES
from hdmap_gym.kinds.site.dynamics import SitePositions
from hdmap_gym.kinds.site.kind import SiteKind
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.scoring.estimate import estimate
from hdmap_gym.scoring.kind import FINAL_SLOTS, ROUGH_SLOTS, EnvSettings, Reference
from hdmap_gym.scoring.panels import LearnedByAlgo, Panel
from hdmap_gym.scoring.score import Best, Score, not_exact

_BLIND_BASELINES = ("zero-wait", "single-threshold", "random")  # the others read the state


@dataclass(frozen=True)
class _SimulatedScore(Score):
    details: Any = None


class HiddenKind(SiteKind):
    """It has no guard: most agents here have memory, and only a table can be guarded."""

    listing = LISTING
    comparisons: ClassVar[Mapping[str, Any]] = HIDDEN_BASELINES | {
        name: BASELINES[name] for name in _BLIND_BASELINES
    }
    has_guard: ClassVar[bool] = False
    offers: ClassVar[frozenset[str]] = frozenset({"ages"})

    def env_arguments(self, settings: EnvSettings) -> dict[str, Any]:
        return super().env_arguments(settings) | {"id": TRAFFIC_ID}

    def best(self) -> Best:
        return Best(super().best().cost, "bound")

    def reference(self) -> Reference:
        seeing = super().reference()
        note = f"the optimum of someone who sees the traffic's state, found by {seeing.note}"
        return seeing.model_copy(update={"note": note})

    def comparison(self, name: str) -> Any:
        if name in HIDDEN_BASELINES:
            return HIDDEN_BASELINES[name](self.problem)
        return super().comparison(name)

    def for_scale(self) -> list[str]:
        return list(HIDDEN_BASELINES)

    def discounted(self, gamma: float) -> None:
        return None

    def checked(self, policy: Any) -> Policy:
        checked = super().checked(policy)
        if (checked.rows != checked.rows[:, :1]).any():
            raise InputError("policy: it needs the traffic state, which is hidden here")
        return checked

    def policy_from(self, table: NDArray[Any], dynamics: Any) -> Policy:
        positions = dynamics.positions()
        table = table.reshape(*positions.shape, *table.shape[1:])
        return super().policy_from(_by_age_alone(table, positions), dynamics)

    def score(self, policy: Any, seed: int = 0, slots: int | None = None) -> Score:
        exact = super().score(policy, seed)
        of_the_optimum: Any = dict.fromkeys(
            ("optimal_cost", "agreement", "thresholds_found", "episode_gap")
        )
        return replace(exact, against="bound", lower_bound=exact.optimal_cost, **of_the_optimum)

    def estimate(self, agent: Any, env: Any, seed: int, final: bool) -> Score:
        score, slots = estimate(self, agent, env, FINAL_SLOTS if final else ROUGH_SLOTS, seed)
        details = simulated_details(self.problem, slots) if final and slots else {}
        return _SimulatedScore(**asdict(score), details=details)

    def details(self, score: Score) -> dict[str, Any]:
        return dict(score.details) if isinstance(score, _SimulatedScore) else {}

    def panels(self, runs: LearnedByAlgo) -> list[Panel]:
        return hidden_panels(self.problem, runs)


def _by_age_alone(table: NDArray[Any], positions: SitePositions) -> NDArray[Any]:
    """Under hidden traffic: the table by age, if no last slot that can occur changes an action."""
    recruited, came = positions.recruited, positions.arrived > 0

    def after(entry: NDArray[Any]) -> NDArray[np.bool_]:
        """The last slots that an action, or a row of chances, can leave."""
        return np.asarray(entry[recruited] > 0 if entry.ndim else recruited == entry)

    def agreed(age: int, possible: NDArray[np.bool_]) -> NDArray[Any]:
        entries = table[age - 1][:, possible]
        if not entries.size:
            raise InputError(f"agent: its action {brief(rows[-1])} is not one of the env's")
        if abs(entries - entries[0, 0]).max() > 1e-12:
            raise not_exact(f"agent: at age {age}, its action depends on more than the age")
        return np.asarray(entries[0, 0])

    at_the_start = recruited == 0
    rows = [agreed(1, at_the_start)]
    ever = after(rows[0])
    for age in range(2, len(table) + 1):
        rows.append(agreed(age, after(rows[-1])))
        ever |= after(rows[-1])
    agreed(1, at_the_start | (ever & came))
    agreed(len(table), after(rows[-2]) | after(rows[-1]))
    return np.array(rows)
