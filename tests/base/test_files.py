"""Text is read as it was meant, and a failure at any step leaves the files as they were."""

import errno
import os
import stat
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

import hdmap_gym as hg
from hdmap_gym.base.files import Changes, read_text, refuse_to_replace, write_file, write_files


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def everything():
    return {str(path): path.is_file() and path.read_text() for path in Path().rglob("*")}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", ["€", "beta = 0.1\n# £ \n", "# coding: latin-1\nStraße\n"])
def test_short_text_is_not_misread(text, encoding):
    Path("text").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_text("text") == text


@pytest.mark.parametrize("blow", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
@pytest.mark.parametrize("hard_links", [True, False])
def test_a_failure_at_any_step_changes_nothing(monkeypatch, blow, hard_links):
    write_files(Path(), {"page": "old", "stale": "old", "run/result": "old"}, overwrite=False)
    before, steps = everything(), count()

    def failing(call):
        def maybe(*arguments):
            if next(steps) == fatal:
                raise blow
            return call(*arguments)

        return maybe

    def unsupported(*_):
        raise PermissionError

    for name in ("fsync", "replace", "chmod"):
        monkeypatch.setattr(os, name, failing(getattr(os, name)))
    if not hard_links:
        monkeypatch.setattr(os, "link", unsupported)
    for fatal in count():  # noqa: B007
        steps = count()
        with suppress(type(blow)):
            with Changes() as changes:
                changes.write("page", "new")
                changes.remove(Path("page"))
                changes.remove(Path("stale"))
                changes.move(Path("run"), Path("kept/1"))
                write_file(changes.draft("tables/one"), "new")
            break
        assert everything() == before
    assert fatal >= 7
    files = {name: text for name, text in everything().items() if text}
    assert files == {"page": "new", "kept/1/result": "old", "tables/one": "new"}
    assert not list(Path().rglob(".*"))


def test_a_file_keeps_its_mode_and_a_link_is_written_through():
    write_file("vault/policy.json", "old")
    Path("vault/policy.json").chmod(0o600)
    Path("link.json").symlink_to("vault/policy.json")
    hg.Policy.from_table([3]).save("link.json", overwrite=True)
    assert Path("link.json").is_symlink()
    assert hg.Policy.load("vault/policy.json") == hg.Policy.from_table([3])
    assert stat.S_IMODE(Path("vault/policy.json").stat().st_mode) == 0o600

    Path("plain").touch()
    write_file("new", "")
    assert Path("new").stat().st_mode == Path("plain").stat().st_mode


@pytest.mark.parametrize(
    ("path", "cause"),
    [("folder", "not a plain file"), ("pipe", "not a plain file"), ("file/a/b", "not a folder")],
)
def test_what_cannot_be_written_is_refused_first(path, cause):
    Path("folder").mkdir()
    Path("file").touch()
    os.mkfifo("pipe")
    with pytest.raises(OSError, match=cause):
        refuse_to_replace(["new", path], overwrite=True)


def test_a_draft_that_was_never_written_takes_nothing_away():
    write_file("page", "old")
    with pytest.raises(FileNotFoundError, match="page"), Changes() as changes:
        changes.draft("page")
    assert everything() == {"page": "old"}


def test_a_plans_folder_is_replaced_whole_or_not_at_all(cli, monkeypatch):
    flags = "plan", Path(__file__).parents[2] / "docs/examples/synthetic-sites.csv", "--out=plan"
    cli(*flags, "--budget=1")
    before, replace = everything(), os.replace

    def refuse_the_last(source, target):
        if (
            Path(target).name == "plan.json"
            and Path(source).read_text() != before["plan/plan.json"]
        ):
            raise PermissionError(errno.EACCES, "is open in another program")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refuse_the_last)
    assert "plan.json: is open" in cli(*flags, "--budget=2", "--overwrite", code=2).err
    assert everything() == before
