"""PPO's advantages from all the steps so far, not only from those of the last rollout."""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import spsolve
from stable_baselines3.common.callbacks import BaseCallback

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.learners.replay_pool import Pairs, ReplayPool
from hdmap_gym.learners.visits import nearness

_FAR = 4.0  # a pair's weight in a line halves at this many median distances from the median value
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
            near = nearness(distances[pairs.rows], _FAR * np.median(distances[lately]))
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
