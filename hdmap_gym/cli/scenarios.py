"""`hdmap-gym scenarios`."""

from typing import Annotated

import typer

from hdmap_gym.cli.console import print_json, print_table, say
from hdmap_gym.cli.options import JsonOption
from hdmap_gym.kinds import KINDS


def scenarios(
    as_json: JsonOption = False,
    only_cities: Annotated[
        bool, typer.Option("--cities", help="List only the cities, which --json otherwise omits.")
    ] = False,
) -> None:
    """List the named problems of every kind, which --problem takes.

    \b
    Example:
      hdmap-gym scenarios --json
    """
    listings = [one for one in KINDS if one.named and (one.argument == "city" or not only_cities)]
    if as_json:
        named, key = listings[0].named, listings[0].argument
        print_json(
            {name: {"about": about, key: make().to_dict()} for name, (about, make) in named.items()}
        )
        return
    for listing in listings:
        rows = [
            {listing.argument: name, **listing.columns(make()), "about": about}
            for name, (about, make) in listing.named.items()
        ]
        print_table(list(rows[0]), [list(row.values()) for row in rows])
        say()
    for listing in listings:
        say(listing.key)
