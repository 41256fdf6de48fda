"""Search for DQN's or PPO's hyperparameters with Optuna, on random problems only.

    python agents/tune.py dqn --trials 20 --out runs/tuning

Whatever is not searched keeps its tuned value, and the first trial is the tuned preset itself. The
search resumes, and may be run by several processes at once. The named scenarios are the test set,
and are never used here.
"""

import argparse
import math
from pathlib import Path
from statistics import fmean
from typing import Any

import optuna
from optuna.distributions import FloatDistribution as Real
from optuna.distributions import IntDistribution as Whole
from optuna.storages.journal import JournalFileBackend, JournalStorage

import hdmap_gym as hg
from hdmap_gym.benchmark.run import execute, plan_runs
from hdmap_gym.learners.presets import TUNED

# (seed, types) of `random_problem`: short and long waits, three and four steps, sixteen actions.
PROBLEMS = ((14, 2), (83, 2), (2, 2), (0, 2), (102, 4))
FLOOR = 0.001  # gaps far below this are all as good

SPACES: dict[str, dict[str, optuna.distributions.BaseDistribution]] = {
    "dqn": {
        "learning_rate": Real(2e-4, 1.2e-3, log=True),
        "age_bins": Whole(16, 40, step=8),
        "reward_unit": Whole(4, 24, log=True),
        "exploration_final_eps": Real(0.25, 0.8),
        "idle_exploration": Real(0.3, 1.5, log=True),
        "target_update_interval": Whole(800, 4000, step=400),
    },
    "ppo": {
        "learning_rate": Real(1.5e-3, 6e-3, log=True),
        "age_bins": Whole(24, 64, step=8),
        "gae_lambda": Real(0.0, 0.6),
        "ent_coef": Real(0.03, 0.4, log=True),
        "final_ent_coef": Real(0.005, 0.08, log=True),
        "rare_ages": Real(0.0, 0.9),
    },
}


def score(trial: optuna.Trial, algo: str, steps: int) -> float | None:
    """The geometric mean gap, or None if the trial is given up on the way."""
    settings: dict[str, Any] = trial.params
    logs = []
    for index, (draw, types) in enumerate(PROBLEMS):
        seed = 1000 + len(PROBLEMS) * trial.number + index  # its own, so that none can be fitted
        problems = {"random": hg.random_problem(draw, types)}
        gap = execute(plan_runs([algo], problems, [seed], steps, settings=settings)[0]).result.gap
        trial.set_user_attr(f"gap {draw}", gap)
        logs.append(math.log(FLOOR + (1.0 if gap is None else min(gap, 1.0))))
        trial.report(fmean(logs), index)
        if trial.should_prune():
            return None
    return math.exp(fmean(logs)) - FLOOR


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algo", choices=list(SPACES))
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--steps", type=int, default=500_000)
    parser.add_argument("--out", type=Path, default=Path("runs/tuning"))
    options = parser.parse_args()

    options.out.mkdir(parents=True, exist_ok=True)
    study = optuna.create_study(
        study_name=f"{options.algo}-{options.steps}",
        storage=JournalStorage(JournalFileBackend(str(options.out / "journal.log"))),
        sampler=optuna.samplers.TPESampler(n_startup_trials=4),
        pruner=optuna.pruners.MedianPruner(n_startup_trials=2, n_warmup_steps=2),
        load_if_exists=True,
    )
    space = SPACES[options.algo]
    study.enqueue_trial({name: TUNED[options.algo][name] for name in space}, skip_if_exists=True)
    for _ in range(options.trials):
        trial = study.ask(space)
        gap = score(trial, options.algo, options.steps)
        state = optuna.trial.TrialState.PRUNED if gap is None else None
        print(trial.number, study.tell(trial, gap, state).user_attrs, trial.params, flush=True)
    print(f"best geometric mean gap {study.best_value:.3%} with {study.best_params}")


if __name__ == "__main__":
    main()
