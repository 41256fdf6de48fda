"""What `--set` can change in `dqn`, `ppo` and any other Stable-Baselines3 (SB3) algorithm.

The defaults here leave SB3 as it comes, and the tuned values are in `presets.py`. Every other
learner declares a subclass of `Settings` in its own file.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from hdmap_gym.base.checks import Number, Probability, Value, Whole, whole_number
from hdmap_gym.base.errors import InputError, brief

Switch = Annotated[bool, BeforeValidator(lambda value: False if value is None else value)]
Count = Annotated[Whole, Field(ge=1)]
Amount = Annotated[Number, Field(ge=0)]
Limit = Annotated[float, Field(ge=0)]  # inf for none


class Settings(Value):
    """What a learner can be told. This class itself is for those that take nothing."""

    @classmethod
    def stored(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """The settings, checked, as results keep them: as given, but a word like "no" as False."""
        checked = cls.model_validate(dict(given))
        return {
            name: getattr(checked, name)
            if isinstance(value, str) and isinstance(getattr(checked, name), bool)
            else value
            for name, value in given.items()
        }


class OwnSettings(Settings):
    """What we add around any SB3 algorithm. All other settings are the algorithm's arguments."""

    n_envs: Count = 1
    """Copies of the native vector env. Hundreds hide SB3's overhead per step."""
    net_arch: Any = None
    """The hidden layers' widths, as in [64, 64], or {"pi": [64], "vf": [64]} for two networks."""
    activation: str | None = None
    """The name of an activation in `torch.nn`, such as LeakyReLU."""
    age_bins: Annotated[Whole, Field(ge=0)] = 0
    """Thermometer features of each age, as the network's first layer; 0 for the raw observation."""
    age_visits: Annotated[Whole, Field(ge=0)] = 0
    """With `age_bins`: an age looks like a younger one until this many steps were at or past it."""
    city_age_visits: Count | None = None
    """Takes the place of `age_visits` in a city, where sites are seldom old together."""
    age_memory: Count | None = None
    """With `age_visits`: only about this many of the latest steps count; None for all."""
    arrival_memory: Annotated[Number, Field(ge=1)] | None = None
    """Under hidden traffic, the network sees `ArrivalRates` with this memory; None for none."""
    hidden_gamma: Probability | None = None
    """Under hidden traffic, the discount is at most this."""
    soap: Switch = False
    """The SOAP optimiser in place of Adam, unless `policy_kwargs` sets up an optimiser."""
    soap_momentum: Annotated[Number, Field(ge=0, lt=1)] = 0.9
    """With `soap`: the share of the mean gradient that each update carries over."""
    reward_unit: Amount | None = 0
    """Centre rewards, and divide them by this many times the cost of an update; 0 for raw ones."""
    traffic_reward_unit: Amount | None = None
    """Takes the place of `reward_unit` where traffic changes, as quiet spells bring big errors."""
    final_learning_rate: Amount | None = None
    """The learning rate falls to this, linearly; None keeps it constant."""
    start_from: str | None = None
    """A run's folder or its model.zip, to go on training from."""

    @field_validator("net_arch")
    @classmethod
    def _check_layers(cls, given: Any) -> Any:
        def widths(layers: Any) -> list[int]:
            if not isinstance(layers, list | tuple):
                raise InputError(f"must be a list of widths, such as [64, 64], not {brief(layers)}")
            return [whole_number("a width", width, 1) for width in layers]

        if isinstance(given, list) and len(given) == 1 and isinstance(given[0], dict):
            given = given[0]  # SB3's older spelling
        if isinstance(given, dict):
            return {network: widths(layers) for network, layers in given.items()}
        return None if given is None else widths(given)


class EntropySettings(OwnSettings):
    """What we add around PPO and its kin."""

    final_ent_coef: Amount | None = None
    """The entropy bonus fades to this; None keeps it constant."""
    ent_fraction: Annotated[Number, Field(gt=0)] = 1.0
    """The share of the budget over which it fades."""
    ent_power: Annotated[Number, Field(gt=0)] = 1.0
    """It fades as this power of the time that is left; 1 is a straight line."""
    ent_limit: Amount | None = None
    """All of it is scaled down to start at no more than this over the typical wait."""


class ExplorationSettings(OwnSettings):
    """What we add around DQN."""

    dueling: Switch = False
    """Separate heads for the value and the advantages, as actions differ far less than ages do."""
    idle_exploration: Amount | None = None
    """While the greedy action is nobody, epsilon is at most this over the typical wait."""
    lateness: Amount = 0
    """Some copies of the env wait longer than the greedy policy, by up to this share of it."""


class DQNSettings(ExplorationSettings):
    """DQN's. Its other arguments, such as `policy_kwargs`, may be set too."""

    learning_rate: Annotated[Number, Field(gt=0)] = 1e-4
    """The optimiser's step size at the start."""
    gamma: Probability = 0.99
    """The discount."""
    buffer_size: Count = 1_000_000
    """How many steps the replay buffer holds."""
    learning_starts: Annotated[Number, Field(ge=0)] = 100
    """Steps of random actions before the first update."""
    batch_size: Count = 32
    """Replayed steps in one update."""
    train_freq: Count | tuple[Count, Literal["step", "episode"]] = 4
    """Steps of each env between rounds of updates."""
    gradient_steps: Annotated[Whole, Field(ge=-1)] = 1
    """Updates in a round; -1 for one per step taken."""
    n_steps: Count = 1
    """Rewards summed in a target before it turns to the target network."""
    target_update_interval: Count = 10_000
    """Steps between updates of the target network."""
    tau: Probability = 1.0
    """How far the target network then moves towards the trained one."""
    exploration_initial_eps: Probability = 1.0
    """Epsilon, the share of random actions, at the start."""
    exploration_final_eps: Probability = 0.05
    """Epsilon once it has fallen."""
    exploration_fraction: Amount = 0.1
    """The share of the budget over which it falls."""
    max_grad_norm: Limit = 10
    """Longer gradients are scaled down to this."""


class PPOSettings(EntropySettings):
    """PPO's. Its other arguments, such as `policy_kwargs`, may be set too."""

    final_temperature: Annotated[Number, Field(gt=0)] = 1.0
    """The network's logits are divided by a temperature, which goes from 1 to this."""
    idle_odds: Amount = 0
    """The odds of nobody are multiplied by this times the typical wait, if that is over 1."""
    learning_rate: Annotated[Number, Field(gt=0)] = 3e-4
    """The optimiser's step size at the start."""
    gamma: Probability = 0.99
    """The discount."""
    gae_lambda: Probability = 0.95
    """How far ahead advantages look: 0 for one step, 1 for the whole rollout."""
    n_steps: Count = 2048
    """Steps of each env in a rollout. The first update comes after `n_steps * n_envs` steps."""
    batch_size: Count = 64
    """Steps in one update."""
    n_epochs: Count = 10
    """Passes over each rollout."""
    clip_range: Limit = 0.2
    """How far a rollout may move an action's chance, as a share of it."""
    clip_range_vf: Limit | None = None
    """How far it may move a value; None for no limit."""
    normalize_advantage: Switch = True
    """Whether each batch's advantages are scaled to mean 0 and variance 1."""
    ent_coef: Number = 0.0
    """The weight of the entropy bonus at the start."""
    vf_coef: Amount = 0.5
    """The weight of the value's error."""
    max_grad_norm: Limit = 0.5
    """Longer gradients are scaled down to this."""
    target_kl: Limit | None = None
    """A rollout's updates stop once the policy has moved about this far; None for never."""
