"""Users' text, made harmless for each place in which it is shown."""

import hashlib
import re
import unicodedata

_LATEX = str.maketrans(
    {letter: "\\" + letter for letter in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", '"': "{\\ttfamily\\char34}", "`": "\\textasciigrave{}"}
    | {"\\": "\\textbackslash{}", "~": "\\textasciitilde{}", "^": "\\textasciicircum{}"}
    | {"<": "\\textless{}", ">": "\\textgreater{}", "|": "\\textbar{}", "±": "$\\pm$"}
)


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in {"Cc", "Cs"} else letter
        for letter in str(text)
    )


def for_spreadsheet(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = text.replace("\r", " ")
    if re.fullmatch(r"\s*[-+](\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?\s*", text):
        return text  # a signed number, such as a longitude, is no formula
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def for_latex(cell: object) -> str:
    return _one_line(cell).translate(_LATEX)


def for_markdown(cell: object) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", _one_line(cell))


def slug(name: str) -> str:
    """A file name that stands for one name only, on any file system, whatever the name holds."""
    reserved = re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d", name)
    if re.fullmatch(r"[a-z0-9][a-z0-9-]{0,39}", name) and not reserved:
        return name
    readable = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:40]
    return f"{readable}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _one_line(cell: object) -> str:
    return " ".join(str(cell).split())
