"""The docs' examples, run page by page.

A `text` block shows lines of the output before it. Columns may be spaced otherwise, and a line may
be cut short with "...". A `sh` block runs as it is written, so keep its budgets small; a `bash`
block is not run. A network's last digits differ between processors and cannot be shown, so each run
that a page leaves behind is checked instead.
"""

import io
import json
import re
import shlex
import shutil
from contextlib import redirect_stdout
from pathlib import Path

import pytest

from hdmap_gym.base.errors import has_extra
from hdmap_gym.learners.registry import WITH_TORCH

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("[ab]*/README.md")]


def page_id(page):
    return str(page.relative_to(ROOT))


def blocks(page):
    return re.findall(
        r"^```(python|sh|text|toml)(?: file=(\S+))?\n(.*?)^```", page.read_text(), re.M | re.S
    )


def anchor_of(title):
    return re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")


def not_printed(shown, printed):
    lines = [" ".join(line.split()) for line in printed.splitlines()]

    def is_printed(line):
        start = line.removesuffix("...")
        return line in lines if start == line else any(one.startswith(start) for one in lines)

    return [line for line in shown.splitlines() if line and not is_printed(" ".join(line.split()))]


def run_commands(cli, text):
    for line in text.replace("\\\n", " ").splitlines():
        program, command, *flags = shlex.split(line, comments=True)
        assert program == "hdmap-gym", "mark a block as bash if it is not to be run"
        flags += ["--jobs=1"] if command == "benchmark" and "--jobs" not in flags else []
        printed = cli(command, *flags).out
    return printed


@pytest.mark.parametrize("page", sorted(filter(blocks, PAGES)), ids=page_id)
def test_examples(cli, page):
    shutil.copytree(ROOT / "docs/examples", "docs/examples")
    names, printed = {}, ""
    for kind, file, text in blocks(page):
        if file:
            Path(file).write_text(text)
        elif kind == "python":
            with redirect_stdout(io.StringIO()) as out:
                exec(compile(text, page.name, "exec"), names)
            printed = out.getvalue()
        elif kind == "text":
            assert not_printed(text, printed) == [], printed
        elif "dqn" not in text or has_extra("train"):
            printed = run_commands(cli, text)
    for path in Path().rglob("result.json"):
        result = json.loads(path.read_text())
        assert result["status"] == "done", path
        if result["algo"] in WITH_TORCH:
            assert float(result["gap"]) < 0.02, path


def test_a_wrong_figure_is_noticed():
    shown = "gap  1.45%\ngap 1.4\nage 1: nobody; ...\nage 2: nobody; ..."
    assert not_printed(shown, "gap 1.45%\nage 1: nobody; 2: L") == ["gap 1.4", "age 2: nobody; ..."]


@pytest.mark.parametrize("page", sorted(PAGES), ids=page_id)
def test_links(page):
    for target in re.findall(r"\]\((?!https:)([^)]+)\)", page.read_text()):
        path, _, anchor = target.partition("#")
        linked = page.parent / (path or page.name)
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in map(anchor_of, titles), target
