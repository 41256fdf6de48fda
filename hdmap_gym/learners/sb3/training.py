"""Runs a Stable-Baselines3 algorithm on a task: our DQN and PPO, or a class of the user's."""

import copy
import inspect
import io
import zipfile
from collections.abc import Mapping
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

import torch
from gymnasium.spaces import Discrete
from pydantic import create_model
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from torch.nn.utils import parameters_to_vector

from hdmap_gym.base.checks import one_of, suggest
from hdmap_gym.base.errors import InputError, brief, explain
from hdmap_gym.base.files import write_file
from hdmap_gym.envs.wrappers import VectorArrivalRates
from hdmap_gym.learners.sb3.env import make_vec_env
from hdmap_gym.learners.sb3.exploration import FadeEntropy, FavourRareAges, MeetAges, PatientDQN
from hdmap_gym.learners.sb3.networks import (
    AgeExtractor,
    DuelingPolicy,
    MetAgeExtractor,
    PatientPolicy,
    TiedPolicy,
)
from hdmap_gym.learners.sb3.pooled import PoolAdvantages, PooledDQN
from hdmap_gym.learners.sb3.rewards import AnchorValues, CentredRewards
from hdmap_gym.learners.settings import (
    AdvantageSettings,
    DQNSettings,
    EntropySettings,
    ExplorationSettings,
    OwnSettings,
    PPOSettings,
    Switch,
)
from hdmap_gym.learners.soap import Soap, one_thread
from hdmap_gym.learners.task import NotApplicable, Task, checkpoints
from hdmap_gym.learners.visits import typical_wait
from hdmap_gym.scoring.score import BATCHES

_NEED_AGES = (
    *("age_bins", "age_visits", "reward_unit", "traffic_reward_unit", "rare_ages"),
    *("patience", "barrier", "idle_exploration", "lateness", "pooled_replay"),
)
_LEAST_ROUNDS = 200  # of pooled updates, which a small budget gets by taking fewer copies


@one_thread()
def train_sb3(algorithm: type, task: Task) -> None:
    given = task.settings
    if "ages" not in task.offers:
        given = {name: value for name, value in given.items() if name not in _NEED_AGES}
    settings = settings_class(algorithm).model_validate(given)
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
    if (
        isinstance(settings, PPOSettings)
        and settings.pooled_advantages
        and "age-table" in task.offers
    ):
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


# Which settings a Stable-Baselines3 class takes, and the arguments that they become.

_OURS = {*AdvantageSettings.model_fields, *ExplorationSettings.model_fields}
_SET_BY_THE_RUN = {"env", "seed", "tensorboard_log", "verbose", "_init_setup_model"}
_DECLARED = DQNSettings.model_fields | PPOSettings.model_fields


@cache
def settings_class(algorithm: type) -> type[OwnSettings]:
    """Our settings for that kind of algorithm, and a field for each other argument that it has."""
    arguments = inspect.signature(algorithm).parameters
    base: type[OwnSettings] = EntropySettings if "ent_coef" in arguments else OwnSettings
    base = DQNSettings if algorithm is DQN else PPOSettings if algorithm is PPO else base
    fields: dict[str, Any] = {}
    for name, argument in arguments.items():
        if name in base.model_fields or name in _SET_BY_THE_RUN or name.startswith("_"):
            continue
        if name in _DECLARED and "str" not in str(argument.annotation):  # not SAC's "auto"
            fields[name] = (_DECLARED[name].rebuild_annotation(), None)
        else:
            fields[name] = (Switch if isinstance(argument.default, bool) else Any, None)
    return create_model(f"{algorithm.__name__}Settings", __base__=base, **fields)


def check_fit(algorithm: type, given: Mapping[str, Any]) -> None:
    """Refuse, before any run starts, settings that pass one by one but not with this algorithm."""
    settings = settings_class(algorithm).model_validate(dict(given))
    arguments = arguments_for(algorithm, settings)
    policy, network = arguments["policy"], arguments.get("policy_kwargs", {})
    aliases = getattr(algorithm, "policy_aliases", None)
    if isinstance(policy, str) and aliases:
        if policy not in aliases:
            raise InputError(f"policy: unknown value {brief(policy)}; {suggest(policy, aliases)}")
        policy = aliases[policy]
    taken = inspect.signature(policy).parameters if inspect.isclass(policy) else {}
    if taken and all(one.kind is not one.VAR_KEYWORD for one in taken.values()):
        for name in network:
            if name not in taken:
                raise InputError(f"policy_kwargs: unknown key {name!r}; {suggest(name, taken)}")
    if algorithm is DQN and isinstance(network.get("net_arch"), dict):
        raise InputError("net_arch: DQN has one network, so give a list, such as [64, 64]")
    if isinstance(settings, PPOSettings) and settings.normalize_advantage:
        sizes = {"batch_size": settings.batch_size, "n_steps": settings.n_steps * settings.n_envs}
        for name, size in sizes.items():
            if size == 1:
                raise InputError(f"{name}: must be 2 or more, unless normalize_advantage=no")
    if getattr(settings, "rare_ages", None) and "Recurrent" in getattr(policy, "__name__", ""):
        raise InputError("rare_ages: would tear apart the sequences that a recurrent network needs")
    if _is_patient(settings) and not issubclass(algorithm, PPO | A2C):
        raise InputError("barrier: it and patience are only for PPO and A2C")
    if settings.start_from:
        load_saved(algorithm, settings.start_from)


