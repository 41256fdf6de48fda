"""Counts what an env does at its innermost `step` and `reset`, where no wrapper can hide it."""

import inspect
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from hdmap_gym.envs.watching import looking
from hdmap_gym.learners.tally import CHOSEN_AGES, COPIES, RESETS, STRANGE_STEPS, Tally
from hdmap_gym.scoring.kinds.env_settings import EnvSettings
from hdmap_gym.scoring.kinds.kind import Kind

_FREE_ARGUMENTS = ("id", "max_episode_steps", "action")  # they do not make a problem easier


class Counter:
    """Stands in for one unwrapped env's `step` and `reset`, and goes with its copies."""

    def __init__(self, env: Any, kind: Kind[Any], settings: EnvSettings, tally: Tally) -> None:
        self._env, self._kind, self._settings, self._tally = env, kind, settings, tally
        self._vector = isinstance(env, VectorEnv)
        self._started = self._in_episode = False
        self.belongs: bool | None = None  # whether it is the run's env; found out at its first step
        self._left_at: int | bytes | None = None  # the ages after the last step or reset
        env.step, env.reset = self.step, self.reset

    def step(self, action: Any) -> Any:
        env = self._env
        if looking.get():
            self._left_at = None
            return type(env).step(env, action)
        if not self._started:
            self._start()
        if self._left_at not in (None, self._ages()):
            self._tally.row()[CHOSEN_AGES] += 1
        result = self._counted_step(action)
        self._left_at = self._ages()
        return result

    def _counted_step(self, action: Any) -> Any:
        env, kind = self._env, self._kind
        if not self.belongs:
            result = type(env).step(env, action)
            steps = getattr(env, "num_envs", 1)
            self._tally.row()[STRANGE_STEPS] += steps
            self._tally.add(steps, 0.0, 0)
            return result
        position = kind.position(env)
        real: Any = ~env.ended if self._vector else None
        result = type(env).step(env, action)
        info, self._in_episode = result[4], True
        if self._vector:
            regret = kind.regret(position, np.asarray(action), info)[real].sum()
            oldest = max(_oldest(info), _oldest(info.get("final_info", {})))
            self._tally.row()[RESETS] += np.count_nonzero(result[3])
            self._tally.add(int(np.count_nonzero(real)), regret, oldest)
        else:
            action = int(action) if type(action) is bool else action
            self._tally.add(1, kind.regret(position, action, info), _oldest(info))
        return result

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        env = self._env
        cut = ~env.ended if self._vector else True
        result = type(env).reset(env, seed=seed, options=options)
        self._left_at = self._ages()
        if not looking.get():
            row = self._tally.row()
            chosen = (options or {}).get("reset_mask", True)
            row[RESETS] += np.count_nonzero(cut & np.asarray(chosen)) if self._in_episode else 0
            row[CHOSEN_AGES] += bool(np.any((np.asarray(result[1].get("age", 1)).T > 1) & chosen))
            self._in_episode = self._in_episode and not np.all(chosen)
        return result

    def _ages(self) -> int | bytes | None:
        return self._kind.ages(self._env) if self.belongs else None

    def _start(self) -> None:
        self._started = True
        self._tally.row()[COPIES] += getattr(self._env, "num_envs", 1)
        if self.belongs is None:
            self.belongs = _made_with(self._env, self._kind.env_arguments(self._settings))


def _oldest(info: dict[str, Any]) -> int:
    age = info.get("age", 0)
    return age if type(age) is int else int(age.max())


def _made_with(env: Any, wanted: dict[str, Any]) -> bool:
    """Whether an env that the agent made itself has the run's problem and settings."""
    if env.spec is None or env.spec.id != wanted["id"]:
        return False
    defaults = {name: one.default for name, one in inspect.signature(type(env)).parameters.items()}
    given = defaults | env.spec.kwargs
    return all(
        getattr(env, name, given.get(name)) == wanted[name]
        for name in wanted
        if name not in _FREE_ARGUMENTS
    )
