"""A family's vector env beside CartPole-v1, and the time to score a network on all its members."""

from functools import partial
from typing import Any

import gymnasium as gym
from env_speed import against, rates, vector
from stable_baselines3 import PPO
from timing import Row, fastest, show

import hdmap_gym as hg

FAMILY_ID = "hdmap_gym:HDMapRecruitFamily-v0"
FORMS: dict[str, dict[str, Any]] = {
    "context": {},
    "context, sampled reward": {"reward": "sampled"},
    "hidden": {"observation": "hidden"},
}


def stepping() -> list[Row]:
    ours = [vector(FAMILY_ID, **arguments) for arguments in FORMS.values()]
    peer, *found = rates(vector("CartPole-v1"), *ours)
    return [
        Row("4,096 envs: CartPole-v1", f"{peer:,.0f}"),
        *(
            against(f"4,096 envs: a family, {name}", rate, peer, 1.5)
            for name, rate in zip(FORMS, found, strict=True)
        ),
    ]


def scoring(observation: str) -> Row:
    """Of a network as Stable-Baselines3 makes it, with the members' optima already known."""
    model = PPO("MlpPolicy", gym.make(FAMILY_ID, observation=observation), seed=0, device="cpu")
    (took,) = fastest(partial(hg.evaluate, "mixed", model, observation=observation), repeats=3)
    return Row(f"scoring a network on `mixed`, {observation}", f"{took:.2f} s", "2 s", took < 2)


if __name__ == "__main__":
    show([*stepping(), scoring("context"), scoring("hidden")])
