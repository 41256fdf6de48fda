"""A family as learners meet it: with each member's figures shown, or with them hidden."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import drawn, rows_in_force
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.labels import policy_lines
from hdmap_gym.base.limits import EPISODE_STEPS, MAX_AGE
from hdmap_gym.envs.common import Played
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.kinds.family import FAMILY_ID, HIDDEN_LISTING, LISTING, pictures
from hdmap_gym.kinds.family.comparison import Counting, Planner, Sampling, single_rule, told
from hdmap_gym.kinds.family.episodes import LANES, simulate_family
from hdmap_gym.kinds.family.policy import FamilyPolicy, fitted_to, shared_rule
from hdmap_gym.kinds.family.problem import Family
from hdmap_gym.kinds.family.score import (
    FamilyScore,
    evaluate_family,
    exact_gap,
    family_lines,
    interquartile_mean,
)
from hdmap_gym.kinds.family.truth import FamilySolution, advantages_in, optima, solve_family
from hdmap_gym.kinds.site.comparison import BASELINES
from hdmap_gym.kinds.site.loss import loss_lines
from hdmap_gym.kinds.site.policy import Policy, check_actions_fit
from hdmap_gym.scoring.kind import EnvSettings, Facts, Gap, Kind, Reference
from hdmap_gym.scoring.panels import Learned, LearnedByAlgo, Panel
from hdmap_gym.scoring.probe import View
from hdmap_gym.scoring.score import Best, NotExactError, Score, is_policy, not_exact
from hdmap_gym.scoring.stacks import StackCopier, bases_of
from hdmap_gym.scoring.table import is_plain_network

_UNSEEN_MASS = 1e-3  # of the optimal policies' time, in the mean over the test members


class _FamilyKind(Kind[Family]):
    """What the two have in common."""

    hidden: ClassVar[bool]

    def solution(self) -> FamilySolution:
        return self._solution

    def best(self) -> Best:
        return Best(self._solution.average_cost, "optimum", self._solution.policy)

    def reference(self) -> Reference:
        members = optima(self.problem, self.problem.test_numbers)
        low, high = np.mean([one.solution.cost_bounds or () for one in members], axis=0)
        note = "our own solver (renewal), for each member"
        return Reference(method="renewal", checked_against=None, cost_bounds=(low, high), note=note)

    def facts(self) -> Facts:
        beta, *fleet = self.problem.spans
        return Facts(
            frozenset({"ages", "members"}),
            loss=self.problem.loss,
            types=self.problem.types,
            figures=dict(enumerate([beta] if self.hidden else [beta, *fleet], start=1)),
            slow_to_score=True,
        )

    def check_learnable(self, settings: EnvSettings) -> None:
        episode = settings.max_episode_steps if settings.max_episode_steps > 0 else MAX_AGE
        limit = min(settings.max_age, episode)
        chains = [one.chain for one in optima(self.problem, self.problem.test_numbers)]
        beyond = np.mean([0 if chain.stalls else chain.overdue(limit) for chain in chains])
        if beyond > _UNSEEN_MASS:
            raise InputError(
                f"the members' optimal policies spend {beyond:.2g} of their time past age "
                f"{limit:,}, where no learner could follow; raise --max-age and --max-episode-steps"
            )

    def env_arguments(self, settings: EnvSettings) -> dict[str, Any]:
        own = {"id": FAMILY_ID, "family": self.problem, "observation": self.listing.observations[0]}
        return settings.model_dump(exclude={"action"}) | own

    def advantage(self, played: Played) -> Any:
        ages, numbers, actions = map(np.atleast_1d, played[:3])
        table, places = advantages_in(self.problem, numbers)
        return table.of(places, ages, actions).reshape(np.shape(played.ages))[()]

    def payment(self, played: Played) -> Any:
        table, places = advantages_in(self.problem, played.states)
        return table.money[places, played.actions]

    def accepted(self, given: Any) -> Any:
        """An agent is taken to act in the bare env."""
        if is_policy(given):
            return self.checked(given)
        return self.policy_or_none(given, self._copies()) or given

    def estimate(self, agent: Any, env: Any, seed: int, final: bool) -> Score:
        return self.simulate(agent, env, None, seed)

    def simulate(self, agent: Any, env: Any, slots: int | None, seed: int) -> Score:
        view = View(env)
        in_batches = is_policy(agent) or is_plain_network(agent) or isinstance(agent, Planner)
        if in_batches and not (view.suspects or view.transforms):
            env = self._copies(view.dynamics.max_age)
        return simulate_family(self, agent, env, 1 if slots is None else slots, seed, self.hidden)

    def details(self, score: Score) -> dict[str, Any]:
        return pictures.details_of(score) if isinstance(score, FamilyScore) else {}

    def about(self) -> list[str]:
        family = self.problem
        training = f"{family.members:,}" if family.members else "endless"
        return [
            f"The family has {training} training members. The optima of its {len(family.test):,} "
            f"test members cost {self.best().cost:.6g} a slot on average."
        ]

    def solution_lines(self, solution: FamilySolution, slot_seconds: float | None) -> list[str]:
        rules = [
            f"{f'test[{index}]':14} {cost:<11.6g} {self._in_words(policy, policy.types)[0]}"
            for index, (cost, policy) in enumerate(
                zip(solution.costs, solution.policy.test, strict=True)
            )
        ]
        mean = f"average cost   {solution.average_cost:.10g}, the mean over the test members"
        return [*rules, "", *loss_lines(self.problem.loss), mean]

    def score_lines(
        self, score: Score, slot_seconds: float | None, overdue_after: int | None
    ) -> list[str]:
        statistic = "the mean" if self.hidden else "the interquartile mean"
        return [*loss_lines(self.problem.loss), *family_lines(score, statistic)]

    def _in_words(self, rule: Policy, names: Any = None) -> list[str]:
        if not rule.is_deterministic:
            return []
        return policy_lines(rule.switches, names or self.problem.test[0].names, False, None)

    def _for_all(self, rule: Policy) -> Policy:
        """A single site's policy, for members whose types may have any names."""
        check_actions_fit(rule.rows, self.problem.types)
        if rule.rows.shape[1] > 1:
            raise InputError("policy: it needs a traffic state, and a family's traffic is steady")
        return replace(rule, types=None, states=None)

    def _copies(self, max_age: int = EnvSettings().max_age) -> Any:
        """The bare vector env, with a copy for each member that is simulated."""
        family, arguments = self.problem, self.env_arguments(EnvSettings(max_age=max_age))
        count = len(family.test_numbers) + len(family.training_numbers) * (not self.hidden)
        with unwatched():
            return gym.make_vec(num_envs=min(count, LANES), **arguments)

    @cached_property
    def _solution(self) -> FamilySolution:
        return solve_family(self.problem)


