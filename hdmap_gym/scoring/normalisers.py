"""Whether an env shows an SB3 model what it was trained on, or needs the model's normaliser."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from hdmap_gym.base.errors import InputError
from hdmap_gym.scoring.copies import package_of
from hdmap_gym.scoring.probe import Probe, View, alike, batched, single_space
from hdmap_gym.scoring.stacks import bases_of, is_normaliser, layers_of, unknown_code

_SAMPLE, _ROUNDING = 16, 1e-4
_REMEDY = "wrap the env as in training, with VecNormalize.load(path, env)"


def as_trained(model: Any, env: Any) -> Callable[[Any], Any]:
    """The function to apply to the env's observations before the model's `predict`.

    It is the model's own `VecNormalize` if the env lacks that, and else changes nothing. An env
    that cannot be made to show what the model was trained on is refused.
    """
    normaliser = model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None
    had_one = normaliser is not None or _file_shows_normaliser(model)
    _check_spaces(model, env, with_bounds=not had_one)
    if not had_one:
        return _unchanged
    if in_env := list(filter(_normalises, layers_of(env))):
        if model.num_timesteps and any(map(_is_blank, in_env)):
            raise InputError(f"env: its VecNormalize has no statistics yet; {_REMEDY}")
        return _unchanged
    view = View(env)
    if normaliser is None:
        if not any(map(is_normaliser, layers_of(env))):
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


def _file_shows_normaliser(model: Any) -> bool:
    """A model's file lacks its normaliser, but has its last observations with it and without.

    An off-policy model keeps both even with no normaliser. They are then of one sort.
    """
    raw, seen = getattr(model, "_last_original_obs", None), getattr(model, "_last_obs", None)
    if raw is None or not hasattr(model, "replay_buffer"):
        return raw is not None
    if not isinstance(seen, np.ndarray) or not isinstance(model.observation_space, spaces.Box):
        return False
    space = model.observation_space
    within = ((space.low <= seen) & (seen <= space.high)).all()
    return not within or bool((seen % 1).any() and not (raw % 1).any() and space.high.max() > 1)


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
    """Refuse a model that may have had its observations normalised, unless the env does so too."""
    space, last = model.observation_space, model._last_obs
    bare = space == view.dynamics.observation_space() or not (view.suspects or view.transforms)
    whole = bare and not (view.dynamics.observe_at(view.dynamics.positions().sample(2)) % 1).any()

    def could_be_raw(batch: Any) -> bool:
        if not isinstance(space, spaces.Box):
            return True
        return bool((batch >= space.low).all()) and not (whole and (batch % 1).any())

    if isinstance(space, spaces.Discrete) or not could_be_raw(_shown(view)):
        return
    takes_ages = any(package_of(type(part)) == "hdmap_gym" for part in model.policy.modules())
    if not (takes_ages if last is None else could_be_raw(last)):
        raise InputError(
            f"env: the model was trained under VecNormalize, whose statistics its file lacks; "
            f"{_REMEDY}"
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
