"""What a site's single and vector env share: settings, spaces, and tables of the dynamics."""

from bisect import bisect_right
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_AGE, check_listable
from hdmap_gym.base.markov import stationary
from hdmap_gym.envs.common import Dynamics, Positions, checked_render_mode, is_sampled, largest
from hdmap_gym.kinds import load
from hdmap_gym.kinds.site import TRAFFIC_ID
from hdmap_gym.kinds.site.loss import SQUARE, LossSpec, loss_of
from hdmap_gym.kinds.site.model import effects_at, members, weigh_money
from hdmap_gym.kinds.site.problem import Problem, ProblemLike
from hdmap_gym.scoring.score import not_exact

EMPTY_SLOT = {"updated": False, "payment": 0.0, "arrived": 0, "qualified": 0}
OBSERVATIONS = ("age", "discrete", "hidden")
_PAST_MAX_AGE = np.unique(np.geomspace(1, 20_000, 24).astype(np.int64))

LARGEST_LOSS = 1e300  # an overflowing loss stops here, so that rewards and their sums stay finite
_LISTED = 2**15  # entries in the table of rewards, which covers the youngest ages
_MOST_CASES = 512  # with more, that table would cover too few ages to help

_BELOW_ONE = 1 - 1e-12
_SHORTCUTS = 2**16  # about so many cells in the table that spares most draws a search
_FEW = 128  # draws, for which that table saves nothing


