"""A report on many runs: one HTML page that works offline, with its tables and figures as files."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from hdmap_gym.base.escaping import slug
from hdmap_gym.base.figures import (
    COLUMN_WIDTH,
    PAGE_WIDTH,
    new_figure,
    numbered_if_long,
    png_and_pdf,
)
from hdmap_gym.base.files import Changes, refuse_to_replace
from hdmap_gym.base.pages import Table, latex_text, markdown_text, png_url, records_csv, render_page
from hdmap_gym.scoring.kind import Kind
from hdmap_gym.scoring.panels import LearnedByAlgo, Panel
from hdmap_gym.study.ranking import MIN_SEEDS, RESAMPLES, League
from hdmap_gym.study.report import gap_plots, tables
from hdmap_gym.study.report.panel_plots import draw_panel
from hdmap_gym.study.report.scale import all_yardsticks, yardsticks_to_draw

PAGE = "index.html"

_MOST_LOGS = 12  # curves of `Task.log` for one problem
_SPREAD = f"A bar is a 95% interval. With under {MIN_SEEDS} seeds, each seed is a ring instead."
_BAND = f"the interquartile mean over seeds, with a 95% band from {MIN_SEEDS} seeds on"
_CRITICS = {
    "critic_error": "How far each critic is from the exact values of its own greedy policy",
    "critic_bias": "How far it overestimates the value of its greedy action",
}


def write_report(
    leagues: Sequence[League], warnings: Sequence[str], folder: Path, overwrite: bool
) -> list[Path]:
    """Write the page and the files beside it, and return their paths."""
    refuse_to_replace([folder / PAGE], overwrite)
    files: dict[str, str | bytes] = {
        "summary.csv": records_csv(tables.summary_records(leagues)),
        "runs.csv": records_csv(tables.run_records(leagues)),
    }
    sections = [
        _Section(league, files, f"{number}-" if len(leagues) > 1 else "").describe()
        for number, league in enumerate(leagues, start=1)
    ]
    files[PAGE] = render_page(
        "study/report/report.html.jinja",
        sections=sections,
        warnings=warnings,
        files=list(files),
        measures=list(dict.fromkeys(league.measure for league in leagues)),
        plain=any(league.measure.is_gap for league in leagues),
        columns={column for section in sections for column in section["ranking"].header},
        min_seeds=MIN_SEEDS,
        resamples=RESAMPLES,
    )
    paths = [folder / name for name in files]
    refuse_to_replace(paths, overwrite)
    with Changes() as changes:
        for name in _files_of_report(folder):
            changes.remove(folder / name)
        for name, content in files.items():
            changes.write(folder / name, content)
    return paths


def _files_of_report(folder: Path) -> list[str]:
    """The tables and figures that the folder's page lists as its own."""
    page = (folder / PAGE).read_text("utf-8", "replace") if (folder / PAGE).exists() else ""
    return re.findall(r'<meta name="file" content="((?:tables|figures)/[\w.-]+)">', page)


class _Drawing(NamedTuple):
    name: str
    caption: str
    draw: Callable[[Figure], None]


