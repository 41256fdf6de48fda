"""A Gymnasium environment whose optimum is known exactly, and the tools around it.

Importing the package registers its env ids. Its public names are listed in `__init__.pyi`, and
each loads on first use, so that nobody waits for Numba or torch who does not need them.
"""

import lazy_loader as _lazy_loader

from hdmap_gym.base.moved import add_stand_ins as _add_stand_ins
from hdmap_gym.kinds import register_envs as _register_envs

__version__ = "2.0.0"

__getattr__, _, _names = _lazy_loader.attach_stub(__name__, __file__)
# `sb3` needs an extra, so neither `import *` nor `help` may load it.
__all__ = [name for name in _names if name not in ("sb3", "wrappers")]


def __dir__() -> list[str]:
    return [*__all__, "__version__", "wrappers"]


_add_stand_ins()
_register_envs()
