"""`hdmap-gym solve` on a city."""

from pathlib import Path

from hdmap_gym.base.errors import InputError
from hdmap_gym.cli.console import print_json, say
from hdmap_gym.core.city import City
from hdmap_gym.core.labels import percent
from hdmap_gym.solvers.city.solve import solve_city


def solve_city_command(city: City, out: Path | None, as_json: bool) -> None:
    best = solve_city(city)
    if out:
        if best.policy is None:
            raise InputError(f"--out: there is no optimal policy to save. {best.explanation}")
        best.policy.save(out, overwrite=True)
    if as_json:
        print_json(best.to_dict())
        return
    say(f"city           {len(city.sites):,} sites, cap {city.cap:,}, max_age {city.max_age:,}")
    if best.average_cost is not None and best.cost_bounds is not None:
        say(f"average cost   {best.average_cost:.10g}, the exact optimum")
        say(f"certified      {best.cost_bounds[0]!r} <= optimum <= {best.cost_bounds[1]!r}")
    over = ""
    if best.average_cost and best.lower_bound:
        over = f"; the optimum is {percent(best.average_cost / best.lower_bound - 1)} over it"
    say(f"lower bound    {best.lower_bound:.10g}{over}")
    say(f"charge         {best.charge:.6g} a slot for recruiting, at which the bound is tightest")
    if best.explanation:
        say()
        say(best.explanation)
