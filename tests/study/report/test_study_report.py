"""What a report says of arms, unranked runs, the guard and the comparison policies."""

import csv
from math import inf
from pathlib import Path

import pytest
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.base.errors import InputWarning
from hdmap_gym.base.figures import new_figure, numbered_if_long, png_and_pdf, wrapped
from hdmap_gym.base.labels import percent
from hdmap_gym.cli.train import print_runs
from hdmap_gym.scoring.kind import Measure
from hdmap_gym.study.ranking import leagues_of
from hdmap_gym.study.report.gap_plots import (
    draw_gaps,
    draw_overview,
    draw_series,
    draw_varied,
    logged,
    on_curve,
    varied_settings,
)
from hdmap_gym.study.report.panel_plots import draw_panel
from hdmap_gym.study.report.scale import best_overall, yardsticks_to_draw
from hdmap_gym.study.report.tables import gap_table, how_scored, league_title, ranking_table
from hdmap_gym.study.results import Run

BEST, WAITS = [0, 0, 1, 2, 2, 2, 3], [0, 0, 2]


def recorded(folder, algo, table, seed=0, problem="default", oldest_age=None, **changes):
    """A short run; `changes` are made to its result."""
    folder = Path(folder, f"run-{len(list(Path(folder).iterdir()))}")
    with hg.Recorder(folder, algo=algo, problem=problem, seed=seed, guard=True) as recorder:
        recorder.record(100, hg.Policy.from_table([3]), oldest_age, regret=5 + seed)
        recorder.record(200, hg.Policy.from_table(table), oldest_age, regret=7 + seed)
    run = Run.load(folder)
    run = run._replace(result=run.result.model_copy(update=changes))
    run.save(folder)
    return run


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_an_unranked_arm_stands_apart_with_its_reason_in_every_table(cli):
    Path("runs").mkdir()
    recorded("runs", "greedy", BEST, unranked="took too many steps")
    recorded("runs", "honest", WAITS)
    assert "unranked: took too many steps" in cli("report", "runs").out
    tables = list(Path("runs/report/tables").iterdir())
    assert len(tables) == 8
    for path in tables:
        *_, first, last = (line for line in path.read_text().splitlines() if "reported" in line)
        assert "honest" in first and "unranked" not in first, path
        assert "greedy" in last and "unranked: took too many steps" in last, path
    runs = csv.DictReader(Path("runs/report/runs.csv").read_text().splitlines())
    assert [row["unranked"] for row in runs] == ["took too many steps", ""]


def test_the_guards_help_is_shown(tmp_path):
    run = recorded(tmp_path, "idle", [0], oldest_age=4)
    header, (row,) = ranking_table(leagues_of([run])[0].ranking, Measure())
    cells = dict(zip(header, row, strict=True))
    assert (cells["unguarded"], cells["rescued"], cells["infinite"]) == ("inf", 1, 0)
    with new_figure(4, 3) as figure:
        draw_panel(run.result.kind.panels({"idle": [run.learned]})[0], figure, ["idle"])
        assert [patch.get_x() for patch in figure.axes[0].patches] == [4.5]
        assert "the guard's choice" in legend_of(figure)


def test_an_estimate_is_never_called_exact(tmp_path):
    exact = leagues_of([recorded(tmp_path, "table", WAITS)])[0]
    assert "Every gap is exact, and to the optimum." in how_scored(exact)
    league = leagues_of([recorded(tmp_path, "lstm", WAITS, exact=False, std_error=0.002)])[0]
    assert "exact" not in " ".join(how_scored(league))
    assert (
        "estimated (± 0.200%), to the optimum"
        in ranking_table(league.ranking, league.measure).rows[0]
    )


@pytest.mark.parametrize(("gap", "error"), [(inf, None), (inf, inf), (0.5, None)])
def test_an_estimate_without_a_standard_error_shows_none(tmp_path, capsys, gap, error):
    run = recorded(tmp_path, "lstm", WAITS, gap=gap, exact=False, std_error=error)
    (league,) = leagues_of([run])
    assert "estimated, to the optimum" in ranking_table(league.ranking, league.measure).rows[0]
    assert gap_table(league).rows[0][1] == f"{percent(gap)} (estimated)"
    print_runs({tmp_path: run})
    assert f" {percent(gap)} (estimated)" in capsys.readouterr().out


