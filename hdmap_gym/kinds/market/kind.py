"""A market behind the seam, and `best_response`."""

import os
from dataclasses import dataclass
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.envs.common import Played
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.kinds import kind_and_policy, load
from hdmap_gym.kinds.market import LISTING, MARKET_ID
from hdmap_gym.kinds.market.comparison import MARKET_BASELINES
from hdmap_gym.kinds.market.pictures import offers_by_age
from hdmap_gym.kinds.market.policy import Layout, MarketPolicy
from hdmap_gym.kinds.market.problem import COMPANIES, Market, MarketLike
from hdmap_gym.kinds.market.score import MarketScore, pair_lines, score_pair
from hdmap_gym.kinds.market.solvers.equilibrium import MarketSolution, solve_market
from hdmap_gym.kinds.market.solvers.responses import best_of, facing, joint_optimum, sure
from hdmap_gym.scoring.kind import EnvSettings, Facts, Kind, Reference
from hdmap_gym.scoring.panels import LearnedByAlgo, Panel
from hdmap_gym.scoring.score import Best, NotExactError, Score, is_policy

_FOUND = "nearest-equilibrium"


class MarketKind(Kind[Market]):
    """Its policy is a pair. An agent that is given alone takes both seats."""

    listing, policy_type, comparisons = LISTING, MarketPolicy, MARKET_BASELINES

    def solution(self) -> MarketSolution:
        return solve_market(self.problem)

    def optimal(self) -> NoReturn:
        raise InputError(f"policy: a market has no one optimum; try {_FOUND!r} or 'joint-optimum'")

    def best(self) -> Best:
        return Best(joint_optimum(self.problem)[1], "best responses")

    def reference(self) -> Reference:
        least, note = self.best().cost, "policy iteration over both companies' ages"
        return Reference(
            method="joint", checked_against=None, cost_bounds=(least, least), note=note
        )

    def for_scale(self) -> list[str]:
        return ["ignore-the-rival", "top-bid", _FOUND]

    def facts(self) -> Facts:
        market, offers = self.problem, frozenset({"ages", "seats"})
        losses, types = (market.loss,) * 2, len(market.names)
        return Facts(offers, market.betas, losses, types, type_names=market.names, ages=2)

    def env_arguments(self, settings: EnvSettings) -> dict[str, Any]:
        return {
            "id": MARKET_ID,
            "market": self.problem,
            "reward": settings.reward,
            "max_episode_steps": settings.max_episode_steps,
        }

    def make_env(self, settings: EnvSettings | None = None) -> Any:
        return gym.make_vec(num_envs=2, **self.env_arguments(settings or EnvSettings()))

    def advantage(self, played: Played) -> float:
        return 0.0  # its measure leaves regret out

    def checked(self, policy: Any) -> MarketPolicy:
        """A pair, from one or from what plays each seat."""
        if is_policy(policy):
            pair: MarketPolicy = super().checked(policy)
            return pair.checked_for(self.problem)
        apart = isinstance(policy, list | tuple) or getattr(policy, "ndim", 0) > 0
        seated = policy if apart and len(policy) == 2 else [self._pair_or_table(policy)] * 2
        return MarketPolicy.of(self.problem, map(self.table_in, (0, 1), seated))

    def table_in(self, seat: int, given: Any) -> NDArray[Any]:
        """What a table, an agent, a pair, or a pair's name or file does in that seat."""
        if is_policy(given := self._pair_or_table(given)):
            return self.checked(given)[seat]
        return Layout.of(self.problem).checked(COMPANIES[seat], given)

    def _pair_or_table(self, given: Any) -> Any:
        if isinstance(given, str | os.PathLike):
            return kind_and_policy(self.problem, given)[1]
        if not is_policy(given) and (callable(given) or hasattr(given, "predict")):
            with unwatched():
                return self.policy_or_none(given, self.make_env())
        return given

    def policy_from(self, table: NDArray[Any], dynamics: Any) -> MarketPolicy:
        by_state = table.reshape(dynamics.positions().shape + table.shape[1:])
        return MarketPolicy.of(self.problem, np.moveaxis(by_state, 2, 0))

    def policy_or_none(self, agent: Any, env: Any, deterministic: bool = True) -> MarketPolicy:
        """It is never None, since no simulation gives a best response."""
        if env is None or is_policy(agent) or isinstance(agent, list | tuple | np.ndarray):
            return self.checked(agent)
        try:
            return self.checked(self.tabulate(agent, env, deterministic))
        except NotExactError as error:
            reason = str(error).partition(", so there is no exact score")[0]
            raise NotExactError(f"{reason}, so it has no best response and no score") from None

    def score(self, policy: MarketPolicy, seed: int = 0, slots: int | None = None) -> MarketScore:
        return score_pair(self.problem, policy)

    def about(self) -> list[str]:
        return [f"Working together, the two companies would pay {self.best().cost:.6g} a slot."]

    def solution_lines(self, solution: MarketSolution, slot_seconds: float | None) -> list[str]:
        return ["The nearest pair to an equilibrium that was found:", *pair_lines(solution.score)]

    def score_lines(
        self, score: Score, slot_seconds: float | None, overdue_after: int | None
    ) -> list[str]:
        assert isinstance(score, MarketScore)
        return pair_lines(score)

    def panels(self, runs: LearnedByAlgo) -> list[Panel]:
        return [offers_by_age(self.problem, runs, {_FOUND: self.comparison(_FOUND)})]


@dataclass(frozen=True, eq=False)
class BestResponse:
    """It stands for its table wherever one is wanted.

    Attributes:
        table: The best action, by the company's own age and then its rival's.
        average_cost: The company's long-run cost with it.
    """

    table: Ints
    average_cost: float

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.table, dtype, copy=copy)


def best_response(market: MarketLike, company: int, rival: Any) -> BestResponse:
    """The best that one company can do while its rival keeps to a policy.

    Args:
        market: A `Market`, a market's name or a file's path.
        company: The seat of the one that responds, 0 or 1.
        rival: What plays the other seat, as in `evaluate`: a table, an agent or a name.
    """
    problem = load(market, Market, field="market").problem
    company = whole_number("company", company, 0, 1)
    theirs = MarketKind(problem).table_in(1 - company, rival)
    chances = sure(problem, theirs) if theirs.ndim == 2 else theirs
    return BestResponse(*best_of(facing(problem, company, chances)))
