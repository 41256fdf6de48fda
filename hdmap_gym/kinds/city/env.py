"""The environment of a city, its native vector form, and the slot that both play."""

import operator
from collections import deque
from collections.abc import Mapping
from functools import lru_cache
from itertools import permutations
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints, Mask
from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import EPISODE_STEPS
from hdmap_gym.envs.autoreset import AutoresetVectorEnv
from hdmap_gym.envs.common import (
    METADATA,
    Common,
    Dynamics,
    Played,
    Positions,
    asked_age,
    bad_action,
    checked_actions,
    checked_render_mode,
    is_sampled,
    largest,
)
from hdmap_gym.envs.drawing import HISTORY
from hdmap_gym.envs.watching import announce
from hdmap_gym.kinds import load
from hdmap_gym.kinds.city.drawing import CitySlot, render_city
from hdmap_gym.kinds.city.problem import City, CityLike, flat_actions
from hdmap_gym.kinds.site.dynamics import EMPTY_SLOT, draw_limits, passing, recruit
from hdmap_gym.kinds.site.model import members, weigh_money

ACTIONS = ("sites", "flat")

_FEW_SITES = 6  # up to here every outcome is listed, since NumPy is slow on many short rows


class HDMapRecruitCityEnv(Common, gym.Env[Any, Any]):
    """Many sites, each as in `HDMapRecruitEnv`, of which at most `cap` may recruit in one slot.

    ## Actions
    `MultiDiscrete`: a bit mask for each site. If more than `cap` are not 0, that many are served,
    chosen at random. With `action="flat"`, `Discrete` over the joint actions within the cap, in
    lexicographic order.

    ## Observations
    The sites' ages, a float32 `Box`. Ages stop at the city's `max_age`, and so does their loss.

    ## Rewards
    The sum of the sites' rewards. The expected reward is their mean given who was served.

    ## Start and end
    An episode starts with every age at 1, or at `options={"age": n}`, where n is one age or a list.
    It never terminates. `gym.make` truncates it after 1,000 steps, unless `max_episode_steps=-1`.

    ## Info
    Arrays by site: `age` (after the step), `served`, `updated`, `payment`, `arrived`, `qualified`
    and `site_reward`. One seed gives the same traffic whatever the actions are.

    ## Arguments
    - `city`: a `City`, a city's name or a file's path.
    - `action`: "sites" or "flat".
    - `reward`: "expected" or "sampled".
    - `render_mode`: "ansi" or "rgb_array".
    """

    metadata = METADATA
    dynamics: "CityDynamics"

    def __init__(
        self,
        city: CityLike = "trio",
        action: str = "sites",
        reward: str = "expected",
        render_mode: str | None = None,
    ) -> None:
        self._set_up(CityDynamics(city, action, reward, render_mode, copies=1))
        self.city = self.dynamics.problem
        self.metadata = dict(METADATA)  # vector envs write into it
        self.action_space = self.dynamics.action_space()
        self.observation_space = self.dynamics.observation_space()
        self.ages: Ints = np.zeros(self.dynamics.sites, np.int64)  # 0 until the first reset
        self._lots = Lots()
        self._history: deque[CitySlot] = deque(maxlen=HISTORY)
        announce(self)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self.ages = self.dynamics.start_age(options)
        super().reset(seed=seed)
        self._history.clear()
        for watcher in self.reset_watchers:
            watcher(True)
        info = {"age": self.ages.copy()} | self.dynamics.empty_slot()
        return self.dynamics.observe_at(self.ages), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if isinstance(self.action_space, gym.spaces.Discrete):
            try:
                action = operator.index(action)
            except TypeError:
                raise bad_action(action, int(self.action_space.n)) from None
        action = self.dynamics.checked(action, ())
        if self.ages[0] == 0:
            raise gym.error.ResetNeeded("call reset() before step()")
        played, rewards, outcome = self.dynamics.play(self.ages, action, self.np_random, self._lots)
        self.ages = played.next_ages
        if self.render_mode:
            self._history.append(_slot(self.dynamics, played, outcome, ...))
        for watcher in self.watchers:
            watcher(played)
        info = {"age": self.ages.copy()} | outcome
        return self.dynamics.observe_at(self.ages), float(rewards[0]), False, False, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return render_city(self.render_mode, self.city, self._history, self.ages)


