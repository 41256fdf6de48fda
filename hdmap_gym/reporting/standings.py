"""A league's figures as plain records, for spreadsheets and JSON."""

from collections.abc import Sequence
from typing import Any

from hdmap_gym.benchmark.leagues import League
from hdmap_gym.benchmark.standing import Standing
from hdmap_gym.reporting.ranking_tables import cautions

_RUN_FIELDS = (
    *("seed", "status", "gap", "unguarded_gap", "sampled_gap", "average_cost", "optimal_cost"),
    *("agreement", "thresholds_found", "regret", "steps", "steps_taken", "seconds", "error"),
)
# These come after the env's settings, since programs may rely on the places of those columns.
_MORE_RUN_FIELDS = (
    *("exact", "std_error", "against", "lower_bound", "guarded", "rescued"),
    *("episode_length", "self_reported", "unranked"),
)


def league_fields(league: League) -> dict[str, Any]:
    return {
        "steps": league.steps,
        "env": league.env.to_dict(),
        "guard": league.guard,
        "ranking": [_standing_fields(row) for row in league.ranking],
        "problems": {
            name: list(map(_standing_fields, rows)) for name, rows in league.by_problem.items()
        },
        "cautions": cautions(league),
    }


def summary_records(leagues: Sequence[League]) -> list[dict[str, Any]]:
    """One record for each algorithm and problem; the problem is empty for all of them together."""
    return [
        {"steps": league.steps, **league.envs.get(name, league.env).to_dict(), "problem": name}
        | _standing_fields(row)
        | {"guard": league.guard}
        for league in leagues
        for name, rows in [("", league.ranking), *league.by_problem.items()]
        for row in rows
    ]


def run_records(leagues: Sequence[League]) -> list[dict[str, Any]]:
    return [
        {"algo": algo, "problem": name}
        | {field: getattr(run.result, field) for field in _RUN_FIELDS}
        | run.result.env.to_dict()
        | {field: getattr(run.result, field) for field in _MORE_RUN_FIELDS}
        for league in leagues
        for name, by_algo in league.runs.items()
        for algo, runs in by_algo.items()
        for run in runs
    ]


def _standing_fields(row: Standing) -> dict[str, Any]:
    return row._asdict() | {"gap": row.gap.value, "gap_low": row.gap.low, "gap_high": row.gap.high}
