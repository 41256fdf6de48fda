"""From an algorithm's name to a function of a `Task`."""

import importlib
import inspect
import sys
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from hdmap_gym.base.checks import one_of, suggest
from hdmap_gym.base.errors import InputError, explain, require_extra
from hdmap_gym.kinds.offline.estimators import METHODS
from hdmap_gym.learners import offline
from hdmap_gym.learners.counts import counting
from hdmap_gym.learners.diffq import DiffQSettings, diffq
from hdmap_gym.learners.presets import PRESETS, preset_for, settings_of
from hdmap_gym.learners.psrl import psrl
from hdmap_gym.learners.settings import Settings
from hdmap_gym.learners.task import Task

WITH_TORCH = ("dqn", "ppo", "pooled-dqn", "pooled-ppo", "shared-q")
BUILT_IN = (*WITH_TORCH, "diffq", "psrl", "counting", "cloning", "pessimistic", *METHODS)


class Learner(NamedTuple):
    """`settings` is the class of those that it takes; None where any may be meant for it.

    `check` refuses settings that pass one by one, but not together.
    """

    run: Callable[[Task], None]
    defaults: Mapping[str, Any]
    settings: type[Settings] | None
    check: Callable[[Mapping[str, Any]], None] | None = None

    @property
    def names(self) -> set[str] | None:
        return None if self.settings is None else set(self.settings.model_fields)


def find_learner(algo: str, preset: str, offers: Collection[str] = ()) -> Learner:
    """A built-in learner, or `module:name` for a function or an SB3-style class."""
    preset = one_of("preset", preset, PRESETS)
    if algo in WITH_TORCH:
        require_extra("train", f"Training {algo}")
    if algo == "diffq":
        return Learner(diffq, DiffQSettings().model_dump(), DiffQSettings)
    if algo in ("psrl", "counting"):
        return Learner(psrl if algo == "psrl" else counting, {}, Settings)
    if algo == "cloning":
        return Learner(offline.cloning, {}, Settings)
    if algo == "pessimistic":
        own_settings = offline.PessimisticSettings
        return Learner(offline.pessimistic, own_settings().model_dump(), own_settings)
    if algo in METHODS:
        return Learner(partial(offline.estimating, algo), {}, Settings)
    if algo == "shared-q":
        from hdmap_gym.learners.shared_q import SharedQSettings, shared_q

        return Learner(shared_q, SharedQSettings().model_dump(), SharedQSettings)
    agent = _imported(f"stable_baselines3:{algo[-3:].upper()}" if algo in WITH_TORCH else algo)
    if not inspect.isclass(agent):
        return Learner(agent, {}, None)
    if not (hasattr(agent, "learn") and hasattr(agent, "predict")):
        raise InputError(f"algo: {algo} is a class, but has no `learn` and `predict` as SB3's do")
    require_extra("train", f"Training {algo}")
    return _sb3_learner(algo, agent, settings_of(preset_for(algo, preset), algo, offers))


def _sb3_learner(algo: str, algorithm: type, defaults: Mapping[str, Any]) -> Learner:
    from hdmap_gym.learners.sb3 import dqn, pooled_dqn, pooled_ppo, ppo, training

    trainer: type[training.Trainer] = training.Trainer
    if algo == "pooled-dqn":
        trainer = pooled_dqn.PooledDQNTrainer
    elif algo == "pooled-ppo":
        trainer = pooled_ppo.PooledPPOTrainer
    elif algorithm is _imported("stable_baselines3:DQN"):
        trainer = dqn.DQNTrainer
    elif algorithm is _imported("stable_baselines3:PPO"):
        trainer = ppo.PPOTrainer
    elif "ent_coef" in inspect.signature(algorithm).parameters:
        trainer = ppo.EntropyTrainer
    return Learner(
        partial(trainer.run, algorithm),
        defaults,
        training.settings_class(algorithm, trainer.own_settings),
        lambda settings: trainer(algorithm, settings).check(),
    )


def share_out(
    settings: Mapping[str, Any], learners: Mapping[str, Learner]
) -> dict[str, dict[str, Any]]:
    """For each learner: its defaults, the given settings that it takes, then its own by name.

    They are checked here, so that a bad one stops a study before its first run.
    """
    shared = {algo: dict(learner.defaults) for algo, learner in learners.items()}
    for key, value in sorted(settings.items(), key=lambda item: "." in item[0]):
        scope, _, name = key.rpartition(".")
        if scope and scope not in learners:
            raise InputError(
                f"settings: {key!r} is for no algorithm here; {suggest(scope, learners)}"
            )
        meant = {scope: learners[scope]} if scope else learners
        takers = [algo for algo, one in meant.items() if one.names is None or name in one.names]
        if not takers:
            known = sorted({known for one in meant.values() for known in one.names or ()})
            hint = suggest(name, known) if known else "it takes none"
            raise InputError(f"settings: {' or '.join(meant)} has no setting {name!r}; {hint}")
        for algo in takers:
            shared[algo][name] = value
    return {algo: _checked(algo, learners[algo], shared[algo]) for algo in learners}


def _checked(algo: str, learner: Learner, settings: dict[str, Any]) -> dict[str, Any]:
    try:
        if learner.check:
            learner.check(settings)
        return learner.settings.stored(settings) if learner.settings else settings
    except InputError as error:
        raise InputError(f"settings: {algo}.{explain(error)}") from None


def _imported(algo: str) -> Any:
    module_name, _, name = algo.partition(":")
    if str(Path.cwd()) not in sys.path:  # a console script, unlike `python`, does not look here
        sys.path.append(str(Path.cwd()))
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        cause = f"{type(error).__name__}: {explain(error)}"
        raise InputError(f"algo: cannot import {module_name!r} ({cause})") from error
    agent = getattr(module, name, None)
    if not callable(agent):
        raise InputError(f"algo: {module_name} has no function or class named {name!r}")
    return agent
