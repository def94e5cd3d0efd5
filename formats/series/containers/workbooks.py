"""An xlsx workbook's sheet as rows of text. Formulas are never run: their saved results are read."""

import warnings
import zipfile
from collections.abc import Callable, Iterator
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from aggbench.formats.errors import InputError, suggest
from aggbench.formats.series.readoptions import cure

MAX_UNPACKED_MB = 500
MAX_CELLS = 10_000_000


def is_workbook(path: Path) -> bool:
    """Tell a workbook from any other zip archive. One that is too damaged to tell counts as a workbook."""
    try:
        with zipfile.ZipFile(path) as archive:
            return not {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return True


def read_workbook(
    path: Path, sheet: str | int | None, score: Callable[[list[list[str]]], float], head_lines: int
) -> tuple[str, list[list[str]]]:
    """Return the name and the rows of the chosen sheet, or of the only one that scores well."""
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which we do not read
            with zipfile.ZipFile(file) as archive:
                if "[Content_Types].xml" not in archive.namelist():
                    raise InputError(path, "is no xlsx workbook; save it as xlsx or CSV")
                if sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED_MB * 1e6:
                    raise InputError(path, f"unpacks to over {MAX_UNPACKED_MB} MB; save it as CSV")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {page.title: page for page in book.worksheets}
            if sheet is None:
                scores = {name: score(list(islice(_rows(path, page), head_lines))) for name, page in sheets.items()}
                name = _best(path, scores)
            else:
                name = _named(path, list(sheets), str(sheet))
            return name, list(_rows(path, sheets[name]))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its XML and zip readers raise
        raise InputError(path, f"is a damaged workbook ({str(error)[:80]}); save it again, or as CSV") from None


def _best(path: Path, scores: dict[str, float]) -> str:
    best = max(scores, key=scores.__getitem__)
    rivals = [name for name, score in scores.items() if score > 0.75 * scores[best]]
    if len(rivals) > 1:
        raise InputError(path, f"has data on several sheets; {cure('sheet', *rivals[:8])}")
    return best


def _named(path: Path, names: list[str], asked: str) -> str:
    known = {str(number): name for number, name in enumerate(names, 1)} | {n.strip().casefold(): n for n in names}
    if (name := known.get(asked.strip().casefold())) is None:
        raise InputError(path, f"has no sheet {asked}; {suggest(asked, names)}")
    return name


def _rows(path: Path, page: Any) -> Iterator[list[str]]:
    page.reset_dimensions()  # some programs state a wrong size
    cells = 0
    for row in page.iter_rows(values_only=True):
        if (cells := cells + len(row) + 1) > MAX_CELLS:
            raise InputError(path, f"has over {MAX_CELLS:,} cells on sheet {page.title}; save it as CSV")
        yield [_text(value) for value in row]


def _text(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 could be read as thousands
    return "" if value is None else str(value).strip()
