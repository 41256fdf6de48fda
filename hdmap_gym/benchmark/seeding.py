"""Seeds the global generators, so that an agent which draws from them gives one result a seed."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any

import numpy as np


def seed_globals(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators now, and torch's when the block first imports it."""
    seed_globals(seed)
    finder = _SeedsTorch(seed)
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


class _SeedsTorch:
    """An import hook that seeds torch as soon as it has loaded."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec: Any = PathFinder.find_spec(name, path) if name == "torch" else None
        if spec is None or spec.loader is None:
            return None
        load = spec.loader.exec_module

        def load_and_seed(torch: Any) -> None:
            states = random.getstate(), np.random.get_state()
            load(torch)
            torch.manual_seed(self._seed)
            random.setstate(states[0])  # as if it had been there all along
            np.random.set_state(states[1])

        spec.loader.exec_module = load_and_seed
        return spec  # type: ignore[no-any-return]
