"""A log in a file of NumPy's, or among Minari's local datasets. Reading either runs no code.

The readers give the arguments of `Dataset`, which checks them. An `InputError` in their block gains
the name of the file or the dataset.
"""

import json
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from hdmap_gym.base.checks import one_of
from hdmap_gym.base.documents import Fields, Format
from hdmap_gym.base.errors import InputError, brief, explain, require_extra
from hdmap_gym.base.files import Changes, PathLike, refuse_to_replace, to_json
from hdmap_gym.base.limits import MAX_DATASET_CELLS, MAX_DATASET_STEPS
from hdmap_gym.kinds import KINDS

DATASET_FORMAT = Format()

_ARRAYS = ("observations", "actions", "rewards", "truncations", "final_observations")
_CHANCES = "probabilities"  # the one array that may be missing, and its key in Minari's infos
_ABOUT = "hdmap_gym"  # the entry that describes the env, as JSON
_MOST_BYTES = 16 * MAX_DATASET_CELLS + 40 * MAX_DATASET_STEPS
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, MemoryError, RuntimeError)


def checked_id(env_id: str) -> str:
    """One of our env ids. `gym.make` would import the module that any other names."""
    return one_of("env", env_id, (name for listing in KINDS for name in listing.envs))


def save(data: Any, path: PathLike, overwrite: bool) -> None:
    refuse_to_replace([path], overwrite)
    arrays = {name: getattr(data, name) for name in (*_ARRAYS, _CHANCES)}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    with Changes() as changes, changes.draft(path).open("wb") as file:
        np.savez_compressed(file, **arrays, **{_ABOUT: _about(data)})


@contextmanager
def opened(path: PathLike) -> Iterator[Fields]:
    with _named(path):
        with Path(path).open("rb") as file, _damage_as("no .npz file of plain arrays"):
            with zipfile.ZipFile(file) as archive:
                if sum(part.file_size for part in archive.infolist()) > _MOST_BYTES:
                    raise InputError("it is larger than any log may be")
                if damaged := archive.testzip():  # NumPy may stop reading before the checksum
                    raise InputError(f"it is damaged, in {brief(damaged)}")
            stored = np.lib.npyio.NpzFile(file, allow_pickle=False)
            if missing := [name for name in (_ABOUT, *_ARRAYS) if name not in stored]:
                raise InputError(f"it has no {missing[0]!r}, so `Dataset.save` did not write it")
            fields: Fields = {name: stored.get(name) for name in (*_ARRAYS, _CHANCES)}
            fields["env"] = _env_in(str(stored[_ABOUT]))
        yield fields


def to_minari(data: Any, dataset_id: str, metadata: Fields) -> Any:
    """Minari has an info for each observation, so an episode's first probability is NaN."""
    require_extra("offline", "Minari")
    import minari
    from minari.data_collector import EpisodeBuffer

    _check_minari_id(dataset_id)
    ends = np.union1d(np.flatnonzero(data.truncations) + 1, [len(data)]).tolist()
    following, episodes = data.next_observations, []
    for number, (first, end) in enumerate(zip([0, *ends], ends, strict=False)):
        infos = {}
        if data.probabilities is not None:
            infos[_CHANCES] = np.append(np.nan, data.probabilities[first:end])
        episode = EpisodeBuffer(
            id=number,
            observations=np.concatenate([data.observations[first:end], following[end - 1 : end]]),
            actions=data.actions[first:end],
            rewards=data.rewards[first:end],
            terminations=np.zeros(end - first, bool),
            truncations=np.arange(first, end) == end - 1,
            infos=infos,
        )
        episodes.append(episode)
    logged = {"observation_space": data.observation_space, "action_space": data.action_space}
    with _named(dataset_id), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".* (is set to|is) None")  # of each optional field
        try:
            made = minari.create_dataset_from_buffers(
                dataset_id, episodes, env=data.env.make(), **logged, **metadata
            )
        except ValueError as error:
            raise InputError(explain(error)) from None
    made.storage.update_metadata({_ABOUT: _about(data)})
    return made


@contextmanager
def opened_minari(source: Any) -> Iterator[tuple[Fields, tuple[Any, Any]]]:
    """The fields, and the dataset's spaces of observations and of actions."""
    require_extra("offline", "Minari")
    import minari

    if not isinstance(source, minari.MinariDataset):
        _check_minari_id(source)
    with _named(getattr(source, "id", source)):
        with _damage_as("not of a bare env"):
            try:
                stored = minari.load_dataset(source) if isinstance(source, str) else source
            except FileNotFoundError:
                raise InputError("Minari has no local dataset of that id") from None
            if not 1 <= stored.total_steps <= MAX_DATASET_STEPS:
                raise InputError(f"a log has from 1 to {MAX_DATASET_STEPS:,} steps")
            about = stored.storage.metadata.get(_ABOUT)
            env = _env_in(about) if about else _env_of(stored.env_spec)
            fields = _joined(list(stored.iterate_episodes())) | {"env": env}
        yield fields, (stored.observation_space, stored.action_space)


def _joined(episodes: list[Any]) -> Fields:
    seen = [episode.observations for episode in episodes]
    rewards = np.concatenate([episode.rewards for episode in episodes])
    truncations = np.zeros(len(rewards), bool)
    truncations[np.cumsum([len(episode.rewards) for episode in episodes])[:-1] - 1] = True
    chances = [(episode.infos or {}).get(_CHANCES) for episode in episodes]
    known = all(part is not None for part in chances)
    return {
        "observations": np.concatenate([*(part[:-1] for part in seen[:-1]), seen[-1]]),
        "actions": np.concatenate([episode.actions for episode in episodes]),
        "rewards": rewards,
        _CHANCES: np.concatenate([np.array(part)[1:] for part in chances]) if known else None,
        "truncations": truncations,
        "final_observations": np.array([part[-1] for part in seen])[:-1],
    }


def _about(data: Any) -> Any:
    return to_json(DATASET_FORMAT.stamped({"env": data.env.to_dict()}), indent=None)


def _env_in(about: str) -> Fields:
    env = DATASET_FORMAT.migrated(dict(json.loads(about)))["env"]
    return {"settings": env["settings"], **env}


def _env_of(spec: Any) -> gym.Env[Any, Any]:
    if spec is None:
        raise InputError("it does not say which env it is from")
    steps = spec.max_episode_steps or -1
    return gym.make(checked_id(spec.id), max_episode_steps=steps, **spec.kwargs)


def _check_minari_id(dataset_id: Any) -> None:
    from minari.dataset.minari_dataset import parse_dataset_id

    try:
        parse_dataset_id(dataset_id)
    except (ValueError, TypeError):
        raise InputError(f"dataset: an id is like 'mine/lh-v0', not {brief(dataset_id)}") from None


@contextmanager
def _damage_as(alternative: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_DAMAGE, ValueError, KeyError, TypeError) as error:
        raise InputError(f"it is damaged, or {alternative} ({explain(error)})") from None


@contextmanager
def _named(name: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {explain(error)}") from None
