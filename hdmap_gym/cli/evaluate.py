"""`hdmap-gym evaluate`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from hdmap_gym.base.errors import InputError
from hdmap_gym.cli.console import print_json, say
from hdmap_gym.cli.figures import in_real_time, note_remarks, slot_length
from hdmap_gym.cli.options import (
    JsonOption,
    LossOption,
    OverdueOption,
    SlotOption,
    option,
    overdue_age,
)
from hdmap_gym.kinds import api, kind_and_policy, load
from hdmap_gym.scoring.score import Score
from hdmap_gym.study.results import POLICY, RESULT, Run, RunResult


def evaluate(
    policy: Annotated[
        str,
        typer.Argument(
            metavar="POLICY",
            help="A policy's file, a run's folder, or a name: optimal, zero-wait, dynamic-pricing, "
            "quality-blind, myopic, single-threshold, random. With the traffic hidden: age-only, "
            "bayes-filter. In a city: optimal, gain-index, whittle, myopic, oldest-first, random. "
            "In a family, also single-rule, psrl and counting. In a market: ignore-the-rival, "
            "top-bid, nearest-equilibrium, joint-optimum.",
        ),
    ],
    problem: Annotated[
        str | None,
        option(
            "NAME",
            "A name from `hdmap-gym scenarios`, or the file of a problem or a city.  "
            "[default: a run's own, or else default]",
        ),
    ] = None,
    as_json: JsonOption = False,
    loss: LossOption = None,
    overdue_after: OverdueOption = None,
    slot: SlotOption = None,
    slots: Annotated[
        int | None, option("N", "How many slots to simulate, if the score cannot be exact.")
    ] = None,
    seed: Annotated[int, option("N", "The seed of that simulation.")] = 0,
) -> None:
    """Score a policy against the optimal one.

    Its gap is the share by which it costs more in the long run. The gap is computed exactly
    wherever that can be done, and is otherwise marked as estimated.

    \b
    Example:
      hdmap-gym evaluate runs/try/policy.json --problem lh
      hdmap-gym evaluate optimal --problem site.toml --overdue-after 2h
    """
    run = _run_at(Path(policy).expanduser()) if problem is None else None
    name = run.result.problem_name if run else problem or "default"
    loaded = load(run.result.problem if run else name)
    seconds = slot_length(slot, loaded.slot_seconds)
    if run and run.policy is None:
        _report_recorded(run.result, loss or overdue_after, seconds, as_json)
        return

    chosen, late = loaded.problem.with_loss(loss, seconds), overdue_age(overdue_after, seconds)
    kind, given = kind_and_policy(chosen, policy, run.result.env.observation if run else None)
    tabled = isinstance(given, kind.policy_type)
    score = api.evaluate(
        chosen,
        given if tabled else policy,
        overdue_after=late,
        observation=kind.listing.observations[0],
        slots=slots,
        seed=seed,
    )
    note_remarks(chosen)
    if as_json:
        print_json(_as_json(score, chosen, kind.switches(given) if tabled else None, seconds, late))
        return
    if lines := kind.in_words(given, seconds) if tabled else []:
        if run and (guard_from := run.result.guard_from):
            lines.append(
                f"From age {guard_from} on, that is the guard's choice and not the agent's."
            )
        lines.append("")
    for line in [*lines, f"problem        {name}", *kind.score_lines(score, seconds, late)]:
        say(line)


def _run_at(path: Path) -> Run | None:
    folder = path.parent if path.name == POLICY else path
    return Run.load(folder) if (folder / RESULT).is_file() else None


def _report_recorded(
    result: RunResult, asked: str | None, seconds: float | None, as_json: bool
) -> None:
    """A run whose agent fits no policy's file has only the score that it recorded."""
    if result.gap is None:
        raise InputError(f"policy: this run has none to score; its status is {result.status!r}")
    if asked:
        raise InputError(
            "policy: this run's agent was not saved as a policy, so it cannot be scored anew; load "
            "the agent and call hg.estimate"
        )
    score = Score(**{name: value for name, value in result if name in Score.__annotations__})
    if as_json:
        print_json(_as_json(score, result.problem, None, seconds, None))
        return
    say("This run's agent was not saved as a policy. These are the figures that the run recorded.")
    say()
    say(f"problem        {result.problem_name}")
    for line in result.kind.score_lines(score, seconds, None):
        say(line)


def _as_json(
    score: Score, problem: Any, switches: Any, seconds: float | None, overdue_after: int | None
) -> dict[str, Any]:
    return {
        **asdict(score),
        "switches": switches,
        "problem": problem.to_dict(),
        **in_real_time(score.mean_age, score.mean_payment, seconds),
        "overdue_after": overdue_after,
    }
