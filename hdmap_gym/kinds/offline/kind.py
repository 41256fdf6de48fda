"""A log, as learners meet it. Whatever is asked of the logged problem goes to that one's kind."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NoReturn

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.labels import percent, policy_lines
from hdmap_gym.envs.common import Played, dynamics_of
from hdmap_gym.kinds import kind_of
from hdmap_gym.kinds.offline import JUDGING, LEARNING
from hdmap_gym.kinds.offline.collect import collect, logger_of, policy_of_rule
from hdmap_gym.kinds.offline.dataset import Dataset, LoggedEnv, can_be_logged
from hdmap_gym.kinds.offline.problem import Log, LogWithTargets
from hdmap_gym.scoring.kind import EnvSettings, Facts, Gap, Kind, Reference, Values
from hdmap_gym.scoring.panels import LearnedByAlgo, Panel, Scatter
from hdmap_gym.scoring.score import Best, Score, relative_gap


class _LogKind(Kind[Log]):
    """What the two have in common: a learner gets a dataset, and no env."""

    offers: ClassVar[frozenset[str]] = frozenset({"dataset"})

    @cached_property
    def logged(self) -> Kind[Any]:
        if not can_be_logged(usual := kind_of(self.problem.logged)):
            usual.refuse("a log")
        return kind_of(self.problem.logged, self.problem.observation)

    def best(self) -> Best:
        return self.logged.best()

    def reference(self) -> Reference:
        return self.logged.reference()

    def facts(self) -> Facts:
        facts = self.logged.facts()
        return facts._replace(
            offers=facts.offers | self.offers, observation=self.problem.observation
        )

    def dataset(self, steps: int, seed: int, settings: EnvSettings) -> Dataset:
        asked = settings.model_dump(include={"reward", "max_age"})
        return collect(self.problem, None, steps, seed, **asked).without_problem()

    def check_learnable(self, settings: EnvSettings) -> None:
        if settings.max_episode_steps not in (EnvSettings().max_episode_steps, -1):
            raise InputError("max_episode_steps: a benchmark's log is one long run, with no resets")
        self.logged.check_learnable(self._own(settings))
        logger_of(self.problem)

    def env_arguments(self, settings: EnvSettings) -> dict[str, Any]:
        """Those of the env in which an agent is scored. It is like the one that was logged."""
        return self.logged.env_arguments(self._own(settings))

    def offers_flat_actions(self) -> bool:
        return self.logged.offers_flat_actions()

    def check_env(self, env: Any, settings: EnvSettings | None = None) -> None:
        self.logged.check_env(env, settings)

    def advantage(self, played: Played) -> Any:
        return self.logged.advantage(played)

    def policy_from(self, table: NDArray[Any], dynamics: Any) -> Any:
        return self.logged.policy_from(table, dynamics)

    def about(self) -> list[str]:
        log = self.problem
        logger, names = log.logger, self.logged.facts().type_names
        if isinstance(logger, tuple):
            logger = policy_lines(list(logger), names, False, None)[0] if names else str(logger)
        hidden = ", with the traffic left out" * log.hidden
        randomly = f", with {100 * log.epsilon:g}% of its actions at random" * (log.epsilon > 0)
        return [f'The log is of {log.logged_name}{hidden}. Its logger is "{logger}"{randomly}.']

    def _own(self, settings: EnvSettings) -> EnvSettings:
        own = {"observation": self.problem.observation, "action": "flat", "max_episode_steps": -1}
        return settings.model_copy(update=own)


def _logger(log: Log) -> Any:
    """The policy that made the log, random actions and all."""
    kind = kind_of(log.logged)
    env = kind.make_env(EnvSettings(action="flat"))
    dynamics, logged = dynamics_of(env), LoggedEnv.of(env)
    positions = dynamics.positions()
    seen = logged.decoded(dynamics.observe_at(positions.at(np.arange(positions.count))))
    chances = (1 - log.epsilon) * logged.chances(logger_of(log), *seen)
    return kind.policy_from(chances + log.epsilon / logged.actions, dynamics)


class LearningKind(_LogKind):
    """A learner hands in a policy, which is scored as on the logged problem."""

    listing = LEARNING
    comparisons: ClassVar[Mapping[str, Any]] = {"logger": _logger}

    @property
    def policy_type(self) -> Any:
        return self.logged.policy_type

    def solution(self) -> Any:
        return self.logged.solution()

    def solution_lines(self, solution: Any, slot_seconds: float | None) -> list[str]:
        return self.logged.solution_lines(solution, slot_seconds)

    def checked(self, policy: Any) -> Any:
        """Only the logger itself may see traffic that the log hides."""
        is_logger = self.problem.hidden and policy == self._logger
        return policy if is_logger else self.logged.checked(policy)

    def policy_or_none(self, agent: Any, env: Any, deterministic: bool = True) -> Any:
        if isinstance(agent, self.policy_type):
            return self.checked(agent)
        return self.logged.policy_of(agent, env, deterministic)

    def score(self, policy: Any, seed: int = 0, slots: int | None = None) -> Score:
        return self.logged.score(policy, seed, slots)

    def gap(self, policy: Any, seed: int) -> Gap:
        return self.logged.gap(policy, seed)

    def estimate(self, agent: Any, env: Any, seed: int, final: bool) -> Score:
        return self.logged.estimate(agent, env, seed, final)

    def has_values(self) -> bool:
        return self.logged.has_values()

    def values(self, policy: Any, discount: float) -> Values:
        return self.logged.values(policy, discount)

    def time_shares(self, policy: Any, ages: int) -> Floats:
        return self.logged.time_shares(policy, ages)

    def ages_met(self, policy: Any, max_age: int) -> int:
        return self.logged.ages_met(policy, max_age)

    def details(self, score: Score) -> dict[str, Any]:
        return self.logged.details(score)

    def save_policy(self, policy: Any, path: Path) -> None:
        self.logged.save_policy(policy, path)

    def load_policy(self, path: Path) -> Any:
        return kind_of(self.problem.logged).load_policy(path)

    def about(self) -> list[str]:
        return [*super().about(), *self.logged.about()]

    def switches(self, policy: Any) -> Any:
        return self.logged.switches(policy)

    def in_words(self, policy: Any, slot_seconds: float | None = None) -> list[str]:
        return self.logged.in_words(policy, slot_seconds)

    def panels(self, runs: LearnedByAlgo) -> list[Panel]:
        return self.logged.panels(runs)

    @cached_property
    def _logger(self) -> Any:
        return _logger(self.problem)


class _Estimates(tuple[float, ...]):
    """What a learner hands in. NaN stands for no estimate."""

    @classmethod
    def load(cls, path: Path) -> NoReturn:
        raise InputError("policy: a log with targets scores estimates of their costs, not a policy")


@dataclass(frozen=True)
class _Judged(Score):
    """Its `gap` is the median relative error. It is about no one policy, so has no cost or age."""

    rank_correlation: float = 0.0
    pick_gap: float = 0.0
    estimates: tuple[float, ...] = ()


class JudgingKind(_LogKind):
    """A learner hands in an estimate of each target's cost. Those take the place of a policy."""

    problem: LogWithTargets
    listing, policy_type = JUDGING, _Estimates
    offers: ClassVar[frozenset[str]] = frozenset({"dataset", "targets"})

    def targets(self) -> list[Any]:
        return [policy_of_rule(rule, self.problem.logged) for rule in self.problem.targets]

    def check_learnable(self, settings: EnvSettings) -> None:
        super().check_learnable(settings)
        for index, cost in enumerate(self._costs):
            if not 0 < cost < math.inf:
                raise InputError(f"targets[{index}]: costs {cost:g}, so it has no relative error")

    def checked(self, policy: Any) -> _Estimates:
        count = len(self.problem.targets)
        try:
            estimates = np.array(policy, float)
        except (TypeError, ValueError):
            estimates = np.empty(0)
        if estimates.shape != (count,):
            raise InputError(
                f"costs: must be a number for each of the {count} targets, not {brief(policy)}"
            )
        return _Estimates(estimates.tolist())

    def policy_or_none(self, agent: Any, env: Any, deterministic: bool = True) -> _Estimates:
        return self.checked(agent)

    def score(self, policy: Any, seed: int = 0, slots: int | None = None) -> Score:
        from scipy.stats import spearmanr

        costs, estimates = self._costs, np.where(np.isnan(policy), np.inf, policy)
        picks = costs[estimates == estimates.min()]  # a tie is settled by lot
        ordered = len(set(estimates)) > 1 and len(set(costs)) > 1
        return _Judged(
            average_cost=math.nan,
            optimal_cost=None,
            gap=float(np.median(abs(estimates - costs) / costs)),
            agreement=None,
            thresholds_found=None,
            stall_probability=None,
            mean_age=math.nan,
            mean_payment=math.nan,
            rank_correlation=float(spearmanr(estimates, costs).statistic) if ordered else 0.0,
            pick_gap=relative_gap(float(picks.mean()), float(costs.min())),
            estimates=tuple(estimates.tolist()),
        )

    def details(self, score: Score) -> dict[str, Any]:
        assert isinstance(score, _Judged)
        return {"estimates": list(score.estimates), "costs": self._costs.tolist()}

    def save_policy(self, policy: Any, path: Path) -> None:
        """The estimates are among the result's details."""

    def load_policy(self, path: Path) -> None:
        return None

    def score_lines(
        self, score: Score, slot_seconds: float | None, overdue_after: int | None
    ) -> list[str]:
        return [f"error          {percent(score.gap)}", "", self.listing.measure.about]

    def about(self) -> list[str]:
        costs = self._costs
        spread = f"the dearest {percent(costs.max() / costs.min() - 1)} more"
        targets = (
            f"The best of its {len(costs)} targets costs {costs.min():.6g} a slot, and {spread}."
        )
        return [*super().about(), targets]

    def panels(self, runs: LearnedByAlgo) -> list[Panel]:
        points = {
            algo: np.hstack(
                [np.array([run.details["costs"], run.details["estimates"]], float) for run in kept]
            ).T
            for algo, group in runs.items()
            if (kept := [run for run in group if run.details])
        }
        caption = (
            "Each target's estimated cost against its exact one, for every seed. An estimate that "
            "is missing or off the scale is drawn at the edge."
        )
        return (
            [Scatter("estimates", caption, "exact cost", "estimated cost", points)]
            if points
            else []
        )

    @cached_property
    def _costs(self) -> Floats:
        scores = [self.logged.score(target) for target in self.targets()]
        if not all(score.exact for score in scores):
            raise InputError("targets: their exact costs are out of reach")
        return np.array([score.average_cost for score in scores])
