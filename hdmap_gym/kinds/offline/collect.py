"""`collect`: a log of one env under a given policy, made from a seed.

A log is one long run, so copies side by side cannot speed it up. On one site the traffic is drawn
ahead, since no action changes it, and a compiled loop then walks through the ages. Any other env is
stepped.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import Probability, Value, name_in, one_of, whole_number
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.jit import compiled
from hdmap_gym.kinds import as_policy, comparisons_of, kind_of, load
from hdmap_gym.kinds.offline.dataset import Dataset, LoggedEnv, can_be_logged
from hdmap_gym.kinds.offline.problem import Log, Rule
from hdmap_gym.kinds.site.dynamics import SiteDynamics, passing
from hdmap_gym.kinds.site.policy import Policy
from hdmap_gym.scoring.kind import EnvSettings

Chances = Callable[[Ints, Ints], Floats]  # from rows of ages and traffic states, by action

_BLOCK = 32_768  # steps at once, which stay in the processor's cache
_STREAM = 2**32  # so that a log shares no draw with a learner or an env of the same seed


class _Exploring(Value):
    epsilon: Probability


def collect(
    problem: Any,
    policy: Any = None,
    steps: int = 100_000,
    seed: int = 0,
    *,
    epsilon: float = 0.0,
    **env_arguments: Any,
) -> Dataset:
    """Log an env under a policy.

    Args:
        problem: A site or a city, its name or its file. A benchmark's log, such as "offline-wide",
            brings its own policy, and gives the steps that a run with that seed gets.
        policy: Anything that `evaluate` takes, but for an agent with memory.
        epsilon: The share of its actions that are drawn at random instead.
        env_arguments: `observation`, `reward`, `max_age`, `max_episode_steps` and a city's
            `action`. By default the reward is sampled, actions are flat, and nothing resets.
    """
    problem = load(problem).problem
    if isinstance(problem, Log):
        if policy is not None or epsilon or "observation" in env_arguments:
            raise InputError("problem: this log has its own policy, epsilon and observation")
        env_arguments["observation"] = problem.observation
        problem, policy, epsilon = problem.logged, logger_of(problem), problem.epsilon
    elif policy is None:
        raise InputError("policy: is missing; give a policy, or a name such as 'optimal'")
    if not can_be_logged(kind := kind_of(problem)):
        kind.refuse("a log")
    steps, epsilon = whole_number("steps", steps, 1), _Exploring(epsilon=epsilon).epsilon
    rng = np.random.default_rng(
        np.random.SeedSequence(whole_number("seed", seed), spawn_key=[_STREAM])
    )
    per_site = name_in(env_arguments.get("action")) == "sites"
    settings = _settings(env_arguments | ({"action": "flat"} if per_site else {}))
    kind, policy = kind_of(problem, settings.observation), as_policy(policy, problem)
    if "sites" in kind.facts().offers and not kind.offers_flat_actions():
        raise InputError("problem: this city has too many joint actions to list their chances")
    env = kind.make_env(settings)
    logged = LoggedEnv.of(env)
    logged.check_size(steps)

    seeing = logged.model_copy(update={"states": kind.facts().states})

    def chances(ages: Ints, states: Ints) -> Floats:
        return (1 - epsilon) * seeing.chances(policy, ages, states) + epsilon / seeing.actions

    base: Any = env.unwrapped
    # A run counts the steps of any env that is made while it lasts, so those must really be taken.
    walks = isinstance(base.dynamics, SiteDynamics) and not base.watchers
    player = _Walk(base.dynamics, policy, chances, rng) if walks else _Stepping(base, chances, rng)
    fields = _log(player, logged, steps)
    try:
        kind.checked(policy)
    except InputError:  # it acted on traffic that the log does not show
        fields["probabilities"] = None
    if per_site and logged.settings.action:
        fields["actions"] = base.dynamics.masks_of(fields["actions"])
        env = kind.make_env(settings.model_copy(update={"action": None}))
    return Dataset(**fields, env=env)


def logger_of(log: Log) -> Any:
    """The log's policy, without its random actions."""
    if isinstance(log.logger, str):  # never a file, which could change under a stored run
        name = one_of("logger", log.logger, ["optimal", *comparisons_of(log.logged)])
        return as_policy(name, log.logged)
    return policy_of_rule(log.logger, log.logged)


def policy_of_rule(rule: Rule, problem: Any) -> Any:
    """In a city each site asks by the rule, and the cap's places go by lot."""
    kind, policy = kind_of(problem), Policy.from_switches(rule)
    if "sites" not in kind.facts().offers:
        return kind.checked(policy)
    dynamics = cast(Any, kind.make_env().unwrapped).dynamics
    if not kind.has_values():
        raise InputError("logged: a rule needs a city small enough to be scored exactly")
    positions = dynamics.positions()
    ages = positions.at(np.arange(positions.count))
    return kind.policy_from(policy.table(dynamics.max_age)[ages - 1], dynamics)


def _settings(given: dict[str, Any]) -> EnvSettings:
    if given.get("max_episode_steps") is None:
        given = given | {"max_episode_steps": -1}
    return EnvSettings(**{"action": "flat"} | given)


class _Steps(NamedTuple):
    """Some steps in a row. `observations` are those that they led to."""

    observations: NDArray[Any]
    actions: Ints
    rewards: Floats
    probabilities: Floats


