"""From flows to a problem, and to the file that keeps it with how it was made."""

from collections.abc import Sequence

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.durations import HOUR, duration_text
from hdmap_gym.base.errors import InputError
from hdmap_gym.core.markov import stationary
from hdmap_gym.core.problem import (
    Problem,
    Traffic,
    VehicleType,
)
from hdmap_gym.traffic.fit_record import load_fit as load_fit
from hdmap_gym.traffic.fit_record import replay_settings as replay_settings
from hdmap_gym.traffic.observed_traffic import ObservedTraffic, state_names
from hdmap_gym.traffic.row_selection import listed
from hdmap_gym.traffic.user_options import TypeSpec

UNOBSERVED = ("skip", "zero", "mean")


def arrival_chance(per_slot: Floats) -> Floats:
    """The chance of at least one vehicle, where they come at random at that mean rate."""
    return -np.expm1(-per_slot)


def fit_problem(
    flows: ObservedTraffic,
    types: Sequence[TypeSpec],
    slot: float,
    beta: float,
    by: str,
    unobserved: str | None,
) -> Problem:
    """Each state's rate is its vehicles over its observed time.

    The states follow each other round the clock. A Markov chain cannot keep time, so each is left
    with probability slot / hour, which makes it last an hour on average.
    """
    overall = flows.rates("none")[0]
    for spec, rate in zip(types, overall[0], strict=True):
        if np.isnan(rate):
            raise InputError(f"--type {spec.name}: has no count in any row")
    if by != "none" and max(slot, flows.interval or 0) > HOUR:
        what = "slots" if slot > HOUR else "counts"
        length = duration_text(max(slot, flows.interval or 0))
        raise InputError(f"--by {by}: {what} of {length} cannot tell hours apart; use --by none")
    rates, names = flows.rates(by)[0], np.array(state_names(by))
    unseen = np.isnan(rates).any(axis=1)
    if unseen.any() and unobserved is None:
        raise InputError(
            f"{unseen.sum()} of the {len(names)} hours were never observed "
            f"({listed(names[unseen].tolist(), 6)}); say what to do with --unobserved skip (leave "
            "them out), zero (no traffic) or mean, or use --by none"
        )
    if unobserved == "skip":
        rates, names = rates[~unseen], names[~unseen]
    rates = np.where(np.isnan(rates), overall if unobserved == "mean" else 0.0, rates)
    # Twelve digits, so that the order in which rows were added up does not show in the file.
    chances = arrival_chance(rates * slot * [spec.share for spec in types])
    arrivals = [[float(f"{chance:.12g}") for chance in column] for column in chances.T]

    traffic = None
    if by != "none":
        stay = np.eye(len(names))
        transition = stay * (1 - slot / HOUR) + np.roll(stay, 1, axis=1) * (slot / HOUR)
        traffic = Traffic(states=names.tolist(), transition=transition.clip(0, 1).tolist())
    vehicles = tuple(
        VehicleType(
            name=spec.name,
            arrival=tuple(arrival) if traffic else arrival[0],
            quality=spec.quality,
            cost=spec.cost,
        )
        for spec, arrival in zip(types, arrivals, strict=True)
    )
    return Problem(beta=beta, vehicles=vehicles, traffic=traffic)


def ignoring_traffic(problem: Problem) -> Problem:
    """The steady problem with each type's long-run mean chance of arriving."""
    means = (stationary(problem.transition) @ problem.arrivals).clip(0, 1).tolist()
    vehicles = tuple(
        vehicle.model_copy(update={"arrival": mean})
        for vehicle, mean in zip(problem.vehicles, means, strict=True)
    )
    return problem.model_copy(update={"vehicles": vehicles, "traffic": None})
