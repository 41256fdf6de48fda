"""What every env of ours has, single or vector, for a site or a city."""

from typing import Any

from hdmap_gym.envs.released_pickles import upgraded
from hdmap_gym.envs.slots import Watcher
from hdmap_gym.envs.spec import HeldAsJsonSpec


class Common:
    """A base class of every env. It is listed before Gymnasium's, whose `spec` it replaces.

    Attributes:
        dynamics: The fixed part of the env.
        watchers: Functions that are told of each slot that is played, whatever wraps the env.
        reset_watchers: Functions that are called, with no argument, at each `reset`.

    Both kinds run before the observation is made, so they may set the env's `positions`.
    """

    spec: Any = HeldAsJsonSpec()
    dynamics: Any

    def _set_up(self, dynamics: Any) -> None:
        self.dynamics = dynamics
        self.max_age: int = dynamics.max_age
        self.render_mode: str | None = dynamics.render_mode
        self.watchers: list[Watcher] = []
        self.reset_watchers: list[Any] = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in upgraded(self, state).items():
            setattr(self, name, value)

    def packed_stack(self) -> bytes | str:
        """A pickled copy of this env with its wrappers. `remote_stacks` calls it in a worker."""
        from hdmap_gym.envs.remote_stacks import pack_stack_around

        return pack_stack_around(self)
