"""Logged data: learning, and judging policies, from a log and with no env to step.

Start with `dataset`, which is what a log holds. `collect` makes one, and `storage` keeps it. The
reference methods count it in `counts`: `estimators` gives a policy's cost, and `learning` a policy.
`problem` is a log as a benchmark poses it, `scenarios` has the named ones, and `kind` scores what a
learner hands in. The problem that was logged may be of any kind, and is reached through the seam.
"""

from hdmap_gym.kinds.offline.problem import Log, LogWithTargets, read_log
from hdmap_gym.kinds.offline.scenarios import named_logs
from hdmap_gym.scoring.kind import Figure, Listing, Measure, Suite

_STEPS = 100_000
_TERMS = {"observation": "age", "action": None, "reward": "sampled"}
_LOGGED = Measure(left_out=frozenset({"training"}), budget="logged steps")
_TO_LEARN, _TO_JUDGE = named_logs("offline", Log), named_logs("ope", LogWithTargets)

LEARNING = Listing(
    noun="a log to learn from",
    problem_type=Log,
    kind="hdmap_gym.kinds.offline.kind:LearningKind",
    named=_TO_LEARN,
    argument="log",
    suites={"offline-v0": Suite(dict.fromkeys(_TO_LEARN, _TERMS), _STEPS, guard=False)},
    columns=lambda one: {"of": one.logged_name},
    key="On a log, a learner gets logged steps in place of an env. `offline` asks for a policy.",
    measure=_LOGGED,
    algos=("cloning", "pessimistic"),
)
JUDGING = LEARNING._replace(
    noun="a log with targets",
    problem_type=LogWithTargets,
    kind="hdmap_gym.kinds.offline.kind:JudgingKind",
    named=_TO_JUDGE,
    read=read_log,
    suites={"ope-v0": Suite(dict.fromkeys(_TO_JUDGE, _TERMS), _STEPS, guard=False)},
    key="`ope`, for off-policy evaluation, asks what each of some target policies would cost.",
    measure=_LOGGED._replace(
        name="error",
        about="A run's error is the median, over the targets, of its estimate's distance from the "
        "exact cost, as a share of that cost.",
        beside=(
            (
                "rank_correlation",
                Figure(
                    "rank correlation",
                    "Spearman's, between a run's estimates and the exact costs. It is 1 if the "
                    "targets are put in the right order.",
                    worst=-1.0,
                    spec=".2f",
                ),
            ),
            (
                "pick_gap",
                Figure(
                    "gap of its pick",
                    "How much more than the best target the one costs that a run thinks cheapest.",
                ),
            ),
        ),
        left_out=frozenset({"training", "thresholds"}),
    ),
    algos=("model", "importance", "doubly-robust"),
)
LISTINGS: list[Listing] = [LEARNING, JUDGING]
