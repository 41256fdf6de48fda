"""Stable-Baselines3 as you would use it anywhere, with a callback that scores it exactly.

python agents/plain_sb3.py --steps 100000 --out runs/plain-sb3
hdmap-gym report runs/plain-sb3
"""

import argparse

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import hdmap_gym as hg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", default="default")
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", default="runs/plain-sb3")
    options = parser.parse_args()
    torch.set_num_threads(1)  # faster for a network this small

    env = VecNormalize(hg.sb3.make_vec_env(options.problem, n_envs=20))
    model = PPO("MlpPolicy", env, n_steps=50, batch_size=250, seed=options.seed, device="cpu")

    # The recorder is optional: it writes the folder that `hdmap-gym report` reads.
    with hg.Recorder(
        options.out, algo="plain PPO", problem=options.problem, seed=options.seed
    ) as run:
        callback = hg.sb3.ScoreCallback(every=10_000, recorder=run, verbose=1)
        model.learn(options.steps, callback=callback)
    print(callback.policy)


if __name__ == "__main__":
    main()
