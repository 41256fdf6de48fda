"""HTML from a template, in which users' text stays text."""

import base64
from typing import Any

import jinja2

from hdmap_gym.base.escaping import printable


def render_page(template: str, /, **values: Any) -> str:
    """Fill in a template, which is named by its path from this folder."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("hdmap_gym.reporting", "."),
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
