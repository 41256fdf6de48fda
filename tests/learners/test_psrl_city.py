import pytest

import hdmap_gym as hg
from hdmap_gym.study.arms import plan_runs
from hdmap_gym.study.run import execute


@pytest.mark.parametrize("loss", ["square", "exponential:0.3"])
def test_posterior_sampling_comes_near_the_index_of_the_true_city(loss):
    city = hg.random_city(0, sites=2, cap=1, max_age=20).with_loss(loss)
    result = execute(plan_runs(["psrl"], {"city": city}, [0], 6000)[0]).result
    assert (result.status, result.unranked, result.steps_taken) == ("done", None, 6000)
    assert result.gap < hg.evaluate(city, "gain-index").gap + 0.01
