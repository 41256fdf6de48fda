"""Which settings a Stable-Baselines3 class takes, and the arguments that they become."""

import copy
import inspect
from collections.abc import Mapping
from functools import cache
from typing import Any

import torch
from pydantic import create_model
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.utils import LinearSchedule

from hdmap_gym.base.checks import one_of, suggest
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.learners.neural.soap import Soap
from hdmap_gym.learners.sb3.networks import (
    AgeExtractor,
    DuelingPolicy,
    MetAgeExtractor,
    TiedPolicy,
)
from hdmap_gym.learners.sb3.patient_policy import PatientPolicy
from hdmap_gym.learners.sb3.saved import load_saved
from hdmap_gym.learners.settings import (
    AdvantageSettings,
    DQNSettings,
    EntropySettings,
    ExplorationSettings,
    OwnSettings,
    PPOSettings,
    Switch,
)
from hdmap_gym.learners.task import Task, is_plain_site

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
        tied = settings.tied_advantages and settings.age_bins and task and is_plain_site(task)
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