def _log(player: "_Walk | _Stepping", env: LoggedEnv, steps: int) -> dict[str, Any]:
    space, asked = env.observation_space, env.settings.max_episode_steps
    observations = np.empty((steps + 1, *(space.shape or ())), space.dtype)
    log = _Steps(observations[1:], np.empty(steps, np.int64), np.empty(steps), np.empty(steps))
    length = asked if asked > 0 else steps
    starts = np.arange(0, steps, length)
    finals, truncations = observations[: len(starts)].copy(), np.zeros(steps, bool)
    truncations[starts[1:] - 1] = True
    for episode, start in enumerate(starts.tolist()):
        observations[start], end = player.reset(), min(start + length, steps)
        for first in range(start, end, _BLOCK):
            for whole, part in zip(log, player.play(min(_BLOCK, end - first)), strict=True):
                whole[first : first + len(part)] = part
        finals[episode] = observations[end]
    resets = {"truncations": truncations, "final_observations": finals[:-1]}
    return log._asdict() | resets | {"observations": observations}


class _Stepping:
    """Plays any env by its own `step`."""

    def __init__(self, env: Any, chances: Chances, rng: np.random.Generator) -> None:
        self._env, self._rng = env, rng
        env.np_random = rng.spawn(1)[0]

        @lru_cache(maxsize=20_000)
        def choice_at(state: int, *ages: int) -> tuple[Floats, Floats]:
            row = chances(np.array([ages]), np.array([state]))[0]
            return row, _edges(row)

        self._choice_at = choice_at

    def reset(self) -> Any:
        return self._env.reset()[0]

    def play(self, count: int) -> _Steps:
        env, steps = self._env, []
        for draw in self._rng.random(count).tolist():
            state = env.dynamics.shown_in(env.traffic_state) if env.dynamics.states > 1 else 0
            row, edges = self._choice_at(int(state), *np.ravel(env.ages).tolist())
            action = edges.searchsorted(draw, "right")
            observation, reward, *_ = env.step(action)
            steps.append((observation, action, reward, row[action]))
        return _Steps(*map(np.array, zip(*steps, strict=True)))


class _Walk:
    """Plays one site from its env's own tables."""

    def __init__(
        self, dynamics: SiteDynamics, policy: Policy, chances: Chances, rng: np.random.Generator
    ) -> None:
        self._dynamics, self._rng = dynamics, rng
        self._starts = np.array([*policy.starts, 0])  # no age is 0, so the last row holds for ever
        ages, states = np.meshgrid(policy.starts, range(dynamics.states), indexing="ij")
        self._chances = chances(ages.reshape(-1, 1), states.ravel()).reshape(*ages.shape, -1)
        self._edges = _edges(self._chances)
        # Only a Markov chain's states are its own rows of traffic.
        self._moves = _edges(dynamics.problem.transition) if dynamics.rows is None else None

    def reset(self) -> Any:
        self._age, self._state = 1, int(self._dynamics.chain.starts(self._rng, 1)[0])
        return self._dynamics.observe_at(np.array([[self._age, self._state, 0, 0]]))[0]

    def play(self, count: int) -> _Steps:
        dynamics, rng, path = self._dynamics, self._rng, self._traffic(count)
        rows, shown = dynamics.rows_in(path[:-1]), dynamics.shown_in(path[:-1])
        masks = passing(dynamics.limits_in(rows), rng.random((dynamics.types, count)))
        came, good = masks.astype(np.int64)
        ages, actions, chances = np.full(count + 1, self._age), np.empty_like(came), np.empty(count)
        table = self._starts, self._chances, self._edges
        _walk(*table, shown, good, rng.random(count), ages, actions, chances)
        self._age, self._state, arrived = ages[-1], int(path[-1]), came & actions
        rewards = dynamics.rewards(ages[:-1], rows, actions, arrived, (good & actions) > 0)
        return _Steps(
            dynamics.observe(ages[1:], path[1:], actions, arrived), actions, rewards, chances
        )

    def _traffic(self, count: int) -> Ints:
        """The state now, and after each of the coming slots."""
        if self._moves is None:
            return np.array(self._dynamics.chain.path(self._rng, self._state, count))
        path = np.full(count + 1, self._state)
        if len(self._moves) > 1:
            _follow(self._moves, self._rng.random(count), path)
        return path


def _edges(chances: Floats) -> Floats:
    """Where each choice's part of [0, 1) ends. The last that is possible ends at exactly 1."""
    sums = chances.cumsum(axis=-1)
    return np.asarray(sums / sums[..., -1:])


@compiled
def _follow(edges: Floats, draws: Floats, path: Ints) -> None:
    for slot, draw in enumerate(draws):
        low, high = 0, len(edges) - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if edges[path[slot], middle] <= draw else (low, middle)
        path[slot + 1] = low


@compiled
def _walk(
    starts: Ints,
    table: Floats,
    edges: Floats,
    states: Ints,
    good: Ints,
    draws: Floats,
    ages: Ints,
    actions: Ints,
    chances: Floats,
) -> None:
    """Fill the last three, from `ages[0]`. `good` is whose data would qualify in each slot."""
    row = 0
    for slot, draw in enumerate(draws):
        while 0 < starts[row + 1] <= ages[slot]:
            row += 1
        action = 0
        while edges[row, states[slot], action] <= draw:
            action += 1
        actions[slot], chances[slot] = action, table[row, states[slot], action]
        ages[slot + 1], row = (1, 0) if good[slot] & action else (ages[slot] + 1, row)
