"""A league's figures as rows: worded for people, and plain for spreadsheets and JSON."""

import math
from collections.abc import Sequence
from typing import Any

from hdmap_gym.benchmark.leagues import League
from hdmap_gym.benchmark.standing import Standing
from hdmap_gym.benchmark.statistics import MIN_SEEDS, Estimate
from hdmap_gym.core.labels import percent
from hdmap_gym.reporting.tables import Table


def league_title(league: League) -> str:
    env = league.env
    episodes = (
        f"episodes of {env.max_episode_steps:,}" if env.max_episode_steps > 0 else "no resets"
    )
    return (
        f'{league.steps:,} steps, {env.reward} reward, observation "{env.observation}" up to '
        f"{env.max_age:,}, {episodes}"
    )


def interval_text(estimate: Estimate) -> str:
    if estimate.low is None:
        return f"too few seeds (under {MIN_SEEDS})"
    return f"{percent(estimate.low)} to {percent(estimate.high)}"


def ranking_table(standings: Sequence[Standing], problems: int = 1) -> Table:
    header = (
        *("rank", "algorithm", "gap (IQM)", "95% interval", "worst", "runs", "infinite", "failed"),
        *("steps to 1%", "regret", "thresholds found"),
    )
    rows = [
        (
            row.rank or f"none: {row.reason}",
            row.algo,
            percent(row.gap.value),
            interval_text(row.gap),
            percent(row.worst_gap),
            row.runs,
            row.infinite,
            row.failed,
            "never" if math.isinf(row.steps_to_near) else f"{row.steps_to_near:,.0f}",
            "n/a" if row.regret is None else f"{row.regret:,.0f}",
            "n/a" if row.thresholds_found is None else f"{row.thresholds_found:.0%}",
        )
        for row in standings
    ]
    return Table(header, rows)


def gap_table(league: League) -> Table:
    """Each algorithm's gap on each problem."""
    rows = []
    for algo in (row.algo for row in league.ranking):
        gaps = (
            {row.algo: row.gap.value for row in rows}.get(algo)
            for rows in league.by_problem.values()
        )
        rows.append([algo, *map(percent, gaps)])
    return Table(["algorithm", *league.runs], rows)


def beats_table(league: League) -> Table:
    """The chance that a run of the row's algorithm ends better than one of the column's."""
    algos = [row.algo for row in league.ranking]
    cells = [[algo, *[""] * len(algos)] for algo in algos]
    for row, algo in enumerate(algos):
        for column, other in enumerate(algos[:row]):
            chance = league.beats(algo, other)
            cells[row][column + 1] = _chance_text(chance)
            cells[column][row + 1] = _chance_text(chance, flipped=True)
    return Table(["algorithm", *algos], cells)


def _chance_text(chance: Estimate | None, flipped: bool = False) -> str:
    if chance is None:
        return "n/a"
    value = f"{abs(flipped - chance.value):.0%}"
    if chance.low is None or chance.high is None:
        return value
    low, high = sorted([abs(flipped - chance.low), abs(flipped - chance.high)])
    return f"{value} ({low:.0%} to {high:.0%})"


def cautions(league: League) -> list[str]:
    """What a reader must know before trusting the ranking."""
    notes = []
    for row in league.ranking:
        if row.steps_taken > 1.05 * league.steps:
            notes.append(
                f"{row.algo} took up to {row.steps_taken:,} steps, which is over the budget."
            )
    for problem, by_algo in league.runs.items():
        for algo, runs in by_algo.items():
            for result in (run.result for run in runs if run.result.status != "done"):
                why = f": {result.error}" if result.error else ""
                notes.append(f"{algo} on {problem}, seed {result.seed}, {result.status}{why}")
    return notes


def standing_fields(row: Standing) -> dict[str, Any]:
    return row._asdict() | {"gap": row.gap.value, "gap_low": row.gap.low, "gap_high": row.gap.high}


def league_fields(league: League) -> dict[str, Any]:
    return {
        "steps": league.steps,
        "env": league.env.to_dict(),
        "ranking": [standing_fields(row) for row in league.ranking],
        "problems": {
            name: list(map(standing_fields, rows)) for name, rows in league.by_problem.items()
        },
        "cautions": cautions(league),
    }


def summary_records(leagues: Sequence[League]) -> list[dict[str, Any]]:
    """One record for each algorithm and problem; the problem is empty for all of them together."""
    return [
        {"steps": league.steps, **league.env.to_dict(), "problem": name, **standing_fields(row)}
        for league in leagues
        for name, rows in [("", league.ranking), *league.by_problem.items()]
        for row in rows
    ]


def run_records(leagues: Sequence[League]) -> list[dict[str, Any]]:
    fields = (
        *("seed", "status", "gap", "unguarded_gap", "sampled_gap", "average_cost", "optimal_cost"),
        *("agreement", "thresholds_found", "regret", "steps", "steps_taken", "seconds", "error"),
    )
    return [
        {"algo": algo, "problem": name}
        | {field: getattr(run.result, field) for field in fields}
        | league.env.to_dict()
        for league in leagues
        for name, by_algo in league.runs.items()
        for algo, runs in by_algo.items()
        for run in runs
    ]
