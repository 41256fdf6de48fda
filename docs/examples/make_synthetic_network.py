"""Print synthetic-network.csv: the made-up daily flows of 60 roads in a made-up town."""

import numpy as np
import pandas as pd

ROADS, MAJOR = 60, 20
rng = np.random.default_rng(0)
major = np.arange(ROADS) < MAJOR
# Major roads lie along four spokes, and minor ones between them.
angle = np.where(major, np.arange(ROADS) % 4 * np.pi / 2 + 0.5, rng.uniform(0, 2 * np.pi, ROADS))
radius = np.where(major, (np.arange(ROADS) // 4 + 1) / 5, np.sqrt(rng.uniform(0.02, 1, ROADS)))
north, east = radius * np.sin(angle), radius * np.cos(angle)
cars = np.where(major, 24_000, 1_200) * rng.lognormal(0, np.where(major, 0.4, 1.1))
roads = {
    "site": [f"{number:03}" for number in range(1, ROADS + 1)],
    "road_name": [
        f"A{at % 4 + 1}" if major[at] else f"Lane {at - MAJOR + 1}" for at in range(ROADS)
    ],
    "road_type": np.where(major, "Major", "Minor"),
    "district": np.where(radius < 0.45, "Centre", np.where(north > 0, "North", "South")),
    "latitude": (54.5 + 0.06 * north).round(5),
    "longitude": (3 + 0.1 * east).round(5),  # in the North Sea, where no road is
    "cars": cars.round().astype(int),
    "vans": (cars * rng.uniform(0.08, 0.2, ROADS)).round().astype(int),
}
print("Synthetic daily flows made by make_synthetic_network.py: no real roads")
print(pd.DataFrame(roads).to_csv(index=False), end="")
