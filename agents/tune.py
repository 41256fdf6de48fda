"""Choose a learner's settings, on the random problems and cities of tuning_problems.py.

    python agents/tune.py ppo --trials 12     # an Optuna search, which resumes
    python agents/tune.py ppo --ablate        # the tuned preset without each of its parts

The search begins at the tuned preset. Whatever it does not vary keeps its tuned value.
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
from tuning_problems import CASES

from hdmap_gym.learners import task
from hdmap_gym.learners.presets import TUNED
from hdmap_gym.scoring.kind import EnvSettings
from hdmap_gym.study.arms import plan_runs
from hdmap_gym.study.run import execute

SPACES: dict[str, dict[str, optuna.distributions.BaseDistribution]] = {
    "dqn": {
        "learning_rate": Real(0.0015, 0.008, log=True),
        "gamma": Real(0.998, 0.9995, step=0.0005),
        "age_bins": Whole(12, 40, step=4),
        "exploration_final_eps": Real(0.3, 0.6, step=0.05),
        "idle_exploration": Real(0.3, 0.9, step=0.3),
        "lateness": Real(0.15, 0.6, step=0.15),
    },
    "ppo": {
        "learning_rate": Real(0.004, 0.012, log=True),
        "gae_lambda": Real(0.3, 0.8, step=0.05),
        "n_epochs": Whole(2, 4),
        "age_bins": Whole(18, 32, step=2),
        "ent_coef": Real(0.1, 0.4, step=0.05),
        "final_ent_coef": Real(0.0, 0.006, step=0.001),
        "ent_power": Real(1.5, 4.5, step=0.5),
        "ent_limit": Real(2.5, 8.0, log=True),
        "final_temperature": Real(0.05, 0.25, log=True),
        "idle_odds": Real(0.04, 0.25, log=True),
    },
    "pooled-dqn": {
        "learning_rate": Real(0.003, 0.007, step=0.001),
        "soap_momentum": Real(0.1, 0.7, step=0.2),
        "lateness": Real(0.3, 0.9, step=0.3),
        "exploration_final_eps": Real(0.1, 0.25, step=0.05),
    },
    "pooled-ppo": {
        "learning_rate": Real(0.003, 0.009, step=0.002),
        "patience": Real(0.06, 0.18, step=0.06),
        "gae_lambda": Real(0.6, 0.9, step=0.1),
        "final_ent_coef": Real(0.01, 0.03, step=0.01),
        "barrier": Real(0.05, 0.25, step=0.05),
        "rare_ages": Real(0.4, 0.8, step=0.1),
    },
}

# For each part of a preset: the value that turns it off, and the cases that it is there for.
_SHARED = {
    "arrival_memory": (None, ["hidden"]),
    "hidden_gamma": (None, ["hidden"]),
    "age_visits": (0, ["longer-wait", "four-types", "deadline", "traffic"]),
}
PARTS: dict[str, dict[str, tuple[Any, list[str]]]] = {
    "dqn": _SHARED
    | {
        "soap": (False, ["longer-wait"]),
        "city_age_visits": (None, ["city"]),
        "dueling": (False, ["longer-wait"]),
        "idle_exploration": (None, ["longer-wait"]),
        "lateness": (0, ["longer-wait"]),
    },
    "ppo": _SHARED
    | {
        "soap": (False, ["longer-wait"]),
        "age_memory": (None, ["longer-wait"]),
        "ent_power": (1, ["longer-wait"]),
        "ent_limit": (None, ["poor-sensors"]),
        "final_temperature": (1, ["longer-wait"]),
        "idle_odds": (0, ["longer-wait"]),
    },
    "pooled-dqn": _SHARED
    | {
        "soap": (False, ["longer-wait"]),
        "soap_momentum": (0.9, ["longer-wait"]),
        "pooled_replay": (False, ["slow-switch"]),
        "tied_advantages": (False, ["longer-wait"]),
        "lateness": (0, ["longer-wait"]),
    },
    "pooled-ppo": _SHARED
    | {
        "soap": (False, ["hidden"]),
        "pooled_advantages": (False, ["slow-switch"]),
        "pooled_lambda": (0, ["longer-wait"]),
        "tied_advantages": (False, ["longer-wait"]),
        "barrier": (0, ["slow-switch", "late-switch", "short-wait", "traffic"]),
        "patience": (0, ["longer-wait"]),
        "rare_ages": (None, ["slow-switch", "late-switch", "city", "hidden"]),
    },
}


def gap_of(algo: str, name: str, settings: dict[str, Any], seed: int, steps: int) -> float:
    """One run's gap, without the guard. A run that fails or stalls counts as 100%."""
    case = CASES[name]
    env, budget = EnvSettings(observation=case.observation), math.ceil(case.share * steps)
    runs = plan_runs([algo], {name: case.problem}, [seed], budget, "tuned", settings, env, False)
    gap = execute(runs[0]).result.gap
    return 1.0 if gap is None else min(gap, 1.0)


