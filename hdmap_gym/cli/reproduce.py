"""`hdmap-gym reproduce`."""

from pathlib import Path
from typing import Annotated

from hdmap_gym.cli.console import print_json, print_table, say
from hdmap_gym.cli.options import JsonOption, OverwriteOption, option
from hdmap_gym.paper import reproduce_into, table1_table


def reproduce(
    out: Annotated[Path, option("DIR", "The folder for the files.")] = Path("runs/paper"),
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Make the figures and the table of the paper behind the model.

    The paper is arXiv:2603.27109. Its Figures 2 to 7 are written as PNG, PDF and CSV, and its
    Table I, which times three solvers, is measured anew.

    \b
    Example:
      hdmap-gym reproduce --out runs/paper
    """
    found = reproduce_into(out, overwrite)
    if as_json:
        print_json(found)
        return
    say("Table I: the paper's three solvers, with ages cut off at 1,000 and a tolerance of 1e-10")
    print_table(*table1_table(found["table1"]))
    say()
    fig6, brvi = found["fig6_savings"], found["brvi_savings"]
    claims = [
        ("the optimum's cost over zero-wait, on average", fig6["mean_over_zero_wait"], "46.84%"),
        ("over dynamic pricing, at most", fig6["most_over_dynamic_pricing"], "19.04%"),
        ("BRVI's time over RVI", brvi["seconds_over_rvi"], "67.4%"),
        ("over structural RVI", brvi["seconds_over_srvi"], "13.66%"),
        ("BRVI's action evaluations over RVI", brvi["action_evaluations_over_rvi"], "not given"),
        ("over structural RVI", brvi["action_evaluations_over_srvi"], "not given"),
    ]
    rows = [(what, f"{ours:.1%}", theirs) for what, ours, theirs in claims]
    print_table(("saving in", "here", "in the paper"), rows)
    say()
    say("The paper states neither Fig. 6's grid nor a formula for dynamic pricing.")
    say(f"Figures and their data: {out}")
