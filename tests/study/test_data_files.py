"""A study never passes off a run whose data has changed, and redoes no run for its own output."""

import json
from pathlib import Path

from pytest import approx

import hdmap_gym as hg

AGENT = """
import multiprocessing, os, sqlite3
from contextlib import closing, suppress
from pathlib import Path

import hdmap_gym as hg

def learn(task):
    wait = int(Path("wait" + ".txt").read_text())
    child = multiprocessing.get_context("fork").Process(target=Path("forked" + ".txt").read_text)
    child.start()
    child.join()
    os.listdir("shards")
    __import__("plug" + "in")
    with suppress(FileNotFoundError):
        open("optional.txt")
    for name in ("named.db", task.settings["base"]):
        with closing(sqlite3.connect(name)) as base:  # which opens it in compiled code
            base.execute("select 1")

    with open("log.txt", "a") as log:
        print(task.seed, file=log)
    Path("count.txt").write_text(Path("count.txt").read_text() + "1")
    Path("best.txt").write_text(str(os.getpid()))
    Path("best.txt").read_text()
    env = task.make_env()
    env.reset()
    env.step(0)
    task.record(hg.Policy.from_table([0] * wait + [2]))
"""


def test_a_run_is_reused_only_while_what_it_read_is_the_same(cli):
    inputs = ["forked.txt", "named.db", "plugin.py", "set.db", "wait.txt"]
    for name in (*inputs, "count.txt", "log.txt", "unread.txt"):
        Path(name).touch()
    Path("shards").mkdir()
    Path("wait.txt").write_text("2")
    Path("reader.py").write_text(AGENT)
    flags = "--algo=reader:learn", "--problem=default", "--set=base=set.db", "--steps=1"
    first = cli.json("benchmark", *flags, "--seeds=2", "--jobs=1", "--out=study")
    assert first["ranking"][0]["gap"] == approx(0.0079, abs=1e-5)
    for path in Path("study").rglob("result.json"):
        reads = json.loads(path.read_text())["reads"]
        assert sorted(reads) == sorted([*inputs, "optional.txt", "shards"])

    Path("unread.txt").write_text("changed")
    Path("wait.txt").write_text("2")
    assert cli.json("benchmark", "--out=study")["reused"] == 2

    Path("wait.txt").write_text("40")
    printed = cli("benchmark", "--seeds=1", "--out=study", "--json")
    assert "wait.txt, which reader:learn reads, has changed, so 2 runs" in printed.err
    (row,) = json.loads(printed.out)["ranking"]
    late = hg.evaluate("default", hg.Policy.from_table([0] * 40 + [2]))
    assert (row["runs"], row["gap"]) == (1, approx(late.gap))
