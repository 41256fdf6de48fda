"""`hdmap-gym evaluate`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from hdmap_gym.base.durations import duration_text, parse_duration
from hdmap_gym.base.errors import InputError
from hdmap_gym.benchmark.results import POLICY, RESULT, Run, RunResult
from hdmap_gym.cli.console import JsonOption, note, print_json, say
from hdmap_gym.cli.evaluate_city import evaluate_city_command
from hdmap_gym.cli.loss_option import LossOption
from hdmap_gym.cli.overdue_option import OverdueOption, overdue_age
from hdmap_gym.core.city import City
from hdmap_gym.core.city_scenarios import timed_problem_or_city
from hdmap_gym.core.labels import loss_text, percent, rule_lines
from hdmap_gym.core.loss import SQUARE
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.units import age_text, money_text, per_month
from hdmap_gym.scoring import any_kind
from hdmap_gym.scoring.score import Score


def evaluate(
    policy: Annotated[
        str,
        typer.Argument(
            metavar="POLICY",
            help="A policy's file, a run's folder, or a name: optimal, zero-wait, dynamic-pricing, "
            "quality-blind, myopic, single-threshold, random. With the traffic hidden: age-only, "
            "bayes-filter. In a city: optimal, gain-index, whittle, myopic, oldest-first, random.",
        ),
    ],
    problem: Annotated[
        str | None,
        typer.Option(
            help="The name or file of a scenario or a city.  [default: a run's own, else default]"
        ),
    ] = None,
    as_json: JsonOption = False,
    loss: LossOption = None,
    overdue_after: OverdueOption = None,
    slot: Annotated[
        str | None, typer.Option(help="A slot's length, if `fit` did not make the problem.")
    ] = None,
    slots: Annotated[
        int | None, typer.Option(help="How many slots to simulate, where that is needed.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The seed of any simulation.")] = 0,
) -> None:
    """Score a policy against the optimum, exactly wherever that can be done.

    \b
    Example:
      hdmap-gym evaluate runs/try/policy.json --problem lh
      hdmap-gym evaluate optimal --problem site.toml --overdue-after 2h
    """
    run = _run_at(Path(policy).expanduser()) if problem is None else None
    name = run.result.problem_name if run else problem or "default"
    chosen, fitted = timed_problem_or_city(run.result.problem if run else name)
    seconds = _slot_seconds(slot, fitted)
    if run and run.policy is None:
        _report_recorded(run.result, loss or overdue_after, seconds, as_json)
        return
    if isinstance(chosen, City):
        if overdue_after or slot:
            flag = "--overdue-after" if overdue_after else "--slot"
            raise InputError(f"{flag}: is for a single site, not for a city")
        evaluate_city_command(name, chosen.with_loss(loss), policy, as_json, slots, seed)
        return

    chosen, late = chosen.with_loss(loss, seconds), overdue_age(overdue_after, seconds)
    observation = run.result.env.observation if run else None
    kind, given = any_kind.kind_and_policy(chosen, policy, observation)
    tabled = isinstance(given, Policy)
    score = any_kind.evaluate(
        chosen,
        given if tabled else policy,
        overdue_after=late,
        observation=kind.observations[0],
        slots=slots,
        seed=seed,
    )
    if seconds:
        from hdmap_gym.traffic.fitting import left_out_note  # pandas is slow to load

        if left_out := left_out_note(chosen.state_names):
            note(left_out)
    if as_json:
        switches = given.to_dict().get("switches") if tabled else None
        print_json(_as_json(score, chosen, switches, seconds) | {"overdue_after": late})
        return
    if tabled:
        _say_policy(given, seconds, run.result.guard_from if run else None)
    say(f"problem        {name}")
    if chosen.loss != SQUARE:
        say(f"loss           {loss_text(chosen.loss)}")
    _say_score(score, seconds, late)


def _run_at(path: Path) -> Run | None:
    folder = path.parent if path.name == POLICY else path
    return Run.load(folder) if (folder / RESULT).is_file() else None


def _slot_seconds(given: str | None, fitted: float | None) -> float | None:
    seconds = fitted if given is None else parse_duration("--slot", given)
    if fitted is not None and seconds != fitted:
        length = duration_text(fitted)
        raise InputError(f"--slot: the problem was fitted for slots of {length}; fit it again")
    return seconds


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
        print_json(_as_json(score, result.problem, None, seconds) | {"overdue_after": None})
        return
    say("This run's agent was not saved as a policy. These are the figures that the run recorded.")
    say()
    say(f"problem        {result.problem_name}")
    _say_score(score, seconds, None)


def _as_json(score: Score, problem: Any, switches: Any, seconds: float | None) -> dict[str, Any]:
    found = {**asdict(score), "switches": switches, "problem": problem.to_dict()}
    if seconds is None:
        return found
    return found | {
        "slot_seconds": seconds,
        "mean_age_minutes": score.mean_age * seconds / 60,
        "monthly_payment": per_month(score.mean_payment, seconds),
    }


def _say_policy(policy: Policy, seconds: float | None, guard_from: int | None) -> None:
    if not policy.is_deterministic:
        say("A random policy. Its likeliest actions:")
    for line in rule_lines(policy.most_likely().switches, policy.types or (), False, seconds):
        say(line)
    if guard_from is not None:
        say(f"From age {guard_from} on, that is the guard's choice and not the agent's.")
    say()


def _say_score(score: Score, seconds: float | None, overdue_after: int | None) -> None:
    bounded = score.against == "bound"
    what, best = ("lower bound", score.lower_bound) if bounded else ("optimum", score.optimal_cost)
    mark, how = "", "exact"
    if not score.exact:
        mark, how = "; estimated", f"estimated, with a standard error of {percent(score.std_error)}"
    cost = f"{score.average_cost:.10g}" if score.exact else f"{score.average_cost:.5g}, estimated"
    say(f"average cost   {cost}; the {what} is {best:.10g}")
    say(f"gap            {percent(score.gap)} over the {what}; {how}")
    if score.agreement is not None:
        say(f"agreement      {percent(score.agreement)}")
    say(f"mean age       {age_text(score.mean_age, seconds)}{mark}")
    if score.overdue is not None and overdue_after is not None:
        limit = age_text(overdue_after, seconds)
        say(f"overdue        {percent(score.overdue)} of the time older than {limit}")
    say(f"mean payment   {money_text(score.mean_payment, seconds)}{mark}")
    if score.episode_cost is not None:
        gap = "" if score.episode_gap is None else f", a gap of {percent(score.episode_gap)}"
        say(f"one episode    {score.episode_cost:.6g} a slot{gap}")
    if score.explanation:
        say()
        say(score.explanation)
