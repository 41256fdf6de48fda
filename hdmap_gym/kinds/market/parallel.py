"""A market as a PettingZoo parallel env. It is one market of the vector env, under other names."""

import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from pettingzoo import ParallelEnv

from hdmap_gym.base.checks import whole_number
from hdmap_gym.base.errors import InputError, InputWarning, brief
from hdmap_gym.envs.common import dynamics_of
from hdmap_gym.kinds.market import MARKET_ID
from hdmap_gym.kinds.market.env import RENDER_MODES
from hdmap_gym.kinds.market.problem import COMPANIES, MarketLike

ByAgent = dict[str, Any]


class ParallelMarketEnv(ParallelEnv):  # type: ignore[misc]
    """Make one with `hg.parallel_env`. `HDMapRecruitMarketVectorEnv` explains what it shows.

    Attributes:
        market: The `Market`.
        vector_form: The vector env that it steps, in which its agents are scored.
        state_space: That of `state()`, which is the two companies' ages.
    """

    def __init__(
        self, market: MarketLike, reward: str, max_cycles: int, render_mode: str | None
    ) -> None:
        self.metadata = {
            "name": "hdmap_market_v0",
            "render_modes": RENDER_MODES,
            "is_parallelizable": True,
        }
        self.vector_form: Any = gym.make_vec(
            MARKET_ID,
            2,
            market=market,
            reward=reward,
            render_mode=render_mode,
            max_episode_steps=-1,
        )
        dynamics = dynamics_of(self.vector_form)
        self.market, self.render_mode = dynamics.problem, dynamics.render_mode
        self.max_cycles = (
            max_cycles if max_cycles == -1 else whole_number("max_cycles", max_cycles, 1)
        )
        self.possible_agents, self.agents = list(COMPANIES), list[str]()
        self.observation_spaces = {name: dynamics.observation_space() for name in COMPANIES}
        self.action_spaces = {name: dynamics.action_space() for name in COMPANIES}
        self.state_space = gym.spaces.Box(1, dynamics.max_age, (2,), np.float32)
        self._slots = 0

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        options = options or {}
        # PettingZoo's own test passes an unknown option, so one cannot be refused here.
        for key in options.keys() - {"age"}:
            message = f"options: {brief(key)} is ignored; the only one is 'age'"
            warnings.warn(message, InputWarning, stacklevel=2)
        seen, info = self.vector_form.reset(seed=seed, options={"age": options.get("age", 1)})
        self.agents, self._slots = list(COMPANIES), 0
        return _by_agent(seen), _infos(info)

    def step(self, actions: Mapping[str, Any]) -> tuple[ByAgent, ...]:
        if not self.agents:
            raise gym.error.ResetNeeded("call reset() first, and after each episode")
        if not isinstance(actions, Mapping) or actions.keys() != set(COMPANIES):
            raise InputError(
                f"actions: must have the keys {' and '.join(COMPANIES)}, not {brief(actions)}"
            )
        seen, rewards, _, _, info = self.vector_form.step([actions[name] for name in COMPANIES])
        self._slots += 1
        if over := 0 < self.max_cycles <= self._slots:
            self.agents = []
        ended, truncated = dict.fromkeys(COMPANIES, False), dict.fromkeys(COMPANIES, over)
        return _by_agent(seen), _by_agent(rewards.tolist()), ended, truncated, _infos(info)

    def state(self) -> NDArray[np.float32]:
        if not self.vector_form.ages.any():
            raise gym.error.ResetNeeded("call reset() before state()")
        return np.asarray(self.vector_form.ages[0], np.float32)

    def render(self) -> str | None:
        return "".join(self.vector_form.render()) if self.render_mode else None


def _by_agent(values: Any) -> ByAgent:
    return dict(zip(COMPANIES, values, strict=True))


def _infos(info: dict[str, Any]) -> ByAgent:
    keys = [key for key in info if not key.startswith("_")]
    return _by_agent({key: info[key].item(seat) for key in keys} for seat in (0, 1))
