import pytest

import hdmap_gym as hg
from hdmap_gym.base.documents import Format


def renamed(fields):
    return {"width" if key == "size" else key: value for key, value in fields.items()}


FORMAT = Format(dict, renamed)


def test_a_file_is_written_in_the_current_version():
    assert FORMAT.stamped({"size": 2}) == {"format_version": 3, "size": 2}
    assert FORMAT.migrated(FORMAT.stamped({"size": 2})) == {"size": 2}


@pytest.mark.parametrize("stamp", [{}, {"format_version": 1}, {"Format_Version": "2.0"}])
def test_older_files_go_through_every_later_migration(stamp):
    assert FORMAT.migrated({"size": 2, **stamp}) == {"width": 2}


def test_a_file_skips_the_migrations_before_its_version():
    assert FORMAT.migrated({"size": 2, "format_version": 3}) == {"size": 2}


@pytest.mark.parametrize("version", [0, 4, 1.5, "new", True, None])
def test_an_unknown_version_is_refused(version):
    with pytest.raises(hg.InputError, match="reads versions 1 to 3"):
        FORMAT.migrated({"format_version": version})
