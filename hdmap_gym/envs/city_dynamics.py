"""What a city's single and vector env share: settings, spaces, and one slot at every site."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.core.city import City
from hdmap_gym.core.city_actions import flat_actions
from hdmap_gym.core.city_scenarios import CityLike, as_city
from hdmap_gym.core.model import members, weigh_money
from hdmap_gym.envs.checks import checked_actions, checked_render_mode, is_sampled
from hdmap_gym.envs.lots import Lots
from hdmap_gym.envs.slots import Played, draw_limits, largest, passing, recruit

ACTIONS = ("sites", "flat")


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
        self._losses = arrays.losses
        self._betas: Any = arrays.betas[site]
        self._payment = arrays.costs @ members(range(city.action_count), city.types).T
        self._pay, self._minus_weights = arrays.pay, -arrays.betas[:, None] * arrays.effects.fail
        self._ones = np.ones(self.sites)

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
        self, ages: Ints, asked: Ints, rng: np.random.Generator, lots: Lots
    ) -> tuple[Played, Floats, dict[str, Any]]:
        """One slot: what was played, each copy's reward, and the entries of `info`."""
        masks = self.masks_of(asked).ravel()
        served = masks.astype(bool)
        if not self.flat and self.problem.cap < self.sites:
            served = lots.winners(served.reshape(-1, self.sites), self.problem.cap, rng).ravel()
            masks = masks * served.astype(np.int64)
        draws = rng.random((len(self._limits), len(masks)))
        next_ages, outcome = recruit(passing(self._limits, draws), masks, ages.ravel())
        if largest(next_ages) > self.max_age:
            np.minimum(next_ages, self.max_age, out=next_ages)
        payment = self._payment.take(self._first_cells + outcome["arrived"])
        if self.sampled:
            pays = weigh_money(self._betas, payment)
            rewards = (~outcome["updated"]).astype(float) * -self._betas
        else:
            cells = self._first_cells + masks
            pays = self._pay.take(cells)
            rewards = self._minus_weights.take(cells)
        rewards *= self._losses.take(self._first_losses + ages.ravel())
        rewards -= pays
        totals = rewards.reshape(-1, self.sites) @ self._ones
        outcome |= {"served": served, "payment": payment, "site_reward": rewards}
        shape = ages.shape
        played = Played(ages, 0, masks.reshape(shape), next_ages.reshape(shape), asked)
        return played, totals, {name: entry.reshape(shape) for name, entry in outcome.items()}
