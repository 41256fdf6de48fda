"""The data behind the paper's Figs. 2 to 7 and Table I.

Each range is chosen to show what the paper's text describes, and may differ from its figure's.
"""

import time
from statistics import fmean
from typing import Any

import numpy as np

from hdmap_gym.core.problem import Problem, VehicleType
from hdmap_gym.core.scenarios import scenario
from hdmap_gym.planning.sweeps import Sweep, sweep
from hdmap_gym.solvers.solution import Solution
from hdmap_gym.solvers.solve import solve

TABLE1_SCENARIOS = ("table1-1e-4", "table1-1e-3", "table1-1e-2", "default")
TABLE1_METHODS = ("rvi", "srvi", "brvi")
TABLE1_SETTINGS: dict[str, Any] = {"max_age": 1000, "tolerance": 1e-10}

# Figure: for each panel, the parameter of the `fig4` scenario and its first, last and step.
_PANELS = {
    "fig4": {"p_L": (0.1, 0.7, 0.01), "p_H": (0.5, 1.0, 0.01)},
    "fig5": {"c_L": (1.5, 2.4, 0.01), "c_H": (2.1, 3.0, 0.01)},
    "fig7": {"r_L": (0.45, 0.69, 0.005), "r_H": (0.61, 0.9, 0.005)},
}


def four_structures() -> list[Solution]:
    """Fig. 2: an optimum with each of the four structures."""
    return [solve(name) for name in ("lh", "hl", "none-l", "none-h")]


def structure_map() -> Sweep:
    """Fig. 3, at Q_H = 0.49 and eta_H = 5.71. As r_L is 1, p_L is Q_L and c_L is eta_L."""
    low = VehicleType(name="L", arrival=0.5, quality=1, cost=1)
    high = VehicleType(name="H", arrival=0.7, quality=0.7, cost=4)
    grid = {"p_L": _steps(0.005, 0.895, 0.01), "c_L": _steps(0.075, 14.925, 0.15)}
    return sweep(Problem(beta=0.1, vehicles=(low, high)), grid)


def threshold_sweeps() -> dict[str, list[Sweep]]:
    """Figs. 4, 5 and 7, with two panels each."""
    return {
        figure: [sweep("fig4", {name: _steps(*span)}) for name, span in panels.items()]
        for figure, panels in _PANELS.items()
    }


def policy_comparison() -> Sweep:
    """Fig. 6, from equal qualities to a perfect H. The paper does not state its grid."""
    return sweep("fig6", {"r_H": _steps(0.6, 1.0, 0.05)}, ["zero-wait", "dynamic-pricing"])


def savings(comparison: Sweep) -> dict[str, float]:
    """The two figures that the paper draws from Fig. 6."""

    def over(name: str) -> list[float]:
        return [
            1 - point.solution.average_cost / point.scores[name].average_cost
            for point in comparison.points
        ]

    return {
        "mean_over_zero_wait": fmean(over("zero-wait")),
        "most_over_dynamic_pricing": max(over("dynamic-pricing")),
    }


def table1(repeats: int = 30) -> list[dict[str, Any]]:
    """Each method's work, and its least time over calls that take turns with the others'."""
    rows = []
    for problem in map(scenario, TABLE1_SCENARIOS):
        found = {method: solve(problem, method, **TABLE1_SETTINGS) for method in TABLE1_METHODS}
        seconds = dict.fromkeys(TABLE1_METHODS, np.inf)
        for method in TABLE1_METHODS * repeats:
            began = time.perf_counter()
            solve(problem, method, **TABLE1_SETTINGS)
            seconds[method] = min(seconds[method], time.perf_counter() - began)
        rows += [
            {
                "beta": problem.beta,
                "method": method,
                "seconds": seconds[method],
                "iterations": best.iterations,
                "action_evaluations": best.action_evaluations,
                "average_cost": best.average_cost,
            }
            for method, best in found.items()
        ]
    return rows


def brvi_savings(rows: list[dict[str, Any]]) -> dict[str, float]:
    """BRVI's savings over the other two methods, averaged over Table I's rows as in the paper."""

    def column(method: str, measure: str) -> Any:
        return np.array([row[measure] for row in rows if row["method"] == method])

    return {
        f"{measure}_over_{other}": fmean(1 - column("brvi", measure) / column(other, measure))
        for measure in ("seconds", "action_evaluations")
        for other in ("rvi", "srvi")
    }


def _steps(first: float, last: float, step: float) -> list[float]:
    return [round(first + step * index, 9) for index in range(round((last - first) / step) + 1)]
