from pathlib import Path

import numpy as np
import pytest
from runs import run_of, trained

import hdmap_gym as hg

pytest.importorskip("torch")

from hdmap_gym.learners.shared_q import SiteNetwork

pytestmark = pytest.mark.train


def test_the_saved_network_gives_the_policy_whose_gains_grow_past_the_ages_met(tmp_path):
    result, policy = run_of("shared-q", hg.random_city(1, 2, max_age=200), 5000, tmp_path)
    assert SiteNetwork.load(tmp_path / "model.pt").policy() == policy
    assert (np.diff(policy.tables["priorities"][:, result.oldest_age :]) > 0).all()


def test_a_stored_network_gives_its_stored_policy():
    folder = Path(__file__).parents[1] / "fixtures/format-3/shared-q"
    today = SiteNetwork.load(folder / "model.pt").policy().tables
    then = hg.CityPolicy.load(folder / "policy.json").tables
    assert today["priorities"] == pytest.approx(then["priorities"], abs=1e-5)
    assert today["actions"].tolist() == then["actions"].tolist()


def test_another_kind_of_file_is_refused():
    with pytest.raises(hg.InputError, match="is not a network that shared-q saved"):
        SiteNetwork.load(Path(__file__))


@pytest.mark.parametrize("currency", [1, 1000])
def test_the_shared_network_comes_near_the_index_of_the_true_city(currency):
    def priced(site):
        weight = currency * site.beta / (1 - site.beta)
        vehicles = [one.model_copy(update={"cost": currency * one.cost}) for one in site.vehicles]
        return hg.Problem(beta=weight / (1 + weight), vehicles=vehicles)

    city = hg.City(sites=map(priced, hg.random_city(0, sites=2).sites), cap=1, max_age=20)
    assert trained("shared-q", city, 40_000).gap < hg.evaluate(city, "gain-index").gap + 0.02
