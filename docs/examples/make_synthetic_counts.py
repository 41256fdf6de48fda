"""Print synthetic-counts.csv: four weeks of made-up hourly counts with two rush hours a day."""

import numpy as np
import pandas as pd

times = pd.date_range("2025-09-01", periods=28 * 24, freq="h")
hour = times.hour.to_numpy()
rush = np.exp(-(((hour - 8) / 2) ** 2)) + np.exp(-(((hour - 17) / 2.5) ** 2))
daytime = np.exp(-(((hour - 12.5) / 5.5) ** 4))
rng = np.random.default_rng(0)
counts = {
    "time": times.strftime("%Y-%m-%d %H:%M"),
    "cars": rng.poisson(150 + 1200 * daytime + 1500 * rush),
    "vans": rng.poisson(20 + 200 * daytime),
}
print("Synthetic counts made by make_synthetic_counts.py: no real road")
print(pd.DataFrame(counts).to_csv(index=False), end="")
