"""What lies between an agent and the env, as far as it is known without stepping anything."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from hdmap_gym.base.arrays import Ints
from hdmap_gym.base.errors import InputError
from hdmap_gym.envs.dynamics import dynamics_of
from hdmap_gym.envs.layers import bases_of, inner_layers, layers_of, unknown_code
from hdmap_gym.envs.stacks import within_reach

Transform = Callable[[Any], Any]  # of a batch of observations


class View:
    """The view from outside a single env, a Gymnasium vector env or an SB3 `VecEnv`.

    Attributes:
        suspects: The names of the layers that must be asked what they do; empty if none must.
        says_it_passes: Whether each of those has `passes_through = True`.
        may_change_actions: Whether any of those has a `step` of its own.
        transforms: What the known layers do to a batch of observations, innermost first.
    """

    def __init__(self, env: Any) -> None:
        self.env = env = within_reach(env)
        bases = bases_of(env)
        self.dynamics = dynamics_of(bases[0])
        self.action_space: gym.Space[Any] = single_space(env, "action")
        if any(_layout(base) != _layout(bases[0]) for base in bases[1:]):
            raise InputError("env: its copies differ in their observations or actions; pass one")
        layers = (*layers_of(env), *bases)
        unknown = [one for one in layers if unknown_code(one) and not _transform(one, len(bases))]
        self.suspects = " or ".join(dict.fromkeys(type(layer).__name__ for layer in unknown))
        self.says_it_passes = all(getattr(type(one), "passes_through", False) for one in unknown)
        self.may_change_actions = not all(map(_only_observes, unknown))
        self.transforms: list[Transform] = []
        while inner := inner_layers(env):
            if transform := _transform(env, len(bases)):
                self.transforms.insert(0, transform)
            env = inner[0]

    def observe(self, positions: Ints) -> Any:
        """A batch of what the agent is shown, if the suspects change nothing."""
        observations = self.dynamics.observe_at(positions)
        for transform in self.transforms:
            observations = transform(observations)
        return observations


def copies_with_own_statistics(env: Any) -> list[Any]:
    """A vector env's copies, if each has its own normaliser and no outer wrapper matters."""
    while (inner := inner_layers(env)) and not unknown_code(env):
        if len(inner) > 1:
            apart = any("NormalizeObservation" in unknown_code(one) for one in layers_of(env))
            return inner if apart else []
        env = inner[0]
    return []


def single_space(env: Any, kind: str) -> Any:
    """The "action" or "observation" space of the env, or of one of its copies."""
    vector = isinstance(env, gym.vector.VectorEnv)
    return getattr(env, f"{'single_' * vector}{kind}_space")


def _transform(layer: Any, bases: int) -> Transform | None:
    """What the layer does, if it is known to turn observations into others and no more."""
    code, transform = unknown_code(layer), None
    if code == {"VecNormalize"}:
        transform = layer.normalize_obs
    elif code == {"AgeFeatures", "ObservationWrapper"}:
        transform = layer.encode_observation
    elif code == {"NormalizeObservation", "ObservationWrapper"} and bases == 1:
        frozen = copy.copy(layer)  # with more bases, each has statistics of its own
        frozen.update_running_mean = False
        transform = frozen.observation
    return transform


def _layout(base: Any) -> Any:
    dynamics = dynamics_of(base)
    return dynamics.observation_space(), dynamics.action_space(), dynamics.hidden, dynamics.max_age


def _only_observes(layer: Any) -> bool:
    step = vars(layer).get("step", type(layer).step)
    return step in (gym.ObservationWrapper.step, gym.vector.VectorObservationWrapper.step)
