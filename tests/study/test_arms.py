"""Planning and naming arms, and growing a study's plan. Nothing is trained here."""

import itertools
import json
import shutil
from pathlib import Path

import pytest

import hdmap_gym as hg
from hdmap_gym.base.files import Changes
from hdmap_gym.learners.presets import TUNED
from hdmap_gym.study.agent_code import agent_files, code_digest
from hdmap_gym.study.config import StudyConfig
from hdmap_gym.study.manifest import Manifest
from hdmap_gym.study.ranking import leagues_of
from hdmap_gym.study.report.tables import how_scored
from hdmap_gym.study.results import Run, RunResult
from hdmap_gym.study.settings import parse_settings, parse_vary

RELEASED = Path(__file__).parents[1] / "fixtures/format-1/half-benchmark"
MINE = "my_agents:wander"


def test_values_are_split_outside_brackets_and_quotes():
    assert parse_vary(['net=[8,8],{"pi":[8],"vf":[4]}', 'a=1, none,"x,y",relu']) == {
        "net": [[8, 8], {"pi": [8], "vf": [4]}],
        "a": [1, None, "x,y", "relu"],
    }


def test_words_for_yes_and_no_are_truth_values_unless_quoted(tmp_path):
    assert parse_vary(['a=yes,No,ON,off,"no"']) == {"a": [True, False, True, False, "no"]}
    assert parse_settings(["a=no", "b=north"]) == {"a": False, "b": "north"}
    (tmp_path / "study.yaml").write_text(f"algos: {MINE}\nproblems: lh\nvary:\n  a: [yes, no]")
    arms = StudyConfig.load(tmp_path / "study.yaml").plan().manifest.arms.values()
    assert [arm.settings["a"] for arm in arms] == [True, False]


def test_only_the_first_suite_and_a_stored_study_bring_the_guard():
    def terms(stored=None, **asked):
        specs = StudyConfig(algos="diffq", **asked).plan(stored).specs.values()
        return {(spec.guard, spec.steps) for spec in specs}

    assert terms() == {(False, 1_000_000)}
    assert terms(problems="lh") == {(False, 500_000)}
    assert terms(problems="lh", guard=True) == terms(problems="standard-v0") == {(True, 500_000)}
    assert terms(Manifest.load(RELEASED), problems="hl") == {(True, 8000)}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--vary=eta=0.1,0.2", "--vary=eta=0.3"], "given twice"),
        (["--set=eta=0.1", "--set=eta=0.3"], "given twice"),
        (["--guard", "--no-guard"], "given 2 times"),
        (["--guard"], "standard-v1 scores agents as they stand"),
        (["--vary=eta=0.1,0.2", "--vary=diffq.eta=0.3"], "varied twice"),
        (["--vary=eta=0.1,0.2", "--set=diffq.eta=0.3"], "both varied and set"),
        (["--vary=eta=0.1,0.10"], "each once"),
        (["--vary=eta=0.1,"], "between commas"),
        (["--vary=etta=0.1,0.2"], "did you mean 'eta'"),
        (["--label=a", "--label=b"], "one for each"),
        (["--timeout=soon"], "length of time"),
        (["--problem=standard-v1", "--observation=discrete"], "the suite fixes it"),
        (["--problem=standard-v1", "--problem=standard-v0"], "differ in the guard"),
    ],
)
def test_refusals(cli, flags, message):
    assert message in cli.refusal("benchmark", "--algo=diffq", *flags, "--out=study")
    assert not Path("study").exists()


def test_a_file_gives_a_grid_to_the_algorithms_that_take_it(tmp_path):
    (tmp_path / "study.toml").write_text(
        f'algos = ["diffq", "psrl", "{MINE}"]\nproblems = "lh"\nseeds = 1\n'
        f'[settings."{MINE}"]\nnet_arch = {{pi = [8], vf = [8]}}\n'
        "[settings]\nshape = {wide = true}\n"
        '[vary]\neta = [0.1, 0.2]\ndiffq.memory = "2,3,4"\n'
    )
    specs = StudyConfig.load(tmp_path / "study.toml").plan().specs.values()
    assert [spec.algo for spec in specs] == ["diffq"] * 6 + ["psrl"] + [MINE] * 2
    tables = {"net_arch": {"pi": [8], "vf": [8]}, "shape": {"wide": True}}
    assert list(specs)[-1].settings == {**tables, "eta": 0.2}


