"""Writing CSV files in which users' text stays text in a spreadsheet."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*([eE][+-]?\d+)?|inf)")


def as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


def write_csv(path: Path, pieces: pd.DataFrame | Iterable[pd.DataFrame]) -> None:
    """Write a table, or its pieces in turn. The file appears under its name only once it is whole."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("w", encoding="utf-8", newline="") as file:
            for number, piece in enumerate([pieces] if isinstance(pieces, pd.DataFrame) else pieces):
                safe = piece.copy(deep=False)
                for position, dtype in enumerate(piece.dtypes):
                    if not pd.api.types.is_numeric_dtype(dtype):
                        safe.isetitem(position, piece.iloc[:, position].map(as_text))
                header = [as_text(name) for name in piece.columns] if number == 0 else False
                safe.to_csv(file, index=False, header=header, lineterminator="\n")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