class ContextKind(_FamilyKind):
    """The agent is shown the member's figures, so one without memory is scored exactly."""

    listing, policy_type, hidden = LISTING, FamilyPolicy, False
    comparisons: ClassVar[Mapping[str, Any]] = {
        "single-rule": partial(single_rule, statistic=interquartile_mean)
    } | {name: partial(told, name) for name in BASELINES}

    def comparison(self, name: str) -> FamilyPolicy:
        return self.checked(super().comparison(name))

    def for_scale(self) -> list[str]:
        return ["single-rule", "single-threshold"]

    def checked(self, policy: Any) -> FamilyPolicy:
        """A single site's policy is followed on every member."""
        if isinstance(policy, Policy):
            rule = self._for_all(policy)
            return FamilyPolicy.from_function(self.problem, lambda _: rule)
        return fitted_to(self.problem, super().checked(policy))

    def tabulate(self, agent: Any, env: Any, deterministic: bool = True) -> Any:
        view = View(env)
        if view.suspects:  # they are tried by resets and steps, which must stay on listed members
            env = StackCopier().copy(view.env)
            for base in bases_of(env):
                base.lineup = self.problem.test_numbers
        return super().tabulate(agent, env, deterministic)

    def policy_from(self, table: NDArray[Any], dynamics: Any) -> FamilyPolicy:
        family, by_member = dynamics.problem, table.reshape(-1, dynamics.max_age, *table.shape[1:])
        build = Policy.from_table if table.ndim == 1 else Policy.from_probabilities
        policies, tested = tuple(map(build, by_member)), len(family.test_numbers)
        return FamilyPolicy(family, policies[:tested], policies[tested:])

    def score(self, policy: Any, seed: int = 0, slots: int | None = None) -> Score:
        return evaluate_family(self.problem, policy)

    def gap(self, policy: Any, seed: int) -> Gap:
        return Gap(exact_gap(self.problem, policy))

    def in_words(self, policy: Any, slot_seconds: float | None = None) -> list[str]:
        rule = shared_rule(policy)
        return [] if rule is None else self._in_words(rule)

    def panels(self, runs: LearnedByAlgo) -> list[Panel]:
        return pictures.gap_by_member(runs)

    @classmethod
    def panels_across(cls, runs: Mapping[Family, LearnedByAlgo]) -> list[Panel]:
        return pictures.gap_by_training_members(runs)


