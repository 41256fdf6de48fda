"""Brings an env that the first release pickled up to date."""

from typing import Any

_TABLES = {"_rules", "_beta", "_pay", "_fail", "_sampled_pay", "_moves"}


def upgraded(env: Any, state: dict[str, Any]) -> dict[str, Any]:
    """The stored attributes. An old env's tables are left out, and built anew from its settings."""
    if "_rules" not in state:
        return state
    old = vars(state["_rules"])
    arguments = {name: old[name] for name in ("problem", "max_age", "render_mode")}
    arguments["observation"] = "discrete" if old["discrete"] else "age"
    arguments["reward"] = "sampled" if old["sampled"] else "expected"
    if "num_envs" in state:
        arguments["num_envs"] = state["num_envs"]
    ours: Any = next(kind for kind in type(env).__mro__ if kind.__module__.startswith("hdmap_gym."))
    ours.__init__(env, **arguments)
    return {name: value for name, value in state.items() if name not in _TABLES}
