"""One site in plain sight: the paper's problem, under any loss, in steady or changing traffic.

`problem`, `loss` and `model` say what it is, and `scenarios` has the named ones. `env` plays it.
`solvers/` finds its optimum, `score` measures a `policy` from there, and `truth` gives the arrays
behind a score. `kind` is how the rest of the package asks for any of this. `sites` and
`steady_sites` solve many at once, for a plan.
"""

from hdmap_gym.kinds.site.problem import Problem, read_problem
from hdmap_gym.kinds.site.scenarios import SCENARIOS
from hdmap_gym.scoring.kind import Listing

STEADY_ID, TRAFFIC_ID = "HDMapRecruit-v0", "HDMapRecruitTraffic-v0"

LISTING = Listing(
    noun="a single site",
    problem_type=Problem,
    kind="hdmap_gym.kinds.site.kind:SiteKind",
    observations=("age", "discrete"),
    named=SCENARIOS,
    read=read_problem,
    envs=dict.fromkeys((STEADY_ID, TRAFFIC_ID), "hdmap_gym.kinds.site.env"),
    columns=lambda one: {"beta": f"{one.beta:g}", "vehicle types": ", ".join(one.names)},
    key="Beta weighs the loss from a stale map against money.",
)
