"""An agent as a policy, by asking it once about every observation that it can meet."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Ints, drawn
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import MAX_JOINT_STATES, check_table_size
from hdmap_gym.base.random_states import random_states_kept
from hdmap_gym.core.city import City
from hdmap_gym.core.city_policy import CityPolicy
from hdmap_gym.core.policy import Policy
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.scoring.agents.answers import Asker
from hdmap_gym.scoring.agents.positions import Positions, SitePositions, positions_of
from hdmap_gym.scoring.agents.probe import CannotRunError
from hdmap_gym.scoring.agents.probed_table import ProbedTable
from hdmap_gym.scoring.agents.view import View, copies_with_own_statistics
from hdmap_gym.scoring.refusals import NotExactError, not_exact

_BATCH = 4096
_MOST_DOUBTED = 20_000  # with more positions, a claim of `passes_through` is tested on a sample


def policy_of(agent: Any, env: Any, deterministic: bool = True) -> Any:
    """`Policy.from_agent`: a `Policy` for a site, and a `CityPolicy` for a city."""
    with unwatched(), random_states_kept():
        view = View(env)
        if copies := copies_with_own_statistics(view.env):
            return _policy_in_all(agent, copies, deterministic)
        ask, positions = Asker(agent, view, deterministic), positions_of(view.dynamics)
        problem = view.dynamics.problem
        if isinstance(problem, City) and not problem.is_small:
            return _asking_policy(view, ask, positions)
        if view.dynamics.hidden and positions.count > MAX_JOINT_STATES:
            raise not_exact("env: its hidden traffic has too many observations to list")
        options = np.sum(getattr(view.action_space, "nvec", getattr(view.action_space, "n", 1)))
        check_table_size("max_age", positions.count * (1 if deterministic else int(options)))
        table = _table(view, ask, positions)
    if isinstance(positions, SitePositions):
        return _site_policy(table, view.dynamics, positions)
    return _city_policy(table, view.dynamics)


def _policy_in_all(agent: Any, copies: list[Any], deterministic: bool) -> Any:
    first = policy_of(agent, copies[0], deterministic)
    if any(policy_of(agent, one, deterministic) != first for one in copies[1:]):
        raise NotExactError(
            "env: each of its copies has a normaliser of its own, under which the agent acts "
            "otherwise; pass one copy, such as env.envs[0], or use hg.estimate(agent, env)"
        )
    return first


def _table(view: View, ask: Asker, positions: Positions) -> NDArray[Any]:
    """By position: the action that reaches the env, or the chance of each."""
    if view.suspects:
        # A wrapper whose copy cannot run is taken at its word, if it says that it passes through.
        excused = (CannotRunError,) if view.says_it_passes else ()
        with suppress(*excused), warnings.catch_warnings(action="ignore"):
            probed = ProbedTable(view, ask, positions)
            if not view.says_it_passes or positions.count <= _MOST_DOUBTED:
                return probed.whole()
            sample = np.concatenate([positions.at(np.arange(1024)), positions.sample(1024)])
            if not np.array_equal(probed.at(sample), ask(view.observe(sample))):
                return probed.whole()
    numbers = np.arange(positions.count)
    batches = np.split(numbers, numbers[_BATCH::_BATCH])
    return np.concatenate([ask(view.observe(positions.at(batch))) for batch in batches])


def _site_policy(table: NDArray[Any], dynamics: Any, positions: SitePositions) -> Policy:
    table = table.reshape(*positions.shape, *table.shape[1:])
    table = _by_age_alone(table, positions) if dynamics.hidden else table[:, :, 0]
    build = Policy.from_table if table.ndim == 2 else Policy.from_probabilities
    return build(table).named_for(dynamics.problem)


def _by_age_alone(table: NDArray[Any], positions: SitePositions) -> NDArray[Any]:
    """Under hidden traffic: the table by age, if no last slot that can occur changes an action."""
    recruited, came = positions.recruited, positions.arrived > 0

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
    return np.array(rows)[:, None]


def _city_policy(table: NDArray[Any], dynamics: Any) -> CityPolicy:
    city, chances = dynamics.problem, table.ndim > 2 - dynamics.flat
    if not chances:
        return CityPolicy.from_table(city, _masks(table, dynamics))
    build = CityPolicy.from_flat_chances if dynamics.flat else CityPolicy.from_site_chances
    return build(city, table)


def _asking_policy(view: View, ask: Asker, positions: Positions) -> CityPolicy:
    """A city too large to list gets a policy that asks the agent, and whose score is estimated."""
    if view.suspects:
        raise not_exact(f"env: this city has too many states to try on {view.suspects}")
    ask(view.observe(positions.sample(64)))
    ask.stop_checking()

    def choose(ages: Ints, rng: np.random.Generator) -> Ints:
        answers = ask(view.observe(ages))
        if ask.are_chances(answers):
            answers = drawn(answers, rng)
        return _masks(answers, view.dynamics)

    return CityPolicy.from_function(view.dynamics.problem, choose)


def _masks(actions: NDArray[Any], dynamics: Any) -> Ints:
    masks: Ints = dynamics.masks_of(dynamics.checked(actions, (len(actions),)))
    return masks
