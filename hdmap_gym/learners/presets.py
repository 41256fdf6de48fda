"""The presets of DQN and PPO: named sets of settings, each for all problems.

`agents/tune.py` chose `TUNED` on random problems and cities only.
`settings.py` explains each name.
"""

from collections.abc import Mapping
from typing import Any

STOCK_GAMMA = 0.99  # of both DQN and PPO

TUNED: dict[str, dict[str, Any]] = {
    "dqn": {
        "n_envs": 200,
        "age_bins": 24,
        "age_visits": 200,
        "arrival_memory": 3,
        "hidden_gamma": 0.98,
        "activation": "LeakyReLU",
        "dueling": True,
        "reward_unit": 6,
        "traffic_reward_unit": 30,
        "gamma": 0.995,
        "learning_rate": 6e-4,
        "final_learning_rate": 0.0,
        "batch_size": 1536,
        "train_freq": 1,
        "learning_starts": 5000,
        "target_update_interval": 1200,
        "exploration_fraction": 0.2,
        "exploration_final_eps": 0.54,
        "idle_exploration": 0.6,
        "policy_kwargs": {"optimizer_kwargs": {"fused": True}},
    },
    "ppo": {
        "n_envs": 250,
        "age_bins": 48,
        "age_visits": 200,
        "arrival_memory": 3,
        "hidden_gamma": 0.98,
        "activation": "LeakyReLU",
        "reward_unit": 1,
        "gamma": 0.998,
        "gae_lambda": 0.4,
        "learning_rate": 3e-3,
        "final_learning_rate": 0.0,
        "n_steps": 16,
        "batch_size": 1000,
        "n_epochs": 4,
        "ent_coef": 0.1,
        "final_ent_coef": 0.03,
        "policy_kwargs": {"optimizer_kwargs": {"fused": True, "eps": 1e-5}},
    },
}

PRESETS: dict[str, dict[str, dict[str, Any]]] = {"tuned": TUNED, "stock": {}}


def present_name(algo: str, preset: str | None, settings: Mapping[str, Any]) -> str | None:
    """What a stored run's preset is called now. Only the later "tuned" has `age_visits`."""
    earlier = preset == "tuned" and algo in TUNED and "age_visits" not in settings
    return "tuned-v0" if earlier else preset
