"""The hourly shape of a fitted counter, lent to traffic that was not counted hour by hour."""

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.errors import InputError
from hdmap_gym.traffic.fit_record import load_fit
from hdmap_gym.traffic.observed_traffic import grouping_of, hours_text


def load_profile(source: str, types: list[str], notes: list[str]) -> Floats:
    """Shape (24, types), with a mean of 1: each hour's rate over the day's.

    A type takes the shape of the counter's type of the same name, or else of all its traffic.
    """
    problem, record = load_fit(source)
    states = problem.state_names or ()
    if not states or not grouping_of(states):
        raise InputError(f"--profile: {source} is not by the hour; fit a counter with --by hour")
    hours = np.array([int(state[-5:-3]) for state in states])
    uses = np.bincount(hours, minlength=24)
    if not uses.all():
        raise InputError(
            f"--profile: {source} has no traffic {hours_text(uses == 0)}; it needs a counter that "
            "ran all day"
        )
    if problem.arrivals.max() > 1 - 1e-9:
        raise InputError(
            f"--profile: {source} has arrival chances of 1, which hide how many vehicles came; fit "
            "it again with a shorter slot or smaller shares"
        )
    shares = {one.name: one.share for one in record.types} if record else {}
    vehicles = -np.log1p(-problem.arrivals) / [shares.get(name, 1) for name in problem.names]
    rates = np.column_stack([np.bincount(hours, column) / uses for column in vehicles.T])
    own = {
        name.casefold(): one for name, one in zip(problem.names, rates.T, strict=True) if one.any()
    }
    for name in types:
        if name.casefold() not in own and len(problem.names) > 1:
            notes.append(f"The profile has no {name}, which takes the shape of all its traffic.")
    shapes = np.column_stack([own.get(name.casefold(), rates.sum(axis=1)) for name in types])
    return np.asarray(shapes / shapes.mean(axis=0))


def shaped(rates: Floats, seconds: Floats, profile: Floats) -> Floats:
    """The profile, scaled to give as many vehicles as came in the `seconds` observed by hour."""
    expected = (profile * seconds).sum(axis=0)
    if not expected.all():
        raise InputError("--profile: has no traffic in the hours in which this site was counted")
    return np.asarray(profile * np.nansum(rates * seconds, axis=0) / expected)