class SiteDynamics(Dynamics):
    """The fixed part of a site's env.

    An env's *position* is all that its observation is made from. For a site it is the true age,
    the traffic state, and the masks of who was recruited and of who came in the last slot.

    The traffic goes by a `chain`, which draws its first state with `starts`, and the next ones with
    `path` or `moved`. A problem may bring its own, whose states are finer than its `state_names`.
    That one also has a table of `arrivals` and, for each of its states, a row of that table in
    `rows` and what the agent sees in `shown`.
    """

    problem: Problem
    rows: NDArray[np.uint8] | None = None
    shown: NDArray[np.uint8] | None = None

    def __init__(
        self,
        problem: ProblemLike | Mapping[str, Any] | None,
        observation: str,
        reward: str,
        max_age: int,
        render_mode: str | None,
        has_traffic: bool,
    ) -> None:
        if problem is None:
            problem = "rush-hour" if has_traffic else "default"
        self.problem = problem = load(problem, Problem).problem
        self.types, self.states = len(problem.vehicles), problem.state_count
        check_listable(self.types, "the environment")
        if self.states > 1 and not has_traffic:
            raise InputError(f"problem: its traffic changes, so use {TRAFFIC_ID}")
        observation = one_of("observation", observation, OBSERVATIONS)
        self.discrete, self.hidden = observation == "discrete", observation == "hidden"
        if self.hidden and not has_traffic:
            raise InputError(f"observation: 'hidden' hides the traffic, so use {TRAFFIC_ID}")
        self.shows_traffic = has_traffic and not self.hidden
        self.sampled = is_sampled(reward)
        self.max_age = whole_number("max_age", max_age, 2, MAX_AGE)
        self.render_mode = checked_render_mode(render_mode)

        self.chain, arrivals = problem.course(), problem.arrivals
        if self.chain is None:
            self.chain = TrafficChain(problem.transition)
        else:
            arrivals, self.rows, self.shown = self.chain.arrivals, self.chain.rows, self.chain.shown
        actions = range(problem.action_count)
        recruited = members(actions, self.types)
        self.bits = recruited.astype(np.float32)
        self.payment: Floats = recruited @ problem.costs
        if self.sampled:  # a slot's case is whether it updated the map, and who came
            money, fail = np.meshgrid(self.payment, [1.0, 0.0])
        else:  # a slot's case is its row of traffic and its action
            money, _, fail = effects_at(arrivals, problem.qualities, problem.costs, actions)
        self.costs = AgeCosts(problem.loss, weigh_money(problem.beta, money), problem.beta * fail)
        self._limits = draw_limits(arrivals, problem.qualities)

    @property
    def flags(self) -> int:
        """How many entries of a `Box` observation follow the age."""
        return 2 * self.types if self.hidden else self.states * self.shows_traffic

    def action_space(self) -> spaces.Space[Any]:
        return spaces.Discrete(self.problem.action_count)

    def observation_space(self) -> spaces.Space[Any]:
        if self.discrete:
            return spaces.Discrete(self.max_age * self.states)
        low = np.array([1] + [0] * self.flags, np.float32)
        return spaces.Box(low, np.array([self.max_age] + [1] * self.flags, np.float32))

    def observe(self, ages: Ints, states: Ints, recruited: Ints, arrived: Ints) -> NDArray[Any]:
        """A batch of observations, from the parts of their positions."""
        states = self.shown_in(states)
        if self.discrete:
            return np.asarray((np.minimum(ages, self.max_age) - 1) * self.states + states)
        seen: NDArray[np.float32] = self._every_age.take(ages, axis=0, mode="clip")
        if not self.flags:
            return seen
        if self.hidden:
            flags = self.bits.take(recruited, axis=0), self.bits.take(arrived, axis=0)
            return np.concatenate([seen, *flags], axis=1)
        observations: NDArray[np.float32] = self._one_hot.take(states, axis=0)
        observations[:, 0] = seen[:, 0]
        return observations

    @cached_property
    def _every_age(self) -> NDArray[np.float32]:
        """Looking an age up here stops it at `max_age` and converts it, in one call."""
        return np.arange(self.max_age + 1, dtype=np.float32)[:, None]

    @cached_property
    def _one_hot(self) -> NDArray[np.float32]:
        """An observation for each traffic state, with room for the age."""
        return np.eye(self.states, 1 + self.states, k=1, dtype=np.float32)

    def positions(self) -> "SitePositions":
        return SitePositions(self)

    def observe_at(self, positions: Ints) -> NDArray[Any]:
        return self.observe(*positions.T)

    def empty_slot(self, copies: tuple[int, ...] = ()) -> dict[str, Any]:
        entries = {key: np.full(copies, value) for key, value in EMPTY_SLOT.items()}
        return entries if copies else dict(EMPTY_SLOT)

    def rewards(self, ages: Ints, rows: Ints, actions: Ints, arrived: Ints, updated: Any) -> Floats:
        """Of slots in those rows of traffic, in which those of the recruited came."""
        if self.sampled:
            return self.costs.rewards(updated * len(self.payment) + arrived, ages)
        steady = self.states == 1 and self.rows is None
        return self.costs.rewards(actions if steady else rows * len(self.payment) + actions, ages)

    def rows_in(self, states: Ints) -> Ints:
        return states if self.rows is None else self.rows.take(states).astype(np.int64)

    def shown_in(self, states: Ints) -> Ints:
        return states if self.shown is None else self.shown.take(states).astype(np.int64)

    def limits_in(self, rows: Ints) -> Floats:
        """`draw_limits`, for slots in those rows of traffic."""
        return self._limits.take(rows, axis=2, mode="wrap")  # the quickest mode


