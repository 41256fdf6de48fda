"""How long a market's score and its solution take, and what competition costs in each."""

from functools import partial

from timing import Row, fastest, seconds, show

import hdmap_gym as hg
from hdmap_gym.base.labels import percent
from hdmap_gym.base.pages import markdown_text

COMPARED = ("ignore-the-rival", "top-bid", "nearest-equilibrium")


def speeds(name: str) -> list[Row]:
    pair = hg.baseline("ignore-the-rival", name)
    (took,) = fastest(partial(hg.evaluate, name, pair))
    return [
        Row(f"a score on {name}", f"{took:.3f} s", "0.2 s", took < 0.2),
        Row(f"solve on {name}", f"{seconds(partial(hg.solve, name)):.2f} s"),
    ]


def costs(name: str) -> list[str]:
    scores = [hg.evaluate(name, pair) for pair in COMPARED]
    cells = [
        f"{percent(score.gap)}, {score.average_cost / hg.solve(name).joint_optimum:.2f}"
        for score in scores
    ]
    return [name, f"{hg.solve(name).joint_optimum:.3f}", *cells]


if __name__ == "__main__":
    show([row for name in hg.markets() for row in speeds(name)])
    print(markdown_text(["market", "joint optimum", *COMPARED], list(map(costs, hg.markets()))))
