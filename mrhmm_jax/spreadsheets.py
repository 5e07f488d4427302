"""Users' text, kept as text when a spreadsheet opens a table that we wrote."""

import re

_SPREADSHEET_VALUE = re.compile(
    r"\s*([-+=@'\t\r\uff1d\uff0b\uff0d\uff20]|[.,$(]?\d|(true|false)\s*$)", re.IGNORECASE
)


def spreadsheet_text(cell: str) -> str:
    """The cell, behind an apostrophe if a spreadsheet would take it for a formula or a value."""
    return f"'{cell}" if _SPREADSHEET_VALUE.match(cell) else cell