class SitePositions(Positions):
    """By age, then the state that is shown, then what hidden traffic shows of the last slot."""

    def __init__(self, dynamics: SiteDynamics) -> None:
        self._actions = dynamics.problem.action_count if dynamics.hidden else 1
        self._shown_in, shown = dynamics.shown_in, dynamics.shown
        self._showing = np.arange(dynamics.states) if shown is None else np.unique(shown, True)[1]
        masks = np.arange(self._actions)
        # Only who was recruited can come.
        self.recruited, self.arrived = np.nonzero((masks[:, None] & masks) == masks)
        super().__init__((dynamics.max_age, dynamics.states, len(self.recruited)))

    def at(self, numbers: Ints) -> Ints:
        index, states, last = np.unravel_index(numbers, self.shape)
        states = self._showing[states]
        return np.stack([index + 1, states, self.recruited[last], self.arrived[last]], axis=1)

    def number_of(self, positions: Ints) -> Ints:
        ages, states, recruited, arrived = positions.T
        states = self._shown_in(states)
        keys = self.recruited * self._actions + self.arrived
        last = keys.searchsorted(recruited * self._actions + arrived)
        return np.asarray(
            ((np.minimum(ages, self.shape[0]) - 1) * self.shape[1] + states) * self.shape[2] + last
        )

    def past_the_last(self) -> Ints:
        """Some positions older than `max_age`, which a wrapper can tell by the true age."""
        turns = np.arange(len(_PAST_MAX_AGE))
        positions = self.at(self.count - 1 - turns % (self.count // self.shape[0]))
        positions[:, 0] += _PAST_MAX_AGE
        return positions

    def sample(self, count: int) -> Ints:
        return self.at(np.linspace(0, self.count - 1, count).astype(np.int64))

    def by_age_alone(self, table: NDArray[Any]) -> NDArray[Any]:
        """Under hidden traffic: the table by age, if no possible last slot changes an action."""
        table = table.reshape(*self.shape, *table.shape[1:])
        recruited, came = self.recruited, self.arrived > 0

        def after(entry: NDArray[Any]) -> NDArray[np.bool_]:
            """The last slots that an action, or a row of chances, can leave."""
            return np.asarray(entry[recruited] > 0 if entry.ndim else recruited == entry)

        def agreed(age: int, possible: NDArray[np.bool_]) -> NDArray[Any]:
            entries = table[age - 1][:, possible]
            if not entries.size:
                raise InputError(f"agent: its action {brief(rows[-1])} is not one of the env's")
            if abs(entries - entries[0, 0]).max() > 1e-12:
                raise not_exact(f"agent: at age {age}, its action depends on more than the age")
            return np.asarray(entries[0, 0])

        at_the_start = recruited == 0
        rows = [agreed(1, at_the_start)]
        ever = after(rows[0])
        for age in range(2, len(table) + 1):
            rows.append(agreed(age, after(rows[-1])))
            ever |= after(rows[-1])
        agreed(1, at_the_start | (ever & came))
        agreed(len(table), after(rows[-2]) | after(rows[-1]))
        return np.array(rows)


def draw_limits(arrivals: Floats, qualities: Floats) -> Floats:
    """Shape (types, 2, rows), from rows of each type's chances.

    One draw decides both: below arrival it passes, and below arrival * quality it qualifies.
    """
    return np.stack([arrivals.T, (arrivals * qualities).T], axis=1).copy()


def passing(limits: Floats, draws: Floats) -> NDArray[Any]:
    """Masks of who passes and of whose data would qualify, from draws of shape (types, slots)."""
    hits = (draws[:, None] < limits).view(np.uint8)
    masks: NDArray[Any] = hits[-1] if len(draws) <= 8 else hits[-1].astype(np.uint16)
    for index in reversed(range(len(draws) - 1)):
        masks += masks
        masks += hits[index]
    return masks


def recruit(masks: NDArray[Any], actions: Ints, ages: Ints) -> tuple[Ints, dict[str, Any]]:
    """The next ages, and the entries of `info` on who came."""
    # Each array is converted once: NumPy is several times slower on mixed types.
    recruited = masks & actions.astype(masks.dtype)
    wide = recruited.astype(np.int64)
    updated = recruited[1].astype(bool)
    next_ages = ages * ~updated
    next_ages += 1
    return next_ages, {"updated": updated, "arrived": wide[0], "qualified": wide[1]}


class AgeCosts:
    """A slot's cost at any age, quick enough for every step.

    It is pay + weight * loss(age), where the weight is beta times the chance of no update. `pays`
    and `weights` have an entry for each case of a slot, as `SiteDynamics` numbers them. The square
    is (weight * age) * age: another order would change the last bit of seeded rewards.
    """

    def __init__(self, loss: LossSpec, pays: Floats, weights: Floats) -> None:
        self.pays, self.weights = pays.ravel(), weights.ravel()
        self._loss, self._is_square = loss_of(loss), loss == SQUARE
        self._by_age: Floats = np.zeros(1)  # grown as older ages turn up

    def of_one(self, pay: float, weight: float, age: int) -> float:
        if self._is_square:
            return pay + weight * age * age
        if age < len(self._by_age):
            return pay + weight * self._by_age.item(age)
        return pay + weight * float(self._losses(np.array([age]))[0])

    def rewards(self, cases: Ints, ages: Ints) -> Floats:
        if len(self.pays) <= _MOST_CASES:
            cells = ages * len(self.pays)
            cells += cases
            try:
                rewards: Floats = self._young.take(cells)
                return rewards
            except IndexError:  # an age is older than those listed
                pass
        return self._rewards(cases, ages)

    @cached_property
    def _young(self) -> Floats:
        """The rewards, shape (ages from 0, cases)."""
        ages = np.arange(_LISTED // len(self.pays))[:, None]
        return self._rewards(np.arange(len(self.pays)), ages)

    def _rewards(self, cases: Ints, ages: Ints) -> Floats:
        return self.of_many(self.pays.take(cases), self.weights.take(cases), ages)

    def of_many(self, pays: Floats, weights: Floats, ages: Ints) -> Floats:
        """Minus the costs, from each slot's own pay and weight."""
        if not self._is_square:
            return np.asarray(-(pays + weights * self._losses(ages)))
        real_ages = ages.astype(float)
        return np.asarray(-(pays + weights * real_ages * real_ages))

    def _losses(self, ages: Ints) -> Floats:
        oldest = largest(ages)
        if oldest > MAX_AGE:
            return self._capped(ages)
        if oldest >= len(self._by_age):
            self._by_age = np.append(0.0, self._capped(np.arange(1, 2 * oldest + 64)))
        return self._by_age.take(ages)

    def _capped(self, ages: Any) -> Floats:
        return np.minimum(self._loss(ages), LARGEST_LOSS)


class TrafficChain:
    """Draws of the traffic's Markov chain, one path at a time or for many envs at once.

    Row s of the chain lies on [s, s + 1), so a move is a search for s + a uniform draw.
    """

    def __init__(self, transition: Floats) -> None:
        self._states = len(transition)
        self._start = np.cumsum(stationary(transition))[:-1]
        source, self._targets = np.nonzero(transition)
        below = np.cumsum(transition, axis=1) - transition
        self._floors = below[source, self._targets].clip(0, _BELOW_ONE) + source

    def starts(self, rng: np.random.Generator, count: int) -> Ints:
        """States from the stationary distribution."""
        if self._states == 1:
            return np.zeros(count, np.int64)
        return np.searchsorted(self._start, rng.random(count), side="right")

    def path(self, rng: np.random.Generator, state: int, slots: int) -> list[int]:
        """The state, and those after each of the slots."""
        path = [state]
        if self._states == 1:
            return path * (slots + 1)
        floors, targets = self._lists
        for draw in np.minimum(rng.random(slots), _BELOW_ONE).tolist():
            path.append(targets[bisect_right(floors, path[-1] + draw) - 1])
        return path

    def moved(self, states: Ints, draws: Floats) -> Ints:
        """The state after each of the states, given a uniform draw for each."""
        if len(states) < _FEW:
            return self._searched(states, draws)
        parts, rows = self._shortcuts.shape
        # Quicker than a cast to 64 bits at once.
        cells = (draws * parts).astype(np.int32)
        cells *= rows
        moved: Ints = self._shortcuts.take(cells + states)
        (unsure,) = (moved < 0).nonzero()
        moved[unsure] = self._searched(states[unsure], draws[unsure])
        return moved

    def _searched(self, states: Ints, draws: Floats) -> Ints:
        places = states + np.minimum(draws, _BELOW_ONE)
        targets: Ints = self._targets.take(self._floors[1:].searchsorted(places, "right"))
        return targets

    @cached_property
    def _lists(self) -> tuple[list[float], list[int]]:
        return self._floors.tolist(), self._targets.tolist()

    @cached_property
    def _shortcuts(self) -> Ints:
        """The next state, by equal part of [0, 1) and state; -1 where the exact draw decides."""
        parts = min(512, 1 << (_SHORTCUTS // self._states).bit_length())
        edges = np.tile(np.arange(parts + 1) / parts, (self._states, 1))
        targets = self._searched(np.arange(self._states)[:, None], edges)
        return np.where(targets[:, 1:] == targets[:, :-1], targets[:, 1:], -1).T.copy()
