"""The environment of a market, as a vector env whose copies are the companies' seats."""

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.errors import InputError, brief, require_extra
from hdmap_gym.base.limits import EPISODE_STEPS
from hdmap_gym.envs.autoreset import AutoresetVectorEnv
from hdmap_gym.envs.common import (
    Dynamics,
    Played,
    Positions,
    asked_age,
    checked_actions,
    is_sampled,
)
from hdmap_gym.envs.drawing import BARS
from hdmap_gym.envs.watching import announce
from hdmap_gym.kinds import load
from hdmap_gym.kinds.market.problem import COMPANIES, Market, MarketLike, effects, offer_text
from hdmap_gym.kinds.site.model import slot_cost, weigh_money

if TYPE_CHECKING:
    from hdmap_gym.kinds.market.parallel import ParallelMarketEnv

RENDER_MODES = ["ansi"]


def parallel_env(
    market: MarketLike = "scarce",
    *,
    reward: str = "expected",
    max_cycles: int = EPISODE_STEPS,
    render_mode: str | None = None,
) -> "ParallelMarketEnv":
    """A market as a PettingZoo parallel env, whose agents are company_0 and company_1.

    Args:
        market: A `Market`, a market's name or a file's path.
        reward: "expected", given both companies' actions, or "sampled".
        max_cycles: The slots after which an episode is truncated, or -1 for no limit.
        render_mode: "ansi", for text.
    """
    require_extra("market", "hg.parallel_env")
    from hdmap_gym.kinds.market.parallel import ParallelMarketEnv

    return ParallelMarketEnv(market, reward, max_cycles, render_mode)


def HDMapRecruitMarketEnv(
    market: MarketLike = "scarce", reward: str = "expected", render_mode: str | None = None
) -> NoReturn:
    """What `gym.make` finds under the id."""
    raise InputError(
        "market: has two seats, so no single env; use hg.parallel_env, or gym.make_vec with an "
        "even num_envs"
    )