def test_long_names_that_differ_only_in_the_middle_are_told_apart(tmp_path):
    names = [f"{'a long name ' * 4}{number}{' that goes on' * 4}" for number in range(4)]
    (league,) = leagues_of([recorded(tmp_path, name, WAITS) for name in names])
    shown = numbered_if_long(league.algos).values()
    assert len({wrapped(name, 22) for name in shown}) == 4
    with new_figure(4, 3) as figure:
        draw_overview(figure, league)
        whole = [label.replace("\n", " ") for label in legend_of(figure)[:4]]
    assert whole == [f"[{number}] {name}" for number, name in enumerate(names, start=1)]


def test_runs_without_resets_are_called_so(tmp_path):
    league = leagues_of([recorded(tmp_path, "endless", WAITS, episode_steps=-1)])[0]
    assert "no resets" in league_title(league) and "episodes" not in league_title(league)


def test_the_best_comparison_policy_gives_the_scale(tmp_path):
    problems = ("default", "lh", "hl", "none-l", "none-h", "table1-1e-4", "four-types")
    runs = [recorded(tmp_path, "any", [3], problem=problem) for problem in problems]
    gaps = sorted(hg.evaluate(problem, "dynamic-pricing").gap for problem in problems)
    name, gap = best_overall(leagues_of(runs)[0])
    assert (name, gap.value) == ("dynamic-pricing", approx(sum(gaps[1:-1]) / 5))


def test_a_legend_names_a_policy_once_and_few_seeds_are_points(tmp_path):
    algo, tables = "single-threshold", (BEST, WAITS)
    runs = [recorded(tmp_path, algo, table, seed) for seed, table in enumerate(tables)]
    first = runs[0].result
    with new_figure(4, 3) as figure:
        draw_gaps(figure, {algo: runs}, [algo], yardsticks_to_draw(first.kind, first.env, runs))
        assert legend_of(figure) == [algo, "quality-blind"]
        (rings,) = (line for line in figure.axes[0].lines if line.get_marker() == "o")
        assert list(rings.get_ydata()) == approx([0, 0.79], abs=1e-3)


@pytest.mark.parametrize(
    ("points_of", "expected"),
    [(on_curve("regret"), [[100, 5.5], [200, 7.5]]), (logged("error"), [[50, 1.5], [150, -1]])],
)
def test_curves_of_regret_and_of_what_an_agent_logs(tmp_path, points_of, expected):
    logs = [[(50, 1), (100, None), (150, -4)], [(50, 2)]]
    runs = [recorded(tmp_path, "mine", BEST, seed, logs={"error": logs[seed]}) for seed in (0, 1)]
    with new_figure(4, 3) as figure:
        draw_series(figure, {"mine": runs}, ["mine"], points_of, "y")
        assert figure.axes[0].lines[0].get_xydata().tolist() == expected


def test_the_gap_against_a_varied_setting(tmp_path):
    tables = {16: BEST, 4: WAITS}
    runs = [recorded(tmp_path, "mine", tables[bins], settings={"bins": bins}) for bins in tables]
    league = leagues_of(runs)[0]
    assert varied_settings(league) == ["bins"]
    with new_figure(4, 3) as figure:
        draw_varied(figure, league, "bins")
        assert [tick.get_text() for tick in figure.axes[0].get_xticklabels()] == ["4", "16"]
        assert list(figure.axes[0].lines[-1].get_ydata()) == approx([0.79, 0], abs=1e-3)


def test_a_name_that_no_font_can_draw_gets_a_warning():
    with new_figure(2, 2) as figure, pytest.warns(InputWarning, match="no installed font"):
        figure.subplots().set_title(
            "\N{CUNEIFORM SIGN A}\N{TANGUT COMPONENT-001}\N{NUSHU CHARACTER-1B170}"
        )
        png_and_pdf(figure)


@pytest.mark.filterwarnings("error")
def test_a_letter_that_only_another_font_has_is_drawn_with_it():
    """matplotlib ships the STIX fonts, which have this one."""
    with new_figure(2, 2) as figure:
        title = figure.subplots().set_title("\N{MATHEMATICAL SCRIPT CAPITAL A}")
        png_and_pdf(figure)
        assert len(title.get_fontfamily()) == 2
