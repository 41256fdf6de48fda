"""`hdmap-gym evaluate`."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from hdmap_gym.base.durations import duration_text, parse_duration
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import EPISODE_STEPS
from hdmap_gym.benchmark.results import POLICY, RESULT, Run, RunResult
from hdmap_gym.cli.console import print_json, say
from hdmap_gym.cli.figures import in_real_time, note_hours_left_out, say_loss
from hdmap_gym.cli.options import (
    JsonOption,
    LossOption,
    OverdueOption,
    SlotOption,
    option,
    overdue_age,
)
from hdmap_gym.core.city import City
from hdmap_gym.core.city_scenarios import timed_problem_or_city
from hdmap_gym.core.labels import percent, policy_lines
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.units import age_text, money_text
from hdmap_gym.scoring import any_kind
from hdmap_gym.scoring.city.score import CityScore
from hdmap_gym.scoring.score import Score

_SITES_NAMED = 6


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
    chosen, fitted = timed_problem_or_city(run.result.problem if run else name)
    seconds = _slot_seconds(slot, fitted)
    if run and run.policy is None:
        _report_recorded(run.result, loss or overdue_after, seconds, as_json)
        return
    if isinstance(chosen, City):
        if overdue_after or slot:
            flag = "--overdue-after" if overdue_after else "--slot"
            raise InputError(f"{flag}: is for a single site, not for a city")
        city = chosen.with_loss(loss)
        score = any_kind.evaluate(city, policy, slots=slots, seed=seed)
        if as_json:
            print_json({**asdict(score), "problem": city.to_dict()})
        else:
            say(f"problem        {name}")
            _say_score(score)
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
    note_hours_left_out(chosen)
    if as_json:
        switches = given.to_dict().get("switches") if tabled else None
        print_json(_as_json(score, chosen, switches, seconds, late))
        return
    if tabled:
        _say_policy(given, seconds, run.result.guard_from if run else None)
    say(f"problem        {name}")
    say_loss(chosen)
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
        print_json(_as_json(score, result.problem, None, seconds, None))
        return
    say("This run's agent was not saved as a policy. These are the figures that the run recorded.")
    say()
    say(f"problem        {result.problem_name}")
    _say_score(score, seconds)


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


def _say_policy(policy: Policy, seconds: float | None, guard_from: int | None) -> None:
    if not policy.is_deterministic:
        say("A random policy. Its likeliest actions:")
    for line in policy_lines(policy.most_likely().switches, policy.types or (), False, seconds):
        say(line)
    if guard_from is not None:
        say(f"From age {guard_from} on, that is the guard's choice and not the agent's.")
    say()


def _say_score(
    score: Score, seconds: float | None = None, overdue_after: int | None = None
) -> None:
    bounded = score.against == "bound"
    what, best = ("lower bound", score.lower_bound) if bounded else ("optimum", score.optimal_cost)
    mark, how = "", "exact"
    if not score.exact:
        mark, how = "; estimated", f"estimated, with a standard error of {percent(score.std_error)}"
    cost = f"{score.average_cost:.10g}" if score.exact else f"{score.average_cost:.5g}, estimated"
    say(f"average cost   {cost}; the {what} is {best:.10g}")
    say(f"gap            {percent(score.gap)} over the {what}; {how}")
    of_ages = of_payments = ""
    if isinstance(score, CityScore):
        of_ages, of_payments = ", over all sites", ", for all sites together"
        say(f"gap by site    {_largest_gaps(score.gap_by_site)}")
    if score.agreement is not None:
        share = percent(score.agreement)
        say(f"agreement      it acts optimally for {share} of the optimal policy's time")
    say(f"mean age       {age_text(score.mean_age, seconds)}{of_ages}{mark}")
    if score.overdue is not None and overdue_after is not None:
        limit = age_text(overdue_after, seconds)
        say(f"overdue        {percent(score.overdue)} of the time older than {limit}")
    say(f"mean payment   {money_text(score.mean_payment, seconds)}{of_payments}{mark}")
    if score.episode_cost is not None:
        gap = "" if score.episode_gap is None else f", a gap of {percent(score.episode_gap)}"
        say(f"one episode    {score.episode_cost:.6g} a slot over {EPISODE_STEPS:,} slots{gap}")
    if score.explanation:
        say()
        say(score.explanation)


def _largest_gaps(gaps: Sequence[float]) -> str:
    largest = sorted(range(len(gaps)), key=lambda site: -abs(gaps[site]))[:_SITES_NAMED]
    named = ", ".join(f"site {site}: {percent(gaps[site])}" for site in sorted(largest))
    return named if len(gaps) == len(largest) else f"largest at {named}"