class HDMapRecruitMarketVectorEnv(AutoresetVectorEnv):
    """Half as many markets as copies. Copies 2m and 2m + 1 are the two companies of market m.

    One agent that acts in every copy therefore plays itself.

    ## Actions
    `Discrete`: a digit for each vehicle type in base len(bids) + 1, with type 0 lowest. A digit of
    0 is no offer, and any other is that bid.

    ## Observations
    The company's own age, its rival's age and its seat, 0 or 1, as a float32 `Box`. Ages stop at
    the market's `max_age`, and so does their loss.

    ## Rewards
    Minus the company's own cost, as in `HDMapRecruitEnv`, with what it bought.

    ## Start and end
    An episode starts with both ages at 1, or at `options={"age": n}`, where n is one age or one for
    each company. It never terminates, and is truncated after `max_episode_steps`.

    ## Info
    `age` and `rival_age` after the step, `updated`, `payment`, and `bought` as a bit mask of the
    types. One seed gives the same traffic whatever the actions are.
    """

    dynamics: "MarketDynamics"

    def __init__(
        self,
        num_envs: int = 2,
        market: MarketLike = "scarce",
        reward: str = "expected",
        render_mode: str | None = None,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        if whole_number("num_envs", num_envs, 1) % 2:
            raise InputError(f"num_envs: must be even, as a market has two seats, not {num_envs}")
        dynamics = MarketDynamics(market, reward, render_mode)
        super().__init__(dynamics, num_envs, max_episode_steps, autoreset_mode)
        self.metadata["render_modes"] = RENDER_MODES
        self.market = dynamics.problem
        self.ages = np.zeros((self.num_envs, 2), np.int64)  # its own, and its rival's
        self._seats = self._own_seats = np.arange(self.num_envs) % 2
        announce(self)

    @property
    def positions(self) -> Ints:
        return np.column_stack([self.ages, self._seats])

    @positions.setter
    def positions(self, rows: Ints) -> None:
        self.ages, self._seats = rows[:, :2].copy(), rows[:, 2].copy()

    def render(self) -> Any:
        """A line for each company: its age, its recent ages as bars, and its last slot."""
        if self.render_mode is None:
            return None
        lines = []
        for seat, (age, _), slots in zip(self._seats, self.ages, self._histories, strict=True):
            bars = "".join(BARS[(slot[0] - 1) * len(BARS) // self.max_age] for slot in slots)
            line = f"{COMPANIES[seat]}  age {age:<3}  {bars}"
            if slots:
                _, action, payment, updated = slots[-1]
                line += f"  {offer_text(self.market, action)}; paid {payment:g}"
                line += "; updated" * bool(updated)
            lines.append(f"{line.rstrip()}\n")
        return tuple(lines)

    def _checked(self, actions: Any) -> Ints:
        return checked_actions(actions, (self.num_envs,), self.market.action_count)

    def _play(self, actions: Ints) -> tuple[Played, Floats, dict[str, Any]]:
        ages = self.ages
        rewards, outcome = self.dynamics.play(ages[:, 0], actions, self.np_random)
        updated = np.column_stack([outcome["updated"], _rivals(outcome["updated"])])
        self.ages = np.where(updated, 1, np.minimum(ages + 1, self.max_age))
        slots = zip(ages[:, 0], actions, outcome["payment"], outcome["updated"], strict=True)
        for history, slot in zip(self._histories, slots, strict=False):
            history.append(slot)
        return Played(ages, 0, actions, self.ages, actions), rewards, outcome

    def _start(self, chosen: Mask, age: Any) -> None:
        if (chosen != _rivals(chosen)).any():
            raise InputError("options['reset_mask']: must be the same for a market's two seats")
        first, seats = np.broadcast_to(age, 2), self._own_seats
        starts = np.column_stack([first[seats], first[1 - seats]])
        self.ages, self._seats = np.where(chosen[:, None], starts, self.ages), seats

    def _observations(self) -> Any:
        return self.dynamics.observe_at(self.positions)

    def _state_info(self) -> dict[str, Any]:
        return {"age": self.ages[:, 0].copy(), "rival_age": self.ages[:, 1].copy()}


def _rivals(by_seat: Any) -> Any:
    """Each seat's entry, in the place of its rival's."""
    return by_seat[np.arange(len(by_seat)) ^ 1]


class _SeatedPositions(Positions):
    """A position is a company's own age, its rival's, and its seat."""

    _FROM_ONE = (0, 0, 1)

    def at(self, numbers: Ints) -> Ints:
        return super().at(numbers) - self._FROM_ONE

    def number_of(self, positions: Ints) -> Ints:
        return super().number_of(positions + self._FROM_ONE)

    def sample(self, count: int) -> Ints:
        return super().sample(count) - self._FROM_ONE


class MarketDynamics(Dynamics):
    """The fixed part of a market's env."""

    problem: Market

    def __init__(self, market: MarketLike, reward: str, render_mode: str | None) -> None:
        self.problem = market = load(market, Market, field="market").problem
        self.max_age, self.sampled = market.max_age, is_sampled(reward)
        self.render_mode = render_mode and one_of("render_mode", render_mode, RENDER_MODES)
        self._offers, self._losses = market.offers, market.losses
        self._arrivals = np.array([vehicle.arrival for vehicle in market.vehicles])
        self._updates = self._arrivals * [vehicle.quality for vehicle in market.vehicles]
        self._bits = 1 << np.arange(len(market.vehicles))

    @property
    def flags(self) -> int:
        return 1

    def action_space(self) -> spaces.Space[Any]:
        return spaces.Discrete(self.problem.action_count)

    def observation_space(self) -> spaces.Space[Any]:
        low, high = np.array([[1, 1, 0], [self.max_age, self.max_age, 1]], np.float32)
        return spaces.Box(low, high)

    def positions(self) -> Positions:
        return _SeatedPositions((self.max_age, self.max_age, 2))

    def start_age(self, options: dict[str, Any] | None) -> list[int]:
        ages = np.array(asked_age(options), object)
        if ages.shape not in ((), (2,)):
            given = brief(ages.tolist())
            raise InputError(f"options['age']: must be one age, or one for each seat, not {given}")
        return [whole_number("options['age']", age, 1, self.max_age) for age in ages.flat]

    def empty_slot(self, copies: tuple[int, ...] = ()) -> dict[str, Any]:
        entries = {"updated": False, "payment": 0.0, "bought": 0}
        return {key: np.full(copies, value) if copies else value for key, value in entries.items()}

    def play(
        self, ages: Ints, actions: Ints, rng: np.random.Generator
    ) -> tuple[Floats, dict[str, Any]]:
        """One slot, from each seat's own age: its reward, and the entries of `info`."""
        seats, offers = np.arange(len(ages)) % 2, self._offers[actions]
        passing, coin = rng.random((2, len(ages) // 2, len(self._bits))).repeat(2, axis=1)
        lucky, rivals = (coin < 0.5) == seats[:, None], _rivals(offers)
        wins = (offers >= 0) & ((offers > rivals) | ((offers == rivals) & lucky))
        bought = wins & (passing < self._arrivals)
        updated = (wins & (passing < self._updates)).any(axis=1)
        payment = (offers.clip(min=0) * bought).sum(axis=1)
        money, fail = payment, ~updated
        if not self.sampled:
            cells, expected = (actions, _rivals(actions)), effects(self.problem)
            money, fail = expected.money[cells], expected.outcomes[*cells, 0].sum(axis=-1)
        betas: Any = np.take(self.problem.betas, seats)
        costs = slot_cost(betas, weigh_money(betas, money), fail, self._losses[ages - 1])
        return -costs, {"updated": updated, "payment": payment, "bought": bought @ self._bits}
