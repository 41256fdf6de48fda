"""What a city's single and vector env share: settings, spaces, and one slot at every site."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.core.city import City
from hdmap_gym.core.city_actions import flat_actions
from hdmap_gym.core.city_scenarios import CityLike, as_city
from hdmap_gym.core.model import members
from hdmap_gym.envs.dynamics import checked_actions, checked_render_mode, is_sampled
from hdmap_gym.envs.slots import Played, draw_limits, passing, recruit

ACTIONS = ("sites", "flat")

_FEW_SITES = 8  # up to here, comparing every pair of sites beats a partial sort of every copy


class CityDynamics:
    """The fixed part of a city's env, for so many copies. A city's position is its sites' ages."""

    discrete = hidden = False

    def __init__(
        self,
        city: CityLike | Mapping[str, Any],
        action: str,
        reward: str,
        render_mode: str | None,
        copies: int,
    ) -> None:
        if isinstance(city, Mapping):
            city = City.model_validate(dict(city))
        self.problem = city = as_city(city)
        self.sites, self.max_age = len(city.sites), city.max_age
        self.flat = one_of("action", action, ACTIONS) == "flat"
        self.sampled = is_sampled(reward)
        self.render_mode = checked_render_mode(render_mode)
        self._flat_actions = flat_actions(city) if self.flat else np.empty((0, 0), np.int64)

        # The sites of all copies lie in one row: NumPy is slow along a short last axis.
        arrays, site = city.arrays, np.tile(np.arange(self.sites), copies)
        self._limits = draw_limits(arrays.arrivals[site], arrays.qualities[site])
        self._first_cells = site * city.action_count
        self._first_losses = arrays.loss_rows[site] * city.max_age - 1
        self._oldest = np.full(len(site), city.max_age)
        self._losses, self._betas = arrays.losses, arrays.betas[site]
        self._payment = arrays.costs @ members(range(city.action_count), city.types).T
        self._pay, self._loss_weight = arrays.pay, arrays.betas[:, None] * arrays.effects.fail
        self._minus_ones = -np.ones(self.sites)

    def action_space(self) -> spaces.Space[Any]:
        if self.flat:
            return spaces.Discrete(len(self._flat_actions))
        return spaces.MultiDiscrete([self.problem.action_count] * self.sites)

    def observation_space(self) -> spaces.Space[Any]:
        return spaces.Box(1, self.max_age, (self.sites,), np.float32)

    def observe_at(self, positions: Ints) -> NDArray[np.float32]:
        return positions.astype(np.float32)

    def start_age(self, options: dict[str, Any] | None) -> Ints:
        """Each site's age as `reset`'s options ask: one for all, or one for each."""
        given = (options or {}).get("age", 1)
        ages = np.array(given, object)
        if ages.shape not in ((), (self.sites,)):
            raise InputError(
                f"options['age']: must be one age, or one for each of {self.sites:,} sites, not "
                f"{brief(given)}"
            )
        checked = [whole_number("options['age']", age, 1, self.max_age) for age in ages.flat]
        return np.broadcast_to(checked, self.sites).astype(np.int64)

    def checked(self, actions: Any, copies: tuple[int, ...]) -> Ints:
        if self.flat:
            return checked_actions(actions, copies, len(self._flat_actions))
        return checked_actions(actions, (*copies, self.sites), self.problem.action_count)

    def masks_of(self, actions: Ints) -> Ints:
        """The mask that the actions ask for at each site, along a last axis."""
        return self._flat_actions.take(actions, axis=0) if self.flat else actions

    def play(
        self, ages: Ints, asked: Ints, rng: np.random.Generator, lots: "Lots"
    ) -> tuple[Played, Floats, dict[str, Any]]:
        """One slot: what was played, each copy's reward, and the entries of `info`."""
        masks = self.masks_of(asked).ravel()
        served = masks.astype(bool)
        if not self.flat and self.problem.cap < self.sites:
            served = self._within_cap(served, lots.draw(rng, len(served)))
            masks = masks * served.astype(np.int64)
        draws = rng.random(self._limits.shape[1:])
        next_ages, outcome = recruit(passing(self._limits, draws), masks, ages.ravel())
        np.minimum(next_ages, self._oldest, out=next_ages)
        payment = self._payment.take(self._first_cells + outcome["arrived"], mode="wrap")
        if self.sampled:
            pays = (1 - self._betas) * payment
            costs = (~outcome["updated"]).astype(float) * self._betas
        else:
            cells = self._first_cells + masks
            pays = self._pay.take(cells, mode="wrap")
            costs = self._loss_weight.take(cells, mode="wrap")
        costs *= self._losses.take(self._first_losses + ages.ravel(), mode="wrap")
        costs += pays
        rewards = costs.reshape(-1, self.sites) @ self._minus_ones
        outcome |= {"served": served, "payment": payment, "site_reward": np.negative(costs, costs)}
        shape = ages.shape
        played = Played(ages, 0, masks.reshape(shape), next_ages.reshape(shape), asked)
        return played, rewards, {name: entry.reshape(shape) for name, entry in outcome.items()}

    def _within_cap(self, asking: Mask, draws: Floats) -> Mask:
        """Of the sites that ask, the `cap` with the highest draws in each copy."""
        draws *= asking.astype(float)
        cap, lots = self.problem.cap, draws.reshape(-1, self.sites)
        if self.sites > _FEW_SITES:
            return np.asarray(lots > np.partition(lots, -cap - 1)[:, -cap - 1, None]).ravel()
        by_site = lots.T.copy()
        rank = np.add.reduce((by_site[:, None] >= by_site).view(np.uint8), dtype=np.uint8)
        return np.asarray(rank <= cap).T.ravel()


class Lots:
    """The draws that decide who is served. They have a stream apart from the traffic's."""

    def __init__(self) -> None:
        self._traffic: np.random.Generator | None = None

    def draw(self, traffic: np.random.Generator, count: int) -> Floats:
        if traffic is not self._traffic:  # the env was seeded anew
            self._traffic, self._own = traffic, traffic.spawn(1)[0]
        return self._own.random(count)
