"""`hdmap-gym scenarios`."""

from hdmap_gym.cli.console import JsonOption, print_json, print_table
from hdmap_gym.core import scenarios as named


def scenarios(as_json: JsonOption = False) -> None:
    """List the named problems, which --problem takes.

    \b
    Example:
      hdmap-gym scenarios --json
    """
    found = [(name, about, named.scenario(name)) for name, about in named.scenarios().items()]
    if as_json:
        print_json({name: {"about": about, "problem": one.to_dict()} for name, about, one in found})
        return
    rows = [(name, f"{one.beta:g}", ", ".join(one.names), about) for name, about, one in found]
    print_table(("name", "beta", "types", "about"), rows)
