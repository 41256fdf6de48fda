"""The ids that `gym.make` and `gym.make_vec` know."""

from typing import TYPE_CHECKING

import gymnasium as gym

from hdmap_gym.base.limits import EPISODE_STEPS
from hdmap_gym.core.problem import Problem

if TYPE_CHECKING:
    from hdmap_gym.core.city import City

STEADY_ID = "HDMapRecruit-v0"
TRAFFIC_ID = "HDMapRecruitTraffic-v0"
CITY_ID = "HDMapRecruitCity-v0"


def register_envs() -> None:
    for env_id, single, vector in (
        (STEADY_ID, "single", "vector"),
        (TRAFFIC_ID, "single", "vector"),
        (CITY_ID, "city", "city"),
    ):
        if env_id not in gym.registry:
            name = env_id.removesuffix("-v0")
            gym.register(
                env_id,
                entry_point=f"hdmap_gym.envs.{single}:{name}Env",
                vector_entry_point=f"hdmap_gym.envs.{vector}:{name}VectorEnv",
                max_episode_steps=EPISODE_STEPS,
            )


def env_id_for(problem: "Problem | City") -> str:
    if not isinstance(problem, Problem):
        return CITY_ID
    return TRAFFIC_ID if problem.traffic else STEADY_ID
