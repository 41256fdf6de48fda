"""What a family's single and vector env share: settings, spaces, and each member's tables."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_AGE
from hdmap_gym.envs.common import Dynamics, Positions, checked_render_mode, is_sampled
from hdmap_gym.kinds import load
from hdmap_gym.kinds.family.members import UNLIMITED
from hdmap_gym.kinds.family.problem import Family
from hdmap_gym.kinds.site.dynamics import EMPTY_SLOT, AgeCosts, draw_limits
from hdmap_gym.kinds.site.model import Effects, add_type, members

_PAST_MAX_AGE = np.array([1, 2, 10, 100, 20_000])


class Tables(NamedTuple):
    """Some members' figures, as a step needs them. Each has an axis for the members.

    Attributes:
        limits: Their `draw_limits`.
        betas, of_money: The weights on the loss and on money.
        payments: The money paid, by who came.
        pays, weights: A slot costs pay + weight * loss(age), by its case. That is the action, or
            under the sampled reward who came, plus the number of actions if the map was updated.
        shown: The observation, with 0 in the entries that change from slot to slot.
    """

    limits: Floats
    betas: Floats
    of_money: Floats
    payments: Floats
    pays: Floats
    weights: Floats
    shown: NDArray[np.float32]


def effects_of(figures: Floats) -> Effects:
    """Shape (members, actions), from their rows of figures."""
    money, success, fail = np.zeros((3, len(figures), 1))
    found = Effects(money, success, fail + 1)
    for first in range(1, figures.shape[1], 3):
        joined = add_type(*found, *figures.T[first : first + 3, :, None])
        found = Effects(*map(np.hstack, zip(found, joined, strict=True)))
    return found


class FamilyDynamics(Dynamics):
    """The fixed part of a family's env.

    An env's *position* is the true age, the member's number, and the masks of who was recruited,
    came and qualified in the last slot. In what it tells its watchers, the member's number stands
    in the place of a traffic state.
    """

    problem: Family

    def __init__(
        self,
        family: Any,
        observation: str,
        limit: int | None,
        reward: str,
        max_age: int,
        render_mode: str | None,
    ) -> None:
        self.problem = load(family, Family, field="family").problem.with_members(limit)
        self.hides_figures = one_of("observation", observation, ("context", "hidden")) == "hidden"
        self.sampled = is_sampled(reward)
        self.max_age = whole_number("max_age", max_age, 2, MAX_AGE)
        self.render_mode = checked_render_mode(render_mode)
        self.types, self.actions = self.problem.types, 1 << self.problem.types
        self.bits = members(range(self.actions), self.types).astype(np.float32)
        self.losses = AgeCosts(self.problem.loss, np.empty(0), np.empty(0))
        self._in_base_4 = self.bits.astype(np.int64) @ 4 ** np.arange(self.types)

    @property
    def observation(self) -> str:
        return "hidden" if self.hides_figures else "context"

    @property
    def flags(self) -> int:
        return 1 + self.hides_figures + 3 * self.types

    def action_space(self) -> spaces.Space[Any]:
        return spaces.Discrete(self.actions)

    def observation_space(self) -> spaces.Space[Any]:
        """Its lower bounds are those of every family, so that a model can be tried on another."""
        family = self.problem
        figures = np.vstack([np.array(family.spans)[:, 1], family.figures_at(family.test_numbers)])
        dearest = max(figures[:, 3::3].max(), 1.0)
        rest = [1, 1, dearest] * self.types
        if self.hides_figures:
            rest = [dearest * self.types, *[1, 1, 1] * self.types]
        high = np.array([self.max_age, 1, *rest], np.float32)
        return spaces.Box(np.eye(1, len(high), dtype=np.float32)[0], high)

    def empty_slot(self, copies: tuple[int, ...] = ()) -> dict[str, Any]:
        return {
            key: np.full(copies, value) if copies else value for key, value in EMPTY_SLOT.items()
        }

    def draw(self, rng: np.random.Generator, count: int) -> Ints:
        return rng.integers(self.problem.members or UNLIMITED, size=count)

    def asked_members(
        self, options: dict[str, Any] | None, copies: int
    ) -> tuple[dict[str, Any], Ints | None]:
        """The other options of `reset`, and each copy's member if they ask for any."""
        others = dict(options or {})
        for key in others.keys() - {"reset_mask"}:
            one_of("options", key, ("age", "member"))
        if (given := others.pop("member", None)) is None:
            return others, None
        field, last = "options['member']", (self.problem.members or UNLIMITED) - 1
        numbers = [whole_number(field, one, 0, last) for one in np.array(given, object).flat]
        if len(numbers) not in (1, copies):
            raise InputError(f"{field}: must be one number for each copy, not {brief(given)}")
        return others, np.resize(numbers, copies)

    def tables(self, numbers: Ints) -> Tables:
        figures = self.problem.figures_at(numbers)
        betas, payments = figures[:, :1], figures[:, 3::3] @ self.bits.T
        if self.sampled:
            money, fail = np.tile(payments, 2), np.repeat([1.0, 0.0], self.actions)
        else:
            money, _, fail = effects_of(figures)
        shown = np.zeros((len(numbers), 1 + self.flags), np.float32)
        told = 1 if self.hides_figures else figures.shape[1]
        shown[:, 1 : 1 + told] = figures[:, :told]
        limits = draw_limits(figures[:, 1::3], figures[:, 2::3])
        costs = (1 - betas) * money, betas * fail
        return Tables(limits, betas[:, 0].copy(), 1 - betas[:, 0], payments, *costs, shown)

    def observe(self, tables: Tables, ages: Ints, *masks: Ints) -> NDArray[np.float32]:
        """A batch of observations, from the parts of their positions."""
        seen: NDArray[np.float32]
        if self.hides_figures:
            recruited, came, qualified = map(self._in_base_4.take, masks)
            seen = self._last_slots.take(recruited + came + qualified, axis=0)
            seen[:, 1] = tables.shown[:, 1]
            seen[:, 2] = tables.payments.take(
                np.arange(0, tables.payments.size, self.actions) + masks[1]
            )
        else:
            seen = tables.shown.copy()
        seen[:, 0] = np.minimum(ages, self.max_age)
        return seen

    @cached_property
    def _last_slots(self) -> NDArray[np.float32]:
        """Hidden observations, by a digit in base 4 for each type: how many of its flags are up."""
        digits = np.arange(4**self.types)[:, None] >> 2 * np.arange(self.types) & 3
        flags = (digits[..., None] > np.arange(3)).reshape(len(digits), -1)
        return np.pad(flags, ((0, 0), (3, 0))).astype(np.float32)

    def positions(self) -> "FamilyPositions":
        family = self.problem
        return FamilyPositions(
            np.append(family.test_numbers, family.training_numbers), self.max_age
        )

    def observe_at(self, positions: Ints) -> NDArray[Any]:
        ages, numbers, *masks = positions.T
        met, places = np.unique(numbers, return_inverse=True)
        tables = self.tables(met)
        each = tables._replace(shown=tables.shown[places], payments=tables.payments[places])
        return self.observe(each, ages, *masks)


class FamilyPositions(Positions):
    """By member and then by age, for the members that are scored, with the last slot left empty."""

    def __init__(self, numbers: Ints, max_age: int) -> None:
        super().__init__((len(numbers), max_age))
        self._members, self._order = numbers, numbers.argsort()

    def at(self, numbers: Ints) -> Ints:
        places, index = np.divmod(numbers, self.shape[1])
        rows = np.zeros((len(numbers), 5), np.int64)
        rows[:, 0], rows[:, 1] = index + 1, self._members[places]
        return rows

    def number_of(self, positions: Ints) -> Ints:
        places = self._order[self._members.searchsorted(positions[:, 1], sorter=self._order)]
        return np.asarray(places * self.shape[1] + np.minimum(positions[:, 0], self.shape[1]) - 1)

    def past_the_last(self) -> Ints:
        rows = self.at(np.full(len(_PAST_MAX_AGE), self.shape[1] - 1))
        rows[:, 0] += _PAST_MAX_AGE
        return rows

    def sample(self, count: int) -> Ints:
        """Of a member that every family has."""
        rows = np.zeros((count, 5), np.int64)
        rows[:, 0] = np.linspace(1, self.shape[1], count)
        return rows
