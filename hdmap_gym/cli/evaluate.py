"""`hdmap-gym evaluate`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from hdmap_gym.benchmark.results import POLICY, RESULT, Run
from hdmap_gym.cli.console import JsonOption, print_json, say, say_rule
from hdmap_gym.core.labels import percent
from hdmap_gym.core.problem import Problem
from hdmap_gym.core.scenarios import as_problem
from hdmap_gym.scoring import exact


def evaluate(
    policy: Annotated[
        str,
        typer.Argument(
            metavar="POLICY",
            help="A policy's file, a run's folder, or a name: optimal, zero-wait, dynamic-pricing, "
            "quality-blind, myopic, single-threshold, random.",
        ),
    ],
    problem: Annotated[
        str | None,
        typer.Option(help="A scenario's name or a file.  [default: a run's own, else default]"),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Score a policy exactly against the optimum.

    \b
    Example:
      hdmap-gym evaluate runs/try/policy.json --problem lh
    """
    name, chosen = (problem, as_problem(problem)) if problem else _problem_of(Path(policy))
    given = exact.as_policy(policy, chosen)
    score = exact.evaluate(chosen, given)
    if as_json:
        switches = given.to_dict().get("switches")
        print_json({**asdict(score), "switches": switches, "problem": chosen.to_dict()})
        return
    say_rule(given)
    say()
    say(f"problem        {name}")
    say(f"average cost   {score.average_cost:.10g}; the optimum is {score.optimal_cost:.10g}")
    say(f"gap            {percent(score.gap)}")
    say(f"agreement      {percent(score.agreement)}")
    say(f"mean age       {score.mean_age:.6g} slots")
    say(f"mean payment   {score.mean_payment:.6g} a slot")
    say(f"one episode    {score.episode_cost:.6g} a slot, a gap of {percent(score.episode_gap)}")
    if score.explanation:
        say()
        say(score.explanation)


def _problem_of(path: Path) -> tuple[str, Problem]:
    folder = path.parent if path.name == POLICY else path
    if not (folder / RESULT).is_file():
        return "default", as_problem("default")
    result = Run.load(folder).result
    return result.problem_name, result.problem