def test_arms_are_named_by_what_sets_them_apart_in_any_order():
    def run(settings, code="a" * 12, **fields):
        spec = {"algo": "mine:q", "problem_name": "lh", "problem": hg.scenario("lh"), "seed": 0}
        scored = {"steps": 9, "status": "done", "gap": 0.1, "versions": {"agent": code}}
        return Run(RunResult(**spec, **scored, settings=settings, **fields), None)

    runs = [
        *(run({"res": res, "rate": 1}) for res in (16, 4)),
        run({"rate": 1.0}),
        *(run({}, code * 12, label="new") for code in "ab"),
    ]
    names = [*(f"mine:q (res={res})" for res in (4, 16, "default"))]
    names += ["new (code=aaaaaaa)", "new (code=bbbbbbb)"]
    for order in itertools.islice(itertools.permutations(runs), 0, None, 17):
        (league,) = leagues_of(order)
        assert league.algos == names
        assert league.runs["lh"]["mine:q (res=4)"] == [runs[1]]
    assert league.arms["mine:q (res=4)"].varied == {"res": 4}


@pytest.mark.parametrize(
    ("preset", "settings", "name"),
    [
        ("stock", {}, "dqn (stock)"),
        ("stock", {"gamma": 0.9}, "dqn (stock with gamma=0.9)"),
        ("stock", dict.fromkeys("abcdefghijkl", 1), "dqn (stock with 12 changes)"),
        ("tuned", TUNED["dqn"], "dqn"),
        ("tuned", TUNED["dqn"] | {"gamma": 0.5}, "dqn (tuned with gamma=0.5)"),
    ],
)
def test_a_name_claims_no_preset_that_was_changed(preset, settings, name):
    spec = {"algo": "dqn", "problem_name": "lh", "problem": hg.scenario("lh"), "seed": 0}
    result = RunResult(**spec, steps=9, status="done", gap=0.1, preset=preset, settings=settings)
    (league,) = leagues_of([Run(result, None)])
    assert league.algos == [name]
    assert ("has a=1, b=1" in how_scored(league)[-1]) == ("12" in name)


@pytest.mark.train
def test_a_released_study_grows_with_its_stored_settings(tmp_path, monkeypatch):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    monkeypatch.setitem(TUNED["dqn"], "gamma", 0.5)
    algos = ["dqn", "pooled-ppo", "diffq", "psrl"]
    for config in (StudyConfig(seeds=3), StudyConfig(algos=algos, seeds=3)):
        manifest, specs, _ = config.plan(Manifest.load(tmp_path))
        new = specs[Path("runs/dqn/lh/seed-2")]
        assert (len(specs), new.steps, new.settings["gamma"]) == (12, 8000, 0.995)
    with Changes() as changes:
        manifest.save(tmp_path, changes)
    assert json.loads((tmp_path / "benchmark.json").read_text())["format_version"] == 3
    assert Manifest.load(tmp_path) == manifest


def test_a_setting_that_was_given_does_not_become_a_default(tmp_path):
    config = StudyConfig(algos="diffq", problems="lh", seeds=1, settings={"eta": 0.5})
    with Changes() as changes:
        config.plan().manifest.save(tmp_path, changes)
    manifest = StudyConfig(algos="diffq").plan(Manifest.load(tmp_path)).manifest
    assert [arm.settings["eta"] for arm in manifest.arms.values()] == [0.5, 0.01]


def test_a_suite_fixes_the_observation_the_actions_and_the_guard():
    def posed(suite):
        specs = StudyConfig(algos=MINE, problems=suite, seeds=1).plan().specs.values()
        assert {(one.steps, one.guard, one.env.reward) for one in specs} == {
            (1_000_000, False, "sampled")
        }
        return {spec.problem_name: spec.env.action or spec.env.observation for spec in specs}

    plain = dict.fromkeys(
        ["lh", "none-h", "four-types", "long-wait", "deadline", "rush-hour"], "age"
    )
    assert posed("standard-v1") == {**plain, "drift": "hidden", "trio": "flat"}
    flat = dict.fromkeys(["pair", "trio", "quartet"], "flat")
    assert posed("cities-v0") == {**flat, "town": "age", "city": "age"}


def test_an_agents_code_takes_in_its_own_modules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lab/parts").mkdir(parents=True)
    Path("lab/agent.py").write_text("import numpy\ndef learn(task):\n    from .parts import net\n")
    Path("lab/parts/net.py").write_text("import sizes")
    Path("sizes.py").write_text("WIDTH = 1")
    assert list(agent_files("lab.agent:learn")) == ["lab.agent", "lab.parts.net", "sizes"]
    before = code_digest("lab.agent:learn")
    Path("sizes.py").write_text("WIDTH = 2")
    assert code_digest("lab.agent:learn") != before
