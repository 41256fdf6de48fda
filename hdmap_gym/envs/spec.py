"""An env's spec that can be written as JSON, whatever the env's arguments were given as."""

import dataclasses
import os
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec


class JsonSpec(EnvSpec):
    """Keeps the arguments as they were given, and writes a problem or a city as its fields."""

    def to_json(self) -> str:
        return self._plain().to_json()

    def __eq__(self, other: object) -> bool:
        return self._plain() == (other._plain() if isinstance(other, JsonSpec) else other)

    def _plain(self) -> EnvSpec:
        arguments = {name: _plain(value) for name, value in self.kwargs.items()}
        return dataclasses.replace(EnvSpec(**_fields(self)), kwargs=arguments)


class HeldAsJsonSpec:
    """An env's `spec` attribute, which Gymnasium sets after it has made the env.

    It avoids `env.__dict__`, since CPython reads all attributes more slowly once that is fetched.
    """

    def __get__(self, env: Any, owner: Any = None) -> EnvSpec | None:
        return getattr(env, "_spec", None)

    def __set__(self, env: Any, spec: EnvSpec | None) -> None:
        env._spec = JsonSpec(**_fields(spec)) if type(spec) is EnvSpec else spec


def _fields(spec: EnvSpec) -> dict[str, Any]:
    return {one.name: getattr(spec, one.name) for one in dataclasses.fields(spec) if one.init}


def _plain(value: Any) -> Any:
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Enum):
        return value.value
    return value.item() if isinstance(value, np.generic) else value
