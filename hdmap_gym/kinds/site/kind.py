"""One site in plain sight: the agent sees the age, and the traffic's state if it changes."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, drawn, rows_in_force
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.labels import action_label, policy_lines
from hdmap_gym.base.limits import MAX_AGE, check_listable, check_table_size
from hdmap_gym.base.units import age_text, money_text
from hdmap_gym.envs.common import Played
from hdmap_gym.kinds.site import LISTING, STEADY_ID, TRAFFIC_ID
from hdmap_gym.kinds.site import score as exact
from hdmap_gym.kinds.site.comparison import BASELINES
from hdmap_gym.kinds.site.loss import LossSpec, loss_lines, loss_of
from hdmap_gym.kinds.site.model import Effects, effects, slot_cost, weigh_money
from hdmap_gym.kinds.site.pictures import gap_by_age_lines, policy_strips
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.kinds.site.sites import Sites
from hdmap_gym.kinds.site.solvers.optimum import optimum_of
from hdmap_gym.kinds.site.solvers.rvi import NotConvergedError
from hdmap_gym.kinds.site.solvers.solution import Solution
from hdmap_gym.kinds.site.solvers.solve import solve
from hdmap_gym.kinds.site.solvers.values import PolicyValues
from hdmap_gym.kinds.site.truth import SiteValues, shaped, transitions_and_rewards
from hdmap_gym.scoring.estimate import Slots
from hdmap_gym.scoring.kind import EnvSettings, Facts, Gap, Kind, Reference, Values
from hdmap_gym.scoring.panels import LearnedByAlgo, Panel
from hdmap_gym.scoring.score import Best, Score

_BRVI_WORK = 300_000_000  # action evaluations: under a second
_UNSEEN_MASS = 1e-6
_UNFELT_MASS = 1e-15
_LEAST_PATIENCE = 2_000
_OLDEST_SLOTS = 20  # of an estimate, which show how an agent acts at old ages


class SiteKind(Kind[Problem]):
    listing, policy_type = LISTING, Policy
    comparisons: ClassVar[Mapping[str, Any]] = BASELINES
    has_guard: ClassVar[bool] = True
    best_name: ClassVar[str] = "optimal"  # what pictures call the policy of `solution`
    offers: ClassVar[frozenset[str]] = frozenset({"ages", "age-table"})

    solve = staticmethod(solve)

    def solution(self) -> Solution:
        return optimum_of(self.problem).solution

    def values(self, policy: Policy | None, discount: float) -> Values:
        if policy is None and discount == 1:
            return SiteValues(optimum_of(self.problem))
        return SiteValues(PolicyValues(self.problem, policy or self.discounted(discount), discount))

    def time_shares(self, policy: Policy, ages: int) -> Floats:
        check_table_size("max_age", ages * self.problem.state_count)
        return shaped(self.problem, self.time_by_age(policy, ages))

    def arrays(self, max_age: int | None, sparse: bool) -> tuple[list[Any], Floats]:
        return transitions_and_rewards(self.problem, max_age, sparse)

    def has_values(self) -> bool:
        return "age-table" in self.offers

    def ages_met(self, policy: Policy, max_age: int) -> int:
        """Older ages are all alike once the loss has reached its limit."""
        loss = loss_of(self.problem.loss)
        while (
            max_age < MAX_AGE
            and loss(max_age) < loss.limit
            and self._overdue(policy, max_age) > _UNFELT_MASS
        ):
            max_age = min(4 * max_age, MAX_AGE)
        return max_age

    def facts(self) -> Facts:
        problem = self.problem
        return Facts(
            self.offers,
            problem.beta,
            problem.loss,
            len(problem.vehicles),
            problem.state_count,
            type_names=problem.names,
            state_names=problem.state_names,
        )

    def check_learnable(self, settings: EnvSettings) -> None:
        check_listable(len(self.problem.vehicles), "training")
        episode = settings.max_episode_steps if settings.max_episode_steps > 0 else MAX_AGE
        limit = min(settings.max_age, episode)
        if self.gives_up_by() <= limit:
            return  # it does so at an age that a learner can see
        beyond = self._overdue(self.solution().policy, limit)
        if beyond > _UNSEEN_MASS:
            raise InputError(
                f"the optimal policy spends {beyond:.2g} of its time past age {limit:,}, where no "
                "learner could follow; raise --max-age and --max-episode-steps"
            )

    def gives_up_by(self) -> float:
        """The age from which the best policy lets the map age for ever; inf if it never does."""
        solution = self.solution()
        return solution.policy.starts[-1] if solution.never_recruits else math.inf

    def env_arguments(self, settings: EnvSettings) -> dict[str, Any]:
        arguments = settings.model_dump(exclude={"action"})  # one site's are flat already
        return {
            "id": TRAFFIC_ID if self.problem.state_names else STEADY_ID,
            "problem": self.problem,
            **arguments,
        }

    def advantage(self, played: Played) -> Any:
        ages, states, actions = played[:3]
        if type(ages) is int:
            ages = min(ages, MAX_AGE)  # no table reaches further
            return self._advantages_up_to(ages).item(ages - 1, states, actions)
        ages = np.minimum(ages, MAX_AGE)
        return self._advantages_up_to(int(ages.max(initial=1)))[ages - 1, states, actions]

    def _advantages_up_to(self, age: int) -> Any:
        """Shape (ages, states, actions), grown as older ages turn up."""
        table = self._advantages
        if age > len(table[0]):
            table[0] = optimum_of(self.problem).advantages(max(64, age + age // 2))
        return table[0]

    @cached_property
    def _advantages(self) -> list[Any]:
        return [()]

    def best(self) -> Best:
        solution = optimum_of(self.problem).solution
        return Best(solution.average_cost, "optimum", solution.policy)

    def reference(self) -> Reference:
        return self._reference

    @cached_property
    def _reference(self) -> Reference:
        """BRVI, checked against the renewal solver. Where BRVI fails, the renewal solver alone."""
        renewal = best = optimum_of(self.problem).solution
        try:
            best = solve(self.problem, "brvi", work_limit=_BRVI_WORK)
            difference = abs(best.average_cost - renewal.average_cost)
            if difference > 1e-9 * renewal.average_cost:
                raise RuntimeError(f"BRVI and the renewal solver differ by {difference:g}")
            note = "the paper's solver (BRVI), and a second solver agrees"
        except NotConvergedError:
            note = "our own solver (renewal), as the paper's would take too long here"
        except InputError:
            note = "our own solver (renewal), as the paper's does not apply here"
        assert best.cost_bounds is not None
        exact.evaluate(
            self.problem, renewal.policy
        )  # loads the compiled loops before any clock starts
        return Reference(
            method=best.method,
            checked_against=None if best is renewal else "renewal",
            cost_bounds=best.cost_bounds,
            note=note,
        )

    def comparison(self, name: str) -> Any:
        return self.comparisons[name](self.problem).named_for(self.problem)

    def for_scale(self) -> list[str]:
        return ["single-threshold"]

    def discounted(self, gamma: float) -> Any:
        return solve(self.problem, discount=gamma).policy

    def checked(self, policy: Any) -> Policy:
        checked: Policy = super().checked(policy)
        return checked.named_for(self.problem)

    def policy_from(self, table: NDArray[Any], dynamics: Any) -> Policy:
        table = table.reshape(dynamics.max_age, -1, *table.shape[1:])
        build = Policy.from_table if table.ndim == 2 else Policy.from_probabilities
        return build(table).named_for(dynamics.problem)

    def guarded(self, policy: Any, oldest_age: int) -> Any:
        """An agent's output at ages that it never saw means nothing, so everybody is recruited."""
        oldest_age = min(whole_number("oldest_age", oldest_age), MAX_AGE)
        return policy.named_for(self.problem).until(oldest_age, then=self.problem.action_count - 1)

    def score(self, policy: Any, seed: int = 0, slots: int | None = None) -> Score:
        return exact.evaluate(self.problem, policy)

    def overdue(self, policy: Any, age: int) -> float:
        if not isinstance(policy, Policy):
            raise InputError(
                "overdue_after: needs a policy without memory, which is scored exactly"
            )
        return self._overdue(policy, age)

    def _overdue(self, policy: Policy, age: int) -> float:
        return exact.overdue_share(self.problem, policy, age)

    def time_by_age(self, policy: Policy, ages: int) -> Floats:
        return exact.time_by_age(self.problem, policy, ages)

    def gap_by_age(self, policy: Policy, ages: int) -> Floats:
        return exact.gap_by_age(self.problem, policy, ages)

    def sites(self, loss: LossSpec) -> Sites | None:
        """The problem under that loss as a plan takes it, if `solve` cannot give its optimum."""
        return None

    def gap(self, policy: Any, seed: int) -> Gap:
        return Gap(exact.exact_gap(self.problem, policy))

    def payment(self, played: Played) -> Any:
        return self._effects(played.states, played.actions).money

    def _effects(self, states: Any, actions: Any) -> Effects:
        """What those actions do in those of an env's true states."""
        return Effects(*(part[states, actions] for part in effects(self.problem)))

    def patience(self) -> float:
        mean_age = self.solution().mean_age
        return max(_LEAST_PATIENCE, 100 * mean_age if mean_age < math.inf else 0)

    def finite_moments(self, slots: Slots) -> float:
        """Under a loss exp(c * age), the k-th is finite if exp(k * c) * fail < 1 at old ages."""
        rate, oldest = loss_of(self.problem.loss).rate, slots.ages.argsort()[-_OLDEST_SLOTS:]
        if rate <= 0 or not slots.advantages[oldest].any():
            return math.inf
        states, actions = (part[oldest].astype(int) for part in (slots.states, slots.actions))
        fail = self._effects(states, actions).fail.mean()
        return max(math.ceil(-math.log(fail) / rate) - 1, 0) if fail else math.inf

    def stalled_cost(self, payment: float) -> float:
        beta, limit = self.problem.beta, loss_of(self.problem.loss).limit
        return float(slot_cost(beta, weigh_money(beta, payment), 1.0, limit))

    def act(self, policy: Any, dynamics: Any, ages: Any, states: Any, rng: Any) -> Any:
        states = dynamics.shown_in(states) % policy.rows.shape[1]
        rows = policy.rows[rows_in_force(policy.starts, ages), states]
        return (rows if policy.is_deterministic else drawn(rows, rng)).tolist()

    def switches(self, policy: Any) -> Any:
        return policy.to_dict().get("switches")

    def in_words(self, policy: Any, slot_seconds: float | None = None) -> list[str]:
        lines = policy_lines(policy.most_likely().switches, self.problem.names, False, slot_seconds)
        return lines if policy.is_deterministic else ["random; its likeliest actions:", *lines]

    def solution_lines(self, solution: Solution, slot_seconds: float | None) -> list[str]:
        lines = policy_lines(solution.policy.switches, self.problem.names, True, slot_seconds)
        lines.append("")
        if solution.never_recruits:
            terms = "loss" if solution.discount is None else "loss and discount"
            lines += [
                f"It is best never to recruit: no update is worth its price under this {terms}.",
                "The map ages for ever, and the cost is beta times the highest loss.",
                "",
            ]
        lines += [
            *loss_lines(self.problem.loss),
            f"average cost   {solution.average_cost:.10g}",
            f"mean age       {age_text(solution.mean_age, slot_seconds)}",
            f"mean payment   {money_text(solution.mean_payment, slot_seconds)}",
        ]
        if bounds := solution.cost_bounds:
            lines.append(f"certified      {bounds[0]!r} <= optimum <= {bounds[1]!r}")
        else:
            lines.append(
                f"discount       {solution.discount:g}; the figures above are undiscounted"
            )
        if solution.structure:
            latest = (
                f"{action_label(action, self.problem.names)} "
                + (f"by age {age}" if math.isfinite(age) else "perhaps never")
                for age, action in solution.threshold_bounds
            )
            lines += [
                f"structure      {solution.structure}, as the paper calls this order of actions",
                f"at the latest  {', '.join(latest)}, by the paper's bounds",
            ]
        passes = f"{solution.iterations:,} pass{'' if solution.iterations == 1 else 'es'}"
        work = (
            solution.action_evaluations and f", {solution.action_evaluations:,} action evaluations"
        )
        return [*lines, f"method         {solution.method}, {passes}{work or ''}"]

    def score_lines(
        self, score: Score, slot_seconds: float | None, overdue_after: int | None
    ) -> list[str]:
        lines = super().score_lines(score, slot_seconds, overdue_after)
        return [*loss_lines(self.problem.loss), *lines]

    def panels(self, runs: LearnedByAlgo) -> list[Panel]:
        return [policy_strips(self, runs), gap_by_age_lines(self, runs)]


def check_blind(policy: Policy) -> Policy:
    """The policy, if it can be followed where the traffic is hidden."""
    if (policy.rows != policy.rows[:, :1]).any():
        raise InputError("policy: it needs the traffic state, which is hidden here")
    return policy
