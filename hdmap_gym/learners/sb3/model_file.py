"""A run's model file, and how training goes on from it.

SB3 saves a network, but not the env's wrappers. Values that were learned from centred rewards mean
nothing under raw ones, so the centring is saved in the same file, as an attribute of the model.
"""

import io
import zipfile
from pathlib import Path
from typing import Any

from hdmap_gym.base.errors import InputError, explain
from hdmap_gym.base.files import write_file
from hdmap_gym.learners.sb3.rewards import CentredRewards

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
