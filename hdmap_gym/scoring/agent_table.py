"""An agent as a table, by asking it once about every observation that it can meet."""

import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import check_table_size
from hdmap_gym.core.problem import Problem
from hdmap_gym.scoring.agent_view import NotExactError, unbatch, view_through

_BATCH = 4096


def tabulate(agent: Any, env: Any, deterministic: bool) -> tuple[NDArray[Any], Problem]:
    """Actions with shape (ages, states) or chances with shape (ages, states, actions)."""
    with _random_states_kept():
        view = view_through(env)
        rules = view.rules
        if rules.hidden or not hasattr(rules, "states"):
            raise NotExactError("env: cannot be scored exactly; use hg.estimate(agent, env)")
        ask = _asker(agent, deterministic)
        cells = rules.max_age * rules.states
        check_table_size("max_age", cells * (1 if deterministic else rules.problem.action_count))
        answers = []
        for first in range(0, cells, _BATCH):
            index, states = np.divmod(np.arange(first, min(first + _BATCH, cells)), rules.states)
            observations = rules.observe(index + 1, states, 0 * index, 0 * index)
            for transform in view.outward:
                observations = transform(observations)
            answers.append(ask(observations))
        table = np.concatenate(answers)
        if table.ndim == 2 and view.inward:
            raise InputError("env: chances of actions cannot be passed through an action wrapper")
        for transform in view.inward:
            table = transform(table)
    return table.reshape(rules.max_age, rules.states, *table.shape[1:]), rules.problem


def _asker(agent: Any, deterministic: bool) -> Callable[[Any], NDArray[Any]]:
    if hasattr(agent, "predict"):
        network = getattr(agent, "policy", agent)
        if any("lstm" in name.lower() for name in getattr(network, "_modules", ())):
            raise InputError(f"agent: {type(agent).__name__} is recurrent, so it has memory")
        return lambda observations: _ask_model(agent, network, observations, deterministic)
    if callable(agent):
        return lambda observations: _ask_function(agent, observations)
    raise InputError(f"agent: must be an SB3 model or a function, not {brief(agent)}")


def _ask_model(model: Any, network: Any, observations: Any, deterministic: bool) -> NDArray[Any]:
    was_training = getattr(network, "training", False)
    try:
        actions, memory = model.predict(observations, deterministic=True)
        if memory is not None:
            raise InputError(f"agent: {type(model).__name__} is recurrent, so it has memory")
        if deterministic:
            return np.asarray(actions).reshape(-1)
        if hasattr(network, "get_distribution"):
            distribution = network.get_distribution(network.obs_to_tensor(observations)[0])
            return np.asarray(distribution.distribution.logits.detach().double().softmax(-1).cpu())
        if not hasattr(model, "exploration_rate"):
            raise InputError(f"deterministic: cannot read {type(model).__name__}'s chances")
        count, explore = int(model.action_space.n), model.exploration_rate
        return np.asarray(explore / count + (1 - explore) * np.eye(count)[actions])
    finally:
        if was_training:
            network.set_training_mode(True)


def _ask_function(function: Callable[[Any], Any], observations: Any) -> NDArray[Any]:
    def answers(items: list[Any]) -> NDArray[Any]:
        given = [function(item) for item in items]
        # A torch tensor that tracks gradients cannot be converted directly.
        plain = [np.squeeze(one.tolist() if hasattr(one, "tolist") else one) for one in given]
        if len({one.shape for one in plain}) > 1 or plain[0].dtype.kind not in "biuf":
            raise InputError(f"agent: must return an action or its chances, not {brief(given[0])}")
        return np.asarray(np.array(plain) + 0)  # True is action 1

    items = unbatch(observations)
    table = answers(items)
    if not np.array_equal(answers(items[:64][::-1])[::-1], table[:64], equal_nan=True):
        raise InputError(
            f"agent: {getattr(function, '__name__', type(function).__name__)} gave two answers for "
            "one observation, so it has memory or samples; return its greedy action or its chances"
        )
    return table


@contextmanager
def _random_states_kept() -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
        yield
