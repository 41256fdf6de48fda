import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from oracle import fleet
from pytest import approx

import hdmap_gym as hg
from hdmap_gym.cli.console import progress_bar
from hdmap_gym.cli.main import COMMANDS, _app

SITES = (
    "site,beta,L_arrival,L_quality,L_cost,H_arrival,H_quality,H_cost\n"
    "=North,0.1,0.5,0.6,2,0.95,0.7,2.5\n"
    "007,0.1,0.45,0.45,4,0.8,0.75,12\n"
)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(cli, command):
    printed = cli(command, "--help").out
    assert f"hdmap-gym {command}" in printed.partition("Example:")[2] and "--json" in printed


def test_the_list_of_commands_cuts_no_summary_short(cli):
    summaries = cli("--help").out.partition("Commands:\n")[2].splitlines()
    assert len(summaries) == len(COMMANDS)
    assert [line for line in summaries if line.endswith("...") or line[-1] != "."] == []


def test_a_bar_appears_only_once_it_is_due(capsys):
    with progress_bar("quick", after=3600) as show:
        show(1, 2)
    with progress_bar("never begun"):
        pass
    assert capsys.readouterr().err == ""
    with progress_bar("[slow]") as show:
        show(5, 4)
    shown = capsys.readouterr().err
    assert "[slow]" in shown and "4/4" in shown


def test_scenarios(cli):
    assert hg.Problem(**cli.json("scenarios")["hl"]["problem"]) == hg.scenario("hl")


def test_solve(cli):
    assert cli("solve").out.startswith("age 1-2: nobody; 3: L; 4-6: H; 7 and up: both\n")
    found = cli.json("solve", "--problem=lh", "--method=brvi", "--out=policy.json")
    assert (found["structure"], found["switches"]) == ("LH", [[1, 0], [3, 1], [7, 2], [8, 3]])
    assert cli.json("evaluate", "policy.json", "--problem=lh")["gap"] == 0


@pytest.mark.parametrize("flags", [["hl"], ["four-types"], ["table1-1e-4", "--discount=0.9"]])
def test_a_small_problem_gives_the_same_result_without_numba(cli, flags, monkeypatch):
    code = "from hdmap_gym.cli.main import *; run(sys.argv[1:]); assert 'numba' not in sys.modules"
    arguments = [
        sys.executable,
        "-W",
        "error::RuntimeWarning",
        "-c",
        code,
        "solve",
        *flags,
        "--json",
    ]
    monkeypatch.setattr("hdmap_gym.cli.solve.is_little_work", lambda *_: False)
    assert json.loads(subprocess.check_output(arguments)) == cli.json("solve", *flags)


def test_an_infinite_cost_is_strict_json_and_explained(cli):
    hg.Policy.from_table([3, 0]).save("stall.json")
    assert cli.json("evaluate", "stall.json")["gap"] == "inf"
    assert "grows for ever" in cli("evaluate", "stall.json").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve --problem defualt", "did you mean 'default'"),
        ("solve --problem missing.toml", "no file"),
        ("solve --discount x", "--discount"),
        ("solve --colour", "--colour"),
        ("evaluate missing.json", "missing.json"),
        ("train --algo sac", "module:function"),
        ("train --algo nowhere:agent", "cannot import"),
        ("train --algo psrl --seed -1", "seed"),
        ("benchmark --algo psrl --seeds 0", "seeds"),
        ("report .", "holds no run"),
        ("sweep", "--vary"),
        ("fit missing.csv", "missing.csv"),
        ("replay missing.csv --problem default", "--slot"),
    ],
)
def test_a_mistake_is_one_line(cli, arguments, message):
    assert message in cli.refusal(*arguments.split())


def test_no_command_takes_a_flag_of_one_value_twice(cli):
    commands = typer.main.get_command(_app(["--help"])).commands
    for name, command in commands.items():
        options = [one for one in command.params if one.param_type_name == "option"]
        flags = [one.opts[0] for one in options if not (one.multiple or one.is_flag)]
        for flag in flags:
            assert f"{flag}: is given 2 times" in cli.refusal(name, flag, "1", f"{flag}=2")
    assert cli.json("solve", "--json", "--problem=lh")["structure"] == "LH"


def test_a_files_name_cannot_steer_the_terminal(cli):
    assert "\x1b" not in cli.refusal("evaluate", "\x1b[2J.json")


@pytest.mark.parametrize(
    "content",
    [
        SITES.encode(),
        SITES.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
        ("Our sites\n\n" + SITES.replace(",", "\t")).encode("utf-16"),
    ],
)
def test_a_table_of_sites(cli, content):
    Path("sites.csv").write_bytes(content)
    cli("solve", "--problem=sites.csv", "--out=policies.csv")
    rows = list(csv.DictReader(Path("policies.csv").read_text().splitlines()))
    assert [row["site"] for row in rows] == ["'=North", "007"]
    assert [float(row["average_cost"]) for row in rows] == approx([1.23770397, 3.04466087])


def test_a_bad_site_is_named_and_the_good_ones_are_kept(cli):
    Path("sites.csv").write_text(SITES.replace("0.95", "95") + "far,1e-12,1,1,1e9,1,1,1e9\n")
    printed = cli("solve", "sites.csv", code=2)
    assert "row 2: H_arrival" in printed.err and "row 4: " in printed.err
    policies = [row["rule"] for row in csv.DictReader(printed.out.splitlines())]
    assert policies == ["", "age 1-2: nobody; 3-6: L; 7: H; 8 and up: both", ""]


def test_a_large_fleet_prints_no_mask_that_json_would_round(cli):
    fleet(0.01, *[(0.1, 0.5, 1 + index / 10) for index in range(70)]).save("large.json")
    assert len(cli.json("solve", "large.json")["switches"][-1][1]) == 70
