"""Optional dependencies, and the line that installs them."""

from importlib.util import find_spec

from hdmap_gym.base.errors import MissingExtraError

_MODULES = {"train": ("torch", "stable_baselines3", "tensorboard"), "cluster": ("distributed",)}


def has_extra(extra: str) -> bool:
    return all(find_spec(module) for module in _MODULES[extra])


def require_extra(extra: str, purpose: str) -> None:
    if not has_extra(extra):
        raise MissingExtraError(
            f"{purpose} needs the `{extra}` extra. Install hdmap-gym again with it; in a clone, "
            f'pip install ".[{extra}]"'
        )
