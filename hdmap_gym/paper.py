"""The paper's Figs. 2 to 7 and Table I: their data, and then their files.

Each range is chosen to show what the paper's text describes, and may differ from its figure's.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hdmap_gym.base.figures import COLUMN_WIDTH, action_legend, new_figure, png_and_pdf
from hdmap_gym.base.files import refuse_to_replace, write_files
from hdmap_gym.base.labels import action_colour, action_label
from hdmap_gym.base.pages import Table, latex_text, markdown_text, records_csv
from hdmap_gym.kinds.api import solve
from hdmap_gym.kinds.site.problem import Problem, VehicleType
from hdmap_gym.kinds.site.scenarios import scenario
from hdmap_gym.kinds.site.solvers.solution import Solution
from hdmap_gym.planner.plots import draw_costs, draw_structures, draw_thresholds
from hdmap_gym.planner.sweeps import Sweep, sweep

TABLE1_SCENARIOS = ("table1-1e-4", "table1-1e-3", "table1-1e-2", "default")
TABLE1_METHODS = ("rvi", "srvi", "brvi")
TABLE1_SETTINGS: dict[str, Any] = {"max_age": 1000, "tolerance": 1e-10}

# Figure: for each panel, the parameter of the `fig4` scenario and its first, last and step.
_PANELS = {
    "fig4": {"p_L": (0.1, 0.7, 0.01), "p_H": (0.5, 1.0, 0.01)},
    "fig5": {"c_L": (1.5, 2.4, 0.01), "c_H": (2.1, 3.0, 0.01)},
    "fig7": {"r_L": (0.45, 0.69, 0.005), "r_H": (0.61, 0.9, 0.005)},
}

_MEANINGS = {"p": "arrival chance", "r": "quality", "c": "cost"}
_METHODS = {"rvi": "RVI", "srvi": "structural RVI", "brvi": "BRVI"}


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


def reproduce_into(folder: Path, overwrite: bool) -> dict[str, Any]:
    """Write Figs. 2 to 7 and Table I, and return the figures that the paper quotes."""
    refuse_to_replace([folder / "table1.csv"], overwrite)
    files: dict[str, str | bytes] = {}

    def add(name: str, draw: Callable[[Figure], None], height: float, records: Any) -> None:
        with new_figure(COLUMN_WIDTH, height) as figure:
            draw(figure)
            files[f"{name}.png"], files[f"{name}.pdf"] = png_and_pdf(figure)
        files[f"{name}.csv"] = records_csv(records)

    examples, regions = four_structures(), structure_map()
    steps = [
        {"structure": one.structure, "first_age": age, "action": action_label(action, ("L", "H"))}
        for one in examples
        for age, action in one.policy.switches
    ]
    add("fig2", partial(_draw_examples, examples=examples), 2.2, steps)
    cells = [
        {"Q_L": point.values[0], "eta_L": point.values[1], "structure": point.solution.structure}
        for point in regions.points
    ]
    add("fig3", partial(_draw_regions, regions=regions), 2.8, cells)
    for name, panels in threshold_sweeps().items():
        records = [
            {"panel": letter, "parameter": one.parameters[0], "value": row.pop(one.parameters[0])}
            | row
            for letter, one in zip("ab", panels, strict=True)
            for row in one.records()
        ]
        add(name, partial(_draw_panels, panels=panels), 4.4, records)
    comparison = policy_comparison()
    add("fig6", partial(_draw_comparison, comparison=comparison), 2.5, comparison.records())

    rows = table1()
    files["table1.md"] = markdown_text(*table1_table(rows))
    files["table1.tex"] = latex_text(*table1_table(rows))
    files["table1.csv"] = records_csv(rows)
    return {
        "table1": rows,
        "brvi_savings": brvi_savings(rows),
        "fig6_savings": savings(comparison),
        "files": write_files(folder, dict(sorted(files.items())), overwrite),
    }


def table1_table(rows: list[dict[str, Any]]) -> Table:
    cells = [
        (
            f"{row['beta']:g}",
            _METHODS[row["method"]],
            f"{1000 * row['seconds']:.2f}",
            f"{row['iterations']:,}",
            f"{row['action_evaluations']:,}",
        )
        for row in rows
    ]
    return Table(("beta", "method", "time (ms)", "iterations", "action evaluations"), cells)


def _draw_examples(figure: Figure, examples: list[Solution]) -> None:
    axes, last = figure.subplots(), 35
    for row, example in enumerate(examples):
        for age, action in example.policy.switches:
            axes.barh(row, last + 1 - age, 0.7, age - 0.5, color=action_colour(action))
    axes.set_yticks(range(len(examples)), [str(example.structure) for example in examples])
    axes.set(xlabel="age (slots)", ylabel="structure", xlim=(0.5, last + 0.5))
    axes.invert_yaxis()
    action_legend(figure, range(4), ("L", "H"))


def _draw_regions(figure: Figure, regions: Sweep) -> None:
    axes = figure.subplots()
    draw_structures(axes, regions)
    axes.set_xlabel("L's chance of updating, Q (H's is 0.49)")
    axes.set_ylabel("L's cost per update, η (H's is 5.71)")


def _draw_panels(figure: Figure, panels: list[Sweep]) -> None:
    for letter, axes, panel in zip("ab", figure.subplots(2), panels, strict=True):
        draw_thresholds(axes, panel)
        axes.set_xlabel(f"({letter}) {_spelled_out(panel)}")


def _draw_comparison(figure: Figure, comparison: Sweep) -> None:
    axes = figure.subplots()
    draw_costs(axes, comparison)
    axes.set_xlabel(_spelled_out(comparison))


def _spelled_out(panel: Sweep) -> str:
    symbol, name = panel.parameters[0].split("_")
    return f"{name}'s {_MEANINGS[symbol]}, {symbol}"
