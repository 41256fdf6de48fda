"""A report on many runs: one HTML page that works offline, with its tables and figures as files."""

import base64
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from hdmap_gym.base.escaping import slug
from hdmap_gym.base.files import refuse_to_replace, write_files
from hdmap_gym.benchmark.leagues import League
from hdmap_gym.benchmark.statistics import MIN_SEEDS, RESAMPLES
from hdmap_gym.core.labels import percent, rule_lines
from hdmap_gym.reporting import run_plots, standings
from hdmap_gym.reporting.figures import (
    COLUMN_WIDTH,
    MARKERS,
    PAGE_WIDTH,
    new_figure,
    png_and_pdf,
    series_style,
    short,
)
from hdmap_gym.reporting.tables import Table, latex_text, markdown_text, records_csv
from hdmap_gym.scoring.comparison import BASELINES, baseline
from hdmap_gym.scoring.exact import exact_gap
from hdmap_gym.solvers.optimum import optimum_of

PAGE = "index.html"


def write_report(
    leagues: Sequence[League], warnings: Sequence[str], folder: Path, overwrite: bool
) -> list[Path]:
    """Write the page and the files beside it, and return their paths."""
    refuse_to_replace([folder / PAGE], overwrite)
    files: dict[str, str | bytes] = {
        "summary.csv": records_csv(standings.summary_records(leagues)),
        "runs.csv": records_csv(standings.run_records(leagues)),
    }
    sections = [
        _Section(league, files, f"{number}-" if len(leagues) > 1 else "").describe()
        for number, league in enumerate(leagues, start=1)
    ]
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("hdmap_gym.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    files[PAGE] = templates.get_template("report.html.jinja").render(
        sections=sections, warnings=warnings, min_seeds=MIN_SEEDS, resamples=RESAMPLES
    )
    return write_files(folder, files, overwrite)


class _Section:
    """One league's part of the page. Its tables and figures are added to `files` on the way."""

    def __init__(self, league: League, files: dict[str, str | bytes], prefix: str) -> None:
        self.league, self.files, self.prefix = league, files, prefix

    def describe(self) -> dict[str, Any]:
        league = self.league
        ranking = standings.ranking_table(league.ranking, len(league.runs))
        overview = self._figure("overview", self._draw_overview, PAGE_WIDTH, 2.9)
        self.files[f"figures/{self.prefix}overview.png"] = overview
        return {
            "title": standings.league_title(league),
            "ranking": self._table("ranking", ranking),
            "gaps": self._table("gaps", standings.gap_table(league)),
            "beats": self._table("beats", standings.beats_table(league)),
            "cautions": standings.cautions(league),
            "overview": _data_url(overview),
            "problems": [self._problem(name) for name in league.runs],
        }

    def _problem(self, name: str) -> dict[str, Any]:
        problem, runs, algos = self.league.problems[name], self.league.runs[name], self.league.algos
        best = optimum_of(problem).solution
        drawings = {
            "curves": partial(run_plots.draw_curves, problem=problem, runs=runs, algos=algos),
            "rules": partial(run_plots.draw_strips, problem=problem, runs=runs),
            "gap-by-age": partial(
                run_plots.draw_gap_by_age, problem=problem, runs=runs, algos=algos
            ),
        }
        height = 3.0 + 0.12 * max(0, len(runs) - 4) + 0.6 * (problem.action_count > 4)
        gaps = {other: exact_gap(problem, baseline(other, problem)) for other in BASELINES}
        gaps |= list(run_plots.reference_gaps(problem, runs).items())[1:]
        return {
            "name": name,
            "cost": f"{best.average_cost:.6g}",
            "rule": rule_lines(best.policy.switches, problem.names),
            "ranking": self._table(
                f"problem-{slug(name)}", standings.ranking_table(self.league.by_problem[name])
            ),
            "comparison": Table(
                ["policy", "gap"], [(key, percent(gap)) for key, gap in gaps.items()]
            ),
            "figures": {
                kind: _data_url(self._figure(f"{slug(name)}-{kind}", draw, COLUMN_WIDTH, height))
                for kind, draw in drawings.items()
            },
        }

    def _draw_overview(self, figure: Figure) -> None:
        league, axes = self.league, figure.subplots()
        names = list(league.runs)
        gaps = [row.gap.value for rows in league.by_problem.values() for row in rows]
        top = 300 * min(max([0.01, *filter(np.isfinite, gaps)]), 100)
        handles = []
        for index, algo in enumerate(league.algos):
            offset = 0.6 * ((index + 0.5) / len(league.algos) - 0.5)
            colour, marker = series_style(index)["color"], MARKERS[index % len(MARKERS)]
            handles += axes.plot([], [], marker, color=colour, markersize=4)
            for place, name in enumerate(names):
                for gap in (row.gap for row in league.by_problem[name] if row.algo == algo):
                    value, low, high = np.minimum(100 * np.array(gap, float), top)
                    axes.plot([place + offset] * 2, [low, high], color=colour, linewidth=1)
                    axes.plot(
                        place + offset, value, marker, color=colour, markersize=4, clip_on=False
                    )
                    if value == top:
                        axes.text(
                            place + offset, top * 1.3, percent(gap.value), ha="center", size=6
                        )
        run_plots.gap_axis(axes, top)
        slant: Any = {"rotation": 40, "ha": "right"} if len(names) > 8 else {}
        axes.set_xticks(range(len(names)), [short(name, 14) for name in names], **slant)
        axes.set_xlim(-0.5, len(names) - 0.5)
        axes.set_xlabel("problem")
        axes.grid(axis="y", color="#EEEEEE")
        labels = [short(algo) for algo in league.algos]
        figure.legend(handles, labels, loc="outside upper center", ncols=min(4, len(labels)))

    def _table(self, name: str, table: Table) -> Table:
        self.files[f"tables/{self.prefix}{name}.md"] = markdown_text(*table)
        self.files[f"tables/{self.prefix}{name}.tex"] = latex_text(*table)
        return table

    def _figure(
        self, name: str, draw: Callable[[Figure], None], width: float, height: float
    ) -> bytes:
        with new_figure(width, height) as figure:
            draw(figure)
            picture, self.files[f"figures/{self.prefix}{name}.pdf"] = png_and_pdf(figure)
        return picture


def _data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
