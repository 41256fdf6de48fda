"""A city: many sites, of which only so many may recruit in one slot."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import PathLike
from hdmap_gym.core.city import City, describes_city
from hdmap_gym.core.city_actions import flat_actions, has_flat_actions
from hdmap_gym.core.city_policy import CityPolicy
from hdmap_gym.core.city_scenarios import as_city, cities, city_in_file
from hdmap_gym.envs.registry import CITY_ID
from hdmap_gym.scoring.city import pictures
from hdmap_gym.scoring.city.comparison import CITY_BASELINES, city_baseline
from hdmap_gym.scoring.city.evaluate import evaluate_city
from hdmap_gym.scoring.city.exact import exact_cost
from hdmap_gym.scoring.city.score import CityScore, gap_to
from hdmap_gym.scoring.city.simulation import rough_score
from hdmap_gym.scoring.kinds.env_settings import EnvSettings
from hdmap_gym.scoring.kinds.kind import Best, Facts, Gap, Kind, Reference, policy_or_none
from hdmap_gym.scoring.kinds.panels import LearnedByAlgo, Panel
from hdmap_gym.scoring.policy_sources import as_policy
from hdmap_gym.scoring.score import Score
from hdmap_gym.solvers.city.reference import CityReference, reference_of
from hdmap_gym.solvers.city.solve import discounted_policy, solve_city
from hdmap_gym.solvers.city.transitions import OutOfReachError


class CityKind(Kind[City]):
    """Ages stop at the city's own `max_age`, so it needs no guard."""

    problem_type = City
    comparisons = tuple(CITY_BASELINES)

    @classmethod
    def named_problems(cls) -> Mapping[str, City]:
        return {name: as_city(name) for name in cities()}

    @classmethod
    def read(cls, path: PathLike) -> City | None:
        return city_in_file(path)

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> City | None:
        return City.model_validate(fields) if describes_city(fields) else None

    def with_loss(self, loss: Any) -> City:
        return self.problem.with_loss(loss)

    def facts(self) -> Facts:
        city = self.problem
        betas, losses = zip(*((site.beta, site.loss) for site in city.sites), strict=True)
        names = city.sites[0].names
        shared = names if all(site.names == names for site in city.sites) else None
        return Facts(betas, losses, city.types, 1, len(city.sites), city.cap, type_names=shared)

    def check_learnable(self, settings: EnvSettings) -> None:
        if settings.action == "flat":
            flat_actions(self.problem)

    def env_arguments(self, settings: EnvSettings) -> dict[str, Any]:
        return {
            "id": CITY_ID,
            "city": self.problem,
            "action": settings.action or "sites",
            "reward": settings.reward,
            "max_episode_steps": settings.max_episode_steps,
        }

    def offers_flat_actions(self) -> bool:
        return has_flat_actions(self.problem)

    def position(self, env: Any) -> Any:
        return env.ages, env.dynamics

    def ages(self, env: Any) -> bytes:
        return np.asarray(env.ages).tobytes()

    def regret(self, position: Any, action: Any, info: Mapping[str, Any]) -> Any:
        ages, dynamics = position
        # A copy that was reset in the same step has its slot under `final_info`.
        served = info["served"] | info.get("final_info", info)["served"]
        masks = dynamics.masks_of(np.asarray(action, int)) * served
        return self._reference.advantage(ages, masks)[()]  # a single env's is a plain number

    def best(self) -> Best:
        return Best(self._reference.cost, self._reference.against, solve_city(self.problem).policy)

    def reference(self) -> Reference:
        best = solve_city(self.problem)
        if best.cost_bounds is None:
            method, bounds = "lagrangian", (best.lower_bound, best.lower_bound)
            note = f"letting the cap hold only on average, at a charge of {best.charge:.4g}"
        else:
            method, bounds = "joint", best.cost_bounds
            note = "policy iteration over all joint states, certified by its Bellman residuals"
        return Reference(method=method, checked_against=None, cost_bounds=bounds, note=note)

    def comparison(self, name: str) -> CityPolicy:
        return city_baseline(name, self.problem)

    def discounted(self, gamma: float) -> CityPolicy | None:
        return discounted_policy(self.problem, gamma)

    def policy_of(self, agent: Any, env: Any, deterministic: bool = True) -> CityPolicy | None:
        """A large city's policy would keep asking an agent that still learns, so it is None too."""
        policy = self._any_policy(agent, env, deterministic)
        return None if policy is None or policy.form == "function" else policy

    def score(self, policy: CityPolicy, seed: int) -> Score:
        return evaluate_city(self.problem, policy, seed=seed)

    def evaluate(self, policy: CityPolicy, slots: int | None, seed: int) -> Score:
        return evaluate_city(self.problem, policy, slots=slots, seed=seed)

    def gap(self, policy: CityPolicy, seed: int) -> Gap:
        if self.problem.is_small:
            with suppress(OutOfReachError):
                return Gap(gap_to(self._reference, exact_cost(self.problem, policy)))
        score = rough_score(self.problem, policy, seed)
        return Gap(score.gap, score.std_error)

    def estimate(self, agent: Any, env: Any, seed: int, final: bool) -> Score:
        policy = self._any_policy(agent, env)
        if policy is None:
            return super().estimate(agent, env, seed, final)
        return self.score(policy, seed) if final else rough_score(self.problem, policy, seed)

    def details(self, score: Score) -> dict[str, Any]:
        return pictures.details_of(self.problem, score) if isinstance(score, CityScore) else {}

    def save_policy(self, policy: CityPolicy, path: Path) -> None:
        """A table of chances may be too large for a file. The run is then kept without it."""
        try:
            policy.save(path, overwrite=True)
        except InputError:
            path.unlink(missing_ok=True)

    def load_policy(self, path: Path) -> CityPolicy | None:
        return CityPolicy.load(path).checked_for(self.problem) if path.exists() else None

    def panels(self, runs: LearnedByAlgo) -> list[Panel]:
        city, bound = self.problem, self._reference.against == "bound"
        name = "gain-index" if bound else "optimal"
        scored = {algo: [run for run in runs[algo] if run.details] for algo in runs}
        details = {algo: [run.details for run in kept] for algo, kept in scored.items() if kept}
        gaps = {algo: float(np.mean([run.gap for run in scored[algo]])) for algo in details}
        first = {name: details.get(name) or [self.details(evaluate_city(city, name))]}
        beside = "The optimum is not known, so the gain-index policy is first." if bound else ""
        served = pictures.who_is_served(city, first | details, beside or "The optimum is first.")
        return [served, pictures.gap_by_site(details, gaps, bound)] if details else [served]

    @cached_property
    def _reference(self) -> CityReference:
        return reference_of(self.problem)

    def _any_policy(self, agent: Any, env: Any, deterministic: bool = True) -> CityPolicy | None:
        """The agent as a policy of any form, or None if it has memory."""
        policy = policy_or_none(agent, env, deterministic)
        return None if policy is None else as_policy(policy, self.problem)
