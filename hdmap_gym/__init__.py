"""A Gymnasium environment whose optimum is known exactly, and the tools around it.

Importing the package registers `HDMapRecruit-v0` and `HDMapRecruitTraffic-v0`. Names that need
Numba or torch load on first use.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem, Traffic, VehicleType, load_problem
from hdmap_gym.core.scenarios import random_problem, scenario, scenarios
from hdmap_gym.envs.registry import register_envs as _register_envs

__version__ = "1.0.0"

if TYPE_CHECKING:
    from hdmap_gym import sb3 as sb3
    from hdmap_gym import wrappers as wrappers
    from hdmap_gym.experiments.recorder import Recorder
    from hdmap_gym.experiments.sweeps import Sweep, planning_loss, sweep
    from hdmap_gym.learners.psrl import PosteriorSampler
    from hdmap_gym.learners.task import Task
    from hdmap_gym.solvers.age_target import CheapestRule, cheapest_rule
    from hdmap_gym.solvers.batch import BatchSolution, solve_many
    from hdmap_gym.solvers.comparison import baseline
    from hdmap_gym.solvers.rvi import NotConvergedError
    from hdmap_gym.solvers.scoring import Score, evaluate
    from hdmap_gym.solvers.solve import Solution, solve
    from hdmap_gym.solvers.truth import (
        advantages,
        gap_by_age,
        relative_values,
        stationary_distribution,
        to_arrays,
    )

__all__ = [
    "BatchSolution",
    "CheapestRule",
    "NotConvergedError",
    "Policy",
    "PosteriorSampler",
    "Problem",
    "Recorder",
    "Score",
    "Solution",
    "Sweep",
    "Task",
    "Traffic",
    "VehicleType",
    "advantages",
    "baseline",
    "cheapest_rule",
    "evaluate",
    "gap_by_age",
    "load_problem",
    "planning_loss",
    "random_problem",
    "relative_values",
    "scenario",
    "scenarios",
    "solve",
    "solve_many",
    "stationary_distribution",
    "sweep",
    "to_arrays",
]

_LAZY = {
    "experiments.recorder": "Recorder",
    "experiments.sweeps": "Sweep planning_loss sweep",
    "learners.psrl": "PosteriorSampler",
    "learners.task": "Task",
    "solvers.age_target": "CheapestRule cheapest_rule",
    "solvers.batch": "BatchSolution solve_many",
    "solvers.comparison": "baseline",
    "solvers.rvi": "NotConvergedError",
    "solvers.scoring": "Score evaluate",
    "solvers.solve": "Solution solve",
    "solvers.truth": "advantages gap_by_age relative_values stationary_distribution to_arrays",
}

if not TYPE_CHECKING:  # a type checker should still see a misspelt name

    def __getattr__(name: str) -> Any:
        if name in ("sb3", "wrappers"):
            return _import_module(f"{__name__}.{name}")
        for module, names in _LAZY.items():
            if name in names.split():
                globals()[name] = getattr(_import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__", "wrappers"]


_register_envs()