class HiddenKind(_FamilyKind):
    """The agent must learn a member's figures as it goes. A policy is one rule for all members."""

    listing, policy_type, hidden = HIDDEN_LISTING, Policy, True
    comparisons: ClassVar[Mapping[str, Any]] = {
        "psrl": Sampling,
        "counting": Counting,
        "single-rule": partial(single_rule, statistic=lambda gaps: gaps.mean(axis=0)),
    } | {
        name: lambda family, name=name: BASELINES[name](family.test[0])
        for name in ("zero-wait", "random")
    }

    def best(self) -> Best:
        return super().best()._replace(policy=None)

    def for_scale(self) -> list[str]:
        return ["psrl", "counting", "single-rule"]

    def checked(self, policy: Any) -> Policy:
        if isinstance(policy, FamilyPolicy) and (policy := shared_rule(policy)) is None:
            raise InputError("policy: it needs each member's figures, which are hidden here")
        return self._for_all(super().checked(policy))

    def tabulate(self, agent: Any, env: Any, deterministic: bool = True) -> Any:
        raise self._no_table()

    def policy_from(self, table: NDArray[Any], dynamics: Any) -> Any:
        raise self._no_table()

    def score(self, policy: Any, seed: int = 0, slots: int | None = None) -> Score:
        return self.simulate(policy, self._copies(), slots, seed)

    def act(self, policy: Any, dynamics: Any, ages: Any, states: Any, rng: Any) -> Any:
        rows = policy.rows[rows_in_force(policy.starts, ages), 0]
        return (rows if policy.is_deterministic else drawn(rows, rng)).tolist()

    def in_words(self, policy: Any, slot_seconds: float | None = None) -> list[str]:
        return self._in_words(policy)

    def panels(self, runs: LearnedByAlgo) -> list[Panel]:
        return [pictures.regret_by_slot({**self._learners, **runs})]

    @cached_property
    def _learners(self) -> LearnedByAlgo:
        """The comparisons that learn, as if each were a run."""
        env, names = self._copies(), ("psrl", "counting")
        scores = {name: self.simulate(self.comparison(name), env, None, 0) for name in names}
        return {
            name: [Learned(None, score.gap, None, self.details(score))]
            for name, score in scores.items()
        }

    def _no_table(self) -> NotExactError:
        return not_exact(
            f"env: a member's figures are hidden, to be learnt in {EPISODE_STEPS:,} slots"
        )
