import pytest

import hdmap_gym as hg
from hdmap_gym.base.formats import Format, Revision


def renamed(fields):
    return {"width" if key == "size" else key: value for key, value in fields.items()}


FORMAT = Format(
    Revision(needed_by=lambda fields: "colour" in fields),
    Revision(needed_by=lambda fields: "width" in fields, migrate=renamed),
)


@pytest.mark.parametrize(
    ("fields", "version"),
    [({"name": "a"}, 1), ({"colour": "red"}, 2), ({"width": 2}, 3), ({"colour": 1, "width": 2}, 3)],
)
def test_a_file_gets_the_lowest_version_that_holds_it(fields, version):
    assert FORMAT.stamped(fields) == {"format_version": version, **fields}
    assert FORMAT.migrated(FORMAT.stamped(fields)) == fields


@pytest.mark.parametrize("stamp", [{}, {"format_version": 1}, {"Format_Version": "2.0"}])
def test_older_files_go_through_every_later_migration(stamp):
    assert FORMAT.migrated({"size": 2, **stamp}) == {"width": 2}


def test_a_file_skips_the_migrations_before_its_version():
    assert FORMAT.migrated({"size": 2, "format_version": 3}) == {"size": 2}


@pytest.mark.parametrize("version", [0, 4, 1.5, "new", True, None])
def test_an_unknown_version_is_refused(version):
    with pytest.raises(hg.InputError, match="reads versions 1 to 3"):
        FORMAT.migrated({"format_version": version})
