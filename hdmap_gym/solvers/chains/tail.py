"""The ages from which one row of a policy and one formula of the loss hold for ever.

There a cycle goes on by S = discount * diag(fail) P, and the loss is w . x(d) with
x(d + 1) = M x(d). Whatever is summed until the update is then x(d) @ C for some terms C. Since M is
triangular, they come one at a time from

    (I - M[j, j] S) C[j] = what a slot adds to term j + S @ (sum over i > j of M[i, j] C[i]).

M[j, j] is 1, but for the last term of a loss with a rate, where it is exp(rate). The sum is
infinite wherever the spectral radius of exp(rate) S is 1 or more.
"""

import math

import numpy as np
from scipy.linalg import lu_solve

from hdmap_gym.base.arrays import Floats, Mask
from hdmap_gym.core.markov import leaky_lu
from hdmap_gym.core.model import Effects, weigh_money
from hdmap_gym.solvers.chains.road import Road


class Tail:
    """One row, held for ever.

    Attributes:
        idle: Whether a cycle that gets here never ends.
        endless: The states from which it never ends, or its expected loss is infinite. Sums from
            these states mean nothing.
    """

    def __init__(self, road: Road, last: Effects, discount: float = 1.0) -> None:
        self._road, self._last = road, last
        self._stay = discount * last.fail[:, None] * road.transition
        leak = (1 - discount) + discount * last.success
        self.idle = not leak.any()
        self.endless: Mask = np.full(road.states, self.idle)
        plain = np.eye(road.states) if self.idle else leaky_lu(self._stay, leak)
        self._factors = [plain] * len(road.loss.step)
        if road.loss.rate:
            self._factors[-1] = self._factor_with_rate(discount * last.fail, leak)

    def total(self, per_slot: Floats, term: int = 0) -> Floats:
        """The expected sum of `per_slot` until the update, from each state."""
        return self._solve(term, per_slot, 0)

    def visits(self, mass: Floats, term: int = 0) -> Floats:
        """The expected slots in each state until the update, for mass that enters the tail."""
        return self._solve(term, mass, 1)

    def extra_age(self, visits: Floats) -> float:
        """The sum over those visits of the ages since the tail was entered."""
        return float(self.visits(visits @ self._stay).sum())

    def moments(self, entering: Floats) -> Floats:
        """Shape (terms, states): the sum of mass times x(d), from that product at the first age."""
        step, sums = self._road.loss.step, np.zeros_like(entering)
        with np.errstate(over="ignore", invalid="ignore"):
            for term in range(len(step)):
                carried = step[term, :term] @ sums[:term] @ self._stay
                sums[term] = self.visits(entering[term] + carried, term)
        return sums

    def values(self, gains: Floats | float = 0.0) -> Floats:
        """Shape (terms, states): the cost until the update, less `gains` a slot, is x(d) @ this.

        In an idle tail, the first term is arbitrary.
        """
        road, step = self._road, self._road.loss.step
        terms = np.outer(road.beta * road.loss.weights[-1], self._last.fail)
        terms[0] += weigh_money(road.beta, self._last.money) - gains
        with np.errstate(over="ignore", invalid="ignore"):
            for term in reversed(range(len(step))):
                carried = self._stay @ (step[term + 1 :, term] @ terms[term + 1 :])
                terms[term] = self.total(terms[term] + carried, term)
        return terms

    def _solve(self, term: int, given: Floats, transposed: int) -> Floats:
        factors = self._factors[term]
        if len(factors) == 1:  # LAPACK's wrapper would take most of a steady policy's scoring
            with np.errstate(over="ignore"):
                return np.asarray(given / factors[0, 0])
        unswapped = np.arange(len(factors), dtype=np.int32)
        return np.asarray(lu_solve((factors, unswapped), given, transposed, check_finite=False))

    def _factor_with_rate(self, stay: Floats, leak: Floats) -> Floats:
        """The factors of I - exp(rate) S, without the states that it finds to be endless."""
        from scipy.sparse.csgraph import breadth_first_order

        rate = self._road.loss.rate
        growth = math.exp(rate)
        flow = growth * self._stay
        leak = np.where(stay < 0.5, 1 - growth * stay, growth * leak - math.expm1(rate))
        while True:
            with np.errstate(all="ignore"):
                factors = leaky_lu(flow, leak)
            sound = factors.diagonal() > 0  # all are, exactly when the spectral radius is under 1
            if sound.all():
                return factors
            sources = breadth_first_order(flow.T > 0, sound.argmin(), return_predecessors=False)
            self.endless[sources], flow[sources], leak[sources] = True, 0.0, 1.0
