"""A league's figures as tables and sentences, for people, and as plain records for programs."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from hdmap_gym.base.labels import percent
from hdmap_gym.base.pages import Table
from hdmap_gym.scoring.kind import Figure, Gap, Measure
from hdmap_gym.study.ranking import MIN_SEEDS, Estimate, League, Standing
from hdmap_gym.study.report.scale import (
    EACH_PROBLEMS_BEST,
    MEASURED_FROM,
    Yardstick,
    against,
    best_comparison,
    best_overall,
)

_RUN_FIELDS = (
    *("seed", "status", "gap", "unguarded_gap", "sampled_gap", "average_cost", "optimal_cost"),
    *("agreement", "thresholds_found", "regret", "steps", "steps_taken", "seconds", "error"),
)
# These come after the env's settings, since programs may rely on the places of those columns.
_MORE_RUN_FIELDS = (
    *("exact", "std_error", "against", "lower_bound", "guarded", "rescued"),
    *("episode_length", "self_reported", "unranked"),
)
_COLUMNS_OF = {  # what a measure may leave out
    "training": ("steps to 1%", "regret"),
    "regret": ("regret",),
    "thresholds": ("thresholds found",),
}


def league_title(league: League) -> str:
    env, lengths = league.env, league.episodes
    parts = [f"{league.steps:,} {league.measure.budget}", f"{env.reward} reward"]
    if not all(kind.facts().observation for kind in league.kinds.values()):
        parts.append(f'observation "{env.observation}"')
    if any(kind.has_guard for kind in league.kinds.values()):
        parts[-1] += f" up to {env.max_age:,}"
        parts += ["with the guard"] if league.guard else []
    for length, arms in lengths.items():
        episodes = f"episodes of {length:,}" if length > 0 else "no resets"
        usual = len(lengths) == 1 or length == env.max_episode_steps
        parts.append(episodes if usual else f"{episodes} for {' + '.join(arms)}")
    return ", ".join(parts)


def how_scored(league: League) -> list[str]:
    """What the gaps are, the best comparison policy's for scale, and what names leave out."""
    ways = {_scoring(row) for row in league.ranking if row.runs}
    plain = ways == {"exact, to the optimum"}
    about = league.measure.about or "Every gap is exact, and to the optimum." * plain
    lines = [about] if about else []
    if any(row.against in ("bound", "mixed") for row in league.ranking):
        lines.append(
            "No policy need reach a lower bound, so the gap to the optimum may be smaller."
        )
    if best := best_overall(league):
        which = "comparison policy"
        if len(league.runs) > 1 and best.name != EACH_PROBLEMS_BEST:
            which = "single comparison policy over all these problems"
        lines.append(f"For scale, the best {which} ({best.name}) is at {_gap_text(best.gap)}.")
    changed = {(arm.family, arm.changes) for arm in league.arms.values() if arm.changes}
    return lines + [f"{family} has {changes}." for family, changes in sorted(changed)]


def ranking_table(standings: Sequence[Standing], measure: Measure) -> Table:
    """Rows with no rank come last, with the reason. A column that says nothing is left out."""
    columns: dict[str, Callable[[Standing], Any]] = {
        f"{measure.name} (IQM)": lambda row: percent(row.gap.value),
        "95% interval": lambda row: _interval_text(row.gap),
    }
    if any(not row.exact or row.against in ("bound", "mixed") for row in standings):
        columns[f"the {measure.name} is"] = _scoring
    if any(row.unguarded_gap is not None for row in standings):
        columns["unguarded"] = lambda row: percent(row.unguarded_gap)
        columns["rescued"] = lambda row: row.rescued
    columns["worst"] = lambda row: percent(row.worst_gap)
    columns |= {figure.label: partial(_beside, name, figure) for name, figure in measure.beside}
    columns |= {
        "runs": lambda row: row.runs,
        "infinite": lambda row: row.infinite,
        "failed": lambda row: row.failed,
        "steps to 1%": lambda row: _count(row.steps_to_near, "never"),
        "regret": lambda row: "n/a" if row.regret is None else _count(row.regret, "inf"),
        "thresholds found": lambda row: (
            "n/a" if row.thresholds_found is None else f"{row.thresholds_found:.0%}"
        ),
    }
    for part in measure.left_out:
        columns = {name: cell for name, cell in columns.items() if name not in _COLUMNS_OF[part]}
    rows = [
        [
            row.rank or "none",
            row.algo,
            *(cell(row) if row.runs else "" for cell in columns.values()),
        ]
        for row in standings
    ]
    return _with_notes(Table(["rank", "algorithm", *columns], rows), standings)


def figure_text(figure: Figure, value: float) -> str:
    return format(value, figure.spec) if figure.spec else percent(value)


def _beside(name: str, figure: Figure, row: Standing) -> str:
    return figure_text(figure, row.figures[name])


