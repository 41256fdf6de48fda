"""Search for DQN's or PPO's hyperparameters with Optuna, on random problems only.

    python agents/tune.py dqn --trials 20 --out runs/tuning

Whatever is not searched keeps its tuned value. The search resumes, and may be run by several
processes at once. The named scenarios are the test set, and are never used here.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna.storages.journal import JournalFileBackend, JournalStorage

import hdmap_gym as hg

# (seed, types) of `random_problem`: short and long waits, three and four steps, sixteen actions.
PROBLEMS = ((2, 2), (14, 2), (0, 2), (102, 4), (3, 2))
FLOOR = 0.001  # gaps far below this are all as good
# The first trial of a search: settings found by reading learning curves on the same problems.
START: dict[str, dict[str, Any]] = {
    "dqn": {"learning_rate": 1e-3, "age_bins": 32, "reward_unit": 15}
    | {"exploration_final_eps": 0.15, "target_update_interval": 1000},
    "ppo": {"learning_rate": 2e-3, "age_bins": 32, "gae_lambda": 0.6, "ent_coef": 0.01, "n_steps": 25},
}


def suggest(trial: optuna.Trial, algo: str) -> dict[str, Any]:
    settings: dict[str, Any] = {
        "learning_rate": trial.suggest_float("learning_rate", 4e-4, 4e-3, log=True),
        "age_bins": trial.suggest_int("age_bins", 16, 48, step=8),
    }
    if algo == "dqn":
        return settings | {
            "reward_unit": trial.suggest_int("reward_unit", 5, 30, log=True),
            "exploration_final_eps": trial.suggest_float("exploration_final_eps", 0.08, 0.3),
            "target_update_interval": trial.suggest_int("target_update_interval", 500, 3000, step=500),
        }
    return settings | {
        "gae_lambda": trial.suggest_float("gae_lambda", 0.2, 0.85),
        "ent_coef": trial.suggest_float("ent_coef", 0.003, 0.04, log=True),
        "n_steps": trial.suggest_categorical("n_steps", [25, 50]),
    }


def final_gap(algo: str, problem: hg.Problem, seed: int, steps: int, settings: dict[str, Any]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        problem.save(f"{folder}/problem.toml")
        command = [sys.executable, "-m", "hdmap_gym", "train", "--json", f"--algo={algo}"]
        command += [f"--problem={folder}/problem.toml", f"--out={folder}/run"]
        command += [f"--seed={seed}", f"--steps={steps}"]
        command += [f"--set={name}={value}" for name, value in settings.items()]
        printed = subprocess.run(command, capture_output=True, check=True).stdout
    return float(json.loads(printed)["gap"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algo", choices=["dqn", "ppo"])
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--steps", type=int, default=500_000)
    parser.add_argument("--problems", type=int, default=len(PROBLEMS), help="use only the first n")
    parser.add_argument("--out", type=Path, default=Path("runs/tuning"))
    options = parser.parse_args()

    def objective(trial: optuna.Trial) -> float:
        """The geometric mean gap. Each trial has its own seeds, so that none can be fitted."""
        settings, logs = suggest(trial, options.algo), []
        for index, (draw, types) in enumerate(PROBLEMS[: options.problems]):
            seed = 1000 + len(PROBLEMS) * trial.number + index
            gap = final_gap(options.algo, hg.random_problem(draw, types), seed, options.steps, settings)
            trial.set_user_attr(f"gap {draw}", gap)
            logs.append(math.log(FLOOR + min(gap, 1.0)))
            trial.report(float(np.mean(logs)), index)
            if trial.should_prune():
                raise optuna.TrialPruned
        return math.exp(np.mean(logs)) - FLOOR

    options.out.mkdir(parents=True, exist_ok=True)
    study = optuna.create_study(
        study_name=f"{options.algo}-{options.steps}-{options.problems}",
        storage=JournalStorage(JournalFileBackend(str(options.out / "journal.log"))),
        sampler=optuna.samplers.TPESampler(n_startup_trials=4),
        pruner=optuna.pruners.MedianPruner(n_startup_trials=2, n_warmup_steps=2),
        load_if_exists=True,
    )
    study.enqueue_trial(START[options.algo], skip_if_exists=True)
    study.optimize(objective, n_trials=options.trials)
    print(f"best geometric mean gap {study.best_value:.3%} with {study.best_params}")


if __name__ == "__main__":
    main()
