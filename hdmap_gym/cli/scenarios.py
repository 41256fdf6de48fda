"""`hdmap-gym scenarios`."""

from typing import Annotated

import typer

from hdmap_gym.cli.console import print_json, print_table, say
from hdmap_gym.cli.options import (
    JsonOption,
)
from hdmap_gym.core import scenarios as named
from hdmap_gym.core.city_scenarios import as_city, cities


def scenarios(
    as_json: JsonOption = False,
    only_cities: Annotated[
        bool, typer.Option("--cities", help="List only the cities, which --json otherwise omits.")
    ] = False,
) -> None:
    """List the named problems and cities, which --problem takes.

    \b
    Example:
      hdmap-gym scenarios --json
    """
    if only_cities:
        _list_cities(as_json)
        return
    found = [(name, about, named.scenario(name)) for name, about in named.scenarios().items()]
    if as_json:
        print_json({name: {"about": about, "problem": one.to_dict()} for name, about, one in found})
        return
    rows = [(name, f"{one.beta:g}", ", ".join(one.names), about) for name, about, one in found]
    print_table(("name", "beta", "vehicle types", "about"), rows)
    say()
    _list_cities(as_json=False)
    say()
    say("Beta weighs the loss from a stale map against money.")
    say("A city has several sites, of which only `cap` may recruit in one slot.")


def _list_cities(as_json: bool) -> None:
    found = [(name, about, as_city(name)) for name, about in cities().items()]
    if as_json:
        print_json({name: {"about": about, "city": one.to_dict()} for name, about, one in found})
        return
    rows = [(name, len(one.sites), one.cap, one.max_age, about) for name, about, one in found]
    print_table(("city", "sites", "cap", "max_age", "about"), rows)
