"""The presets: named sets of settings, each for all problems. `stock` changes nothing in SB3.

`TUNED` was chosen on random problems and cities only, as agents/README.md describes. `settings.py`
explains each name, but for those that only a pooled learner has, which are in its own file.
"""

import math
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
    "pooled-dqn": {
        "n_envs": 1000,
        "age_bins": 32,
        "age_visits": 200,
        "activation": "LeakyReLU",
        "dueling": True,
        "tied_advantages": True,
        "arrival_memory": 3,
        "reward_unit": 30,
        "gamma": 1.0,
        "hidden_gamma": 0.98,
        "soap": True,
        "soap_momentum": 0.7,
        "learning_rate": 7e-3,
        "final_learning_rate": 0.0,
        "max_grad_norm": math.inf,
        "pooled_replay": True,
        "batch_size": 2000,
        "train_freq": 1,
        "gradient_steps": 3,
        "learning_starts": 5000,
        "target_update_interval": 1000,
        "exploration_fraction": 0.2,
        "exploration_final_eps": 0.15,
        "idle_exploration": 0.6,
        "lateness": 0.3,
        "policy_kwargs": {"net_arch": [32, 32]},
    },
    "pooled-ppo": {
        "n_envs": 500,
        "age_bins": 48,
        "age_visits": 200,
        "activation": "LeakyReLU",
        "arrival_memory": 3,
        "reward_unit": 1,
        "gamma": 0.999,
        "hidden_gamma": 0.98,
        "pooled_advantages": True,
        "pooled_lambda": 0.99,
        "tied_advantages": True,
        "gae_lambda": 0.8,
        "soap": True,
        "learning_rate": 9e-3,
        "final_learning_rate": 0.0,
        "n_steps": 8,
        "batch_size": 1000,
        "n_epochs": 2,
        "ent_coef": 0.1,
        "final_ent_coef": 0.02,
        "barrier": 0.05,
        "patience": 0.12,
        "rare_ages": 0.5,
        "policy_kwargs": {"net_arch": [32, 32]},
    },
}

PRESETS: dict[str, dict[str, dict[str, Any]]] = {"tuned": TUNED, "stock": {"dqn": {}, "ppo": {}}}


def preset_for(algo: str, asked: str) -> str | None:
    """The pooled learners have no stock form, and the other learners no preset at all."""
    return next((name for name in (asked, "tuned") if algo in PRESETS[name]), None)
