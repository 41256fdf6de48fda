import json
import runpy
import sys
from pathlib import Path

import pytest

import hdmap_gym as hg
from hdmap_gym.base.labels import percent
from hdmap_gym.learners.presets import TUNED
from hdmap_gym.learners.task import CHECKPOINTS

AGENTS = Path(__file__).parents[1] / "agents"


def run_script(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(AGENTS / name), run_name="__main__")


def test_the_tabular_agent_learns(cli, monkeypatch):
    monkeypatch.syspath_prepend(AGENTS)
    result = cli.json("train", "--algo=tabular_agent:q_learning", "--problem=lh", "--steps=100000")
    assert result["gap"] < hg.evaluate("lh", "single-threshold").gap
    assert (result["steps_taken"], len(result["curve"])) == (100_000, 20)


@pytest.mark.parametrize(
    "problem", [("lh",), ("drift", "--observation=hidden"), ("pair", "--action=flat")]
)
def test_the_binned_agent_takes_every_kind_of_problem(cli, monkeypatch, problem):
    monkeypatch.syspath_prepend(AGENTS)
    monkeypatch.setattr("hdmap_gym.kinds.hidden.kind.FINAL_SLOTS", 2000)
    flags = "--algo=binned_agent:learn", "--steps=5000", "--set=records=1", "--set=bins=16"
    result = cli.json("train", *flags, "--problem", *problem)
    assert (result["status"], result["steps_taken"]) == ("done", 5000)
    assert not result.get("unranked")


def test_the_city_agent_beats_the_myopic_policy(cli, monkeypatch):
    monkeypatch.syspath_prepend(AGENTS)
    flags = "--algo=city_agent:learn", "--problem=pair", "--action=flat", "--set=records=1"
    assert cli.json("train", *flags, "--steps=5000")["gap"] < hg.evaluate("pair", "myopic").gap


@pytest.mark.train
def test_plain_sb3_records_what_it_printed(monkeypatch, capsys, tmp_path):
    run_script(monkeypatch, "plain_sb3.py", "--steps=2000", "--problem=lh", f"--out={tmp_path}")
    result = json.loads((tmp_path / "result.json").read_text())
    policy = hg.Policy.load(tmp_path / "policy.json")
    assert (result["status"], result["steps_taken"], result["exact"]) == ("done", 2000, True)
    assert float(result["gap"]) == hg.evaluate("lh", policy).gap
    assert capsys.readouterr().out == f"2,000 steps: gap {float(result['gap']):.3%}\n{policy}\n"


@pytest.mark.train
def test_the_tuning_script(tmp_path, monkeypatch, capsys):
    pytest.importorskip("optuna")
    monkeypatch.syspath_prepend(AGENTS)
    monkeypatch.setattr("hdmap_gym.learners.task.CHECKPOINTS", CHECKPOINTS)  # which it changes
    import tune

    for algo, space in tune.SPACES.items():
        assert all(one.low <= TUNED[algo][name] <= one.high for name, one in space.items())
        assert TUNED[algo].keys() >= tune.PARTS[algo].keys()
    monkeypatch.setattr(tune, "CASES", {"deadline": tune.CASES["deadline"]})
    for flags in (["--trials=1"], ["--ablate", "age_visits", "--seeds=1"]):
        monkeypatch.setitem(tune.PARTS["ppo"], "age_visits", (0, ["deadline"]))
        monkeypatch.setattr(sys, "argv", ["", "ppo", *flags, "--steps=16000", f"--out={tmp_path}"])
        tune.main()
    trial, best, row = capsys.readouterr().out.splitlines()
    assert "'ent_limit': 5" in trial and best.startswith("best score")
    assert row.startswith("| ppo | `age_visits` | deadline |")


def test_the_leaderboard_has_the_runs_figures_and_leaves_guarded_ones_out(cli, monkeypatch):
    def record(seed, waits, guard=False):
        terms = {"algo": "dqn", "problem": "lh", "seed": seed, "guard": guard}
        with hg.Recorder(f"runs/{seed}", **terms) as run:
            return [
                run.record(steps, hg.Policy.from_table([0] * wait + [3]), oldest_age=30)
                for steps, wait in zip((100_000, 200_000, 500_000), waits, strict=True)
            ]

    gaps = [record(0, (1, 2, 3)), record(1, (8, 6, 4))]
    record(2, (9, 9, 9), guard=True)
    Path("page.md").write_text("Before\n<!-- standard-v0 -->\nold\n<!-- end -->\nAfter\n")
    run_script(monkeypatch, "leaderboard.py", "runs", "--page=page.md")
    page = Path("page.md").read_text()
    means = " | ".join(percent(sum(pair) / 2) for pair in zip(*gaps, strict=True))
    assert f"| tuned | dqn | 1 of 7 | 2 | {means} |" in page
    assert page.startswith("Before\n") and page.endswith("After\n") and "old" not in page
    assert Path("leaderboard.png").read_bytes().startswith(b"\x89PNG")
