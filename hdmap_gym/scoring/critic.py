"""How far a critic's action values are from the exact values of its own greedy policy.

Each state counts by the share of time that this policy spends there.

    error   the root mean square difference, over all actions alike
    bias    the mean difference at the greedy action; above 0, the critic overestimates

Without a discount, values are fixed only up to a constant. The bias is then taken out of the error,
and not reported.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.checks import discount_of
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.random_states import random_states_kept
from hdmap_gym.envs.watching import unwatched
from hdmap_gym.scoring.kind import Kind
from hdmap_gym.scoring.probe import Probe, View, batched

_BATCH = 8192  # observations


class Critic(NamedTuple):
    """`q` maps a batch of observations to each action's value, in the env's units of reward."""

    q: Callable[[Any], Any]
    discount: float  # 1 for none


def critic_of(q: Any, discount: float | None) -> Critic | None:
    if q is None and discount is None:
        return None
    if not callable(q):
        raise InputError(f"q: must be a function of a batch of observations, not {brief(q)}")
    return Critic(q, discount_of(discount))


class CriticError(NamedTuple):
    """In the env's units of reward. A figure that cannot be had is None."""

    error: float | None = None
    bias: float | None = None


def critic_error(kind: Kind[Any], critic: Critic, env: Any) -> CriticError:
    q, discount = critic
    if not kind.has_values():
        return CriticError()
    with unwatched(), random_states_kept(), warnings.catch_warnings(action="ignore"):
        view = View(env)
        believed = _table(q, view)
    dynamics, greedy = view.dynamics, believed.argmax(axis=1)
    policy = kind.checked(kind.policy_from(greedy, dynamics))
    if kind.gap(policy, 0).value == math.inf:
        return CriticError(math.inf, math.inf if discount < 1 else None)
    try:
        ages = kind.ages_met(policy, dynamics.max_age)
        shares = kind.time_shares(policy, ages).ravel()
        exact = -kind.values(policy, discount).actions(ages).reshape(len(shares), -1)
    except InputError:  # this policy's values are out of reach
        return CriticError()

    # Past its last age, the critic is shown that age.
    (met,), oldest = shares.nonzero(), len(believed) - dynamics.states
    shown = np.where(met < len(believed), met, oldest + met % dynamics.states)
    differences, shares = believed[shown] - exact[met], shares[met]
    bias = float(shares @ differences[np.arange(len(met)), greedy[shown]])
    if discount == 1:
        differences -= bias
    error = math.sqrt(shares @ np.square(differences).mean(axis=1))
    return CriticError(error, bias if discount < 1 else None)


def _table(q: Callable[[Any], Any], view: View) -> Floats:
    """The critic's values by position and action."""
    space, positions = view.dynamics.action_space(), view.dynamics.positions()
    if not isinstance(space, gym.spaces.Discrete) or view.action_space != space:
        raise InputError("q: needs the env's own actions, and in a city flat ones")
    probe, parts = Probe(view.env, view.suspects) if view.suspects else None, []
    for first in range(0, positions.count, _BATCH):
        rows = positions.at(np.arange(first, min(first + _BATCH, positions.count)))
        if probe:
            sent = np.arange(len(rows)) % space.n
            visits = probe.visit(rows, sent)
            probe.check_unchanged()
            if not np.array_equal(visits.actions, sent):
                raise InputError(f"q: needs the env's own actions, which {view.suspects} changes")
        given = q(batched(visits.observations) if probe else view.observe(rows))
        values = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given)
        if values.shape != (len(rows), space.n) or values.dtype.kind not in "iuf":
            raise InputError(
                f"q: for {len(rows)} observations it must give numbers of shape "
                f"({len(rows)}, {space.n}), not {values.dtype} of shape {values.shape}"
            )
        if not np.isfinite(values).all():
            raise InputError("q: it gave NaN or an infinite value, as when training has diverged")
        parts.append(values.astype(float))
    return np.concatenate(parts)
