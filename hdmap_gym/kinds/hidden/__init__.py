"""One site whose traffic is hidden. It has the problems, policies and envs of `site/`.

Its reference is the optimum of someone who sees the traffic, which is only a bound.
"""

from hdmap_gym.kinds.site.problem import Problem
from hdmap_gym.scoring.kind import Listing

LISTING = Listing(
    noun="a single site",
    problem_type=Problem,
    kind="hdmap_gym.kinds.hidden.kind:HiddenKind",
    observations=("hidden",),
)
