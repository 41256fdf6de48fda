import re

import pandas as pd
from pytest import approx


def test_plan_takes_the_budget_that_it_asks_for(cli):
    sites = {"site": ["a", "b"], "car_arrival": [0.2, 0.1], "car_quality": 0.5, "car_cost": 1}
    pd.DataFrame(sites).to_csv("sites.csv", index=False)
    plan = "plan", "sites.csv", "--slot=1 minute", "--promise=4 hours:2%", "--extra=10%"
    needed = re.search(r"it takes (\d{3}\.\d{3})/month", cli.refusal(*plan, "--budget=1/month"))[1]
    planned = cli.json(*plan, f"--budget={needed}/month")
    assert planned["budget"] == approx(float(needed) / 43_200)
    assert planned["with_extra"]["spending"] == approx(1.1 * planned["budget"], rel=0.01)
