"""The named problems, which are the test set, and random ones to tune on."""

from collections.abc import Callable

import numpy as np

from hdmap_gym.base.checks import one_of, whole_number
from hdmap_gym.base.limits import MAX_TYPES
from hdmap_gym.kinds.site.problem import Problem, Traffic, VehicleType

_Spec = tuple[float | tuple[float, ...], float, float]  # arrival, quality, cost


def _fleet(beta: float, chain: Traffic | None = None, **types: _Spec) -> Problem:
    vehicles = tuple(
        VehicleType(name=name, arrival=arrival, quality=quality, cost=cost)
        for name, (arrival, quality, cost) in types.items()
    )
    return Problem(beta=beta, vehicles=vehicles, traffic=chain)


def _paper(beta: float, high_arrival: float = 0.95) -> Problem:
    return _fleet(beta, L=(0.5, 0.6, 2), H=(high_arrival, 0.7, 2.5))


def _rush_hour() -> Problem:
    chain = Traffic(
        states=("quiet", "normal", "rush"),
        transition=((0.8, 0.2, 0), (0.1, 0.8, 0.1), (0, 0.2, 0.8)),
    )
    return _fleet(0.01, chain, L=((0.1, 0.5, 0.9), 0.4, 2), H=((0.02, 0.2, 0.95), 0.8, 2.5))


def _drift() -> Problem:
    chain = Traffic(states=("plenty", "scarce"), transition=((0.998, 0.002), (0.002, 0.998)))
    return _fleet(0.01, chain, L=((0.9, 0.08), 0.8, 4), H=((0.9, 0.15), 0.8, 5))


def _four_types() -> Problem:
    return _fleet(
        0.01,
        phone=(0.7, 0.25, 1),
        dashcam=(0.5, 0.5, 2.5),
        lidar=(0.3, 0.8, 4),
        survey=(0.15, 0.95, 9),
    )


SCENARIOS: dict[str, tuple[str, Callable[[], Problem]]] = {
    "default": ("The paper's Table I fleet at beta 0.1", lambda: _paper(0.1)),
    "table1-1e-2": ("The same fleet at beta 0.01", lambda: _paper(1e-2)),
    "table1-1e-3": ("The same fleet at beta 0.001", lambda: _paper(1e-3)),
    "table1-1e-4": ("The same at 0.0001, which punishes discounting", lambda: _paper(1e-4)),
    "fig4": ("What the paper's Figs. 4, 5 and 7 vary", lambda: _paper(1e-4, high_arrival=0.5)),
    "fig6": ("The paper's Fig. 6, with H's quality at 0.7", lambda: _paper(0.3)),
    "lh": (
        "L first, then H, then both",
        lambda: _fleet(0.1, L=(0.45, 0.45, 4), H=(0.8, 0.75, 12)),
    ),
    "hl": (
        "H first, then L, then both",
        lambda: _fleet(0.003, L=(0.85, 0.3, 3), H=(0.15, 0.9, 8)),
    ),
    "none-l": (
        "L is never worth paying alone",
        lambda: _fleet(0.01, L=(0.9, 0.15, 6), H=(0.15, 0.65, 8)),
    ),
    "none-h": (
        "H is never worth paying alone",
        lambda: _fleet(0.003, L=(0.15, 0.4, 1), H=(0.45, 0.75, 20)),
    ),
    "four-types": ("Four vehicle types, so 16 actions", _four_types),
    "rush-hour": ("Traffic that drifts between three states", _rush_hour),
    "long-wait": ("Table I's fleet at beta 1e-6: it idles for 168 slots", lambda: _paper(1e-6)),
    "deadline": (
        "Table I's fleet at beta 0.9; nothing is lost until age 8",
        lambda: _paper(0.9).with_loss("deadline:8"),
    ),
    "drift": ("Two traffic states that each last about 500 slots", _drift),
}


def scenarios() -> dict[str, str]:
    """Each scenario's name, with a line about it."""
    return {name: about for name, (about, _) in SCENARIOS.items()}


def scenario(name: str) -> Problem:
    """The problem of that name."""
    _, build = SCENARIOS[one_of("scenario", name, SCENARIOS)]
    return build()


def random_problem(seed: int, types: int = 2) -> Problem:
    """A steady problem of ordinary size, the same for the same seed.

    Beta is log-uniform from 1e-4 to 0.3 and costs from 1 to 20; arrival and quality are uniform
    from 0.1 to 0.95. Dearer types have better sensors, as in the paper.
    """
    types = whole_number("types", types, 1, MAX_TYPES)
    rng = np.random.default_rng(whole_number("seed", seed))
    beta = 1e-4 * 3000 ** rng.random()
    arrival = rng.uniform(0.1, 0.95, types)
    quality = np.sort(rng.uniform(0.1, 0.95, types))
    cost = np.sort(20 ** rng.random(types))
    names = ["L", "H"] if types == 2 else [f"V{index + 1}" for index in range(types)]
    specs = zip(arrival.tolist(), quality.tolist(), cost.tolist(), strict=True)
    return _fleet(beta, None, **dict(zip(names, specs, strict=True)))
