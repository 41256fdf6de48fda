"""A market: two companies bid for the same vehicles, and a pair is scored against equilibrium.

Its files have the same jobs as those of `site/`. `env` holds the vector env in which a learner
plays itself, and `parallel` the same game for PettingZoo.
"""

from functools import partial

from hdmap_gym.kinds.market.problem import Market, read_market
from hdmap_gym.kinds.market.scenarios import markets, named_market
from hdmap_gym.scoring.kind import Figure, Listing, Measure, Suite

MARKET_ID = "HDMapRecruitMarket-v0"

_TERMS = {"observation": "age", "action": None, "reward": "sampled"}

LISTING = Listing(
    noun="a market",
    problem_type=Market,
    kind="hdmap_gym.kinds.market.kind:MarketKind",
    named={name: (about, partial(named_market, name)) for name, about in markets().items()},
    read=read_market,
    envs={MARKET_ID: "hdmap_gym.kinds.market.env"},
    argument="market",
    suites={"markets-v0": Suite(dict.fromkeys(markets(), _TERMS), 500_000, guard=False)},
    columns=lambda one: {"actions": one.action_count, "max_age": one.max_age},
    key="In a market, two companies bid for the same vehicles.",
    measure=Measure(
        about="The gap of a pair of companies is the share by which their costs lie above those of "
        "their best responses to each other. It is exact, and is 0 only at an equilibrium.",
        beside=(
            (
                "sampled_gap",
                Figure(
                    "gap when sampling",
                    "The gap if a learner draws its actions by its own chances, as PPO does in "
                    "training. For any other, it is the gap again.",
                ),
            ),
            (
                "over_joint_optimum",
                Figure(
                    "over the joint optimum",
                    "How much more the two companies pay in all than if they worked together.",
                ),
            ),
        ),
        left_out=frozenset({"regret", "thresholds"}),
    ),
)
