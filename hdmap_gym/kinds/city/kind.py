"""A city: many sites, of which only so many may recruit in one slot."""

from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.labels import percent
from hdmap_gym.envs.common import Played
from hdmap_gym.kinds.city import CITY_ID, LISTING, pictures, truth
from hdmap_gym.kinds.city.comparison import CITY_BASELINES
from hdmap_gym.kinds.city.policy import CityPolicy
from hdmap_gym.kinds.city.problem import City, flat_actions, flat_numbers, has_flat_actions, serve
from hdmap_gym.kinds.city.score import CityScore, evaluate_city, exact_cost, gap_to, rough_score
from hdmap_gym.kinds.city.solvers.chain import OutOfReachError
from hdmap_gym.kinds.city.solvers.solve import (
    CityReference,
    CitySolution,
    discounted_policy,
    reference_of,
    solve_city,
)
from hdmap_gym.scoring.kind import EnvSettings, Facts, Gap, Kind, Reference, Values
from hdmap_gym.scoring.panels import LearnedByAlgo, Panel
from hdmap_gym.scoring.score import Best, Score
from hdmap_gym.scoring.table import chooser_of

_SITES_NAMED = 6


class CityKind(Kind[City]):
    """Ages stop at the city's own `max_age`, so it needs no guard."""

    listing, policy_type, comparisons = LISTING, CityPolicy, CITY_BASELINES

    def solution(self) -> CitySolution:
        return self._solution

    def values(self, policy: CityPolicy | None, discount: float) -> Values:
        return truth.CityValues(self.problem, policy, discount)

    def time_shares(self, policy: CityPolicy, ages: int) -> Floats:
        return truth.time_shares(self.problem, policy, ages)

    def arrays(self, max_age: int | None, sparse: bool) -> tuple[list[Any], Floats]:
        return truth.transitions_and_rewards(self.problem, max_age, sparse)

    def has_values(self) -> bool:
        return self.problem.is_small and has_flat_actions(self.problem)

    def facts(self) -> Facts:
        city = self.problem
        betas, losses = zip(*((site.beta, site.loss) for site in city.sites), strict=True)
        names = city.sites[0].names
        shared = names if all(site.names == names for site in city.sites) else None
        offers = frozenset({"ages", "sites"})
        return Facts(
            offers, betas, losses, city.types, 1, len(city.sites), city.cap, type_names=shared
        )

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

    def advantage(self, played: Played) -> Any:
        return self._reference.advantage(played.ages, played.actions)[()]

    def best(self) -> Best:
        return Best(self._reference.cost, self._reference.against, self._solution.policy)

    def reference(self) -> Reference:
        best = self._solution
        if best.cost_bounds is None:
            method, bounds = "lagrangian", (best.lower_bound, best.lower_bound)
            note = f"letting the cap hold only on average, at a charge of {best.charge:.4g}"
        else:
            method, bounds = "joint", best.cost_bounds
            note = "policy iteration over all joint states, certified by its Bellman residuals"
        return Reference(method=method, checked_against=None, cost_bounds=bounds, note=note)

    def discounted(self, gamma: float) -> CityPolicy | None:
        return discounted_policy(self.problem, gamma)

    def checked(self, policy: Any) -> CityPolicy:
        checked: CityPolicy = super().checked(policy)
        return checked.checked_for(self.problem)

    def tabulate(self, agent: Any, env: Any, deterministic: bool = True) -> Any:
        """A city too large to list gets a policy that asks the agent."""
        if self.problem.is_small:
            return super().tabulate(agent, env, deterministic)
        choose, dynamics = chooser_of(agent, env, deterministic)
        return CityPolicy.from_function(
            dynamics.problem, lambda ages, rng: _masks(choose(ages, rng), dynamics)
        )

    def policy_from(self, table: NDArray[Any], dynamics: Any) -> CityPolicy:
        if table.ndim <= 2 - dynamics.flat:
            return CityPolicy.from_table(dynamics.problem, _masks(table, dynamics))
        build = CityPolicy.from_flat_chances if dynamics.flat else CityPolicy.from_site_chances
        return build(dynamics.problem, table)

    def policy_of(self, agent: Any, env: Any, deterministic: bool = True) -> CityPolicy | None:
        """A policy that asks an agent cannot be kept as a run's, so it is None too."""
        policy: CityPolicy | None = self.policy_or_none(agent, env, deterministic)
        return None if policy is None or policy.form == "function" else policy

    def score(self, policy: CityPolicy, seed: int = 0, slots: int | None = None) -> Score:
        return evaluate_city(self.problem, policy, slots=slots, seed=seed)

    def gap(self, policy: CityPolicy, seed: int) -> Gap:
        if self.problem.is_small:
            with suppress(OutOfReachError):
                return Gap(gap_to(self._reference, exact_cost(self.problem, policy)))
        score = rough_score(self.problem, policy, seed)
        return Gap(score.gap, score.std_error, score.exact)

    def estimate(self, agent: Any, env: Any, seed: int, final: bool) -> Score:
        policy = self.policy_or_none(agent, env)
        if policy is None:
            return super().estimate(agent, env, seed, final)
        return self.score(policy, seed) if final else rough_score(self.problem, policy, seed)

    def payment(self, played: Played) -> Any:
        money = self.problem.arrays.effects.money
        return money[np.arange(len(money)), played.actions].sum(axis=-1)

    def act(self, policy: Any, dynamics: Any, ages: Any, states: Any, rng: Any) -> Any:
        city, actions = self.problem, policy.choose(ages, rng)
        if not dynamics.flat:
            return actions
        served = serve(actions, city.cap, rng.random(actions.shape))
        return flat_numbers(served, city.cap, city.types)

    def details(self, score: Score) -> dict[str, Any]:
        return pictures.details_of(self.problem, score) if isinstance(score, CityScore) else {}

    def save_policy(self, policy: CityPolicy, path: Path) -> None:
        """A table of chances may be too large for a file. The run is then kept without it."""
        try:
            policy.save(path, overwrite=True)
        except InputError:
            path.unlink(missing_ok=True)

    def load_policy(self, path: Path) -> CityPolicy | None:
        return self.checked(CityPolicy.load(path)) if path.exists() else None

    def solution_lines(self, solution: CitySolution, slot_seconds: float | None) -> list[str]:
        city, cost, bound = self.problem, solution.average_cost, solution.lower_bound
        size = f"{len(city.sites):,} sites, cap {city.cap:,}, max_age {city.max_age:,}"
        lines = [f"city           {size}"]
        if bounds := solution.cost_bounds:
            lines.append(f"average cost   {cost:.10g}, the exact optimum")
            lines.append(f"certified      {bounds[0]!r} <= optimum <= {bounds[1]!r}")
        over = f"; the optimum is {percent(cost / bound - 1)} over it" if cost and bound else ""
        charge = f"{solution.charge:.6g} a slot for recruiting, at which the bound is tightest"
        lines += [f"lower bound    {bound:.10g}{over}", f"charge         {charge}"]
        return [*lines, "", solution.explanation] if solution.explanation else lines

    def score_lines(
        self, score: Score, slot_seconds: float | None, overdue_after: int | None
    ) -> list[str]:
        lines = super().score_lines(score, slot_seconds, overdue_after)
        if gaps := getattr(score, "gap_by_site", ()):
            largest = sorted(range(len(gaps)), key=lambda site: -abs(gaps[site]))[:_SITES_NAMED]
            named = ", ".join(f"site {site}: {percent(gaps[site])}" for site in sorted(largest))
            lines.insert(2, f"gap by site    {'largest at ' * (len(gaps) > len(largest))}{named}")
        return [*lines, "", "The age is the sites' mean, and the cost and payment are their sums."]

    def panels(self, runs: LearnedByAlgo) -> list[Panel]:
        city, bound = self.problem, self._reference.against == "bound"
        name = "gain-index" if bound else "optimal"
        scored = {algo: [run for run in runs[algo] if run.details] for algo in runs}
        details = {algo: [run.details for run in kept] for algo, kept in scored.items() if kept}
        gaps = {algo: float(np.mean([run.gap for run in scored[algo]])) for algo in details}
        first = {
            name: details.get(name)
            or [self.details(self.score(self.comparison(name) if bound else self.best().policy))]
        }
        beside = "The optimum is not known, so the gain-index policy is first." if bound else ""
        served = pictures.who_is_served(city, first | details, beside or "The optimum is first.")
        return [served, pictures.gap_by_site(details, gaps, bound)] if details else [served]

    @cached_property
    def _solution(self) -> CitySolution:
        return solve_city(self.problem)

    @cached_property
    def _reference(self) -> CityReference:
        return reference_of(self.problem)


def _masks(actions: NDArray[Any], dynamics: Any) -> Ints:
    masks: Ints = dynamics.masks_of(dynamics.checked(actions, (len(actions),)))
    return masks
