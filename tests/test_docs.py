"""The docs' examples, run page by page. A `text` block is part of the output before it."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from hdmap_gym.base.extras import has_extra

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("[ab]*/README.md")]
BRIEFLY = {"train": ["--steps=2000"], "benchmark": ["--steps=200", "--seeds=1", "--jobs=1"]}


def page_id(page):
    return str(page.relative_to(ROOT))


def blocks(page):
    return re.findall(
        r"^```(python|sh|text|toml)(?: file=(\S+))?\n(.*?)^```", page.read_text(), re.M | re.S
    )


@pytest.mark.parametrize("page", sorted(filter(blocks, PAGES)), ids=page_id)
def test_examples(cli, page):
    shutil.copytree(ROOT / "docs/examples", "docs/examples")
    names, printed = {}, ""
    for kind, file, text in blocks(page):
        if file:
            Path(file).write_text(text)
        elif kind == "python":
            exec(compile(text, page.name, "exec"), names)
        elif kind == "text":
            assert set(text.splitlines()) <= {line.rstrip() for line in printed.splitlines()}
        else:
            if "dqn" in text and not has_extra("train"):
                continue
            for line in text.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "hdmap-gym", "mark a block as bash if it is not to be run"
                printed = cli(*arguments, *BRIEFLY.get(arguments[0], [])).out


@pytest.mark.parametrize("page", sorted(PAGES), ids=page_id)
def test_links(page):
    for target in re.findall(r"\]\((?!https:)([^)]+)\)", page.read_text()):
        path, _, anchor = target.partition("#")
        linked = page.parent / (path or page.name)
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [title.lower().replace(" ", "-") for title in titles], target
