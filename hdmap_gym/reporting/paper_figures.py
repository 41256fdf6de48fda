"""The paper's figures and table as files, each figure one column wide."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from hdmap_gym.base.files import refuse_to_replace, write_files
from hdmap_gym.core.labels import action_colour, action_label
from hdmap_gym.planning import paper
from hdmap_gym.planning.sweeps import Sweep
from hdmap_gym.reporting.figures import COLUMN_WIDTH, action_legend, new_figure, png_and_pdf
from hdmap_gym.reporting.sweep_plots import draw_costs, draw_structures, draw_thresholds
from hdmap_gym.reporting.tables import Table, latex_text, markdown_text, records_csv
from hdmap_gym.solvers.solution import Solution

_MEANINGS = {"p": "arrival chance", "r": "quality", "c": "cost"}
_METHODS = {"rvi": "RVI", "srvi": "structural RVI", "brvi": "BRVI"}


def reproduce_into(folder: Path, overwrite: bool) -> dict[str, Any]:
    """Write Figs. 2 to 7 and Table I, and return the figures that the paper quotes."""
    refuse_to_replace([folder / "table1.csv"], overwrite)
    files: dict[str, str | bytes] = {}

    def add(name: str, draw: Callable[[Figure], None], height: float, records: Any) -> None:
        with new_figure(COLUMN_WIDTH, height) as figure:
            draw(figure)
            files[f"{name}.png"], files[f"{name}.pdf"] = png_and_pdf(figure)
        files[f"{name}.csv"] = records_csv(records)

    examples, regions = paper.four_structures(), paper.structure_map()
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
    for name, panels in paper.threshold_sweeps().items():
        records = [
            {"panel": letter, "parameter": one.parameters[0], "value": row.pop(one.parameters[0])}
            | row
            for letter, one in zip("ab", panels, strict=True)
            for row in one.records()
        ]
        add(name, partial(_draw_panels, panels=panels), 4.4, records)
    comparison = paper.policy_comparison()
    add("fig6", partial(_draw_comparison, comparison=comparison), 2.5, comparison.records())

    rows = paper.table1()
    files["table1.md"] = markdown_text(*table1_table(rows))
    files["table1.tex"] = latex_text(*table1_table(rows))
    files["table1.csv"] = records_csv(rows)
    return {
        "table1": rows,
        "brvi_savings": paper.brvi_savings(rows),
        "fig6_savings": paper.savings(comparison),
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
