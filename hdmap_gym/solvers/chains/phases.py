"""In which traffic states cycles start, in the long run.

The starts form a Markov chain of their own. On a periodic road it can have several closed classes:
sure updates lock into one phase or another. Each phase then counts by the chance of falling into
it. The states are eliminated one by one as in `core.markov`, without subtraction. A state that is
left with no way out is the root of a phase.
"""

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.solvers.jit import compiled
from hdmap_gym.solvers.stretches import stretches


def cycle_rates(following: Floats, length: Floats, first: Floats) -> Floats:
    """How many cycles a slot start in each state, if the first starts as `first` has it."""
    flow, leaving = np.vstack([following, first]), np.zeros(len(first))
    for low, high in stretches(0, len(first), flow.size):
        eliminate(flow, leaving, low, high)
    return rates_after(flow, leaving, length)


@compiled
def eliminate(flow: Floats, leaving: Floats, low: int, high: int) -> None:
    """Route the flow round the states from `low` up to `high`. Its last row is the first cycle's.

    An eliminated state keeps its chance of `leaving`, and its inflow from each later state.
    """
    states = len(leaving)
    onward = np.empty(states)
    for state in range(low, high):
        for other in range(states):
            remains = other > state or (other < state and leaving[other] == 0)
            onward[other] = flow[state, other] if remains else 0.0
        leaving[state] = onward.sum()
        if leaving[state] == 0:
            continue
        onward /= leaving[state]
        for source in range(state + 1, states + 1):
            row = flow[source]
            through = row[state]
            if through > 0:
                for other in range(states):
                    row[other] += through * onward[other]


@compiled
def rates_after(flow: Floats, leaving: Floats, length: Floats) -> Floats:
    """`cycle_rates`, once all states are eliminated."""
    states = len(leaving)
    rates, starts = np.zeros(states), np.empty(states)
    for root in range(states):
        if leaving[root] > 0 or flow[states, root] == 0:
            continue
        starts[:] = 0.0
        starts[root] = 1.0
        for state in range(root - 1, -1, -1):
            inflow = 0.0
            for source in range(state + 1, root + 1):
                if starts[source] > 0:
                    inflow += starts[source] * flow[source, state]
            if inflow > leaving[state] > 0:  # the largest stays at 1, so that none overflows
                starts *= leaving[state] / inflow
                starts[state] = 1.0
            elif leaving[state] > 0:
                starts[state] = inflow / leaving[state]
        slots = 0.0
        for state in range(states):
            slots += starts[state] * length[state]
        for state in range(states):
            rates[state] += flow[states, root] * starts[state] / slots
    return rates