class _Section:
    """One league's part of the page. Its tables and figures are added to `files` on the way."""

    def __init__(self, league: League, files: dict[str, str | bytes], prefix: str) -> None:
        self.league, self.files, self.prefix = league, files, prefix

    def describe(self) -> dict[str, Any]:
        league = self.league
        overview = _Drawing(
            "overview",
            f"The final {league.measure.name} on each problem. {_SPREAD}",
            partial(gap_plots.draw_overview, league=league),
        )
        varied = [
            _Drawing(
                f"varied-{slug(setting)}",
                f"The final {league.measure.name} against {setting}, for the ranked arms. "
                + _SPREAD,
                partial(gap_plots.draw_varied, league=league, setting=setting),
            )
            for setting in gap_plots.varied_settings(league)
        ]
        height = gap_plots.varied_height(league)
        return {
            "measure": league.measure.name,
            "title": tables.league_title(league),
            "how_scored": tables.how_scored(league),
            "ranking": self._table("ranking", tables.ranking_table(league.ranking, league.measure)),
            "gaps": self._table("gaps", tables.gap_table(league)),
            "beats": self._table("beats", tables.beats_table(league)),
            "cautions": tables.cautions(league),
            "overview": self._figure(overview, PAGE_WIDTH, 2.9 + 0.05 * len(league.algos)),
            "across": [self._figure(drawing, PAGE_WIDTH, 3.1) for drawing in self._across()],
            "varied": [self._figure(drawing, PAGE_WIDTH, height) for drawing in varied],
            "problems": [self._problem(name) for name in league.runs],
        }

    def _across(self) -> Iterator[_Drawing]:
        """Each kind's pictures of all its problems together."""
        by_kind: dict[type[Kind[Any]], dict[Any, LearnedByAlgo]] = defaultdict(dict)
        for name in self.league.runs:
            kind = self.league.kinds[name]
            by_kind[type(kind)][kind.problem] = self._learned(name)
        for kind_class, runs in by_kind.items():
            yield from map(self._drawing_of, kind_class.panels_across(runs))

    def _learned(self, problem: str) -> LearnedByAlgo:
        shown, by_algo = numbered_if_long(self.league.algos), self.league.runs[problem]
        return {shown[algo]: [run.learned for run in runs] for algo, runs in by_algo.items()}

    def _drawing_of(self, panel: Panel) -> _Drawing:
        algos = list(numbered_if_long(self.league.algos).values())
        return _Drawing(panel.name, panel.caption, partial(draw_panel, panel, algos=algos))

    def _problem(self, name: str) -> dict[str, Any]:
        kind, by_algo = self.league.kinds[name], self.league.runs[name]
        runs, best = [run for group in by_algo.values() for run in group], kind.best()
        yardsticks = all_yardsticks(kind, self.league.envs[name], runs)
        logs = sorted({log for run in runs for log in run.result.logs})
        drawings = [
            drawing._replace(name=f"{slug(name)}-{drawing.name}")
            for drawing in (self._drawings(name, logs[:_MOST_LOGS]) if runs else ())
        ]
        height = max(3.1, 1.0 + 0.55 * len(by_algo))
        return {
            "name": name,
            "about": kind.about(),
            "policy": [] if best.policy is None else kind.in_words(best.policy),
            "ranking": self._table(
                f"problem-{slug(name)}",
                tables.ranking_table(self.league.by_problem[name], self.league.measure),
            ),
            "comparison": tables.yardstick_table(yardsticks, best.against),
            "figures": [self._figure(drawing, COLUMN_WIDTH, height) for drawing in drawings],
            "logs_left_out": logs[_MOST_LOGS:],
        }

    def _drawings(self, problem: str, logs: Sequence[str]) -> Iterator[_Drawing]:
        kind, shown = self.league.kinds[problem], numbered_if_long(self.league.algos)
        by_algo = {shown[algo]: runs for algo, runs in self.league.runs[problem].items()}
        runs, algos = [run for group in by_algo.values() for run in group], list(shown.values())
        yardsticks = yardsticks_to_draw(kind, self.league.envs[problem], runs)
        if "training" not in self.league.measure.left_out:
            yield _Drawing(
                "curves",
                f"The {self.league.measure.name} as training goes: {_BAND}.",
                partial(gap_plots.draw_gaps, runs=by_algo, algos=algos, yardsticks=yardsticks),
            )
        yield from map(self._drawing_of, kind.panels(self._learned(problem)))
        series = partial(gap_plots.draw_series, runs=by_algo, algos=algos)
        if any(gap_plots.on_curve("regret")(run.result) for run in runs):
            yield _Drawing(
                "regret",
                f"The regret so far: {_BAND}. It levels off once a learner stops making mistakes.",
                partial(
                    series,
                    points_of=gap_plots.on_curve("regret"),
                    y_label="regret",
                    logarithmic=True,
                ),
            )
        for field, caption in _CRITICS.items():
            if any(gap_plots.on_curve(field)(run.result) for run in runs):
                yield _Drawing(
                    field.replace("_", "-"),
                    f"{caption}: {_BAND}. It is left blank where it is infinite.",
                    partial(gap_plots.draw_critics, runs=by_algo, algos=algos, field=field),
                )
        for log in logs:
            yield _Drawing(
                f"log-{slug(log)}",
                f"What the agents logged as {log}: {_BAND}.",
                partial(series, points_of=gap_plots.logged(log), y_label=log),
            )

    def _table(self, name: str, table: Table) -> Table:
        self.files[f"tables/{self.prefix}{name}.md"] = markdown_text(*table)
        self.files[f"tables/{self.prefix}{name}.tex"] = latex_text(*table)
        return table

    def _figure(self, drawing: _Drawing, width: float, height: float) -> dict[str, str]:
        """Each figure is kept as a PDF, and those as wide as a page as a PNG too."""
        stem = f"figures/{self.prefix}{drawing.name}"
        with new_figure(width, height) as figure:
            drawing.draw(figure)
            png, self.files[f"{stem}.pdf"] = png_and_pdf(figure)
        if width == PAGE_WIDTH:
            self.files[f"{stem}.png"] = png
        return {"url": png_url(png), "caption": drawing.caption}
