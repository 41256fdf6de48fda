"""`hdmap-gym scenarios`."""

from typing import Annotated

import typer

from hdmap_gym.cli.console import JsonOption, print_json, print_table, say
from hdmap_gym.cli.solve_city import print_cities
from hdmap_gym.core import scenarios as named
from hdmap_gym.core.city_scenarios import as_city, cities


def scenarios(
    as_json: JsonOption = False,
    only_cities: Annotated[
        bool, typer.Option("--cities", help="List the cities alone. JSON has them only with this.")
    ] = False,
) -> None:
    """List the named problems and cities, which --problem takes.

    \b
    Example:
      hdmap-gym scenarios --json
    """
    if only_cities and as_json:
        print_json(
            {
                name: {"about": about, "city": as_city(name).to_dict()}
                for name, about in cities().items()
            }
        )
        return
    if only_cities:
        print_cities()
        return
    found = [(name, about, named.scenario(name)) for name, about in named.scenarios().items()]
    if as_json:
        print_json({name: {"about": about, "problem": one.to_dict()} for name, about, one in found})
        return
    rows = [(name, f"{one.beta:g}", ", ".join(one.names), about) for name, about, one in found]
    print_table(("name", "beta", "types", "about"), rows)
    say()
    print_cities()
