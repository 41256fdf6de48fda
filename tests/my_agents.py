"""Agents as users write them, well and badly."""

import os
import random
import signal
import subprocess
import time
from pathlib import Path

import gymnasium as gym

import hdmap_gym as hg

OWN_GENERATOR = random.Random(0)
DRAWN_AT_IMPORT = random.random()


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
    """From seed 2 on, it waits for as long as the folder `hold` exists."""
    if task.seed >= 2 and Path(task.settings["hold"]).exists():
        Path(f"{task.settings['hold']}-{os.getpid()}").touch()
        time.sleep(100)
    task.log("draws", OWN_GENERATOR.random() + DRAWN_AT_IMPORT)
    wander(task)


def fragile(task):
    if task.seed == 1:
        raise RuntimeError("out of <ideas>")
    if task.seed == 2:
        os.kill(os.getpid(), signal.SIGKILL)
    if task.seed == 3:
        (task.folder / "model.txt").write_text("so far")
        time.sleep(100)
    wander(task)


def hang(task):
    Path("pids").write_text(f"{os.getpid()} {subprocess.Popen(['sleep', '30']).pid}")
    time.sleep(30)


def hang_up(task):
    raise RuntimeError("at once")


def save_then_raise(task):
    (task.folder / "model.zip").write_text("weights")
    raise RuntimeError("too late")


def move_away(task):
    os.chdir(task.folder)
    (task.folder / "notes.txt").touch()
    (task.folder / "checkpoints").mkdir()
    (task.folder / f"checkpoints/{task.seed}").touch()
    wander(task)


def try_each_action(task):
    env = task.make_env()
    env.reset()
    rewards = [env.step(action)[1] for action in range(env.action_space.n)]
    task.record(rewards.index(max(rewards)))


def stacked(task):
    """It sees the last two ages, and stops short of its budget."""
    env = gym.wrappers.FrameStackObservation(task.make_env(), 2)
    env.reset()
    for _ in range(2):
        for _ in range(10):
            env.step(3)
        task.record(lambda ages: 3 * int(ages[-1, 0] >= 3), env)
