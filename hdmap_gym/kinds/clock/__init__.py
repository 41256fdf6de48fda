"""One site whose traffic follows the real clock, through a day or a week. `fit` writes these.

`problem` says what it is, in the terms of `hours`. It has the policies and envs of `site/`, which
step it slot by slot. `solvers/` measures a policy exactly, finds a good one, and certifies a bound
on all; plans use it too. `kind` is how the rest of the package asks for any of this.
"""

from hdmap_gym.kinds.clock.problem import ClockProblem
from hdmap_gym.scoring.kind import Listing

LISTING = Listing(
    noun="a site on the clock",
    problem_type=ClockProblem,
    kind="hdmap_gym.kinds.clock.kind:ClockKind",
    observations=("age", "discrete"),
)
HIDDEN_LISTING = LISTING._replace(
    kind="hdmap_gym.kinds.clock.kind:HiddenClockKind", observations=("hidden",)
)
