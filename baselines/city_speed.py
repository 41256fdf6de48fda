"""The city's joint solver against plain value iteration, its bound, and its exact scores."""

from typing import Any

import numpy as np
from timing import Row, fastest, seconds, show

import hdmap_gym as hg
from hdmap_gym.base.arrays import Floats
from hdmap_gym.kinds import load
from hdmap_gym.kinds.city.problem import City
from hdmap_gym.kinds.city.scenarios import random_city
from hdmap_gym.kinds.city.solvers.optimum import TOLERANCE
from hdmap_gym.kinds.city.solvers.relaxation import relax
from hdmap_gym.kinds.city.solvers.solve import reference_of


def value_iteration(city: City) -> float:
    """Relative value iteration in NumPy, with the mean taken one site's axis at a time.

    Joint actions that start alike share that work, and it stops at our solver's tolerance.
    """
    sites, arrays = len(city.sites), city.arrays
    older = np.minimum(np.arange(1, city.max_age + 1), city.max_age - 1)

    def least(values: Floats, site: int, places: int) -> Floats:
        if site == sites:
            return values
        loss = arrays.betas[site] * arrays.losses[arrays.loss_rows[site]]
        missed = values.take(older, site) + loss.reshape(-1, *[1] * (sites - site - 1))
        best, fresh = least(missed, site + 1, places), values.take([0], site)
        for action in range(1, city.action_count if places else 1):
            fail = arrays.effects.fail[site, action]
            mean = fail * missed + ((1 - fail) * fresh + arrays.pay[site, action])
            best = np.minimum(best, least(mean, site + 1, places - 1))
        return best

    values = np.zeros((city.max_age,) * sites)
    while True:
        updated = least(values, 0, city.cap)
        change = updated - values
        if np.ptp(change) <= TOLERANCE * change.max():
            return float(change.max())
        values = updated - updated.flat[0]


def solve_afresh(city: City) -> Any:
    reference_of.cache_clear()
    relax.cache_clear()
    return hg.solve(city)


def main() -> None:
    quartet, large = load("quartet").problem, random_city(0, sites=10_000, cap=1_500)
    hg.evaluate(load("trio").problem, "whittle")  # compiles
    optima: list[float | None] = []
    ours, plain = fastest(
        lambda: optima.append(solve_afresh(quartet).average_cost),
        lambda: optima.append(value_iteration(quartet)),
        repeats=2,
    )
    np.testing.assert_allclose(np.array(optima), np.array(optima[1]), 1e-9)
    hg.evaluate(quartet, "optimal")  # where the optimum spends its time is found only once
    (score,) = fastest(lambda: hg.evaluate(quartet, "gain-index"), repeats=2)
    (bound,) = fastest(lambda: solve_afresh(large), repeats=3)
    whittle = seconds(lambda: hg.baseline("whittle", large))
    speed = f"{plain / ours:.1f} times ({ours:.2f} s against {plain:.1f} s)"
    show(
        [
            Row("quartet's optimum, against NumPy", speed, "10 times", plain >= 10 * ours),
            Row("the bound for 10,000 sites", f"{bound:.2f} s", "about 2 s", bound <= 2.2),
            Row("the Whittle policy for 10,000 sites", f"{whittle:.2f} s"),
            Row("an exact score on quartet", f"{score:.2f} s"),
        ]
    )


if __name__ == "__main__":
    main()
