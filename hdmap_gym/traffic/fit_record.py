"""The `fit` table of a problem's file, which says how the problem was fitted."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from pydantic import Field

from hdmap_gym.base.checks import Number, Value, one_of
from hdmap_gym.base.documents import document, write_document
from hdmap_gym.base.durations import duration_text
from hdmap_gym.base.errors import InputError
from hdmap_gym.core.problem import FIT_KEY, PROBLEM_FORMAT, Problem, split_problem
from hdmap_gym.core.scenarios import as_problem
from hdmap_gym.tables.cell_text import listed
from hdmap_gym.traffic.user_options import Grouping, TypeSource


class FitRecord(Value):
    """What `replay` needs to read another file in the same way."""

    slot_seconds: Annotated[Number, Field(gt=0)]
    by: Grouping
    types: tuple[TypeSource, ...]


def save_fit(path: Path, problem: Problem, record: FitRecord, overwrite: bool) -> None:
    fields = {**problem.to_dict(), FIT_KEY: record.model_dump(mode="json", exclude_none=True)}
    write_document(path, PROBLEM_FORMAT, fields, overwrite=overwrite)


def load_fit(source: str) -> tuple[Problem, FitRecord | None]:
    """A problem, and how it was fitted if its file says so."""
    path = Path(source).expanduser()
    if not path.is_file():
        return as_problem(source), None
    with document(path, PROBLEM_FORMAT) as data:
        problem, fit = split_problem(data)
        return problem, None if fit is None else FitRecord.model_validate(fit)


def replay_settings(
    problem: Problem, record: FitRecord | None, types: Sequence[TypeSource], slot: float | None
) -> tuple[list[TypeSource], float]:
    """Each type's source and the slot's length: those given, else those that `fit` kept."""
    if record and slot not in (None, record.slot_seconds):
        length = duration_text(record.slot_seconds)
        raise InputError(f"--slot: the problem was fitted for slots of {length}; fit it again")
    slot = record.slot_seconds if record else slot
    if slot is None:
        raise InputError("--slot: is needed, as is --type, since `fit` did not make this problem")
    sources = {source.name: source for source in record.types} if record else {}
    sources |= {one_of("--type", source.name, problem.names): source for source in types}
    if lacking := [name for name in problem.names if name not in sources]:
        raise InputError(f"--type: is needed for {listed(lacking)}")
    return [sources[name] for name in problem.names], slot
