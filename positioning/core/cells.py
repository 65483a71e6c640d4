"""Names in CSV cells. One that a spreadsheet would run as a formula gets a leading apostrophe.

A name that already looks guarded gets one more, so every name reads back as it was.
"""

import re

_FORMULA = re.compile(r"'*\s*[=+\-@]")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def safe_text(name: str) -> str:
    """`name` as a spreadsheet shows it as text. For a CSV writer, which does the quoting."""
    return "'" + name if _FORMULA.match(name) else name


def original_text(cell: str) -> str:
    """The inverse of `safe_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def text_cell(name: str) -> str:
    """`safe_text`, quoted where it has to be, ready to be joined with commas."""
    cell = safe_text(name)
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell
