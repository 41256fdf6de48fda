"""One site whose traffic is hidden. Its reference, the optimum of one who sees it, is a bound."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

from numpy.typing import NDArray

from hdmap_gym.kinds.hidden import LISTING
from hdmap_gym.kinds.hidden.comparison import HIDDEN_BASELINES
from hdmap_gym.kinds.hidden.pictures import hidden_panels, simulated_details
from hdmap_gym.kinds.site import TRAFFIC_ID
from hdmap_gym.kinds.site.comparison import BASELINES, BLIND_BASELINES
from hdmap_gym.kinds.site.kind import SiteKind, check_blind
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.scoring.estimate import estimate
from hdmap_gym.scoring.kind import FINAL_SLOTS, ROUGH_SLOTS, EnvSettings, Reference
from hdmap_gym.scoring.panels import LearnedByAlgo, Panel
from hdmap_gym.scoring.score import Best, Score


@dataclass(frozen=True)
class _SimulatedScore(Score):
    details: Any = None


class HiddenKind(SiteKind):
    """It has no guard: most agents here have memory, and only a table can be guarded."""

    listing = LISTING
    comparisons: ClassVar[Mapping[str, Any]] = HIDDEN_BASELINES | {
        name: BASELINES[name] for name in BLIND_BASELINES
    }
    has_guard: ClassVar[bool] = False
    offers: ClassVar[frozenset[str]] = frozenset({"ages", "arrivals"})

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
        return check_blind(super().checked(policy))

    def policy_from(self, table: NDArray[Any], dynamics: Any) -> Policy:
        return super().policy_from(dynamics.positions().by_age_alone(table), dynamics)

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
