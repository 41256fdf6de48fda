"""Versions of a file format, and the migrations from each to the next.

Each format is declared beside the record that it stores. A file carries the lowest version that
can hold it, so one that uses nothing new is written as earlier releases wrote it, and they read it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from hdmap_gym.base.errors import InputError, brief

Fields = dict[str, Any]

_KEY = "format_version"


class Revision(NamedTuple):
    """The step from one version to the next.

    Attributes:
        needed_by: Whether today's fields use anything that the version before cannot hold.
        migrate: The fields of the version before, as this one has them. Where a revision only
            adds optional fields, they are the same.
    """

    needed_by: Callable[[Fields], bool]
    migrate: Callable[[Fields], Fields] = dict


class Format:
    """Version 1, and one more for each revision."""

    def __init__(self, *revisions: Revision) -> None:
        self._revisions = revisions

    def version_of(self, fields: Fields) -> int:
        """The lowest version that holds these fields."""
        steps = enumerate(self._revisions, start=2)
        return max((version for version, step in steps if step.needed_by(fields)), default=1)

    def stamped(self, fields: Fields) -> Fields:
        """The fields as they are written."""
        return {_KEY: self.version_of(fields), **fields}

    def migrated(self, stored: Fields) -> Fields:
        """A file's fields as the newest version has them. With no version, it is of version 1."""
        known = [str(version) for version in range(1, len(self._revisions) + 2)]
        fields, version = {}, 1
        for key, value in stored.items():
            if key.casefold() != _KEY:
                fields[key] = value
            elif (text := str(value).removesuffix(".0")) in known:
                version = int(text)
            else:
                span = "version 1" if len(known) == 1 else f"versions 1 to {known[-1]}"
                raise InputError(
                    f"{_KEY}: this release reads {span}, not {brief(value)}; a newer hdmap-gym "
                    "may read it"
                )
        for revision in self._revisions[version - 1 :]:
            fields = revision.migrate(fields)
        return fields
