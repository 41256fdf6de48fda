"""Write the tables and the picture of the leaderboard, from the runs in or below some folders.

    python agents/leaderboard.py runs/leaderboard

README.md, beside this file, has the commands that make the runs. Each pair of its comments, such as
`<!-- standard-v0 -->` and `<!-- end -->`, gets the tables of that name between them.
"""

import argparse
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from hdmap_gym.base.errors import InputError
from hdmap_gym.base.figures import new_figure, save_figure
from hdmap_gym.base.labels import percent
from hdmap_gym.base.pages import markdown_text
from hdmap_gym.study.config import SUITES
from hdmap_gym.study.loading import load_runs
from hdmap_gym.study.ranking import Estimate, iqm_estimate, leagues_of
from hdmap_gym.study.report.gap_plots import draw_overview
from hdmap_gym.study.report.scale import best_comparison
from hdmap_gym.study.results import Run, RunResult
from hdmap_gym.study.settings import settings_key

TIERS = {
    **dict.fromkeys(("dqn (stock)", "ppo (stock)"), "stock"),
    **dict.fromkeys(("dqn", "ppo", "diffq"), "tuned"),
    **dict.fromkeys(("counting", "psrl", "pooled-dqn", "pooled-ppo"), "knows the form"),
}
BOARDS = {  # their problems and their budgets
    name: (list(SUITES[name].problems), SUITES[name].steps)
    for name in ("standard-v0", "standard-v1")
} | {"random": ([f"random-{seed}" for seed in range(1000, 1020)], 500_000)}
PICTURED = ("dqn (stock)", "ppo (stock)", "dqn", "ppo", "counting")

Board = dict[str, dict[str, list[RunResult]]]  # by learner and problem


def name_of(result: RunResult) -> str:
    return f"{result.algo} (stock)" if result.preset == "stock" else result.algo


def runs_of(runs: Sequence[Run], problems: Sequence[str], steps: int) -> list[Run]:
    """Those that belong on a board: at its budget, without the guard, and not unranked."""
    return [
        run
        for run in runs
        if run.result.problem_name in problems
        and (run.result.steps, run.result.guard, run.result.unranked) == (steps, False, None)
        and run.result.status not in ("not applicable", "interrupted")
    ]


def board_of(runs: Sequence[Run]) -> Board:
    board: Board = {name: {} for name in TIERS}
    settings: dict[str, str] = {}
    for result in (run.result for run in runs):
        if (name := name_of(result)) in board:
            board[name].setdefault(result.problem_name, []).append(result)
            if settings.setdefault(name, key := settings_key(result.settings)) != key:
                raise InputError(f"the runs of {name} differ in their settings")
    return {name: by_problem for name, by_problem in board.items() if by_problem}


def middle(groups: Iterable[Sequence[RunResult]], figure: Callable[[RunResult], float]) -> Estimate:
    """The interquartile mean over each problem's runs. One that failed counts as the worst."""
    return iqm_estimate(
        [np.array([figure(one) if one.finished else math.inf for one in runs]) for runs in groups]
    )


def gap_at(steps: int, result: RunResult) -> float:
    """That of the last policy recorded by then, give or take a batch of steps."""
    gaps = [point.gap for point in result.curve if point.steps <= 1.01 * steps]
    return gaps[-1] if gaps else math.inf


def final_gap(result: RunResult) -> float:
    return result.final_gap


def summary(board: Board, problems: Sequence[str], steps: int) -> str:
    early, rows = (steps // 5, steps // 2), []
    for name in board:
        groups = list(board[name].values())
        results = [result for runs in groups for result in runs]
        seeds, gap = sorted({len(runs) for runs in groups}), middle(groups, final_gap)
        counted = all(result.regret is not None for result in results)
        cells = [
            f"{len(groups)} of {len(problems)}",
            f"{seeds[0]} to {seeds[-1]}" if len(seeds) > 1 else str(seeds[0]),
            *(percent(middle(groups, partial(gap_at, at)).value) for at in early),
            percent(gap.value),
            "" if gap.low is None else f"{percent(gap.low)} to {percent(gap.high)}",
            percent(max(map(final_gap, results))),
            str(sum(result.final_gap > 1 for result in results)),
            f"{middle(groups, lambda one: one.regret or 0).value:,.0f}" if counted else "",
        ]
        rows.append([TIERS[name], name, *cells])
    gaps = [f"gap at {at:,}" for at in (*early, steps)]
    header = ["tier", "learner", "problems", "seeds", *gaps, "95% interval", "worst"]
    return markdown_text([*header, "runs over 100%", "regret"], rows)


def by_problem(board: Board, problems: Sequence[str]) -> str:
    ran = {name: runs[0] for groups in board.values() for name, runs in groups.items()}
    columns, rows = [name for name in problems if name in ran], []
    for learner, groups in board.items():
        gaps = {name: percent(middle([groups[name]], final_gap).value) for name in groups}
        rows.append([learner, *(gaps.get(name, "") for name in columns)])
    best = [best_comparison(ran[name].kind, ran[name].env) for name in columns]
    rows.append(["best comparison policy", *(percent(one and one.gap.value) for one in best)])
    return markdown_text(["learner", *columns], rows)


def draw(runs: Sequence[Run], path: Path) -> None:
    named = [
        Run(run.result.model_copy(update={"label": name, "preset": None}), run.policy)
        for run in runs
        if (name := name_of(run.result)) in PICTURED
    ]
    with new_figure(7.2, 3.2) as figure:
        draw_overview(figure, leagues_of(named)[0])
        save_figure(figure, path, overwrite=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--page", type=Path, default=Path(__file__).with_name("README.md"))
    options = parser.parse_args()
    found, warnings = load_runs(options.folders)
    text = options.page.read_text(encoding="utf-8")
    for name, (problems, steps) in BOARDS.items():
        if not (board := board_of(runs := runs_of(found, problems, steps))):
            warnings.append(f"No run belongs to {name}, so its tables stay as they were.")
            continue
        tables = summary(board, problems, steps)
        if name in SUITES:
            tables += "\n" + by_problem(board, problems)
        if name == "standard-v0":
            draw(runs, options.page.with_name("leaderboard.png"))
        start = text.index(comment := f"<!-- {name} -->") + len(comment)
        text = f"{text[:start]}\n\n{tables}\n{text[text.index('<!-- end -->', start) :]}"
    options.page.write_text(text, encoding="utf-8")
    print(*warnings, f"Wrote {options.page}.", sep="\n")


if __name__ == "__main__":
    main()
