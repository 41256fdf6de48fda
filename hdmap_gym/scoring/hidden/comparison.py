"""The comparison policies for hidden traffic, by name."""

from hdmap_gym.base.checks import one_of
from hdmap_gym.core.policy import Policy
from hdmap_gym.core.problem import Problem
from hdmap_gym.scoring.hidden.age_only import best_on_age_alone
from hdmap_gym.scoring.hidden.bayes_filter import BayesFilter

HIDDEN_BASELINES = ("bayes-filter", "age-only")


def hidden_baseline(name: str, problem: Problem) -> BayesFilter | Policy:
    """The filter has memory, so only `estimate` scores it. The other is a `Policy`."""
    if one_of("baseline", name, HIDDEN_BASELINES) == "bayes-filter":
        return BayesFilter(problem)
    return best_on_age_alone(problem)
