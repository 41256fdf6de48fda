"""One table in every format, as counts and as sites."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlwt
from pytest import approx
from synthetic import PROFILE, ramp

from hdmap_gym import InputError
from hdmap_gym.planner.network.network_file import load_network
from hdmap_gym.planner.tables.table import open_table

FIT = "--slot=60s", "--beta=0.01", "--type=car:column=cars,share=0.02,quality=0.5,cost=1"
SITES = pd.DataFrame(
    {"site": ["007", "b"], "car_arrival": [0.2, 0.125], "car_quality": 0.5, "car_cost": [1.125, 2]}
)


def save_xls(table, path):
    book = xlwt.Workbook()
    sheet, stamp = book.add_sheet("counts"), xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm")
    for row, cells in enumerate([table.columns, *table.astype(object).to_numpy()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, *[stamp] * isinstance(cell, pd.Timestamp))
    book.save(path)


def save_geojson(table, path, shapes=None):
    records = json.loads(table.to_json(orient="records", date_format="iso"))
    features = [
        {"type": "Feature", "properties": record, "geometry": shape}
        for record, shape in zip(records, shapes or [None] * len(table), strict=True)
    ]
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}))


SAVERS = {
    "parquet": pd.DataFrame.to_parquet,
    "ods": lambda table, path: table.to_excel(path, index=False),
    "xls": save_xls,
    "geojson": save_geojson,
    "json": save_geojson,
}


@pytest.mark.parametrize("ending", SAVERS)
def test_counts_and_sites(cli, ending):
    SAVERS[ending](ramp(days=1), f"counts.{ending}")
    arrivals = cli.json("fit", f"counts.{ending}", *FIT)["problem"]["vehicles"][0]["arrival"]
    assert arrivals == approx(1 - np.exp(-0.02 * PROFILE / 60))
    SAVERS[ending](SITES, f"sites.{ending}")
    network = load_network(f"sites.{ending}")
    assert list(network.names) == ["007", "b"] and network.costs.ravel().tolist() == [1.125, 2]


@pytest.mark.parametrize("ending", ["parquet", "ods", "xls", "geojson"])
def test_a_file_that_is_cut_short(cli, ending):
    SAVERS[ending](ramp(days=1), path := Path(f"counts.{ending}"))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    said = cli.refusal("fit", path, *FIT)
    assert "damaged" in said or "not valid JSON" in said


def test_the_middles_of_shapes(cli):
    shapes = {
        "Point": [10, 50, 120],
        "LineString": [[0, 0], [1, 0], [1, 3]],
        "MultiLineString": [[[0, 5], [1, 5]], [[7, 5], [10, 5]]],
        "Polygon": [[[0, 0], [2, 0], [2, 4], [0, 4], [0, 0]]],
    }
    geometries = [{"type": kind, "coordinates": points} for kind, points in shapes.items()]
    roads = pd.DataFrame({"road": list("abcde"), "aadt": 2400})
    save_geojson(roads, "roads.geojson", [*geometries, None])
    flags = "--each=road", "--slot=60s", FIT[2].replace("=cars", "=aadt"), "--out=sites.json"
    cli("fit", "roads.geojson", *flags)
    network = load_network("sites.json")
    assert network.arrivals.ravel() == approx([1 - np.exp(-2 / 60)] * 5)
    np.testing.assert_allclose(
        network.coordinates(), [[10, 1, 8, 1, np.nan], [50, 1, 5, 2, np.nan]]
    )


@pytest.mark.parametrize(("encoding", "title"), [("cp932", "台数"), ("cp1251", "машины")])
def test_another_encoding(cli, encoding, title):
    ramp(days=1).rename(columns={"cars": title}).to_csv("a.csv", index=False, encoding=encoding)
    arguments = "fit", "a.csv", *(flag.replace("cars", title) for flag in FIT)
    assert "--encoding" in cli.refusal(*arguments)
    flow = cli.json(*arguments, f"--encoding={encoding}")["vehicles_per_hour"]
    assert flow == {"car": approx(PROFILE.mean())}
    assert "no name such as" in cli.refusal(*arguments, "--encoding=japanese-ish")


def test_a_long_cell_is_no_open_quote(tmp_path):
    outline, path = "1 2, " * 40_000 + "3 4", tmp_path / "roads.csv"
    SITES.assign(outline=[outline, ""]).to_csv(path, index=False)
    with open_table(path) as table:
        assert len(table) == 2 and table.row(0)[-1] == outline
    path.write_text('site,cars,remark\na,1,"open\nb,2,\nc,3,\n')
    with pytest.raises(InputError, match="line 2: a quote is not closed"), open_table(path):
        pass
