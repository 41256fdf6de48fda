"""Runs a Stable-Baselines3 algorithm on a task: our DQN and PPO, or a class of the user's."""

from numbers import Real
from typing import Any

import torch
from gymnasium.spaces import Discrete
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from torch.nn.utils import parameters_to_vector

from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.envs.arrival_rates import VectorArrivalRates
from hdmap_gym.learners.neural.threads import one_thread
from hdmap_gym.learners.sb3.arguments import arguments_for, settings_class
from hdmap_gym.learners.sb3.env import make_vec_env
from hdmap_gym.learners.sb3.exploration import FadeEntropy, FavourRareAges, MeetAges, PatientDQN
from hdmap_gym.learners.sb3.patient_policy import PatientPolicy
from hdmap_gym.learners.sb3.pooled_advantages import PoolAdvantages
from hdmap_gym.learners.sb3.pooled_dqn import PooledDQN
from hdmap_gym.learners.sb3.rewards import AnchorValues, CentredRewards
from hdmap_gym.learners.sb3.saved import load_saved, network_of, save_model, take_over
from hdmap_gym.learners.settings import DQNSettings, EntropySettings, OwnSettings, PPOSettings
from hdmap_gym.learners.task import NotApplicable, Task, checkpoints, is_plain_site
from hdmap_gym.learners.waits import typical_wait
from hdmap_gym.scoring.batch_means import BATCHES

_LEAST_ROUNDS = 200  # of pooled updates, which a small budget gets by taking fewer copies


