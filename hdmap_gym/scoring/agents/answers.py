"""Asks an SB3-style model, or a function, about many observations."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from hdmap_gym.base.errors import InputError, brief
from hdmap_gym.scoring.agents.as_trained import as_trained
from hdmap_gym.scoring.agents.loaded_dice import LoadedDice
from hdmap_gym.scoring.agents.observations import alike, batched, own_copy
from hdmap_gym.scoring.agents.view import View
from hdmap_gym.scoring.refusals import not_exact

_ASKED_TWICE = 2048  # observations, to find an agent that has memory or samples


class Asker:
    """Call it with a list or a batch of observations, for an action or its chances for each."""

    def __init__(self, agent: Any, view: View, deterministic: bool) -> None:
        self._agent, self._deterministic, self._space = agent, deterministic, view.action_space
        self._name = getattr(agent, "__name__", type(agent).__name__)
        self._shape = self._space.shape or ()
        self.first_action = getattr(self._space, "start", 0)
        self._unchecked = _ASKED_TWICE
        self._answers: Callable[[Any], NDArray[Any]] = self._of_function
        if hasattr(agent, "predict"):
            self._network = getattr(agent, "policy", agent)
            if any("lstm" in name.lower() for name in getattr(self._network, "_modules", ())):
                raise not_exact(f"agent: {self._name} is recurrent")
            self._answers, self._prepare = self._of_model, as_trained(agent, view.env)
        elif not callable(agent):
            raise InputError(f"agent: must be an SB3 model or a function, not {brief(agent)}")

    def __call__(self, observations: Any) -> NDArray[Any]:
        answers = self._answers(observations)
        if self._unchecked > 0:
            count = min(len(answers), self._unchecked)
            self._unchecked -= count
            LoadedDice().load()
            again = self._answers(observations[:count][::-1])[::-1]
            if not alike(again, answers[:count], 1e-4 if self.are_chances(answers) else 0):
                raise not_exact(
                    f"agent: {self._name} gave two answers for one observation: it has memory, or "
                    "samples where it could return its chances"
                )
        return answers

    def stop_checking(self) -> None:
        self._unchecked = 0

    def are_chances(self, answers: NDArray[Any]) -> bool:
        return answers.ndim > 1 + len(self._shape)

    def _of_model(self, observations: Any) -> NDArray[Any]:
        model, network, count = self._agent, self._network, len(observations)
        batch = self._prepare(copy.deepcopy(batched(observations)))
        was_training = getattr(network, "training", False)
        try:
            actions, memory = model.predict(batch, deterministic=True)
            if memory is not None:
                raise not_exact(f"agent: {self._name} is recurrent")
            actions = self._checked(np.asarray(actions).reshape(count, *self._shape))
            return actions if self._deterministic else self._chances(batch, actions)
        finally:
            if was_training:
                network.set_training_mode(True)

    def _chances(self, batch: Any, greedy: NDArray[Any]) -> NDArray[Any]:
        model, network = self._agent, self._network
        if isinstance(self._space, gym.spaces.Box):
            raise not_exact(f"agent: {self._name} samples from a continuum")
        if hasattr(network, "get_distribution"):
            drawn = network.get_distribution(network.obs_to_tensor(batch)[0])
            found = getattr(drawn, "distributions", None) or drawn.distribution
            if not isinstance(found, list):
                return np.asarray(found.logits.detach().double().softmax(-1).cpu())
            by_site = [np.asarray(one.logits.detach().softmax(-1).cpu()) for one in found]
            return np.stack(by_site, axis=1)
        if not hasattr(model, "exploration_rate"):
            raise InputError(f"deterministic: cannot read {self._name}'s chances")
        count, explore = int(model.action_space.n), model.exploration_rate
        chosen = greedy[:, None] - self.first_action == np.arange(count)
        return np.asarray(explore / count + (1 - explore) * chosen)

    def _of_function(self, observations: Any) -> NDArray[Any]:
        items = map(own_copy, observations)  # the function may change what it is given
        # A torch tensor that tracks gradients cannot be converted directly.
        given = [one.tolist() if hasattr(one, "tolist") else one for one in map(self._agent, items)]
        try:
            answers = np.array(given)
        except ValueError:
            answers = _squeezed(given)
        if answers.dtype.kind not in "biuf":
            raise InputError(f"agent: must return an action or its chances, not {brief(given[0])}")
        answers = answers + 0  # True is action 1
        size, each = int(np.prod(self._shape)), answers[0].size
        if each == size:
            return self._checked(answers.reshape(len(given), *self._shape))
        if each % size or isinstance(self._space, gym.spaces.Box):
            raise InputError(f"agent: must return an action or its chances, not {brief(given[0])}")
        chances: NDArray[Any] = answers.reshape(len(given), *self._shape, -1).astype(float)
        if chances.shape[-1] != np.max(getattr(self._space, "n", getattr(self._space, "nvec", 0))):
            raise InputError(
                f"agent: gives chances for {chances.shape[-1]} actions, but the env's are "
                f"{self._space}"
            )
        if not (chances.min() >= 0 and abs(chances.sum(axis=-1) - 1).max() <= 1e-5):
            raise InputError("agent: the chances that it returns must be 0 or more and sum to 1")
        return chances

    def _checked(self, actions: NDArray[Any]) -> NDArray[Any]:
        """Whole numbers as integers, unless the env takes real ones."""
        whole = actions.dtype.kind == "f" and np.isfinite(actions).all() and not (actions % 1).any()
        if whole and not isinstance(self._space, gym.spaces.Box):
            return actions.astype(np.int64)
        return actions


def _squeezed(given: list[Any]) -> NDArray[Any]:
    """Answers such as 2 and [2] in one array, or an array of None if their shapes really differ."""
    try:
        return np.array([np.squeeze(one) for one in given])
    except ValueError:
        return np.array(None)
