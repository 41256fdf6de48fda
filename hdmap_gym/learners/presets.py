"""Hyperparameters of DQN and PPO: one tuned set each for all problems, and SB3's own.

`agents/tune.py` searches around the tuned sets, on random problems only. Names that SB3 does not
have are explained in `sb3_training.OWN_SETTINGS`.
"""

from typing import Any

PRESETS = ("tuned", "stock")

TUNED: dict[str, dict[str, Any]] = {
    "dqn": {
        "n_envs": 200,
        "age_bins": 24,
        "activation": "LeakyReLU",
        "dueling": True,
        "reward_unit": 9,
        "gamma": 0.995,
        "learning_rate": 5e-4,
        "final_learning_rate": 0.0,
        "batch_size": 1536,
        "train_freq": 1,
        "learning_starts": 5000,
        "target_update_interval": 2400,
        "exploration_fraction": 0.2,
        "exploration_final_eps": 0.5,
        "idle_exploration": 0.7,
        "policy_kwargs": {"optimizer_kwargs": {"fused": True}},
    },
    "ppo": {
        "n_envs": 250,
        "age_bins": 32,
        "activation": "LeakyReLU",
        "reward_unit": 1,
        "gamma": 0.998,
        "gae_lambda": 0.12,
        "learning_rate": 3e-3,
        "final_learning_rate": 0.0,
        "n_steps": 16,
        "batch_size": 1000,
        "n_epochs": 4,
        "ent_coef": 0.25,
        "final_ent_coef": 0.01,
        "policy_kwargs": {"optimizer_kwargs": {"fused": True, "eps": 1e-5}},
    },
}
