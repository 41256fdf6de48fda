"""What `hdmap-gym evaluate` does with a city."""

from dataclasses import asdict

from hdmap_gym.cli.console import print_json, say
from hdmap_gym.core.city import City
from hdmap_gym.core.labels import percent
from hdmap_gym.scoring.city.evaluate import evaluate_city
from hdmap_gym.scoring.city.score import CityScore

_SITES_NAMED = 6


def evaluate_city_command(
    name: str, city: City, policy: str, as_json: bool, slots: int | None = None, seed: int = 0
) -> None:
    score = evaluate_city(city, policy, slots=slots, seed=seed)
    if as_json:
        print_json({**asdict(score), "problem": city.to_dict()})
        return
    how = (
        "exact"
        if score.exact
        else f"estimated, with a standard error of {percent(score.std_error)}"
    )
    digits = 10 if score.exact else 5
    best = score.optimal_cost if score.against == "optimum" else score.lower_bound
    what = "optimum" if score.against == "optimum" else "lower bound"
    say(f"problem        {name}")
    say(f"average cost   {score.average_cost:.{digits}g}; the {what} is {best:.10g}")
    say(f"gap            {percent(score.gap)} over the {what}; {how}")
    say(f"gap by site    {_largest_gaps(score)}")
    if score.agreement is not None:
        say(f"agreement      {percent(score.agreement)}")
    say(f"mean age       {score.mean_age:.{min(digits, 6)}g} slots, over all sites")
    say(f"mean payment   {score.mean_payment:.{min(digits, 6)}g} a slot, for all sites together")
    if score.explanation:
        say()
        say(score.explanation)


def _largest_gaps(score: CityScore) -> str:
    gaps = score.gap_by_site
    largest = sorted(range(len(gaps)), key=lambda site: -abs(gaps[site]))[:_SITES_NAMED]
    named = ", ".join(f"site {site}: {percent(gaps[site])}" for site in sorted(largest))
    return named if len(gaps) == len(largest) else f"largest at {named}"
