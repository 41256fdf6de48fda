import json

import numpy as np
import pandas as pd
import pytest

import hdmap_gym as hg
from hdmap_gym.base.files import to_json
from hdmap_gym.planner.network.network_file import (
    load_network,
    network_fields,
    network_from,
    save_network,
)
from hdmap_gym.planner.network.site_table import read_sites
from hdmap_gym.planner.network.terms import read_weights

CAR = {"name": "car", "quality": 1, "cost": 1, "arrival": [0.1, 0.1, 0.1]}
SITES = pd.DataFrame(
    {
        "road": ["A1", "A1", "=B2"],
        "site": ["007", "7", "x y"],
        "Weight": [1.0, 0.0, 2.5],
        "lat": [53.125, np.nan, 53.9],
        "lon": [-1.5, -1.25, -1.75],
        "car_arrival": [0.2, 0.125, 1e-5],
        "car_quality": 0.5,
        "car_cost": [1, 2, 3],
    }
)


@pytest.mark.parametrize("saving", ["frame", "indexed", "csv", "commas", "xlsx", "json"])
def test_the_same_sites_however_they_are_given(tmp_path, saving):
    given = tmp_path / f"sites.{saving}"
    if saving in ("frame", "indexed"):
        given = SITES if saving == "frame" else SITES.set_index("site")
    elif saving == "xlsx":
        SITES.to_excel(given, index=False)
    elif saving == "json":
        save_network(given, load_network(SITES))
    else:
        style = {"sep": ";", "decimal": ","} if saving == "commas" else {}
        given.write_text(SITES.to_csv(index=False, **style) + "Made up for a test\n")
    network = load_network(given)
    assert list(network.names) == ["007", "7", "x y"] and network.types == ("car",)
    assert network.arrivals.tolist() == [[[0.2]], [[0.125]], [[1e-5]]]
    assert network.costs.tolist() == [[1], [2], [3]] and (network.qualities == 0.5).all()
    assert network.weights.tolist() == read_weights(network, "weight").tolist() == [1, 0, 2.5]
    assert set(network.columns) == {"road", "site", "Weight", "lat", "lon"}
    np.testing.assert_equal(network.coordinates(), ([-1.5, np.nan, -1.75], [53.125, np.nan, 53.9]))


def test_sites_without_names_or_weights():
    network = load_network(SITES.drop(columns=["site", "Weight", "lat"]))
    assert list(network.names) == [0, 1, 2] and network.weights.tolist() == [1, 1, 1]
    assert network.coordinates() is None
    with pytest.raises(hg.InputError, match="weight: site 0: 'A1' is not a number"):
        read_weights(network, "ROAD")


@pytest.mark.parametrize(
    ("column", "value", "complaint"),
    [
        ("site", "007", "the site '007' is given twice, here and in row"),
        ("site", None, "site: is missing"),
        ("Weight", -1, "weight: must be a finite number, 0 or more, not -1"),
        ("Weight", None, "weight: is missing"),
        ("car_arrival", 1.5, "car_arrival: must be from 0 to 1, not 1.5"),
        ("car_cost", "free", "car_cost: 'free' is not a number"),
        ("car_quality", 0, "no type can ever update the map"),
    ],
)
def test_a_bad_row_is_named(tmp_path, column, value, complaint):
    bad = SITES.astype(object)
    bad.loc[2, column] = value
    bad.to_csv(tmp_path / "sites.csv", index=False)
    for given, row in ((bad, 2), (tmp_path / "sites.csv", 4)):
        with pytest.raises(hg.InputError, match=f"row {row}: {complaint}"):
            load_network(given)


@pytest.mark.parametrize(
    "damage",
    [
        {"format_version": 3},
        {"slot_seconds": 60, "types": [CAR | {"shape": [[1] * 25] * 3}]},
        {"slot_seconds": 60, "types": [CAR | {"shape": [[-1] * 24] * 3}]},
        {"types": [CAR | {"shape": [[1] * 24] * 3}]},
        {"kind": "plan"},
        {"by": "hour", "slot_seconds": 60},
        {"names": ["a", "b"]},
        {"names": [[1], [2], [3]]},
        {"columns": {"road": 3}},
        {"weight": "heavy"},
        {"types": [CAR | {"quality": 2}]},
    ],
    ids=str,
)
def test_a_damaged_file_of_sites_is_refused(damage):
    fields = json.loads(to_json(network_fields(load_network(SITES))))
    assert len(network_from(fields)) == 3
    with pytest.raises(hg.InputError):
        network_from(fields | damage)


@pytest.mark.parametrize(
    ("cells", "losses"),
    [(["linear", "", "deadline:8"], ["linear", "square", "deadline:8"]), ("low", ["square"] * 3)],
)
def test_a_column_of_losses_or_a_label_of_that_name(tmp_path, cells, losses):
    SITES.assign(beta=0.1, loss=cells).to_csv(tmp_path / "sites.csv", index=False)
    assert [site.problem.loss for site in read_sites(tmp_path / "sites.csv")] == losses