class HDMapRecruitCityVectorEnv(AutoresetVectorEnv):
    """`num_envs` independent copies of `HDMapRecruitCityEnv`.

    Episodes and seeds are as in `HDMapRecruitVectorEnv`. Each entry of `info` has a row by copy.
    """

    dynamics: "CityDynamics"

    def __init__(
        self,
        num_envs: int = 1,
        city: CityLike = "trio",
        action: str = "sites",
        reward: str = "expected",
        render_mode: str | None = None,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        copies = whole_number("num_envs", num_envs, 1)
        dynamics = CityDynamics(city, action, reward, render_mode, copies)
        super().__init__(dynamics, copies, max_episode_steps, autoreset_mode)
        self.city = dynamics.problem
        self.ages = np.zeros((copies, dynamics.sites), np.int64)
        self._lots = Lots()
        announce(self)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(
            render_city(self.render_mode, self.city, history, ages)
            for history, ages in zip(self._histories, self.ages, strict=True)
        )

    def _checked(self, actions: Any) -> Ints:
        return self.dynamics.checked(actions, (self.num_envs,))

    def _play(self, actions: Ints) -> tuple[Played, Floats, dict[str, Any]]:
        played, rewards, outcome = self.dynamics.play(
            self.ages, actions, self.np_random, self._lots
        )
        self.ages = played.next_ages
        for index, history in enumerate(self._histories):
            history.append(_slot(self.dynamics, played, outcome, index))
        return played, rewards, outcome

    def _start(self, chosen: Mask, age: Any) -> None:
        self.ages = np.where(chosen[:, None], age, self.ages)

    def _observations(self) -> Any:
        return self.dynamics.observe_at(self.ages)


class CityDynamics(Dynamics):
    """The fixed part of a city's env, for so many copies. A city's position is its sites' ages."""

    problem: City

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
        self.problem = city = load(city, City, field="city").problem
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

    def positions(self) -> Positions:
        return Positions((self.max_age,) * self.sites)

    def start_age(self, options: dict[str, Any] | None) -> Ints:
        """Each site's age as `reset`'s options ask: one for all, or one for each."""
        given = asked_age(options)
        ages = np.array(given, object)
        if ages.shape not in ((), (self.sites,)):
            raise InputError(
                f"options['age']: must be one age, or one for each of {self.sites:,} sites, not "
                f"{brief(given)}"
            )
        checked = [whole_number("options['age']", age, 1, self.max_age) for age in ages.flat]
        return np.broadcast_to(checked, self.sites).astype(np.int64)

    def empty_slot(self, copies: tuple[int, ...] = ()) -> dict[str, Any]:
        entries = EMPTY_SLOT | {"served": False, "site_reward": 0.0}
        return {key: np.full((*copies, self.sites), value) for key, value in entries.items()}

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


def _slot(dynamics: CityDynamics, played: Played, outcome: dict[str, Any], copy: Any) -> CitySlot:
    asking = dynamics.masks_of(played.asked[copy]) > 0
    fates = asking.astype(np.uint8) + outcome["served"][copy] + outcome["updated"][copy]
    return CitySlot(played.ages[copy], fates)


class Lots:
    """Who is served when more sites ask than the cap allows.

    The lots come from a generator of their own, so that the actions never change the traffic.
    """

    def __init__(self) -> None:
        self._traffic: np.random.Generator | None = None

    def winners(self, asking: Mask, cap: int, traffic: np.random.Generator) -> Mask:
        """At most `cap` of the sites that ask, each as likely, for shape (copies, sites)."""
        if traffic is not self._traffic:  # the env was seeded anew
            self._traffic, self._rng = traffic, traffic.spawn(1)[0]
        copies, sites = asking.shape
        if sites > _FEW_SITES:
            return _highest(self._rng.random(asking.shape), asking, cap)
        outcomes, orders, first_rows = _every_outcome(sites, cap)
        rows = (self._rng.random(int(copies)) * orders).astype(np.int32)
        rows += (asking.astype(np.float32) @ first_rows).astype(np.int32)
        return np.asarray(outcomes.take(rows, axis=0))


def _highest(lots: NDArray[Any], asking: Mask, cap: int) -> Mask:
    lots = lots * asking.astype(float)
    return np.asarray(lots > np.sort(lots)[..., -cap - 1, None])


@lru_cache(maxsize=16)
def _every_outcome(sites: int, cap: int) -> tuple[Mask, int, NDArray[np.float32]]:
    """A table of who is served, with a row for each set that asks and each order of the sites.

    Also the number of orders, and how far down the table each site moves the row by asking.
    """
    orders = np.array(list(permutations(range(1, sites + 1))))
    outcomes = _highest(orders, members(range(1 << sites), sites)[:, None], cap)
    offsets = (len(orders) << np.arange(sites)).astype(np.float32)
    return outcomes.reshape(-1, sites), len(orders), offsets
