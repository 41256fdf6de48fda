import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hdmap_gym as hg
from hdmap_gym.kinds import load
from hdmap_gym.kinds.family.members import _mixed


def test_the_named_family_is_the_default_one():
    assert load("mixed").problem == hg.Family(types=3) == hg.Family()
    assert load("mixed-10").problem.test == hg.Family().test
    assert load(hg.Family(members=100)).name == "mixed-100"
    assert not set(hg.Family(seed=1).test) & set(hg.Family().test)


def test_the_hash_is_splitmix64():
    assert _mixed(np.zeros(1, np.uint64)).item() == 0xE220A8397B1DCDAF


@pytest.mark.parametrize("numbers", [np.arange(4000), -1 - np.arange(4000)])
def test_figures_are_independent_and_have_their_distributions(numbers):
    figures = hg.Family().figures_at(numbers)
    fleet = [stats.loguniform(0.05, 1), stats.uniform(0.1, 0.9), stats.loguniform(0.5, 10)]
    for column, law in zip(figures.T, [stats.loguniform(0.003, 0.3), *fleet * 3], strict=True):
        assert stats.kstest(column, law.cdf).pvalue > 1e-3
    assert abs(np.corrcoef(figures.T) - np.eye(10)).max() < 0.06


def test_no_training_member_is_a_test_member_even_where_one_figure_varies():
    family = hg.Family(types=1, arrival=0.5, quality=0.5, cost=1, test=1000)
    trained_on = set(family.figures_at(np.arange(300_000))[:, 0].tolist())
    assert len(trained_on) > 32_000
    assert not trained_on & {member.beta for member in family.test}


def test_a_listed_family_has_its_problems():
    family = hg.Family(problems=["lh", hg.scenario("hl")], test=["default", "none-l"])
    assert family.members == 2 and family.problem(1) == hg.scenario("hl")
    assert family.test == (hg.scenario("default"), hg.scenario("none-l"))
    assert family.figures_at(np.array([-1])).tolist() == [[0.1, 0.5, 0.6, 2, 0.95, 0.7, 2.5]]
    assert family.with_loss("linear").test[1] == hg.scenario("none-l").with_loss("linear")
    with pytest.raises(hg.InputError, match="number: must be a whole number, from 0 to 1"):
        family.problem(2)


@pytest.mark.parametrize("ending", ["toml", "yaml", "json"])
def test_a_family_comes_back_from_its_file(tmp_path, ending):
    drawn = hg.Family(types=2, beta=0.1, cost=(1, 2), loss="deadline:5", members=3, seed=4)
    for family in (drawn, hg.Family(problems=["lh"], test=["hl"])):
        family.save(path := tmp_path / f"family.{ending}", overwrite=True)
        assert load(path).problem == family == pickle.loads(pickle.dumps(family))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta = [0.3, 0.1]", "beta: a range goes from least to greatest, not from 0.3 to 0.1"),
        ("arrival = [0.5, 2]", "arrival: must be from 0 to 1, not 2"),
        ("cost = [0, 2]", "cost: is drawn log-uniformly, so its range cannot begin at 0"),
        ("quality = [0.1, 0.2, 0.3]", "quality: must be a number, or a range such as"),
        ("cost = [1, nan]", "cost: must be a number, or a range such as"),
        ("types = 2\nquality = 0", "quality: must be above 0"),
        ("types = 9", "types: must be less than or equal to 8"),
        ("types = 2\nbetas = [0.1, 0.2]", "unknown key 'betas'; did you mean 'beta'?"),
        ("types = 1\nloss = 'exponential:0.5'", "loss: the loss grows faster than"),
        ("types = 1\nbeta = 1\narrival = 1\nquality = 1\ncost = 1", "no range is wide enough"),
        ("test = 0", "test: must be greater than or equal to 1"),
        ("test = ['lh']", "test: a list needs `problems` beside it"),
        ("problems = ['lh']", "test: is missing"),
        ("problems = ['lh']\ntest = []", "test: must be a list of one or more problems"),
        ("problems = ['hl', 'lh']\ntest = ['lh']", "test[0]: overlaps with problems[1]"),
        ("problems = ['hl']\ntest = ['lh', 'lh']", "test[1]: overlaps with test[0]"),
        ("problems = ['lh']\ntest = ['drift']", "test[0]: its traffic changes"),
        ("problems = ['lh']\ntest = ['four-types']", "test[0]: needs the loss and number of types"),
        ("problems = ['lh']\ntest = ['hl']\nmembers = 2", "members: must be a whole number"),
    ],
)
def test_a_bad_family_gets_one_line(cli, text, message):
    Path("bad.toml").write_text(text)
    assert message in cli.refusal("solve", "bad.toml")
