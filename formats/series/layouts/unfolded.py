"""A file with many values on a line, written out again with a row for each."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from aggbench.formats.errors import InputError
from aggbench.formats.series.layouts.recipes import Recipe
from aggbench.formats.series.sheets import Sheet, sheet_of

MAX_CELLS = 5_000_000
LinedRows = Iterable[tuple[int, list[str]]]  # each after the line of the file that it came from


@dataclass(frozen=True)
class Unfolded:
    sheet: Sheet  # its header is its first line
    lines: list[int]  # of the file, for each of the sheet's
    recipe: Recipe

    def retold(self, message: str) -> str:
        """Return a message about the sheet with the lines of the user's file."""

        def own(number: re.Match[str]) -> str:
            return str(self.lines[int(number[0]) - 1] + 1)

        return re.sub(r"^lines? \d+( and \d+)*(?=:)", lambda place: re.sub(r"\d+", own, place[0]), message)


def unfold(sheet: Sheet, rows: LinedRows, recipe: Recipe) -> Unfolded:
    if sheet.widths.sum() > MAX_CELLS:
        raise InputError(sheet.path, f"has over {MAX_CELLS:,} cells, the limit for {recipe.name}; split it")
    lines: list[int] = []

    def cells() -> Iterator[list[str]]:
        for line, row in rows:
            lines.append(line)
            yield row

    return Unfolded(sheet_of(sheet.path, cells(), sheet.layout), lines, recipe)