@one_thread()
def train_sb3(algorithm: type, task: Task) -> None:
    settings = settings_class(algorithm).model_validate(task.settings)
    memory = settings.arrival_memory if task.observation == "hidden" else None
    most = max(1, task.steps // _LEAST_ROUNDS) if _pools(settings) else task.steps
    env: Any = make_vec_env(task, min(settings.n_envs, most), arrival_memory=memory)
    env.unwrapped.only_ages = isinstance(settings, DQNSettings | PPOSettings)
    if unit := (task.states > 1 and settings.traffic_reward_unit) or settings.reward_unit:
        env = CentredRewards(env, unit)
    model = _build(algorithm, settings, task, env)
    # Never stepped here. An estimate runs fastest on a copy of an env of this width.
    shown = task.make_vec(BATCHES)
    if memory is not None:
        shown = VectorArrivalRates(shown, memory)

    def keep() -> None:
        if task.folder:
            save_model(model, env, task.folder)
        model.logger.dump(model.num_timesteps)
        task.record(model, shown, sampled=isinstance(model, OnPolicyAlgorithm))

    budget = task.steps - task.steps % env.num_envs
    callbacks = [_Checkpoints(task, shown, budget), *_aids(settings, task, model, env, budget)]
    going_on = {"reset_num_timesteps": False} if settings.start_from else {}
    try:
        model.learn(budget, callback=callbacks, **going_on)
    except KeyboardInterrupt:
        keep()
        raise
    keep()


def _build(algorithm: type, settings: OwnSettings, task: Task, env: Any) -> Any:
    arguments = arguments_for(algorithm, settings, task)
    saved = load_saved(algorithm, settings.start_from) if settings.start_from else None
    if saved:
        arguments |= network_of(saved, env)
    kind: Any = PooledDQN if _pools(settings) else PatientDQN if _waits(settings) else algorithm
    try:
        model = kind(arguments.pop("policy"), env, seed=task.seed, **arguments)
    except (AssertionError, TypeError) as error:  # SB3's ways of refusing an argument
        name = algorithm.__name__
        if "as action spaces" in str(error):
            space = type(env.action_space).__name__
            why = (
                "" if isinstance(env.action_space, Discrete) else ", and this city has no flat ones"
            )
            raise NotApplicable(f"{name} cannot take {space} actions{why}") from error
        raise InputError(f"settings: {name} refuses them: {explain(error)}") from error
    model.set_logger(Logger(None, [_BoardWriter(task.board)] if task.board else []))
    for part in (model, model.policy):
        if isinstance(part, PatientDQN | PatientPolicy):
            part.adopt(settings, typical_wait(task.beta, task.loss))  # type: ignore[arg-type]
    if saved:
        take_over(model, env, saved)
        task.unrank(f"went on from a model that had taken {saved.num_timesteps:,} steps")
    return model


def _aids(
    settings: OwnSettings, task: Task, model: Any, env: Any, budget: int
) -> list[BaseCallback]:
    """The callbacks that the settings ask for, in the order in which they must act."""
    aids: list[BaseCallback] = []
    if isinstance(env, CentredRewards) and hasattr(model, "q_net_target") and not _pools(settings):
        aids.append(AnchorValues(env))
    if settings.age_visits:
        aids.append(MeetAges(settings.age_visits, task.states, task.sites))
    if isinstance(settings, PPOSettings) and settings.pooled_advantages and is_plain_site(task):
        aids.append(PoolAdvantages(settings.pooled_lambda, settings.tied_advantages, task.states))
    if isinstance(settings, EntropySettings):
        if settings.final_ent_coef is not None:
            last_step = model.num_timesteps + budget
            aids.append(FadeEntropy(model.ent_coef, settings.final_ent_coef, last_step))
        if settings.rare_ages:
            aids.append(FavourRareAges(settings.rare_ages, task.seed))
    return aids


def _waits(settings: OwnSettings) -> bool:
    """Whether DQN is to explore in our way."""
    return isinstance(settings, DQNSettings) and (
        settings.idle_exploration is not None or settings.lateness > 0
    )


def _pools(settings: OwnSettings) -> bool:
    """Whether pooled replay is asked for, and no other kind."""
    if not (isinstance(settings, DQNSettings) and settings.pooled_replay and settings.n_steps == 1):
        return False
    return not any(
        getattr(settings, name) for name in ("replay_buffer_class", "optimize_memory_usage")
    )


class _Checkpoints(BaseCallback):
    """Records the learning curve and SB3's own scalars, and holds the algorithm to its budget."""

    def __init__(self, task: Task, env: Any, budget: int) -> None:
        super().__init__()
        self._task, self._env, self._budget = task, env, budget
        self._due = checkpoints(budget, task.sites)[:-1]
        self._slow_to_score = task.observation == "hidden" or task.sites > 1
        self._scored_weights = torch.empty(0)

    def _on_step(self) -> bool:
        taken = self.n_calls * self.training_env.num_envs
        if self._due and taken >= self._due[0]:
            self._due = [steps for steps in self._due if steps > taken]
            # DQN writes them only as episodes end, and among many envs none may.
            self.logger.dump(self.num_timesteps)
            weights = parameters_to_vector(self.model.policy.parameters()).detach().cpu()
            if not (self._slow_to_score and weights.equal(self._scored_weights)):
                self._task.record(self.model, self._env)
                self._scored_weights = weights
        if taken < self._budget:
            return True
        # SB3 would finish its rollout past the budget. One that ends right here may be used.
        rollout = getattr(self.model, "n_steps", 1) if hasattr(self.model, "rollout_buffer") else 0
        return bool(rollout) and self.n_calls % rollout == 0


class _BoardWriter(KVWriter):
    """Hands SB3's scalars to the run's one TensorBoard writer."""

    def __init__(self, board: Any) -> None:
        self._board = board

    def write(
        self, key_values: dict[str, Any], key_excluded: dict[str, tuple[str, ...]], step: int = 0
    ) -> None:
        scalars = {
            name: float(value)
            for name, value in key_values.items()
            if isinstance(value, Real) and "tensorboard" not in (key_excluded[name] or ())
        }
        if scalars:
            self._board.write(scalars, step)

    def close(self) -> None:
        """The run closes its writer itself."""
