"""One site on the clock. Its figures are exact, and its reference is a bound on every policy."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.labels import percent, policy_lines
from hdmap_gym.base.units import age_text, money_text
from hdmap_gym.envs.common import Played
from hdmap_gym.kinds.clock import HIDDEN_LISTING, LISTING, score
from hdmap_gym.kinds.clock.comparison import CLOCK_BASELINES, age_only
from hdmap_gym.kinds.clock.hours import ClockCourse
from hdmap_gym.kinds.clock.problem import ClockProblem
from hdmap_gym.kinds.clock.solution import Bound, ClockSolution, as_sites, best_policy
from hdmap_gym.kinds.site import TRAFFIC_ID
from hdmap_gym.kinds.site.comparison import BLIND_BASELINES
from hdmap_gym.kinds.site.kind import SiteKind, check_blind
from hdmap_gym.kinds.site.loss import LossSpec, loss_lines
from hdmap_gym.kinds.site.model import Effects, effects_at
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.sites import Sites
from hdmap_gym.scoring.kind import EnvSettings, Gap, Kind, Reference
from hdmap_gym.scoring.score import Best, Score


class ClockKind(SiteKind):
    """It is a site in all that does not depend on how the traffic moves."""

    problem: ClockProblem
    listing = LISTING
    comparisons: ClassVar[Mapping[str, Any]] = CLOCK_BASELINES
    best_name: ClassVar[str] = "best found"

    solve = Kind.__dict__["solve"]  # which refuses the paper's methods, and a discount
    values, arrays, has_values = Kind.values, Kind.arrays, Kind.has_values

    def solution(self) -> ClockSolution:
        return self._solution

    @cached_property
    def _solution(self) -> ClockSolution:
        policy = best_policy(self.problem)
        run = score.on_its_clock(self.problem, policy)
        cost = score.cost_of(self.problem, run)
        bounds = min(self._bound.cost, cost), cost
        figures = cost, bounds, run.age, run.payment, self._bound.laps
        return ClockSolution(self.problem, "clock", None, policy, *figures, None, None, None)

    @cached_property
    def _bound(self) -> Bound:
        return Bound(self.problem)

    def best(self) -> Best:
        return Best(self._bound.cost, "bound")

    def reference(self) -> Reference:
        bounds = self._bound.cost, self.solution().average_cost
        note = "backward induction on the real clock, and holds for every policy"
        return Reference(method="clock", checked_against=None, cost_bounds=bounds, note=note)

    def sites(self, loss: LossSpec) -> Sites:
        return as_sites(self.problem, loss)

    def discounted(self, gamma: float) -> None:
        return None

    def time_by_age(self, policy: Policy, ages: int) -> Floats:
        return score.time_by_age(self.problem, policy, ages)

    def gap_by_age(self, policy: Policy, ages: int) -> Floats:
        return score.gap_by_age(self.problem, policy, self._bound, ages)

    def advantage(self, played: Played) -> Any:
        found = self._bound.advantage(*played[:3])
        return found if np.ndim(found) else float(found)

    def score(self, policy: Any, seed: int = 0, slots: int | None = None) -> Score:
        return score.evaluate(self.problem, self.checked(policy), self._bound.cost)

    def gap(self, policy: Any, seed: int) -> Gap:
        return Gap(self.score(policy).gap)

    def _overdue(self, policy: Policy, age: int) -> float:
        return score.on_its_clock(self.problem, policy, age).overdue

    @cached_property
    def _course(self) -> ClockCourse:
        return self.problem.course()

    def _effects(self, states: Any, actions: Any) -> Effects:
        problem, actions_there = self.problem, range(self.problem.action_count)
        every = effects_at(self._course.arrivals, problem.qualities, problem.costs, actions_there)
        return Effects(*(part[self._course.rows[states], actions] for part in every))

    def solution_lines(self, solution: Any, slot_seconds: float | None) -> list[str]:
        seconds = self.problem.slot_seconds
        lines = [*policy_lines(solution.policy.switches, self.problem.names, True, seconds), ""]
        if solution.never_recruits:
            lines += ["No update was found to be worth its price, so the map ages for ever.", ""]
        lines += [
            *loss_lines(self.problem.loss),
            f"average cost   {solution.average_cost:.10g}, exact on the real clock",
            f"lower bound    {solution.lower_bound:.10g}, even if a policy changed at every slot",
            f"gap            {percent(solution.gap)} over the lower bound",
            f"mean age       {age_text(solution.mean_age, seconds)}",
            f"mean payment   {money_text(solution.mean_payment, seconds)}",
        ]
        return [*lines, "", *remarks] if (remarks := self.problem.remarks()) else lines


class HiddenClockKind(ClockKind):
    """The same where the agent is not shown the hour. Most have memory, so there is no guard."""

    listing = HIDDEN_LISTING
    comparisons: ClassVar[Mapping[str, Any]] = {"age-only": age_only} | {
        name: CLOCK_BASELINES[name] for name in BLIND_BASELINES
    }
    has_guard: ClassVar[bool] = False
    offers: ClassVar[frozenset[str]] = frozenset({"ages", "arrivals"})

    def env_arguments(self, settings: EnvSettings) -> dict[str, Any]:
        return super().env_arguments(settings) | {"id": TRAFFIC_ID}

    def for_scale(self) -> list[str]:
        return ["age-only"]

    def checked(self, policy: Any) -> Policy:
        return check_blind(super().checked(policy))

    def policy_from(self, table: NDArray[Any], dynamics: Any) -> Policy:
        return super().policy_from(dynamics.positions().by_age_alone(table), dynamics)