def arguments_for(
    algorithm: type, settings: OwnSettings, task: Task | None = None
) -> dict[str, Any]:
    """The algorithm's arguments, but for its env and its seed. Without a task, on any one site."""
    states, sites = (task.states, task.sites) if task else (1, 1)
    accepted = inspect.signature(algorithm).parameters
    arguments = {name: getattr(settings, name) for name in settings.model_fields_set - _OURS}
    given = arguments.pop("policy_kwargs", None) or {}
    if not isinstance(given, dict):
        raise InputError(f'policy_kwargs: must be like {{"name": value}}, not {brief(given)}')
    network = copy.deepcopy(given)  # SB3 writes into it
    if settings.net_arch is not None:
        network["net_arch"] = settings.net_arch
    if settings.activation is not None:
        name = one_of("activation", settings.activation, torch.nn.modules.activation.__all__)
        network["activation_fn"] = getattr(torch.nn, name)
    if settings.age_bins:
        network["features_extractor_class"] = (
            MetAgeExtractor if settings.age_visits else AgeExtractor
        )
        network["features_extractor_kwargs"] = {"bins": settings.age_bins, "states": states}
        if sites > 1:
            network["features_extractor_kwargs"]["sites"] = sites
    if settings.soap and not network.keys() & {"optimizer_class", "optimizer_kwargs"}:
        network["optimizer_class"] = Soap
        network["optimizer_kwargs"] = {"momentum": settings.soap_momentum}
    if network:
        arguments["policy_kwargs"] = network
    if isinstance(settings, DQNSettings) and settings.dueling:
        tied = (
            settings.tied_advantages and settings.age_bins and task and "age-table" in task.offers
        )
        arguments["policy"] = TiedPolicy if tied else DuelingPolicy
    recurrent = "MlpLstmPolicy" in getattr(algorithm, "policy_aliases", ())
    arguments.setdefault("policy", "MlpLstmPolicy" if recurrent else "MlpPolicy")
    if _is_patient(settings) and arguments["policy"] == "MlpPolicy":
        arguments["policy"] = PatientPolicy
    if task and task.observation == "hidden" and settings.hidden_gamma is not None:
        gamma = arguments.get("gamma", accepted["gamma"].default)
        arguments["gamma"] = min(gamma, settings.hidden_gamma)
    if settings.final_learning_rate is not None:
        first = arguments.get("learning_rate") or accepted["learning_rate"].default
        arguments["learning_rate"] = LinearSchedule(first, settings.final_learning_rate, 1.0)
    if "device" in accepted:
        arguments.setdefault("device", "cpu")
    return arguments


def _is_patient(settings: OwnSettings) -> bool:
    return isinstance(settings, EntropySettings) and bool(settings.barrier or settings.patience)


# A run's model file, and how training goes on from it.
#
# SB3 saves a network, but not the env's wrappers. Values that were learned from centred rewards
# mean nothing under raw ones, so the centring is saved in the same file, as an attribute of the
# model.

MODEL = "model.zip"


def save_model(model: Any, env: Any, folder: Path) -> None:
    if isinstance(env, CentredRewards):
        model.reward_centring = env.statistics()
    saved = io.BytesIO()
    model.save(saved)
    write_file(folder / MODEL, saved.getvalue(), overwrite=True)


def load_saved(algorithm: Any, source: str) -> Any:
    """The model in a run's folder or in a file."""
    path = Path(source).expanduser()
    path = path / MODEL if path.is_dir() else path
    if not zipfile.is_zipfile(path):
        fault = "is not a saved model" if path.exists() else "does not exist"
        raise InputError(f"start_from: {path} {fault}")
    try:
        return algorithm.load(path, device="cpu")
    except Exception as error:  # SB3 fails in many ways on another algorithm's file
        raise InputError(
            f"start_from: {algorithm.__name__} cannot load {path} ({explain(error)})"
        ) from error


def network_of(saved: Any, env: Any) -> dict[str, Any]:
    """The arguments that build the saved model's network again, for that env."""
    for name in ("observation_space", "action_space"):
        if getattr(saved, name) != getattr(env, name):
            raise InputError(
                f"start_from: the model's {name} is {getattr(saved, name)}, and this problem's is "
                f"{getattr(env, name)}"
            )
    return {"policy": saved.policy_class, "policy_kwargs": saved.policy_kwargs}


def take_over(model: Any, env: Any, saved: Any) -> None:
    """Put a new model where the saved one stopped: its weights, its clock and its rewards."""
    if isinstance(env, CentredRewards) and hasattr(saved, "reward_centring"):
        env.restore(saved.reward_centring)
    model.set_parameters(saved.get_parameters())
    model.num_timesteps = saved.num_timesteps
    if hasattr(model, "learning_starts"):  # the replay buffer is not saved, and fills anew
        model.learning_starts += saved.num_timesteps
