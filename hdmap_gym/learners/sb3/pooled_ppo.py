"""`pooled-ppo`: PPO's clipped update, on advantages that come from a table of counts.

After each rollout, `PoolAdvantages` corrects the critic's values by a linear solve on the pool, and
writes advantages from it over SB3's own. `FavourRareAges` then resamples the rollout. The policy
is a `PatientPolicy`, which changes the entropy bonus, and samples unlike its greedy self.
"""

import math
from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from gymnasium.spaces import Discrete
from pydantic import Field
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import spsolve
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor

from hdmap_gym.base.arrays import Floats, Ints
from hdmap_gym.base.checks import Number
from hdmap_gym.base.errors import InputError
from hdmap_gym.learners.sb3.pool import Pairs, ReplayPool, nearness
from hdmap_gym.learners.sb3.ppo import PPOTrainer
from hdmap_gym.learners.settings import Amount, PPOSettings, Switch
from hdmap_gym.learners.task import Task
from hdmap_gym.learners.waits import typical_wait

ROLLOUT_ARRAYS = ("observations", "actions", "values", "log_probs", "advantages", "returns")
_FAR_AGE = 4.0  # a pair's weight in a line halves at this many median distances from the median
_FEW = 10.0  # added to counts, so that no lone step takes over a rollout
_TINY = 1e-12


class PooledPPOSettings(PPOSettings):
    pooled_advantages: Switch = False
    """At one site in plain sight, average each step's error over all steps like it so far."""
    pooled_lambda: Annotated[Number, Field(ge=0, lt=1)] = 0
    """With `pooled_advantages`: first correct the critic's values by TD(lambda) over all steps."""
    tied_advantages: Switch = False
    """With `pooled_advantages`: each action's return is linear in that of nobody."""
    rare_ages: Amount | None = None
    """Resample each rollout by an observation's count to minus this power."""
    barrier: Amount = 0
    """The entropy bonus gains this times the actions' mean log chance, so that none dies out."""
    patience: Amount = 0
    """In training, the odds of nobody are multiplied by this times the typical wait, or by 1."""


class PooledPPOTrainer(PPOTrainer):
    own_settings = PooledPPOSettings
    needs_ages = True
    settings: PooledPPOSettings

    def check(self) -> None:
        super().check()
        if self.tempered and (self.settings.barrier or self.settings.patience):
            raise InputError("barrier and patience must be 0 with final_temperature or idle_odds")

    def arguments(self, task: Task | None) -> dict[str, Any]:
        arguments = super().arguments(task)
        if (self.settings.barrier or self.settings.patience) and arguments["policy"] == "MlpPolicy":
            arguments["policy"] = PatientPolicy
        return arguments

    def prepare(self, model: Any, task: Task) -> list[BaseCallback]:
        settings, aids = self.settings, super().prepare(model, task)
        if isinstance(model.policy, PatientPolicy):
            odds = max(1.0, settings.patience * typical_wait(task.beta, task.loss))
            model.policy.idle_bias.fill_(math.log(odds))
            model.policy.barrier = settings.barrier
        if settings.pooled_advantages and "age-table" in task.offers:
            tied = settings.tied_advantages
            aids.append(PoolAdvantages(settings.pooled_lambda, tied, task.states))
        if settings.rare_ages:
            aids.append(FavourRareAges(settings.rare_ages, task.seed))
        return aids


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
        self._pool = ReplayPool(buffer.obs_shape[0], int(buffer.action_space.n), 2**62)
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


class FavourRareAges(BaseCallback):
    """Resamples each of PPO's rollouts, with weights of an observation's count to `-power`.

    The best action at each age is unchanged by this. Without it, the common ages supply nearly all
    of the gradient, and the network carries their action on past the last threshold.
    """

    model: Any

    def __init__(self, power: float, seed: int) -> None:
        super().__init__()
        self._power, self._rng = power, np.random.default_rng(seed)

    def _on_rollout_end(self) -> None:
        buffer = self.model.rollout_buffer
        size = buffer.buffer_size * buffer.n_envs
        seen = buffer.observations.reshape(size, -1)
        table = pd.DataFrame(seen)
        counts = table.groupby(list(table), sort=False).transform("size").to_numpy()
        edges = np.cumsum((counts + _FEW) ** -self._power)
        # Evenly spaced draws, which lose fewer samples than independent ones would.
        drawn = np.searchsorted(edges, (np.arange(size) + self._rng.random()) * edges[-1] / size)
        for name in ROLLOUT_ARRAYS:
            array = getattr(buffer, name)
            array[:] = array.reshape(size, -1)[drawn.clip(max=size - 1)].reshape(array.shape)

    def _on_step(self) -> bool:
        return True


class PatientPolicy(ActorCriticPolicy):
    """SB3's policy with two changes, both only for `Discrete` actions.

    It samples with `idle_bias` added to the logit of "nobody", and is greedy without. After a long
    wait, a small chance of recruiting in each slot does almost as well as a sure one. So nothing
    would lift that chance over a half, and the likeliest action would be to idle for ever.

    Its entropy bonus gains `barrier` times the actions' mean log chance. The entropy's own pull on
    an action fades with its chance, so one that is poor at young ages can die out before the old
    ones are met. This pull does not fade.
    """

    barrier = 0.0
    idle_bias: Tensor

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        self.register_buffer("idle_bias", torch.zeros(()))

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        if not deterministic:
            return super().forward(obs)
        actions = self._predict(obs, deterministic)
        values, log_chances, _ = self.evaluate_actions(obs, actions)
        return actions, values, log_chances

    def evaluate_actions(self, obs: Any, actions: Tensor) -> Any:
        if not isinstance(self.action_space, Discrete):
            return super().evaluate_actions(obs, actions)
        features = self.extract_features(obs)
        for_actor, for_critic = features if isinstance(features, tuple) else (features, features)
        logits = self.action_net(self.mlp_extractor.forward_actor(for_actor))
        logs = logits.log_softmax(dim=1)
        bonus = self.barrier * logs.mean(dim=1) - (logs.exp() * logs).sum(dim=1)
        taken = self._biased(logits).log_softmax(dim=1).gather(1, actions[:, None])[:, 0]
        return self.value_net(self.mlp_extractor.forward_critic(for_critic)), taken, bonus

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        if not (deterministic and isinstance(self.action_space, Discrete)):
            return super()._predict(observation, deterministic)
        logits: Tensor = self.get_distribution(observation).distribution.logits  # type: ignore[union-attr]
        return self._biased(logits, -1).argmax(dim=1)

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Any:
        if not isinstance(self.action_space, Discrete):
            return super()._get_action_dist_from_latent(latent_pi)
        return self.action_dist.proba_distribution(self._biased(self.action_net(latent_pi)))

    def _biased(self, logits: Tensor, sign: int = 1) -> Tensor:
        return torch.cat([logits[:, :1] + sign * self.idle_bias, logits[:, 1:]], dim=1)
