"""A family: many single sites, some to train on and others that are held out to test on.

Start with `problem`, which says what a family is, and how its `members` are drawn. `env` plays a
new member in each episode. With the member's figures shown, `score` measures a `policy` exactly
from the optima in `truth`. With them hidden, `episodes` measures an agent as it learns. `kind` is
how the rest of the package asks for any of this.
"""

from hdmap_gym.kinds.family.problem import Family, read_family
from hdmap_gym.kinds.family.scenarios import FAMILIES
from hdmap_gym.scoring.kind import Figure, Listing, Measure, Suite

FAMILY_ID = "HDMapRecruitFamily-v0"

_SHOWN, _HIDDEN = ({"observation": name, "action": None} for name in ("context", "hidden"))
_WORST = "worst", Figure("worst member", "The largest gap on any one test member of a family.")

LISTING = Listing(
    noun="a family",
    problem_type=Family,
    kind="hdmap_gym.kinds.family.kind:ContextKind",
    observations=("context",),
    named=FAMILIES,
    read=read_family,
    envs={FAMILY_ID: "hdmap_gym.kinds.family.env"},
    argument="family",
    suites={
        "family-v0": Suite(
            dict.fromkeys(("mixed", "mixed-10", "mixed-100"), _SHOWN) | {"mixed (hidden)": _HIDDEN},
            steps=1_000_000,
            guard=False,
            again={"mixed (hidden)": "mixed"},
        )
    },
    columns=lambda one: {"types": one.types, "training members": one.members or "no limit"},
    key="In a family, each episode is another single site. Its test members are held out.",
    measure=Measure(
        about="A run's gap is the interquartile mean of its gaps on the family's test members, "
        "whose figures it is shown.",
        beside=(
            _WORST,
            (
                "stalls",
                Figure("stalls", "On how many test members it stops updating for ever.", spec="g"),
            ),
            (
                "training_gap",
                Figure("on training members", "The same gap on the first 100 training members."),
            ),
        ),
        left_out=frozenset({"thresholds"}),
    ),
)
HIDDEN_LISTING = Listing(
    noun="a family whose figures are hidden",
    problem_type=Family,
    kind="hdmap_gym.kinds.family.kind:HiddenKind",
    observations=("hidden",),
    measure=Measure(
        about="A run's gap is what its actions cost beyond the optimal ones in its first 1,000 "
        "slots on a test member, as a share of the optimum: the mean over those members.",
        beside=(
            _WORST,
            ("late_gap", Figure("last 100 slots", "The same gap, over the episode's last tenth.")),
        ),
        left_out=frozenset({"thresholds"}),
    ),
)
