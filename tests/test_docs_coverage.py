"""The reference pages have every public name, flag, file format and limit."""

import re
from pathlib import Path

import interface
import pytest

from hdmap_gym.base import limits

ROOT = Path(__file__).parents[1]
REFERENCE = {
    page.stem: page.read_text()
    for page in ROOT.glob("docs/*.md")
    if not page.stem.startswith(("tutorial", "glossary", "architecture"))
}

# Members that the package's own parts call on each other, or that a library calls.
PLUMBING = {"City.arrays", "CityPolicy.named_for", "Task.adopt", "ScoreCallback.update_locals"}
PLUMBING |= {"RecordRegret.passes_through", "Policy.chances_in", "CityPolicy.chances_in"}
PLUMBING |= {
    f"{owner}.{name}" for owner in ("Problem", "ClockProblem") for name in ("course", "remarks")
}
PLUMBING |= {f"Plan.{name}" for name in ("rules", "site_terms", "long_run", "outcome")}
PLUMBING |= {"Check.rules", "Check.simulated"}
PLUMBING |= {f"Family.{name}" for name in ("test_numbers", "training_numbers", "spans")}
PLUMBING |= {"Family.figures_at", "Family.problems_at"}
INHERITS = {"FamilyScore": "Score", "MarketScore": "Score"}
INHERITS |= {"CityScore": "Score", "ClockProblem": "Problem", "ClockSolution": "Solution"}

PAGE_OF_COMMAND = {
    **{"scenarios": "problems", "solve": "solvers", "evaluate": "scoring", "train": "training"},
    **{"benchmark": "benchmarks", "report": "benchmarks", "fit": "traffic", "replay": "traffic"},
    **{"plan": "planning", "sweep": "what-ifs", "reproduce": "paper"},
    **{"check": "checking", "refit": "checking"},
}
# What the first cell of each one's row says.
ROW_OF_FORMAT = {
    "PROBLEM": "a problem",
    "POLICY": "`policy.json`",
    "CITY": "a city",
    "CITY_POLICY": "a city's `policy.json`",
    "RESULT": "`result.json`",
    "STUDY": "a study's settings",
    "MANIFEST": "`benchmark.json`",
    "DEFAULTS": "`defaults.json`",
    "SAMPLER": "`model.json`",
    "NETWORK": "`model.pt`",
    "SITES": "a file of sites",
    "PLAN": "`plan.json`",
    "MARKET": "a market",
    "MARKET_POLICY": "a market's `policy.json`",
    "DATASET": "a dataset",
    "LOG": "a log's recipe",
    "FAMILY": "a family",
    "FAMILY_POLICY": "a family's `policy.json`",
}
ROW_OF_LIMIT = {
    "MIN_BETA": "beta",
    "MAX_TYPES": "vehicle types",
    "MAX_LISTED_TYPES": "vehicle types",
    "MAX_STATES": "traffic states",
    "MAX_AGE": "thresholds",
    "MAX_CLOCK_SLOTS": "slots on the clock",
    "MAX_CITY_SITES": "Sites",
    "MAX_FLAT_ACTIONS": "Flat actions",
    "MAX_JOINT_STATES": "Joint states",
    "MAX_FAMILY_TYPES": "vehicle types in a family",
    "MAX_TEST_MEMBERS": "test members",
    "MAX_MARKET_ACTIONS": "actions in a market",
    "MAX_MARKET_AGE": "a market's `max_age`",
    "MAX_PLAN_SITES": "sites in a plan",
    "MAX_LEDGER_ROWS": "rows in a ledger",
    "MAX_MONTHS": "simulated months",
    "MAX_DATASET_STEPS": "steps in a dataset",
    "MAX_DATASET_CELLS": "entries in its observations",
    "MAX_FILE_BYTES": "a problem's file",
    "MAX_TABLE_CELLS": "arrays by age, state and action",
}


def code_words(text):
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.S))
    return set(re.findall(r"\w+", code)) | set(re.findall(r"(?:--|HDMap)[\w-]+", code))


def section(text, title):
    return text.partition(f"\n## {title}\n")[2].partition("\n## ")[0]


def rows(text):
    return re.findall(r"^\| (.+?) \| (.+) \|$", text, re.M)


def numbers(text):
    found = re.findall(r"(\d[\d,]*(?:e-?\d+)?)( million| MB)?", text)
    return {float(digits.replace(",", "")) * (1e6 if mega else 1) for digits, mega in found}


@pytest.mark.train
def test_names_with_their_members_and_arguments():
    """A member or an argument counts only on a page that names its class or function."""
    pages = [code_words(text) for text in REFERENCE.values()]
    missing = set()
    for path, arguments in interface.python_names().items():
        name = re.sub(r"^hdmap_gym\.(sb3\.|wrappers\.)?| \(vector\)", "", path)
        owner, _, member = name.partition(".")
        owners = {owner, INHERITS.get(owner)}
        words = set().union(*(page for page in pages if owners & page))
        wanted = {owner, member or owner}
        if member or not owner[0].isupper() or owner.startswith("HDMap"):
            wanted |= {argument for argument, *_ in arguments} - {"self"}
        if name not in PLUMBING:
            missing |= {f"{name}: {word}" for word in wanted - words}
    assert sorted(missing) == []


def test_flags():
    shared = section(REFERENCE["problems"], "The command line")
    missing = []
    for command, flags in interface.flags().items():
        assert f"[`{command}`]" in shared
        words = code_words(REFERENCE[PAGE_OF_COMMAND[command]] + shared)
        missing += [f"{command} {flag}" for flag in flags if flag[0] == "-" and flag not in words]
    assert missing == []


def test_file_formats():
    source = "".join(path.read_text() for path in ROOT.glob("hdmap_gym/**/*.py"))
    assert set(re.findall(r"^(\w+)_FORMAT = Format\(", source, re.M)) == ROW_OF_FORMAT.keys()
    listed = rows(section(REFERENCE["problems"], "File formats"))
    assert set(ROW_OF_FORMAT.values()) <= {one for cell, _ in listed for one in cell.split(", ")}


@pytest.mark.parametrize("name", [name for name in vars(limits) if name[:4] in ("MIN_", "MAX_")])
def test_limits(name):
    listed = rows("".join(section(text, "Limits") for text in REFERENCE.values()))
    stated = [numbers(rest) for cell, rest in listed if cell == ROW_OF_LIMIT[name]]
    assert getattr(limits, name) in set().union(*stated)