def gap_table(league: League) -> Table:
    """Each algorithm's gap on each problem, and the best comparison policy's."""

    def cell(algo: str, problem: str) -> str:
        row = league.standing(problem, algo)
        if row is None or not row.runs:
            return "not run" if row is None else "not applicable"
        return _gap_text(Gap(row.gap.value, row.std_error, row.exact))

    rows = [[row.algo, *(cell(row.algo, name) for name in league.runs)] for row in league.ranking]
    best = [best_comparison(league.kinds[name], league.envs[name]) for name in league.runs]
    if any(best):
        rows.append(
            ["best comparison policy", *(_gap_text(one.gap) if one else "" for one in best)]
        )
        rows.append(["which is", *(one.name if one else "" for one in best)])
    header = [
        name + " (to a bound)" * (against(league.kinds[name]) == "bound") for name in league.runs
    ]
    return _with_notes(Table(["algorithm", *header], rows), league.ranking)


def beats_table(league: League) -> Table:
    """The chance that a run of the row's algorithm ends better than one of the column's."""
    algos = [row.algo for row in league.ranking]
    cells = [[algo, *[""] * len(algos)] for algo in algos]
    for row, algo in enumerate(algos):
        for column, other in enumerate(algos[:row]):
            chance = league.beats(algo, other)
            cells[row][column + 1] = _chance_text(chance)
            cells[column][row + 1] = _chance_text(chance, flipped=True)
    return _with_notes(Table(["algorithm", *algos], cells), league.ranking)


def yardstick_table(yardsticks: Sequence[Yardstick], against: str) -> Table:
    rows = [
        (
            name,
            percent(gap.value),
            "exact" if gap.exact else "estimated" + _error_text(gap.std_error),
        )
        for name, gap in yardsticks
    ]
    return Table(["for scale", f"gap to {MEASURED_FROM[against]}", "the gap is"], rows)


def cautions(league: League) -> list[str]:
    """What a reader must know before trusting the ranking."""
    notes = []
    for problem, by_algo in league.runs.items():
        for algo, runs in by_algo.items():
            for result in (run.result for run in runs):
                which = f"{algo} on {problem}, seed {result.seed}"
                if not result.finished:
                    why = f": {result.error}" if result.error else ""
                    notes.append(f"{which}, {result.status}{why}")
                elif result.unranked:
                    notes.append(f"{which}, is unranked: it {result.unranked}")
    return notes


def _with_notes(table: Table, standings: Sequence[Standing]) -> Table:
    """Add a column of notes, if there are any. The table's first rows are the standings'."""
    notes = [
        "; ".join(
            [f"unranked: {row.reason}"] * bool(row.reason) + ["self-reported"] * row.self_reported
        )
        for row in standings
    ]
    if not any(notes):
        return table
    notes += [""] * (len(table.rows) - len(notes))
    rows = [[*row, note] for row, note in zip(table.rows, notes, strict=True)]
    return Table([*table.header, "note"], rows)


def _scoring(row: Standing) -> str:
    how = "exact"
    if not row.exact:
        how = "estimated" if row.problems == 1 else "estimated on some or all problems"
        how += _error_text(row.std_error)
    return f"{how}, to {MEASURED_FROM[row.against]}"


def _gap_text(gap: Gap) -> str:
    return percent(gap.value) + " (estimated)" * (not gap.exact)


def _error_text(std_error: float | None) -> str:
    return f" (± {percent(std_error)})" if std_error is not None and std_error < math.inf else ""


def _count(value: float | None, infinite: str) -> str:
    return infinite if value is None or math.isinf(value) else f"{value:,.0f}"


def _interval_text(estimate: Estimate) -> str:
    if estimate.low is None:
        return f"too few seeds (under {MIN_SEEDS})"
    return f"{percent(estimate.low)} to {percent(estimate.high)}"


def _chance_text(chance: Estimate | None, flipped: bool = False) -> str:
    if chance is None:
        return "n/a"
    value = f"{abs(flipped - chance.value):.0%}"
    if chance.low is None or chance.high is None:
        return value
    low, high = sorted([abs(flipped - chance.low), abs(flipped - chance.high)])
    return f"{value} ({low:.0%} to {high:.0%})"


def league_fields(league: League) -> dict[str, Any]:
    return {
        "steps": league.steps,
        "env": league.env.to_dict(),
        "guard": league.guard,
        "measure": league.measure.name,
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
        | {key: value for key, value in _standing_fields(row).items() if key != "figures"}
        | {"guard": league.guard, "measure": league.measure.name, **row.figures}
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
        | {"measure": league.measure.name, **run.result.figures}
        for league in leagues
        for name, by_algo in league.runs.items()
        for algo, runs in by_algo.items()
        for run in runs
    ]


def _standing_fields(row: Standing) -> dict[str, Any]:
    return row._asdict() | {"gap": row.gap.value, "gap_low": row.gap.low, "gap_high": row.gap.high}
