"""One site whose traffic is hidden. Its reference, the optimum of one who sees it, is a bound."""

from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

from hdmap_gym.base.errors import InputError
from hdmap_gym.core.policy import Policy
from hdmap_gym.envs.registry import TRAFFIC_ID
from hdmap_gym.scoring.estimate import estimate, simulate
from hdmap_gym.scoring.hidden.comparison import HIDDEN_BASELINES, hidden_baseline
from hdmap_gym.scoring.hidden.pictures import hidden_panels, simulated_details
from hdmap_gym.scoring.kinds.env_settings import EnvSettings
from hdmap_gym.scoring.kinds.kind import FINAL_SLOTS, ROUGH_SLOTS, Best, Reference
from hdmap_gym.scoring.kinds.panels import LearnedByAlgo, Panel
from hdmap_gym.scoring.kinds.site import SiteKind
from hdmap_gym.scoring.score import Score

_BLIND_BASELINES = ("zero-wait", "single-threshold", "random")  # the others read the state


@dataclass(frozen=True)
class _SimulatedScore(Score):
    details: Any = None


class HiddenKind(SiteKind):
    """It has no guard: most agents here have memory, and only a table can be guarded."""

    observations: ClassVar[tuple[str, ...]] = ("hidden",)
    comparisons: ClassVar[tuple[str, ...]] = (*HIDDEN_BASELINES, *_BLIND_BASELINES)
    has_guard: ClassVar[bool] = False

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
            return hidden_baseline(name, self.problem)
        return super().comparison(name)

    def for_scale(self) -> list[str]:
        return list(HIDDEN_BASELINES)

    def discounted(self, gamma: float) -> None:
        return None

    def policy_of(self, agent: Any, env: Any, deterministic: bool = True) -> Policy | None:
        if hasattr(agent, "reset"):
            return None
        policy: Policy | None = super().policy_of(agent, env, deterministic)
        if policy is not None and (policy.rows != policy.rows[:, :1]).any():
            raise InputError("policy: it needs the traffic state, which is hidden here")
        return policy

    def score(self, policy: Any, seed: int) -> Score:
        exact = super().score(policy, seed)
        of_the_optimum: Any = dict.fromkeys(
            ("optimal_cost", "agreement", "thresholds_found", "episode_gap")
        )
        return replace(exact, against="bound", lower_bound=exact.optimal_cost, **of_the_optimum)

    def evaluate(self, policy: Any, slots: int | None, seed: int) -> Score:
        if isinstance(policy, Policy):
            return super().evaluate(policy, slots, seed)
        env = self.make_env(EnvSettings(observation="hidden"))
        return estimate(policy, env, FINAL_SLOTS if slots is None else slots, seed)

    def estimate(self, agent: Any, env: Any, seed: int, final: bool) -> Score:
        score, slots = simulate(agent, env, FINAL_SLOTS if final else ROUGH_SLOTS, seed)
        details = simulated_details(self.problem, slots) if final and slots else {}
        return _SimulatedScore(**asdict(score), details=details)

    def details(self, score: Score) -> dict[str, Any]:
        return dict(score.details) if isinstance(score, _SimulatedScore) else {}

    def panels(self, runs: LearnedByAlgo) -> list[Panel]:
        return hidden_panels(self.problem, runs)
