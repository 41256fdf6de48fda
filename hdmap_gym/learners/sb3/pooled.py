"""A replay buffer's steps, pooled: one entry for each observation and action that have met.

A run takes a million steps, but a site has only a few hundred such pairs. An entry holds the pair's
mean reward and the share of each next observation. A target that is averaged over those has the
same mean as that of one replayed step, and far less noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from gymnasium.spaces import Discrete
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import spsolve
from stable_baselines3.common.callbacks import BaseCallback

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.learners.sb3.exploration import PatientDQN
from hdmap_gym.learners.sb3.networks import TiedPolicy
from hdmap_gym.learners.settings import DQNSettings
from hdmap_gym.learners.visits import nearness, rarity_weights

_DECIMALS = 1  # observations that agree this far are pooled, as arrival rates seldom repeat


class Pairs(NamedTuple):
    """Some of a pool's entries. `rows` and the columns of `following` index `observations`."""

    observations: NDArray[np.float32]
    rows: Ints
    actions: Ints
    rewards: Floats
    following: Any
    weights: Floats


class ReplayPool:
    """`rarity` weighs each step by its pair's count to minus that power.

    Past `capacity` steps, all the earlier ones fade to make room.
    """

    pairs: Pairs

    def __init__(self, width: int, actions: int, capacity: int, rarity: float) -> None:
        self._actions, self._capacity, self._rarity = actions, capacity, rarity
        self._observations = np.empty((0, width), np.float32)
        self._outcomes = np.empty((3, 0), np.int64)  # action, observation and next observation
        self._counts: Any = np.empty(0)
        self._rewards: Any = np.empty(0)  # their sum, for each outcome

    @property
    def steps(self) -> float:
        return float(self._counts.sum())

    def add(self, before: Any, actions: Ints, rewards: Floats, after: Any) -> Ints:
        """Takes a row for each step, and returns the place in `pairs` of each one's pair."""
        kept = min(1.0, max(self._capacity - len(rewards), 0) / max(self.steps, 1))
        before, after = np.split(self._numbered(np.concatenate([before, after])), 2)
        shape = self._actions, len(self._observations), len(self._observations)
        outcomes = np.concatenate([self._outcomes, [actions, before, after]], axis=1)
        distinct, which = np.unique(np.ravel_multi_index(outcomes, shape), return_inverse=True)
        self._outcomes = np.stack(np.unravel_index(distinct, shape))
        self._counts = np.bincount(which, np.r_[kept * self._counts, np.ones(len(rewards))])
        self._rewards = np.bincount(which, np.r_[kept * self._rewards, rewards])
        _, first, pair = np.unique(distinct // shape[2], return_index=True, return_inverse=True)
        self.pairs = self._paired(first, pair)
        return pair[which[-len(rewards) :]]

    def sample(self, size: int, rng: np.random.Generator) -> Pairs:
        """All pairs if there are at most `size`; else the heavy ones, and a draw of the rest."""
        pairs = self.pairs
        if len(pairs.rows) <= size:
            return pairs
        chances = np.minimum(1, size * pairs.weights)
        edges = chances.cumsum()
        drawn = np.searchsorted(edges, np.arange(rng.random() * min(edges[-1], 1), edges[-1]))
        following = pairs.following[drawn]
        needed, places = np.unique(np.r_[pairs.rows[drawn], following.indices], return_inverse=True)
        rows, columns = places[: len(drawn)], places[len(drawn) :]
        return Pairs(
            pairs.observations[needed],
            rows,
            pairs.actions[drawn],
            pairs.rewards[drawn],
            csr_array((following.data, columns, following.indptr), (len(drawn), len(needed))),
            pairs.weights[drawn] / chances[drawn],
        )

    def _numbered(self, observations: Any) -> Ints:
        """Each observation's row in the table of distinct ones, which grows at its end."""
        known = len(self._observations)
        rows = np.concatenate([self._observations, observations.round(_DECIMALS)], dtype=np.float32)
        table = pd.DataFrame(rows)
        numbers = np.asarray(table.groupby(list(table), sort=False).ngroup(), np.int64)
        self._observations = np.empty((numbers.max() + 1, rows.shape[1]), np.float32)
        self._observations[numbers] = rows
        return numbers[known:]

    def _paired(self, first: Ints, pair: Ints) -> Pairs:
        """`pair` has each outcome's pair, and `first` each pair's first outcome."""
        actions, rows, columns = self._outcomes
        counts = np.bincount(pair, self._counts).clip(min=np.finfo(float).tiny)
        shares = self._counts / counts[pair]
        following = csr_array((shares, (pair, columns)), (len(first), len(self._observations)))
        rewards = np.bincount(pair, self._rewards) / counts
        weights = counts * rarity_weights(counts, self._rarity)
        return Pairs(
            self._observations,
            rows[first],
            actions[first],
            rewards,
            following,
            weights / weights.sum(),
        )


# DQN's update from pooled replay, with an average-reward target.
#
# For each pair of an observation s and an action a in the pool, the target is
#
#     y(s, a) = mean reward + gamma * mean of max Q(next observation) - c,
#
# where c makes the targets' weighted mean 0. This is relative value iteration: it keeps the values
# bounded, so gamma may be 1.

_GROWTH = 0.05  # new steps join the pool once they are this share of it
# A pair's weight halves at this many mean distances of a value from 0. Far ones would tilt the
# lines of a `TiedPolicy`, so there it halves sooner.
_FAR, _FAR_IF_TIED = 5.0, 2.0


class PooledDQN(PatientDQN):
    _rarity = 0.0
    _pool: ReplayPool | None = None
    _pooled_at = 0  # the step count when the pool was last added to
    _distance = 1.0

    def adopt(self, settings: DQNSettings, wait: float) -> None:
        super().adopt(settings, wait)
        self._rarity = settings.rare_ages or 0.0
        self.target_update_interval = self.target_update_interval * self.n_envs // settings.n_envs
        # The reward's unit is measured at the start, and long waits would inflate it.
        self.patient_from = self.learning_starts

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        optimiser = self.policy.optimizer
        self._update_learning_rate(optimiser)
        pairs = self._filled_pool().sample(batch_size, self.action_space.np_random)
        if scaling := self.get_vec_normalize_env():
            pairs = pairs._replace(rewards=scaling.normalize_reward(pairs.rewards))
        observations = torch.as_tensor(pairs.observations, device=self.device)
        taken = pairs.rows * int(self.action_space.n) + pairs.actions  # type: ignore[attr-defined]
        # A target network that is renewed in every round may as well be the trained one.
        lagging = self.target_update_interval > self.n_envs or self.tau < 1
        for _ in range(gradient_steps):
            guesses = self.q_net(observations)
            with torch.no_grad():
                known = self.q_net_target(observations) if lagging else guesses
            targets, weights = guesses.new_tensor(self._targets(pairs, known.numpy(force=True)))
            guesses = guesses.flatten().index_select(0, torch.as_tensor(taken, device=self.device))
            loss = torch.nn.functional.smooth_l1_loss(guesses, targets, reduction="none") @ weights
            optimiser.zero_grad()
            loss.backward()
            if self.max_grad_norm < math.inf:
                torch.nn.utils.clip_grad_norm_(self.q_net.parameters(), self.max_grad_norm)
            optimiser.step()
        self._n_updates += gradient_steps
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        self.logger.record("train/loss", loss.item())

    def _targets(self, pairs: Pairs, known: Floats) -> Floats:
        """Two rows: each pair's target, and its weight in the loss."""
        values = known.max(axis=1)
        distances = abs(values[pairs.rows])
        far = _FAR_IF_TIED if isinstance(self.policy, TiedPolicy) else _FAR
        weights = pairs.weights * nearness(distances, far * self._distance)
        weights /= weights.sum()
        self._distance = float(weights @ distances)
        targets = pairs.rewards + self.gamma * (pairs.following @ values)
        return np.stack([targets - targets @ weights, weights])

    def _filled_pool(self) -> ReplayPool:
        """No step ends an episode for good, so the buffer's `dones` can be left out."""
        buffer: Any = self.replay_buffer
        if self._pool is None:
            width, actions = buffer.obs_shape[0], int(buffer.action_space.n)
            self._pool = ReplayPool(width, actions, self.buffer_size, self._rarity)
        new = min((self.num_timesteps - self._pooled_at) // self.n_envs, buffer.size())
        if new * self.n_envs > _GROWTH * self._pool.steps:
            rows = np.arange(buffer.pos - new, buffer.pos)
            before, actions, rewards, after = (
                getattr(buffer, name)[rows].reshape(new * self.n_envs, -1)
                for name in ("observations", "actions", "rewards", "next_observations")
            )
            self._pool.add(before, actions[:, 0], rewards[:, 0], after)
            self._pooled_at = self.num_timesteps
        return self._pool

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_pool"]


# PPO's advantages from all the steps so far, not only from those of the last rollout.

_FAR_AGE = (
    4.0  # a pair's weight in a line halves at this many median distances from the median value
)
_TINY = 1e-12


class PoolAdvantages(BaseCallback):
    """Gives each step the mean temporal difference of all steps with its observation and action.

    What an action brings does not depend on the policy that took it, so the early steps stay
    true. The advantages keep the scale that SB3's normalisation would have given the noisy ones.

    `trace` and `tied` are the settings `pooled_lambda` and `tied_advantages`.
    """

    model: Any

    def __init__(self, trace: float = 0.0, tied: bool = False, states: int = 1) -> None:
        super().__init__()
        self._trace, self._tied, self._states = trace, tied, states

    def _on_training_start(self) -> None:
        buffer = self.model.rollout_buffer
        self._pool = ReplayPool(buffer.obs_shape[0], int(buffer.action_space.n), 2**62, 0)
        self._scaling = self.model.get_vec_normalize_env()
        self._rewards: list[Any] = []
        self._following: list[Any] = []
        self._normalised, self.model.normalize_advantage = self.model.normalize_advantage, False

    def _on_step(self) -> bool:
        following, infos = self.locals["new_obs"].copy(), self.locals["infos"]
        for index in np.flatnonzero(self.locals["dones"]):
            following[index] = infos[index]["terminal_observation"]
        self._following.append(following)
        scaling = self._scaling
        self._rewards.append(scaling.old_reward if scaling else self.locals["rewards"].copy())
        return True

    def _on_rollout_end(self) -> None:
        buffer = self.model.rollout_buffer
        values, errors = (one.reshape(buffer.values.shape) for one in self._pooled(buffer))
        for step in reversed(range(len(errors) - 1)):
            goes_on = 1 - buffer.episode_starts[step + 1]
            errors[step] += buffer.gamma * buffer.gae_lambda * goes_on * errors[step + 1]
        buffer.returns[:] = values + errors
        if self._normalised:
            errors = (errors - errors.mean()) / (buffer.advantages.std() + 1e-8)
        buffer.advantages[:] = errors

    def _on_training_end(self) -> None:
        self.model.normalize_advantage = self._normalised

    def _pooled(self, buffer: Any) -> tuple[Floats, Floats]:
        """Adds the rollout to the pool, and returns each step's value and temporal difference."""
        rewards, size = np.concatenate(self._rewards), buffer.values.size
        after = np.concatenate(self._following).reshape(size, -1)
        self._rewards, self._following = [], []
        before, actions = buffer.observations.reshape(size, -1), buffer.actions.ravel().astype(int)
        places, pairs = self._pool.add(before, actions, rewards, after), self._pool.pairs
        if self._scaling:
            pairs = pairs._replace(rewards=self._scaling.normalize_reward(pairs.rewards))
        policy, rows = self.model.policy, pairs.rows[places]
        with torch.no_grad():
            observations = torch.as_tensor(pairs.observations, device=self.model.device)
            values = policy.predict_values(observations).double().numpy(force=True)[:, 0]
        if self._trace:
            chances = policy.get_distribution(observations).distribution.probs.numpy(force=True)
            errors = self._errors(pairs, values, rows)
            ahead = errors_ahead(pairs, errors, chances, buffer.gamma * self._trace)
            # A shift of all values changes no advantage, and the critic need not chase it.
            ahead[np.unique(pairs.rows)] -= ahead[rows].mean()
            values += self._trace * ahead
        return values[rows], self._errors(pairs, values, rows)[places]

    def _errors(self, pairs: Pairs, values: Floats, lately: Ints) -> Floats:
        """Each pair's temporal difference. `lately` has the rows of the last rollout's steps."""
        targets = pairs.rewards + self.model.gamma * (pairs.following @ values)
        if self._tied:
            distances = abs(values - np.median(values[lately]))
            near = nearness(distances[pairs.rows], _FAR_AGE * np.median(distances[lately]))
            targets = on_lines(pairs, targets, self._state_of(pairs), pairs.weights * near)
        return np.asarray(targets - values[pairs.rows])

    def _state_of(self, pairs: Pairs) -> Ints:
        seen = pairs.observations[pairs.rows]
        if isinstance(self.model.observation_space, Discrete):
            return seen[:, 0].astype(np.int64) % self._states
        return (seen[:, 1:] @ np.arange(seen.shape[1] - 1)).astype(np.int64)


def errors_ahead(pairs: Pairs, errors: Floats, chances: Floats, decay: float) -> Floats:
    """From each observation, the expected sum of the errors to come, each `decay` times the last.

    The actions have those chances, among the ones that were ever taken at the observation.
    """
    count, taken = len(chances), chances[pairs.rows, pairs.actions].astype(float) + _TINY
    taken /= np.bincount(pairs.rows, taken)[pairs.rows]
    mean = csr_array((taken, (pairs.rows, np.arange(len(taken)))), (count, len(taken)))
    system = eye_array(count) - decay * (mean @ pairs.following)
    return np.asarray(spsolve(system.tocsc(), mean @ errors))


def on_lines(pairs: Pairs, targets: Floats, states: Ints, weights: Floats) -> Floats:
    """Each action's targets, moved onto their least-squares line in those of "nobody".

    There is a line for each traffic state. A target stays where "nobody" was never taken.
    """
    idle, waiting = pairs.actions == 0, np.full(len(pairs.observations), np.nan)
    waiting[pairs.rows[idle]] = targets[idle]
    moved = np.flatnonzero(~idle & ~np.isnan(waiting[pairs.rows]))
    _, line = np.unique((pairs.actions * (states.max() + 1) + states)[moved], return_inverse=True)
    shares = weights[moved] / np.bincount(line, weights[moved])[line]

    def mean(terms: Floats) -> Floats:
        return np.asarray(np.bincount(line, shares * terms)[line], float)

    x, y = waiting[pairs.rows[moved]], targets[moved]
    x, level, fitted = x - mean(x), mean(y), targets.astype(float)
    fitted[moved] = level + x * mean(x * (y - level)) / (mean(x * x) + _TINY)
    return fitted
