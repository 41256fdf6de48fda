"""Each form of agent that `estimate` takes, as something that acts in many lanes at once."""

import copy
import os
import random
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from hdmap_gym.base.arrays import Ints, drawn, rows_in_force
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.core.city import City
from hdmap_gym.core.city_actions import flat_numbers, serve
from hdmap_gym.core.city_policy import CityPolicy
from hdmap_gym.core.policy import Policy
from hdmap_gym.scoring.agents.as_trained import as_trained
from hdmap_gym.scoring.agents.observations import batched
from hdmap_gym.scoring.agents.view import single_space
from hdmap_gym.scoring.batch_means import BATCHES
from hdmap_gym.scoring.policy_sources import as_policy

TrueState = Callable[[], tuple[Ints, Ints]]


class Actor(NamedTuple):
    """An agent that acts in several lanes, each of which is one copy of the env.

    `act` returns an action for each lane. It is given their observations, whether an episode starts
    in each, and a function that gives their true ages and traffic states.
    """

    lanes: int
    act: Callable[[list[Any], list[bool], TrueState], Any]


def actor_for(agent: Any, env: Any, dynamics: Any, width: int, rng: np.random.Generator) -> Actor:
    """`env` has `width` lanes. Models and policies act on batches, so they get `BATCHES` lanes."""
    if isinstance(agent, Policy | CityPolicy | str | os.PathLike):
        in_city = isinstance(dynamics.problem, City)
        return (_city_policy if in_city else _site_policy)(agent, dynamics, rng)
    if hasattr(agent, "predict") and not hasattr(agent, "reset"):
        return _model(agent, env)
    if not callable(agent) and not hasattr(agent, "predict"):
        raise InputError(
            f"agent: must be an SB3-style model, a function or a policy, not {brief(agent)}"
        )
    return _function(agent, single_space(env, "action"), width, rng)


def _model(model: Any, env: Any) -> Actor:
    network, prepare = getattr(model, "policy", model), as_trained(model, env)
    was_training = getattr(network, "training", False)
    memory = None

    def act(observations: list[Any], starts: list[bool], _: TrueState) -> Any:
        nonlocal memory
        recurrent: Any = (
            {} if memory is None else {"state": memory, "episode_start": np.array(starts)}
        )
        try:
            actions, memory = model.predict(
                prepare(batched(observations)), deterministic=True, **recurrent
            )
        finally:
            if was_training:
                network.set_training_mode(True)
        return actions

    return Actor(BATCHES, act)


def _function(agent: Any, space: gym.Space[Any], width: int, rng: np.random.Generator) -> Actor:
    """An agent with a `reset` has state, so each lane needs its own copy of it."""
    first, lanes = _own_copy(agent, rng), min(width, BATCHES)
    if _reset_of(agent) is None:
        agents = [first] * lanes
    elif first is agent:
        agents = [agent]
    else:
        agents = [first, *(_own_copy(agent, rng) for _ in range(lanes - 1))]
    count = int(space.n) if isinstance(space, gym.spaces.Discrete) else None

    def ask(one: Any, observation: Any, start: bool) -> Any:
        if start and (reset := _reset_of(one)):
            reset()
        answer = one(observation) if callable(one) else one.predict(observation)[0]
        if count is None or type(answer) is int:
            return answer
        # A torch tensor that tracks gradients cannot be converted directly.
        plain = np.squeeze(answer.tolist() if hasattr(answer, "tolist") else answer)
        if plain.dtype.kind in "biuf":
            if plain.ndim == 0 and plain % 1 == 0:
                return int(plain)
            if plain.shape == (count,) and plain.min() >= 0 and abs(plain.sum() - 1) < 1e-5:
                return int(drawn(plain, rng))
        raise InputError(f"agent: must return an action or its chances, not {brief(answer)}")

    return Actor(len(agents), lambda seen, starts, _: list(map(ask, agents, seen, starts)))


def _reset_of(agent: Any) -> Any:
    """Its own `reset`, or that of the object whose method it is."""
    return getattr(agent, "reset", None) or getattr(getattr(agent, "__self__", 0), "reset", None)


def _own_copy(agent: Any, rng: np.random.Generator) -> Any:
    """A copy with its own state and random streams, or the agent itself if it cannot be copied."""
    parts = getattr(getattr(agent, "__self__", agent), "__dict__", {}).values()
    shared = {id(part): part for part in parts if hasattr(part, "predict")}  # large, and stateless
    copied = dict(shared)
    try:
        twin = copy.deepcopy(agent, copied)
    except (TypeError, RuntimeError):  # an open file, a lock, or a tensor in a graph
        return agent
    reseed(copied.values(), rng)
    return twin


def reseed(objects: Iterable[Any], rng: np.random.Generator) -> None:
    """Give each generator among them a new stream, or all lanes would draw the same numbers."""
    for one in list(objects):
        if isinstance(one, np.random.Generator):
            one.bit_generator.state = type(one.bit_generator)(int(rng.integers(2**62))).state
        elif isinstance(one, np.random.RandomState | random.Random | gym.Space):
            one.seed(int(rng.integers(2**32)))


def _site_policy(source: Any, dynamics: Any, rng: np.random.Generator) -> Actor:
    policy = as_policy(source, dynamics.problem)
    if dynamics.hidden and (policy.rows != policy.rows[:, :1]).any():
        raise InputError("agent: this policy needs the traffic state, which this env hides")

    def act(_: list[Any], __: list[bool], true_state: TrueState) -> Any:
        ages, states = true_state()
        rows = policy.rows[rows_in_force(policy.starts, ages), states % policy.rows.shape[1]]
        return (rows if policy.is_deterministic else drawn(rows, rng)).tolist()

    return Actor(BATCHES, act)


def _city_policy(source: Any, dynamics: Any, rng: np.random.Generator) -> Actor:
    city = dynamics.problem
    policy = as_policy(source, city)

    def act(_: list[Any], __: list[bool], true_state: TrueState) -> Any:
        actions = policy.choose(true_state()[0], rng)
        if not dynamics.flat:
            return actions
        served = serve(actions, city.cap, rng.random(actions.shape))
        return flat_numbers(served, city.cap, city.types)

    return Actor(BATCHES, act)
