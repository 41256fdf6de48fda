"""One site in plain sight: the agent sees the age, and the traffic's state if it changes."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.files import PathLike
from hdmap_gym.base.limits import MAX_AGE, check_listable
from hdmap_gym.core.labels import action_label, policy_lines
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem, load_problem
from hdmap_gym.core.scenarios import scenario, scenarios
from hdmap_gym.envs.registry import env_id_for
from hdmap_gym.envs.regret import RegretTable
from hdmap_gym.scoring.kinds.env_settings import EnvSettings
from hdmap_gym.scoring.kinds.kind import Best, Facts, Gap, Kind, Reference, policy_or_none
from hdmap_gym.scoring.kinds.panels import LearnedByAlgo, Panel
from hdmap_gym.scoring.score import Score
from hdmap_gym.scoring.site.comparison import BASELINES, baseline
from hdmap_gym.scoring.site.exact import evaluate, exact_gap, overdue_share
from hdmap_gym.scoring.site.pictures import gap_by_age_lines, policy_strips
from hdmap_gym.solvers.optimum import optimum_of
from hdmap_gym.solvers.rvi import NotConvergedError
from hdmap_gym.solvers.solve import solve

_BRVI_WORK = 300_000_000  # action evaluations: under a second
_UNSEEN_MASS = 1e-6


class SiteKind(Kind[Problem]):
    problem_type = Problem
    observations: ClassVar[tuple[str, ...]] = ("age", "discrete")
    comparisons: ClassVar[tuple[str, ...]] = tuple(BASELINES)
    has_guard: ClassVar[bool] = True

    @classmethod
    def named_problems(cls) -> Mapping[str, Problem]:
        return {name: scenario(name) for name in scenarios()}

    @classmethod
    def read(cls, path: PathLike) -> Problem | None:
        return load_problem(path)

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Problem | None:
        return Problem.model_validate(fields)

    def with_loss(self, loss: Any) -> Problem:
        return self.problem.with_loss(loss)

    def facts(self) -> Facts:
        problem = self.problem
        return Facts(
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
        limit, chain = min(settings.max_age, episode), optimum_of(self.problem).chain
        if chain.stalls and chain.last_start <= limit:
            return  # it gives up at an age that a learner can see
        mass, older = chain.occupancy(limit)
        beyond = mass[limit:].sum() + older[0].sum()
        if beyond > _UNSEEN_MASS:
            raise InputError(
                f"the optimal policy spends {beyond:.2g} of its time past age {limit:,}, where no "
                "learner could follow; raise --max-age and --max-episode-steps"
            )

    def env_arguments(self, settings: EnvSettings) -> dict[str, Any]:
        arguments = settings.model_dump(exclude={"action"})  # one site's are flat already
        return {"id": env_id_for(self.problem), "problem": self.problem, **arguments}

    def position(self, env: Any) -> Any:
        try:
            return env.age, env.traffic_state
        except AttributeError:
            return env.ages.copy(), env.traffic_states.copy()

    def ages(self, env: Any) -> int | bytes:
        return int(env.age) if hasattr(env, "age") else np.asarray(env.ages).tobytes()

    def regret(self, position: Any, action: Any, info: Mapping[str, Any]) -> Any:
        ages, states = position
        oldest = ages if type(ages) is int else int(ages.max())
        if oldest > MAX_AGE:  # no table reaches further
            ages, oldest = np.minimum(ages, MAX_AGE), MAX_AGE
        return self._regrets.up_to(oldest)[ages - 1, states, action]

    @cached_property
    def _regrets(self) -> RegretTable:
        return RegretTable(self.problem)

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
        evaluate(self.problem, "optimal")  # loads the compiled loops before any clock starts
        return Reference(
            method=best.method,
            checked_against=None if best is renewal else "renewal",
            cost_bounds=best.cost_bounds,
            note=note,
        )

    def comparison(self, name: str) -> Any:
        return baseline(name, self.problem)

    def for_scale(self) -> list[str]:
        return ["single-threshold"]

    def discounted(self, gamma: float) -> Any:
        return solve(self.problem, discount=gamma).policy

    def policy_of(self, agent: Any, env: Any, deterministic: bool = True) -> Any:
        policy = policy_or_none(agent, env, deterministic)
        return None if policy is None else policy.named_for(self.problem)

    def guarded(self, policy: Any, oldest_age: int) -> Any:
        """An agent's output at ages that it never saw means nothing, so everybody is recruited."""
        oldest_age = min(whole_number("oldest_age", oldest_age), MAX_AGE)
        return policy.named_for(self.problem).until(oldest_age, then=self.problem.action_count - 1)

    def score(self, policy: Any, seed: int) -> Score:
        return evaluate(self.problem, policy)

    def overdue(self, policy: Any, age: int) -> float:
        if not isinstance(policy, Policy):
            raise InputError(
                "overdue_after: needs a policy without memory, which is scored exactly"
            )
        return overdue_share(self.problem, policy, age)

    def gap(self, policy: Any, seed: int) -> Gap:
        return Gap(exact_gap(self.problem, policy))

    def save_policy(self, policy: Any, path: Path) -> None:
        policy.save(path, overwrite=True)

    def load_policy(self, path: Path) -> Any:
        return Policy.load(path).named_for(self.problem)

    def switches(self, policy: Any) -> Any:
        return policy.to_dict().get("switches")

    def in_words(self, policy: Any, guard_from: int | None = None) -> list[str]:
        if not policy.is_deterministic:
            return ["random"]
        names = self.problem.names
        lines = policy_lines(policy.switches, names)
        if guard_from is not None:
            everybody = action_label(self.problem.action_count - 1, names)
            lines.append(f"({everybody} from age {guard_from} on is the guard's choice)")
        return lines

    def panels(self, runs: LearnedByAlgo) -> list[Panel]:
        return [policy_strips(self.problem, runs), gap_by_age_lines(self.problem, runs)]
