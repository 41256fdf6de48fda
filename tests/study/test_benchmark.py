import errno
import json
import os
import signal
import subprocess
import sys
import time
from glob import glob
from pathlib import Path

import psutil
import pytest

from hdmap_gym.study.loading import load_runs
from hdmap_gym.study.results import Run

SMALL = ("benchmark", "--problem=lh", "--steps=300")
AGENT = Path(__file__).parents[2] / "agents/tabular_agent.py"
ABLATION = *SMALL, "--label=q", "--set=records=2", "--jobs=1"
# Dask serves HTTP even with no dashboard, on every interface unless it is given an address.
LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}


def results(folder):
    """Each run's result, less its times."""
    found = {}
    for path in map(Path, glob(f"{folder}/**/result.json", recursive=True)):  # noqa: PTH207
        result = json.loads(path.read_text())
        found[path.relative_to(folder)] = {
            key: result[key] for key in result if "seconds" not in key
        }
    return found


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_benchmark_resumes_to_the_results_of_an_unbroken_one(cli, blow):
    hold = Path("hold").resolve()
    flags = (*SMALL, "--algo=my_agents:held", "--seeds=4", f"--set=hold={hold}")
    hold.mkdir()
    command = subprocess.Popen(
        [sys.executable, "-m", "hdmap_gym", *flags, "--jobs=2", "--out=broken"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a parent may ignore it
    )
    try:
        wait_until(lambda: len(list(Path().glob("hold-*"))) == len(results("broken")) == 2)
        assert "another benchmark" in cli.refusal(*flags, "--out=broken")
        command.send_signal(blow)
        assert command.wait(30) == (130 if blow == signal.SIGINT else -blow)
    finally:
        command.kill()
    workers = [int(path.name.removeprefix("hold-")) for path in Path().glob("hold-*")]
    wait_until(lambda: not any(map(alive, workers)))

    hold.rmdir()
    kept = {path: path.stat().st_mtime_ns for path in Path("broken").glob("runs/*/*/*/result.json")}
    assert {result["error"] for result in results("broken").values()} == {None}
    assert cli.json(*flags, "--out=broken")["reused"] == 2
    if blow == signal.SIGKILL:
        cli(*flags, "--out=whole", "--jobs=1")
        assert results("broken") == results("whole") and len(results("whole")) == 4
    assert all(path.stat().st_mtime_ns == written for path, written in kept.items())
    assert "steps: 300 there, 301 here" in cli.refusal("benchmark", "--steps=301", "--out=broken")


def test_failures_are_recorded_and_the_others_go_on(cli):
    flags = *SMALL, "--algo=my_agents:fragile", "--seeds=4", "--jobs=1", "--out=study"
    summary = cli.json(*flags, "--timeout=3", "--keep-models", code=1)
    assert (summary["runs"], summary["failed"]) == (4, 3)
    assert [path.read_text() for path in Path("study").rglob("model.txt")] == ["so far"]
    errors = {result["seed"]: result["error"] for result in results("study").values()}
    assert errors == {
        0: None,
        1: "RuntimeError: out of <ideas>",
        2: "its worker process was killed by signal 9",
        3: "it timed out after 3 s",
    }


def test_a_timed_out_run_and_its_children_end_without_process_groups(cli, monkeypatch):
    Path("sitecustomize.py").write_text("import os\ndel os.killpg")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delattr(os, "killpg")
    cli(*SMALL, "--algo=my_agents:hang", "--seeds=1", "--timeout=1", code=1)
    pids = [int(pid) for pid in Path("pids").read_text().split()]
    wait_until(lambda: not any(map(alive, pids)), seconds=10)


def test_overwrite_replaces_a_study_only_by_one_with_a_score_and_spares_the_users_files(cli):
    def everything():
        return {path: path.read_bytes() for path in Path("study").rglob("*") if path.is_file()}

    Path("study").mkdir()
    Path("study/defaults.json").write_text('{"mine": true}')
    flags = *SMALL, "--jobs=1", "--out=study", "--overwrite"
    cli(*flags, "--algo=diffq", "--set=eta=0.5", "--seeds=2")
    Path("study/runs/notes.txt").write_text("of the study")
    Path("study/runs/diffq/lh/seed-1/notes.txt").write_text("of a run")
    before = everything()
    assert "scheduler" in cli.refusal(*flags, "--algo=diffq", "--scheduler=tpc://127.0.0.1:1")
    assert "keeps the study" in cli(*flags, "--algo=my_agents:hang_up", "--seeds=1", code=1).err
    assert everything() == before

    cli(*flags, "--algo=zero-wait", "--seeds=1")
    assert {path.relative_to("study").as_posix() for path in everything()} == {
        *("benchmark.json", "defaults.json", "runs/notes.txt"),
        *("runs/zero-wait/lh/seed-0/policy.json", "runs/zero-wait/lh/seed-0/result.json"),
        "superseded/1/runs/diffq/lh/seed-1/notes.txt",
    }
    assert Path("study/defaults.json").read_text() == '{"mine": true}'
    assert not Path("study/runs/diffq").exists()


def test_the_users_own_benchmark_json_is_not_taken_for_a_study(cli):
    Path("benchmark.json").write_text('{"algos": ["diffq"]}')
    assert "benchmark.json" in cli.refusal("benchmark", "benchmark.json", "--out=.", "--overwrite")
    assert Path("benchmark.json").read_text() == '{"algos": ["diffq"]}'


def test_a_full_disk_loses_no_finished_run(cli, monkeypatch):
    flags = *SMALL, "--algo=psrl", "--seeds=3", "--jobs=1", "--out=study"
    sync, calls = os.fsync, []

    def fill_up(descriptor):
        calls.append(descriptor)
        if len(calls) > 4:  # the manifest, one run, and half of the next
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        assert "No space left" in cli(*flags, code=2).err
    assert len(results("study")) == 1
    assert cli.json(*flags)["runs"] == len(results("study")) == 3


def test_a_file_gives_the_benchmark_and_flags_override_it(cli):
    Path("study.yaml").write_text(
        "algos: [diffq]\nproblems: standard-v0\nseeds: 3\nsteps: 1e2\nsettings:\n  eta: 0.5\n"
    )
    summary = cli.json("benchmark", "study.yaml", "--seeds=1", "--jobs=1", "--out=study")
    suite = {"default", "lh", "hl", "none-l", "none-h", "table1-1e-4", "four-types"}
    assert set(summary["problems"]) == suite and summary["runs"] == 7
    result = Run.load("study/runs/diffq/lh/seed-0").result
    assert (result.settings["eta"], result.steps_taken, result.env.reward) == (0.5, 100, "sampled")


def test_an_ablation_grows_and_never_passes_off_old_code(cli):
    Path("grown_agent.py").write_text(AGENT.read_text())
    ablation = *ABLATION, "--algo=grown_agent:q_learning"
    cli(*ablation, "--vary=gamma=0.9", "--seeds=1", "--out=grown")
    larger = *ablation, "--vary=gamma=0.5,0.9", "--seeds=2"
    grown, whole = cli.json(*larger, "--out=grown"), cli.json(*larger, "--out=whole")
    assert (grown["reused"], whole["reused"]) == (1, 0)
    assert results("grown") == results("whole") and len(results("whole")) == 4
    assert {row["algo"] for row in grown["ranking"]} == {"q (gamma=0.5)", "q (gamma=0.9)"}
    assert "Reused 4 of 4 runs" in cli("benchmark", "--out=grown").out

    Path("grown_agent.py").write_text(AGENT.read_text().replace("= 0.2", "= 0.9"))
    assert "has changed, so 4 runs" in cli(*larger, "--out=grown").err
    assert results("grown/superseded/1") == results("whole")
    old, new = (
        [one["regret"] for one in results(f"{name}/runs").values()] for name in ("whole", "grown")
    )
    assert not set(old) & set(new)
    assert len(load_runs([Path("grown")])[0]) == 4


@pytest.mark.cluster
def test_a_cluster_without_workers_is_given_up_at_the_timeout(cli):
    from distributed import Scheduler, SpecCluster

    with SpecCluster({}, {"cls": Scheduler, "options": LOOPBACK | {"port": 0}}) as cluster:
        flags = "--algo=psrl", "--timeout=0.3", "--scheduler", cluster.scheduler_address
        assert "had no worker for 0.3 s" in cli(*SMALL, *flags, code=2).err


@pytest.mark.cluster
def test_an_ablation_grown_on_a_cluster_gives_the_local_results(cli):
    from distributed import Nanny, Scheduler, SpecCluster

    scheduler = {"cls": Scheduler, "options": LOOPBACK | {"port": 0}}
    worker = {"cls": Nanny, "options": LOOPBACK | {"nthreads": 1}}
    with SpecCluster({0: worker, 1: worker}, scheduler) as cluster:
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [
            one for member in family if alive(member.pid) for one in member.net_connections()
        ]
        assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}

        # The workers started elsewhere, so this file reaches them only if it is sent.
        Path("elsewhere").mkdir()
        os.chdir("elsewhere")
        Path("sent_agent.py").write_text(AGENT.read_text())
        ablation = *ABLATION, "--algo=sent_agent:q_learning"
        remote = *ablation, "--scheduler", cluster.scheduler_address, "--out=remote"
        cli(*remote, "--vary=gamma=0.5", "--seeds=1")
        assert cli.json(*remote, "--vary=gamma=0.5,0.9", "--seeds=2")["reused"] == 1
    cli(*ablation, "--vary=gamma=0.5,0.9", "--seeds=2", "--out=local")
    assert results("remote") == results("local") and len(results("local")) == 4
