"""d3rlpy's `DiscreteCQL` on a log, trained in a virtual environment of its own.

d3rlpy pins an older Gymnasium, so the two cannot share one. The learner saves its log, runs this
same file with the other Python, and reads back an action for every observation.

    cd agents
    python -m venv d3rlpy-env && d3rlpy-env/bin/pip install d3rlpy
    hdmap-gym train --algo d3rlpy_cql:learn --problem offline-wide --steps 100000 \\
        --set python=d3rlpy-env/bin/python
"""

import json
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

# Alpha weighs staying close to the logger. Of 1 (d3rlpy's own), 0.1, 0.01 and 0.001, this did best
# on one log of `hg.random_problem(3)`. Nothing else was tuned.
SETTINGS = {"updates": 5_000, "alpha": 0.01}


def learn(task: Any) -> None:
    """This half runs beside hdmap-gym."""
    import hdmap_gym as hg

    if task.dataset is None or task.targets:
        raise hg.NotApplicable("it needs a log to learn from, such as offline-wide")
    if "python" not in task.settings:
        raise hg.InputError("give --set python=PATH, a Python that has d3rlpy")
    space = task.dataset.observation_space
    # With the traffic hidden, it sees the age alone, so that its policy has an exact score.
    width = task.sites if task.observation == "hidden" else space.shape[0]
    ranges = (range(int(space.low[at]), int(space.high[at]) + 1) for at in range(width))
    shown = list(product(*ranges))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        task.dataset.save(folder / "log.npz")
        np.save(folder / "shown.npy", shown)
        given = SETTINGS | task.settings
        given |= {"action_count": int(task.dataset.action_space.n), "seed": task.seed}
        command = [given.pop("python"), __file__, name, json.dumps(given)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        actions = dict(zip(shown, np.load(folder / "actions.npy").tolist(), strict=True))
    task.record(lambda observation: actions[tuple(observation[:width].tolist())])


def train(folder: Path, action_count: int, seed: int, updates: int, alpha: float) -> None:
    """This half runs beside d3rlpy, and reads the log with NumPy alone."""
    import d3rlpy

    log, shown = np.load(folder / "log.npz"), np.load(folder / "shown.npy")

    def features(observations: Any) -> Any:
        return np.log1p(observations[:, : shown.shape[1]]).astype(np.float32)

    timeouts = np.append(log["truncations"][:-1], True)
    dataset = d3rlpy.dataset.MDPDataset(
        features(log["observations"][:-1]),
        log["actions"],
        log["rewards"],
        terminals=np.zeros(len(timeouts)),
        timeouts=timeouts,
        action_space=d3rlpy.ActionSpace.DISCRETE,
        action_size=action_count,
    )
    d3rlpy.seed(seed)
    cql = d3rlpy.algos.DiscreteCQLConfig(
        alpha=alpha,
        batch_size=128,
        learning_rate=1e-3,
        target_update_interval=50,
        encoder_factory=d3rlpy.models.VectorEncoderFactory([64, 64]),
        observation_scaler=d3rlpy.preprocessing.StandardObservationScaler(),
        reward_scaler=d3rlpy.preprocessing.StandardRewardScaler(),
    ).create()
    quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
    cql.fit(dataset, n_steps=updates, n_steps_per_epoch=updates, **quiet)
    np.save(folder / "actions.npy", cql.predict(features(shown)))


if __name__ == "__main__":
    train(Path(sys.argv[1]), **json.loads(sys.argv[2]))
