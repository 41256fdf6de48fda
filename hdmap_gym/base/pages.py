"""Tables as CSV, Markdown and LaTeX, and pages as HTML, in all of which users' text stays text."""

import base64
import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jinja2

from hdmap_gym.base.escaping import for_latex, for_markdown, for_spreadsheet, printable

Rows = Iterable[Sequence[object]]


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


def csv_text(header: Sequence[str], rows: Rows) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow([for_spreadsheet(cell) if isinstance(cell, str) else cell for cell in row])
    return buffer.getvalue()


def records_csv(records: Sequence[Mapping[str, object]]) -> str:
    """CSV with a column for every key of any record."""
    header = list(dict.fromkeys(key for record in records for key in record))
    return csv_text(header, ([record.get(key) for key in header] for record in records))


def markdown_text(header: Sequence[str], rows: Rows) -> str:
    lines = [[for_markdown(cell) for cell in row] for row in (header, *rows)]
    lines.insert(1, ["---"] * len(header))
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def latex_text(header: Sequence[str], rows: Rows) -> str:
    """A `tabular` that needs no package, with names to the left and figures to the right."""
    lines = [[for_latex(cell) for cell in row] for row in (header, *rows)]
    sides = "".join(
        "r" if any(re.match(r"(\\textless\{\})?\d", cell) for cell in column[1:]) else "l"
        for column in zip(*lines, strict=True)
    )
    head, *body = (" & ".join(line) + " \\\\\n" for line in lines)
    return (
        f"\\begin{{tabular}}{{{sides}}}\n\\hline\n"
        f"{head}\\hline\n{''.join(body)}\\hline\n\\end{{tabular}}\n"
    )


def render_page(template: str, /, **values: Any) -> str:
    """Fill in a template, which is named by its path from the package's folder."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("hdmap_gym", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    return templates.get_template(template).render(**values)


def png_url(png: bytes) -> str:
    """The picture as an `img`'s source, so that the page needs no other file."""
    return "data:image/png;base64," + base64.b64encode(png).decode()
