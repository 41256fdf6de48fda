"""The ids that `gym.make` and `gym.make_vec` know."""

import gymnasium as gym

from hdmap_gym.base.limits import EPISODE_STEPS
from hdmap_gym.core.problem import Problem

STEADY_ID = "HDMapRecruit-v0"
TRAFFIC_ID = "HDMapRecruitTraffic-v0"


def register_envs() -> None:
    for env_id, name in ((STEADY_ID, "HDMapRecruit"), (TRAFFIC_ID, "HDMapRecruitTraffic")):
        if env_id not in gym.registry:
            gym.register(
                env_id,
                entry_point=f"hdmap_gym.envs.single:{name}Env",
                vector_entry_point=f"hdmap_gym.envs.vector:{name}VectorEnv",
                max_episode_steps=EPISODE_STEPS,
            )


def env_id_for(problem: Problem) -> str:
    return TRAFFIC_ID if problem.traffic else STEADY_ID
