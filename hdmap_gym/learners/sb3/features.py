"""The first layer of our networks, which turns the env's own observation into features.

An observation is some ages, and then any other entries. Each age becomes a soft thermometer of its
logarithm, as in `AgeFeatures`. A figure of the problem becomes its logarithm, centred on its range.
The other entries are scaled to lie between 0 and 1.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor

from hdmap_gym.envs.wrappers import BINS, thermometer
from hdmap_gym.learners.waits import oldest_met

_FIGURE_SPREAD = 2.0  # of a feature, over its figure's range
_LEAST_FIGURE, _LEAST_SHARE = 1e-12, 1e-6  # a figure may be 0, which has no logarithm


class AgeExtractor(BaseFeaturesExtractor):
    """`sites` is the number of ages, and `states` that of the traffic states.

    `figures` is as in `Task`.

    `flags` is the number of the other entries. One that has no bounds stays as it is.
    """

    table: Tensor
    low: Tensor
    span: Tensor
    is_figure: Tensor
    _has_figures = _scaled = False  # a network that was pickled without `low` and `span` needs none

    def __init__(
        self,
        observation_space: Any,
        bins: int = BINS,
        states: int = 1,
        sites: int = 1,
        figures: Mapping[int, tuple[float, float]] = {},
    ) -> None:
        self._discrete = isinstance(observation_space, Discrete)
        if self._discrete:
            max_age = int(observation_space.n) // states
            low, high = np.zeros(states), np.ones(states)
        else:
            max_age = int(observation_space.high[:sites].max())
            low, high = observation_space.low[sites:], observation_space.high[sites:]
        super().__init__(observation_space, bins * sites + len(low))
        self._states, self._sites, self.flags = states, sites, len(low)
        self.register_buffer("table", torch.from_numpy(thermometer(max_age, bins)))
        bounded = np.isfinite(high - low) & (high > low)
        low, span = np.where(bounded, low, 0), np.where(bounded, high - low, 1)
        is_figure = np.zeros(len(low), bool)
        for place, ends in figures.items():
            least, most = np.log(np.maximum(ends, max(_LEAST_SHARE * ends[1], _LEAST_FIGURE)))
            index = place - sites
            is_figure[index], low[index] = True, (least + most) / 2
            span[index] = (most - least) / _FIGURE_SPREAD or 1
        self._has_figures, self._scaled = bool(figures), bool(low.any() or (span != 1).any())
        self.register_buffer("is_figure", torch.from_numpy(is_figure), persistent=False)
        self.register_buffer("low", torch.from_numpy(low).float(), persistent=False)
        self.register_buffer("span", torch.from_numpy(span).float(), persistent=False)

    def forward(self, observations: Tensor) -> Tensor:
        rows, others = self.split(observations)
        features = torch.nn.functional.embedding(rows, self.table).flatten(1)
        if self._has_figures:
            others = torch.where(self.is_figure, others.clamp(min=_LEAST_FIGURE).log(), others)
        if self._scaled:
            others = (others - self.low) / self.span
        return torch.cat([features, others], dim=1) if self.flags else features

    def split(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """Each age's row in the table, and the rest of the observation."""
        if self._discrete:  # SB3 has made it one-hot
            grid = observations.reshape(-1, self.table.shape[0], self._states)
            return grid.sum(2).argmax(1, keepdim=True), grid.sum(1)
        ages = observations[:, : self._sites].long().clamp(min=1)  # RecurrentPPO pads with 0
        return ages - 1, observations[:, self._sites :]


class MetAgeExtractor(AgeExtractor):
    """Shows every age past a site's `oldest` as that age. `MeetAges` sets it during training.

    A network's output at ages that it has hardly met is arbitrary, and may be to idle for ever.
    """

    oldest: Tensor

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.register_buffer("oldest", torch.ones(self._sites, dtype=torch.int64))

    def split(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        rows, others = super().split(observations)
        return rows.minimum(self.oldest - 1), others


class MeetAges(BaseCallback):
    """Raises each `MetAgeExtractor`'s oldest ages to those that `visits` steps were at or past."""

    model: Any

    def __init__(self, visits: int, states: int, sites: int) -> None:
        super().__init__()
        self._visits, self._states = visits, states
        self._counts: Any = np.zeros((sites, 1))  # by site and age

    def _on_training_start(self) -> None:
        parts = self.model.policy.modules()
        self._extractors = [part for part in parts if isinstance(part, MetAgeExtractor)]

    def _on_step(self) -> bool:
        seen, (sites, known) = self.locals["new_obs"], self._counts.shape
        discrete = isinstance(self.model.observation_space, Discrete)
        rows = seen[:, None] // self._states if discrete else seen[:, :sites].astype(np.int64) - 1
        ages = max(known, rows.max() + 1)
        counts = np.bincount((rows + ages * np.arange(sites)).ravel(), minlength=sites * ages)
        self._counts = counts.reshape(sites, ages) + np.pad(
            self._counts, ((0, 0), (0, ages - known))
        )
        return True

    def _on_rollout_end(self) -> None:
        oldest = oldest_met(self._counts, self._visits)
        for extractor in self._extractors:
            extractor.oldest.clamp_(min=extractor.oldest.new_tensor(oldest))


class FollowAges(MeetAges):
    """Counts only about the latest `memory` steps, so the oldest ages also fall again.

    An on-policy learner no longer trains at the ages that its policy has stopped reaching, and its
    output there drifts. The features change only before a rollout, so its update sees the same.
    """

    def __init__(self, visits: int, states: int, sites: int, memory: int) -> None:
        super().__init__(visits, states, sites)
        self._memory = memory

    def _on_step(self) -> bool:
        self._counts *= max(0.0, 1 - self.model.n_envs / self._memory)
        return super()._on_step()

    def _on_rollout_start(self) -> None:
        if self.n_calls * self.model.n_envs >= self._memory:  # until then, a saved model's stay
            for extractor in self._extractors:
                extractor.oldest.fill_(1)
        super()._on_rollout_end()

    def _on_rollout_end(self) -> None:
        pass
