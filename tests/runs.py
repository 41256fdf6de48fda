"""One run in this process, for tests that need more than the command line gives."""

from hdmap_gym.study.arms import plan_runs
from hdmap_gym.study.run import execute


def run_of(algo, problem, steps, folder=None, env=None, **settings):
    (spec,) = plan_runs([algo], {"it": problem}, [0], steps, "tuned", settings, env, guard=False)
    return execute(spec, folder)


def trained(*arguments, **settings):
    """The result of a run that must end well."""
    result = run_of(*arguments, **settings).result
    assert (result.status, result.unranked) == ("done", None), result.traceback
    return result
