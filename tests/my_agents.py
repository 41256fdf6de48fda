"""Agents as users write them, well and badly."""

import os
import signal
import time
from pathlib import Path

import hdmap_gym as hg


def wander(task):
    """Random actions, then a rule that depends on how they went."""
    env = task.make_env()
    env.reset()
    updates = 0
    for _ in range(task.steps):
        _, _, _, truncated, info = env.step(env.action_space.sample())
        updates += info["updated"]
        if truncated:
            env.reset()
    print("an agent may print")
    task.record(hg.Policy.from_table([0] * (1 + updates % 4) + [3]))


def idle(task):
    envs = task.make_vec(2, max_episode_steps=5)
    envs.reset()
    while task.steps_taken < task.steps:
        envs.step([0, 0])
    task.record(lambda observation: 0, envs)


def held(task):
    """From seed 2 on, it waits for as long as the file `hold` exists."""
    if task.seed >= 2 and Path(task.settings["hold"]).exists():
        Path(f"{task.settings['hold']}-{os.getpid()}").touch()
        time.sleep(100)
    wander(task)


def fragile(task):
    if task.seed == 1:
        raise RuntimeError("out of <ideas>")
    if task.seed == 2:
        os.kill(os.getpid(), signal.SIGKILL)
    wander(task)
