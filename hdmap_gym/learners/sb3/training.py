"""Runs a Stable-Baselines3 algorithm on a task: our DQN and PPO, or a class of the user's."""

import copy
import inspect
import io
from typing import Any

import torch
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, configure
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule

from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.base.files import write_file
from hdmap_gym.learners.sb3.env import make_vec_env
from hdmap_gym.learners.sb3.exploration import FadeEntropy, FavourRareAges, PatientDQN
from hdmap_gym.learners.sb3.networks import AgeExtractor, DuelingPolicy
from hdmap_gym.learners.sb3.rewards import AnchorValues, CentredRewards
from hdmap_gym.learners.task import Task, checkpoints, typical_wait

# Settings of ours, with the values that leave SB3 as it comes. All others go to the algorithm.
OWN_SETTINGS: dict[str, Any] = {
    "n_envs": 1,
    "net_arch": None,
    "activation": None,  # the name of a torch.nn class, such as "LeakyReLU"
    "age_bins": 0,  # thermometer features of the age; 0 for the raw observation
    "dueling": False,  # DQN only
    "idle_exploration": None,  # DQN only: idle epsilon times `typical_wait`
    "rare_ages": None,  # PPO only: the power of FavourRareAges
    "reward_unit": 0,  # see CentredRewards; 0 for the raw reward
    "traffic_reward_unit": None,  # takes its place where traffic changes
    "final_learning_rate": None,  # reached linearly; None for a constant rate
    "final_ent_coef": None,  # likewise, for PPO's entropy bonus
}
_AMOUNTS = (
    *("reward_unit", "traffic_reward_unit", "idle_exploration"),
    *("rare_ages", "final_learning_rate", "final_ent_coef"),
)
_SET_BY_THE_RUN = {"env", "seed", "tensorboard_log", "verbose", "_init_setup_model"}


def setting_names(algorithm: type) -> set[str]:
    names = set(inspect.signature(algorithm).parameters) | set(OWN_SETTINGS)
    if algorithm is not DQN:
        names -= {"dueling", "idle_exploration"}
    if "ent_coef" not in names:
        names -= {"final_ent_coef", "rare_ages"}
    return names - _SET_BY_THE_RUN


def train_sb3(algorithm: type, task: Task) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # faster for networks this small, and the same on any machine size
    try:
        _train(algorithm, task)
    finally:
        torch.set_num_threads(threads)


def _train(algorithm: type, task: Task) -> None:
    try:
        model, env = _build(algorithm, task)
    except (AssertionError, TypeError) as error:  # SB3's ways of refusing a hyperparameter
        raise InputError(
            f"settings: {algorithm.__name__} refuses them: {explain(error)}"
        ) from error
    logger = Logger(None, [])
    if task.folder:
        logger = configure(str(task.folder / "tensorboard"), ["tensorboard"])
    model.set_logger(logger)

    def keep() -> None:
        task.record(model, env, sampled=isinstance(model, OnPolicyAlgorithm))
        if task.folder:
            saved = io.BytesIO()
            model.save(saved)
            write_file(task.folder / "model.zip", saved.getvalue(), overwrite=True)

    budget = task.steps - task.steps % env.num_envs
    callbacks: list[BaseCallback] = [_Checkpoints(task, env, budget)]
    if isinstance(env, CentredRewards) and hasattr(model, "q_net_target"):
        callbacks.append(AnchorValues(env))
    if task.settings.get("final_ent_coef") is not None:
        callbacks.append(FadeEntropy(model.ent_coef, task.settings["final_ent_coef"], budget))
    if task.settings.get("rare_ages"):
        callbacks.append(FavourRareAges(task.settings["rare_ages"], task.seed))
    try:
        model.learn(budget, callback=callbacks)
    except KeyboardInterrupt:
        keep()
        raise
    else:
        keep()
    finally:
        logger.close()


def _build(algorithm: type, task: Task) -> tuple[Any, Any]:
    arguments = OWN_SETTINGS | task.settings
    own = {name: arguments.pop(name) for name in OWN_SETTINGS}
    _check_ranges(arguments)
    for name in _AMOUNTS:
        if own[name] is not None and not (isinstance(own[name], int | float) and own[name] >= 0):
            raise InputError(f"{name}: must be a number, 0 or more, not {own[name]!r}")
    env = make_vec_env(task, min(whole_number("n_envs", own["n_envs"], 1), task.steps))
    if unit := (task.states > 1 and own["traffic_reward_unit"]) or own["reward_unit"]:
        env = CentredRewards(env, unit)
    network = copy.deepcopy(arguments.pop("policy_kwargs", None) or {})  # SB3 writes into it
    if own["net_arch"] is not None:
        network["net_arch"] = own["net_arch"]
    if own["activation"] is not None:
        kinds = torch.nn.modules.activation.__all__
        network["activation_fn"] = getattr(torch.nn, one_of("activation", own["activation"], kinds))
    if bins := whole_number("age_bins", own["age_bins"]):
        network["features_extractor_class"] = AgeExtractor
        network["features_extractor_kwargs"] = {"bins": bins, "states": task.states}
    if own["dueling"]:
        arguments["policy"] = DuelingPolicy
    if network:
        arguments["policy_kwargs"] = network
    accepted = inspect.signature(algorithm).parameters
    if own["final_learning_rate"] is not None:
        first = arguments.get("learning_rate") or accepted["learning_rate"].default
        arguments["learning_rate"] = LinearSchedule(first, own["final_learning_rate"], 1.0)
    if "device" in accepted:
        arguments.setdefault("device", "cpu")
    patient = own["idle_exploration"] is not None
    kind: Any = PatientDQN if patient else algorithm
    model = kind(arguments.pop("policy", "MlpPolicy"), env, seed=task.seed, **arguments)
    if patient:
        model.idle_epsilon = own["idle_exploration"] / typical_wait(task.beta)
    return model, env


def _check_ranges(arguments: dict[str, Any]) -> None:
    """SB3 would take these values without a word, and learn nothing."""
    for name, value in arguments.items():
        if name in ("gamma", "gae_lambda", "tau") or name.endswith("_eps"):
            if not (isinstance(value, int | float) and 0 <= value <= 1):
                raise InputError(f"{name}: must be a number from 0 to 1, not {value!r}")
        elif name in ("batch_size", "buffer_size", "n_epochs", "n_steps", "target_update_interval"):
            arguments[name] = whole_number(name, value, 1)
        elif name == "learning_rate" and not (isinstance(value, int | float) and value > 0):
            raise InputError(f"{name}: must be a number above 0, not {value!r}")


class _Checkpoints(BaseCallback):
    """Records the learning curve, and holds the algorithm to its budget."""

    def __init__(self, task: Task, env: Any, budget: int) -> None:
        super().__init__()
        self._task, self._env, self._budget = task, env, budget
        self._due = checkpoints(budget)[:-1]

    def _on_step(self) -> bool:
        if self._due and self.num_timesteps >= self._due[0]:
            self._due = [steps for steps in self._due if steps > self.num_timesteps]
            self._task.record(self.model, self._env)
        if self.num_timesteps < self._budget:
            return True
        # SB3 would finish its rollout past the budget. One that ends right here may be used.
        rollout = getattr(self.model, "n_steps", 1) if hasattr(self.model, "rollout_buffer") else 0
        return bool(rollout) and self.n_calls % rollout == 0
