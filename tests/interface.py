"""The public interface as plain data, so that a release's can be stored and compared with today's.

To store one, run this file with the release installed: python tests/interface.py > FILE
"""

import dataclasses
import importlib
import inspect
import json

import gymnasium as gym
import typer
from gymnasium.envs.registration import load_env_creator

MODULES = ("hdmap_gym", "hdmap_gym.wrappers", "hdmap_gym.sb3")


def arguments(function):
    """Each argument's name, kind and default."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def describe(name, thing):
    """A function's arguments; or a class's, with those of its own methods and its attributes."""
    if not inspect.isclass(thing):
        return {name: arguments(thing)}
    found = {name: [] if issubclass(thing, Exception) else arguments(thing)}
    fields = list(getattr(thing, "model_fields", ()))
    if dataclasses.is_dataclass(thing):
        fields += [field.name for field in dataclasses.fields(thing)]
    found |= {f"{name}.{field}": [] for field in fields if not field.startswith("_")}
    for owner in (one for one in thing.__mro__ if one.__module__.startswith("hdmap_gym")):
        for member in (one for one in vars(owner) if not one.startswith(("_", "model_"))):
            value = getattr(thing, member)
            is_method = inspect.isroutine(value) and callable(value)
            found[f"{name}.{member}"] = arguments(value) if is_method else []
    return found


def python_names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            if not inspect.ismodule(thing := getattr(module, name)):
                found |= describe(f"{module.__name__}.{name}", thing)
    for env_id, spec in gym.registry.items():
        if env_id.startswith("HDMap"):
            found[env_id] = arguments(load_env_creator(spec.entry_point))
            found[f"{env_id} (vector)"] = arguments(load_env_creator(spec.vector_entry_point))
    return found


def flags():
    """Each command's flags; an argument without a flag is named by its place."""
    from hdmap_gym.cli.main import _app

    found = {}
    for name, command in typer.main.get_command(_app(["--help"])).commands.items():
        places = sum(one.param_type_name == "argument" for one in command.params)
        names = [flag for one in command.params for flag in (*one.opts, *one.secondary_opts)]
        options = [flag for flag in names if flag.startswith("-")]
        found[name] = [f"argument {place + 1}" for place in range(places)] + options
    return found


if __name__ == "__main__":
    parts = {"python": python_names(), "flags": flags()}
    lines = {
        part: ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
        for part, found in parts.items()
    }
    print("{" + ",\n".join(f'"{part}": {{\n{text}\n}}' for part, text in lines.items()) + "}")
