"""Whether an env shows an SB3 model what it was trained on, or needs the model's normaliser."""

import gc
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from hdmap_gym.base.errors import InputError
from hdmap_gym.scoring.probe import Probe, View, alike, batched, single_space
from hdmap_gym.scoring.stacks import bases_of, is_normaliser, layers_of, unknown_code

_SAMPLE, _ROUNDING = 16, 1e-4
_REMEDY = "wrap the env as in training, with VecNormalize.load(path, env)"


def as_trained(model: Any, env: Any) -> Callable[[Any], Any]:
    """The function to apply to the env's observations before the model's `predict`.

    It is the model's own `VecNormalize` if the env lacks that, and else changes nothing. An env
    that cannot be made to show what the model was trained on is refused.
    """
    model = _normalising_owner(model) or model
    normaliser, had_one = getattr(model, "_vec_normalize_env", None), _had_normaliser(model)
    _check_spaces(model, env, with_bounds=not had_one)
    if not had_one:
        return _unchanged
    if in_env := list(filter(_normalises, layers_of(env))):
        if model.num_timesteps and any(map(_is_blank, in_env)):
            warnings.warn(f"the env's VecNormalize has no statistics yet; {_REMEDY}", stacklevel=1)
        return _unchanged
    view = View(env)
    if normaliser is None:
        _check_loaded_model(model, view)
        return _unchanged
    trained_in = layers_of(model.get_env())
    normalising = [layer for layer in trained_in if _normalises(layer)]
    if not normalising:
        return _unchanged
    normaliser = normalising[0]
    given, raw = _shown(view), _shown_in_training(normaliser.venv, view)
    if alike(given, raw, _ROUNDING):
        if not any(map(unknown_code, trained_in[: trained_in.index(normaliser)])):
            transform: Callable[[Any], Any] = normaliser.normalize_obs
            return transform
    elif alike(given, _shown_in_training(model.get_env(), view), _ROUNDING):
        return _unchanged
    raise InputError(
        "env: does not show what the model was trained on under VecNormalize; pass model.get_env()"
    )


def _had_normaliser(model: Any) -> bool:
    traces = ("_vec_normalize_env", "_last_original_obs")
    return any(getattr(model, name, None) is not None for name in traces)


def _normalising_owner(network: Any) -> Any:
    """For `model.policy` given alone: its model, if that still exists and had a `VecNormalize`.

    SB3's policies hold no link to their models, so the live objects are searched.
    """
    sb3 = sys.modules.get("stable_baselines3.common.base_class")
    if sb3 is None or not isinstance(network, sb3.BasePolicy):
        return None
    models = (one for one in gc.get_objects() if sb3.BaseAlgorithm in type(one).__mro__)
    owners = (model for model in models if getattr(model, "policy", None) is network)
    return next(filter(_had_normaliser, owners), None)


def _unchanged(observations: Any) -> Any:
    return observations


def _normalises(layer: Any) -> bool:
    return is_normaliser(layer) and bool(layer.norm_obs)


def _is_blank(normaliser: Any) -> bool:
    statistics = normaliser.obs_rms
    parts = statistics.values() if isinstance(statistics, dict) else [statistics]
    return all(part.count < 1 for part in parts)


def _shown(view: View, sample_of: View | None = None) -> Any:
    """The observations at a fixed sample of positions, by which two envs are compared."""
    positions = (sample_of or view).dynamics.positions().sample(_SAMPLE)
    if not view.suspects:
        return view.observe(positions)
    return batched(Probe(view.env, view.suspects).visit(positions).observations)


def _shown_in_training(env: Any, given: View) -> Any:
    """What the training env shows at the given env's sample of positions.

    One whose worker processes are closed cannot be asked, and is taken to have had no wrappers.
    """
    bare = given.dynamics.observe_at(given.dynamics.positions().sample(_SAMPLE))
    if any(vars(layer).get("closed") for layer in bases_of(env)):
        return bare
    trained = View(env)
    return _shown(trained, given) if trained.suspects or trained.transforms else bare


def _check_loaded_model(model: Any, view: View) -> None:
    """A model's file lacks its normaliser, but has the last observations that it was given."""
    space, last = model.observation_space, model._last_obs
    bare = space == view.dynamics.observation_space() or not (view.suspects or view.transforms)

    def could_be_raw(batch: Any) -> bool:
        if not isinstance(space, spaces.Box):
            return True
        return bool((batch >= space.low).all()) and not (bare and (batch % 1).any())

    if isinstance(space, spaces.Discrete) or not could_be_raw(_shown(view)):
        return
    if last is not None and not could_be_raw(last):
        raise InputError(
            f"env: the model was trained on observations under VecNormalize, whose statistics its "
            f"file lacks; {_REMEDY}"
        )
    extractors = [type(part).__module__ for part in model.policy.modules()]
    takes_ages = any(module.startswith("hdmap_gym.") for module in extractors)
    if last is None and not takes_ages:
        warnings.warn(
            "the model was trained under VecNormalize and is scored without it; if that normalised "
            f"observations, {_REMEDY}",
            stacklevel=1,
        )


def _check_spaces(model: Any, env: Any, with_bounds: bool) -> None:
    for kind in ("action", "observation"):
        ours, theirs = single_space(env, kind), getattr(model, f"{kind}_space", None)
        if not isinstance(theirs, spaces.Space) or _fits(theirs, ours, with_bounds):
            continue
        if kind == "observation" and _has_room_for(theirs, ours):
            continue
        message = (
            f"agent: its {kind} space is {_one_line(theirs)}, but the env's is "
            f"{_one_line(ours)}; pass an env that is made and wrapped as in training"
        )
        if not (_fits(theirs, ours, with_bounds=False) and _may_be_meant(model, env)):
            raise InputError(message)
        warnings.warn(f"{message}, unless this is meant", stacklevel=1)


def _has_room_for(models: Any, envs: Any) -> bool:
    """Whether the model's `Discrete` space holds the env's, as when its `max_age` was larger."""
    discrete = isinstance(models, spaces.Discrete) and isinstance(envs, spaces.Discrete)
    return discrete and bool(models.start == envs.start and models.n >= envs.n)


def _may_be_meant(model: Any, env: Any) -> bool:
    """Whether other lower bounds can have a cause besides a wrapper that was forgotten or added.

    The user's own wrappers declare what bounds they like, and so does a simulator of theirs.
    """
    view, last = View(env), getattr(model, "_last_obs", None)
    if view.suspects:
        return True
    if view.transforms or not isinstance(last, np.ndarray):
        return False
    return bool((last >= single_space(env, "observation").low).all() and not (last % 1).any())


def _fits(models: Any, envs: Any, with_bounds: bool) -> bool:
    """Whether two spaces agree, but for upper bounds and for SB3's order of a picture's axes."""
    if isinstance(models, spaces.Dict) and isinstance(envs, spaces.Dict):
        same_keys = models.keys() == envs.keys()
        return same_keys and all(_fits(models[key], envs[key], with_bounds) for key in envs)
    if not (isinstance(models, spaces.Box) and isinstance(envs, spaces.Box)):
        return bool(models == envs)
    if models.shape != envs.shape:
        return len(envs.shape) == 3 and models.shape == (envs.shape[2], *envs.shape[:2])
    return not with_bounds or np.array_equal(models.low, envs.low)


def _one_line(space: Any) -> str:
    text = " ".join(str(space).split())
    return text if len(text) <= 80 else f"a {type(space).__name__} of shape {space.shape}"