def score(trial: optuna.Trial, algo: str, steps: int) -> float | None:
    """The geometric mean of 1 + gap / floor, or None if the trial is given up on the way."""
    settings = {name: round(value, 6) for name, value in trial.params.items()}
    logs = []
    for index, (name, case) in enumerate(CASES.items()):
        seed = 1000 + len(CASES) * trial.number + index  # its own, so that none can be fitted
        gap = gap_of(algo, name, settings, seed, steps)
        trial.set_user_attr(name, f"{gap:.3%}")
        logs.append(math.log1p(gap / case.floor))
        trial.report(fmean(logs), index)
        if trial.should_prune():
            return None
    return math.exp(fmean(logs))


def search(algo: str, trials: int, steps: int, out: Path) -> None:
    """Go on until the study in `out` has that many trials."""
    out.mkdir(parents=True, exist_ok=True)
    study = optuna.create_study(
        study_name=f"{algo}-{steps}",
        storage=JournalStorage(JournalFileBackend(str(out / "journal.log"))),
        pruner=optuna.pruners.MedianPruner(n_startup_trials=3, n_warmup_steps=3),
        load_if_exists=True,
    )
    space = SPACES[algo]
    study.enqueue_trial({name: TUNED[algo][name] for name in space}, skip_if_exists=True)
    while (done := sum(trial.state.is_finished() for trial in study.trials)) < trials:
        study.sampler = optuna.samplers.TPESampler(n_startup_trials=6, seed=done)
        trial = study.ask(space)
        value = score(trial, algo, steps)
        ended = study.tell(trial, value, optuna.trial.TrialState.PRUNED if value is None else None)
        print(trial.number, value, ended.user_attrs, trial.params, flush=True)
    print(f"best score {study.best_value:.3f} with {study.best_params}")


def ablate(algo: str, parts: list[str], seeds: int, steps: int) -> None:
    """Print a table of mean gaps, with each part and without it."""

    def mean_gap(name: str, settings: dict[str, Any]) -> str:
        gaps = [gap_of(algo, name, settings, 2000 + seed, steps) for seed in range(seeds)]
        return f"{fmean(gaps):.3%}"

    whole: dict[str, str] = {}
    for part in parts or PARTS[algo]:
        off, names = PARTS[algo][part]
        for name in names:
            whole[name] = whole.get(name) or mean_gap(name, {})
            row = algo, f"`{part}`", name, whole[name], mean_gap(name, {part: off})
            print(f"| {' | '.join(row)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algo", choices=list(SPACES))
    parser.add_argument("--trials", type=int, default=12)
    parser.add_argument("--steps", type=int, default=1_000_000, help="each case gets a share")
    parser.add_argument("--out", type=Path, default=Path("runs/tuning"))
    parser.add_argument("--ablate", nargs="*", metavar="PART", help="leave out these, or each")
    parser.add_argument("--seeds", type=int, default=3, help="runs for each figure of --ablate")
    options = parser.parse_args()
    task.CHECKPOINTS = 1  # only the last policy counts here, and some scores are slow
    if set(options.ablate or ()) - PARTS[options.algo].keys():
        parser.error(f"--ablate: the parts are {', '.join(PARTS[options.algo])}")
    if options.ablate is not None:
        ablate(options.algo, options.ablate, options.seeds, options.steps)
    else:
        search(options.algo, options.trials, options.steps, options.out)


if __name__ == "__main__":
    main()
