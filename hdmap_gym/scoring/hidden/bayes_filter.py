"""The Bayes filter: an agent that knows the model, but has to infer the traffic state.

Its belief b is the chance of each state in the coming slot. A slot shows, for each type that was
recruited, whether it came. Whether its data was good says nothing more of the state. So

    b' is proportional to (b * the chance of those arrivals in each state) @ transition,

and the action is the one of least expected advantage, the sum over s of b(s) A(age, s, action).
It never recruits just to find out, so the best agent for hidden traffic may do better still.
"""

from typing import Any

import numpy as np

from hdmap_gym.base.arrays import Floats
from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.base.limits import check_listable
from hdmap_gym.core.markov import stationary
from hdmap_gym.core.problem import Problem
from hdmap_gym.solvers.optimum import optimum_of


class BayesFilter:
    """Call it with each observation of the hidden-traffic env, and `reset` it with the env.

    Attributes:
        belief: The chance of each traffic state in the slot that it last acted for.
    """

    def __init__(self, problem: Problem) -> None:
        check_listable(len(problem.vehicles), "the Bayes filter")
        self.problem = problem
        self._arrivals, self._transition = problem.arrivals, problem.transition
        self._prior = stationary(self._transition)
        self._likelihoods: dict[bytes, Floats] = {}
        self._advantages = np.empty((0, 0, 0))
        self.reset()

    def reset(self) -> None:
        self.belief, self._age = self._prior, 0

    def __call__(self, observation: Any) -> int:
        observation = np.asarray(observation, np.float32)
        if observation.shape != (1 + 2 * self._arrivals.shape[1],):
            raise InputError(
                f'observation: the Bayes filter needs that of an env with observation="hidden", '
                f"not {brief(observation.tolist())}"
            )
        weights = self.belief * self._likelihood(observation[1:])
        total = weights.sum()
        self.belief = weights @ self._transition / total if total else self._prior
        # The observed age stops at the env's max_age, and the true one does not.
        age = int(observation[0])
        self._age = age = 1 if age == 1 else max(age, self._age + 1)
        if age > len(self._advantages):
            self._advantages = optimum_of(self.problem).advantages(max(64, 2 * age))
        return int((self.belief @ self._advantages[age - 1]).argmin())

    def _likelihood(self, flags: Any) -> Floats:
        key = flags.tobytes()
        if key not in self._likelihoods:
            recruited, came = flags.reshape(2, -1) > 0
            chances = np.where(came, self._arrivals, 1 - self._arrivals)
            self._likelihoods[key] = chances[:, recruited].prod(axis=1)
        return self._likelihoods[key]
