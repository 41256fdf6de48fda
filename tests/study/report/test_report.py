import csv
import shutil
from pathlib import Path

import pytest
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.cli.main import run

AWKWARD = "=<script>alert(1)</script> $a_b$ 100% [red] ../x"
VEHICLES = [
    {"name": "<b>$L", "arrival": 0.5, "quality": 0.6, "cost": 2},
    {"name": "_\\frac{H", "arrival": 0.95, "quality": 0.7, "cost": 2.5},
]
PROBLEM = hg.Problem(beta=0.1, vehicles=VEHICLES)


def record(folder, algo, seed, table, **settings):
    with hg.Recorder(folder, algo=algo, problem=PROBLEM, seed=seed, **settings) as recorder:
        recorder.record(100, hg.Policy.from_table([3]))
        recorder.record(200, hg.Policy.from_table(table))


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for seed in range(5):
        record(folder / f"best{seed}", AWKWARD, seed, [0, 0, 1, 2, 2, 2, 3])
        record(folder / f"stuck{seed}", "stuck", seed, [0, 0, 2] if seed < 3 else [0])
    record(folder / "lone", "lone", 0, [0, 0, 2])
    broken = hg.Recorder(folder / "broken", algo="broken", problem=PROBLEM, seed=0, steps=200)
    with pytest.raises(ZeroDivisionError), broken:
        broken.record(100, hg.solve(PROBLEM).policy)
        raise ZeroDivisionError
    assert run(["report", str(folder)]) == 0
    return folder / "report"


def test_infinite_and_failed_runs_rank_last_and_are_counted(report):
    rows = list(csv.DictReader((report / "summary.csv").read_text().splitlines()))[:4]
    assert [row["algo"] for row in rows] == ["'" + AWKWARD, "lone", "stuck", "broken"]
    assert [(row["infinite"], row["failed"]) for row in rows[2:]] == [("2", "0"), ("0", "1")]
    assert float(rows[1]["gap"]) == approx(1.2474825774947549 / 1.237703970093374 - 1)
    assert (rows[0]["thresholds_found"], rows[0]["steps_to_near"]) == ("1.0", "200.0")
    assert "too few seeds" in (report / "index.html").read_text()


def test_names_stay_text(report):
    page = (report / "index.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and "&lt;b&gt;$L" in page
    assert r"\$a\_b\$ 100\% {[}red{]}" in (report / "tables/ranking.tex").read_text()
    assert (report / "tables/ranking.tex").read_text().startswith(r"\begin{tabular}{rlr")
    assert r"\<script\>" in (report / "tables/ranking.md").read_text()
    assert len(list(report.glob("figures/*.pdf"))) == 4


@pytest.mark.parametrize("width", [1280, 375])
def test_the_page_in_a_browser(report, width):
    api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    with api.sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.set_viewport_size({"width": width, "height": 800})
        trouble, requests = [], []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda message: trouble.append(message))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((report / "index.html").as_uri())
        assert not trouble and requests == [page.url]
        assert page.locator("h2").first.inner_text() == "Ranking"
        assert page.locator("td").nth(1).inner_text() == AWKWARD
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_other_settings_are_ranked_apart(cli):
    record("runs/a", AWKWARD, 0, [0, 0, 2])
    record("runs/b", "mine", 0, [0, 0, 2], reward="expected")
    printed = cli("report", "runs").out
    assert "sampled reward" in printed and "expected reward" in printed and AWKWARD in printed
    assert Path("runs/report/tables/2-ranking.md").exists()
    assert "--overwrite" in cli.refusal("report", "runs")

    Path("runs/report/tables/mine.md").touch()
    cli("report", "runs/a", "--out=runs/report", "--overwrite")
    assert not list(Path("runs/report").glob("*/2-*"))
    assert Path("runs/report/tables/mine.md").exists()
