"""The presets: named sets of settings, each for many problems. `stock` changes nothing in SB3.

`TUNED` was chosen on random problems and cities only, as agents/README.md describes. `settings.py`
explains each name, but for those that only a pooled learner has, which are in its own file.
"""

import math
from collections.abc import Collection
from typing import Any

STOCK_GAMMA = 0.99  # of both DQN and PPO

TUNED: dict[str, dict[str, Any]] = {
    "dqn": {
        "n_envs": 250,
        "age_bins": 24,
        "age_visits": 200,
        "city_age_visits": 3000,
        "arrival_memory": 3,
        "activation": "LeakyReLU",
        "dueling": True,
        "reward_unit": 30,
        "gamma": 0.9995,
        "hidden_gamma": 0.98,
        "soap": True,
        "soap_momentum": 0.7,
        "learning_rate": 6e-3,
        "final_learning_rate": 0.0,
        "batch_size": 1000,
        "train_freq": 1,
        "learning_starts": 5000,
        "target_update_interval": 250,
        "exploration_fraction": 0.2,
        "exploration_final_eps": 0.45,
        "idle_exploration": 0.6,
        "lateness": 0.45,
        "policy_kwargs": {"net_arch": [32, 32]},
    },
    "ppo": {
        "n_envs": 250,
        "age_bins": 22,
        "age_visits": 30,
        "age_memory": 100_000,
        "arrival_memory": 3,
        "activation": "LeakyReLU",
        "reward_unit": 1,
        "gamma": 0.999,
        "hidden_gamma": 0.98,
        "gae_lambda": 0.55,
        "normalize_advantage": False,
        "soap": True,
        "soap_momentum": 0.87,
        "learning_rate": 9e-3,
        "final_learning_rate": 0.0,
        "max_grad_norm": math.inf,
        "n_steps": 16,
        "batch_size": 1000,
        "n_epochs": 2,
        "ent_coef": 0.25,
        "final_ent_coef": 0.003,
        "ent_power": 3,
        "ent_limit": 5,
        "final_temperature": 0.13,
        "idle_odds": 0.13,
        "policy_kwargs": {"net_arch": [32, 32]},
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

# What takes the place of those where a task has this offer. A study cannot mix such problems with
# others. Those for "members" were chosen on `Family(seed=1)`, which shares no member with `mixed`.
TUNED_WHERE: dict[str, dict[str, dict[str, Any]]] = {
    "members": {
        "dqn": {
            "n_envs": 2000,
            "age_bins": 12,
            "age_visits": 200,
            "activation": "LeakyReLU",
            "dueling": True,
            "reward_unit": 4,
            "gamma": 0.95,
            "learning_rate": 2e-3,
            "final_learning_rate": 0.0,
            "batch_size": 1024,
            "train_freq": 1,
            "gradient_steps": 8,
            "buffer_size": 200_000,
            "learning_starts": 20_000,
            "target_update_interval": 10_000,
            "exploration_fraction": 0.05,
            "exploration_final_eps": 0.3,
            "idle_exploration": 0.15,
            "policy_kwargs": {"optimizer_kwargs": {"fused": True}},
        },
        "ppo": {
            "n_envs": 4000,
            "age_bins": 12,
            "age_visits": 200,
            "activation": "LeakyReLU",
            "reward_unit": 1,
            "gamma": 0.98,
            "gae_lambda": 0.6,
            "learning_rate": 2e-3,
            "final_learning_rate": 0.0,
            "n_steps": 2,
            "batch_size": 1000,
            "n_epochs": 4,
            "ent_coef": 0.1,
            "final_ent_coef": 0.03,
            "policy_kwargs": {"optimizer_kwargs": {"fused": True, "eps": 1e-5}},
        },
    },
}

PRESETS: dict[str, dict[str, dict[str, Any]]] = {"tuned": TUNED, "stock": {"dqn": {}, "ppo": {}}}


def settings_of(preset: str | None, algo: str, offers: Collection[str]) -> dict[str, Any]:
    """A preset's settings for that algorithm, on a task with those offers."""
    special = [TUNED_WHERE[offer] for offer in TUNED_WHERE if offer in offers and preset == "tuned"]
    tables = [*special, PRESETS.get(preset or "", {})]
    return next((table[algo] for table in tables if algo in table), {})


def preset_for(algo: str, asked: str) -> str | None:
    """The pooled learners have no stock form, and the other learners no preset at all."""
    return next((name for name in (asked, "tuned") if algo in PRESETS[name]), None)
