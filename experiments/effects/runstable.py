"""Reading a table of runs, ours or one made elsewhere, into factors and responses."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aggbench.experiments.batches.folder import CELL, HEADER, LEADING, read_header
from aggbench.experiments.designs.designfile import MAX_LEVELS, MAX_RUNS
from aggbench.experiments.designs.fractions import LETTERS
from aggbench.experiments.designs.layouts import MAX_CELLS
from aggbench.experiments.effects.analysis import Response
from aggbench.experiments.effects.terms import Cells, Column
from aggbench.formats.csvfile import as_text
from aggbench.formats.errors import InputError, Problems, suggest
from aggbench.formats.series.numerals import decimal_marks, is_missing, is_number, read_numbers
from aggbench.formats.series.quantities import folded, split_name
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.series.sheets import HEAD_LINES, Rows, open_sheet, plain
from aggbench.formats.tables import MAX_TABLE_MB, body_rows

FEW_LEVELS = 12
SHARED_SEED = ("seed", "replicate", "block")
BOOKKEEPING = re.compile(r"|#|(run|std|standard)?\W?_?(order|no|number|id)?\.?|status|fingerprint|unnamed.*")
LOW_TO_HIGH = ("-", "low", "lo", "false", "off", "no", "0", "medium", "+", "high", "hi", "true", "on", "yes")
TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0, "": np.nan}


@dataclass(frozen=True)
class Runs:
    """`seeds` numbers alike the rows that share a seed or a block."""

    cells: Cells
    responses: list[Response]
    seeds: np.ndarray | None
    doubts: list[str]


def read_runs(path: Path, responses: Sequence[str], factors: Sequence[str], options: ReadOptions) -> Runs:
    """With no `factors` named, they are those of the batch, or else the other columns that have few levels."""
    table, problems = _Table(path, responses, options), Problems(path)
    judged, varied = ([table.find(name, problems) for name in names] for names in (responses, factors))
    for both in set(judged) & set(varied) - {-1}:
        problems.add(table.header[both], "is named as both a response and a factor; choose one")
    problems.raise_any()
    columns = [table.factor(column) for column in dict.fromkeys(varied or table.likely_factors(judged))]
    for column in columns:
        if varied and len(column.levels) < 2:
            problems.add(column.name, "has one level only; leave it out")
        if len(column.levels) > MAX_LEVELS and not column.graded:
            problems.add(column.name, f"has {len(column.levels):,} levels, and the limit is {MAX_LEVELS}")
    columns = [column for column in columns if len(column.levels) > 1]
    if not 1 <= len(columns) <= len(LETTERS):
        problems.add("factors", f"{len(columns)} columns vary as factors do; name 1 to {len(LETTERS)} with --factor")
    problems.raise_any()
    cells = Cells(columns)
    if len(cells.at) > MAX_CELLS:
        raise InputError(path, f"has {len(cells.at):,} combinations of levels, and the limit is {MAX_CELLS:,}")
    return Runs(cells, [*map(table.response, judged)], table.seeds([*judged, *varied]), table.doubts)


class _Table:
    def __init__(self, path: Path, responses: Sequence[str], options: ReadOptions) -> None:
        def named(row: list[str]) -> tuple[bool, int]:
            return any(_matches(row, name) for name in responses), sum(map(bool, row))

        def score(rows: Rows) -> float:
            return max((found + 1e-3 * min(width, 99) for found, width in map(named, rows[:100])), default=0)

        self.path, self.options, self.doubts = path, options, list[str]()
        sheet = self.sheet = open_sheet(path, MAX_TABLE_MB, options, score)
        first = sheet.filled_lines()[:100].tolist() or [0]
        line = min((options.header_line or 0) - 1, len(sheet) - 1)
        self.line = line if line >= 0 else max(first, key=lambda at: named(sheet.row(at)))
        self.header = sheet.row(self.line)
        if not any(self.header) or len(sheet) > 2 * MAX_RUNS:
            raise InputError(path, f"needs a line that names the columns, and 2 to {MAX_RUNS:,} runs below it")
        rows = body_rows(sheet, self.line, self.header)
        if not 2 <= len(rows) <= MAX_RUNS:
            raise InputError(path, f"has {len(rows):,} runs below its header; give 2 to {MAX_RUNS:,}")
        self.lines, self.texts = np.array(list(rows)), list(zip(*rows.values(), strict=False))
        self.hints = decimal_marks(cell for column in self.texts for cell in column[:HEAD_LINES])
        self.ours = tuple(self.header[: len(LEADING)]) == LEADING and CELL in self.header
        self.orders = read_header(path.parent)["levels"] if self.ours and (path.parent / HEADER).is_file() else {}

    def find(self, name: str, problems: Problems) -> int:
        found = _matches(self.header, name)
        if len(found) > 1:
            problems.add(f"line {self.line + 1}", f"several columns are called {name}; rename all but one")
        elif not found:
            cure = suggest(name, (cell[:60] for cell in self.header[:1000] if cell))
            problems.add(f"line {self.line + 1}", f"no column {name}; {cure}")
        return found[0] if found else -1

    def likely_factors(self, responses: list[int]) -> list[int]:
        if self.ours:
            return [column for column in range(len(LEADING), self.header.index(CELL)) if column not in responses]
        sizes = {
            column: len(set(self.texts[column]))
            for column, name in enumerate(map(str.casefold, self.header))
            if column not in responses and name not in SHARED_SEED and not BOOKKEEPING.fullmatch(name)
        }
        few = max(3, min(FEW_LEVELS, len(self.lines) // 2))
        chosen = [column for column, size in sizes.items() if 1 < size <= few and _mostly(bool, self.texts[column])]
        chosen = chosen or [column for column in sizes if _mostly(is_number, self.texts[column])]
        if left := [self.header[column] for column, size in sizes.items() if column not in chosen and size > 1]:
            self.doubts.append(f"{', '.join(left)}: not taken as a factor; name the factors with --factor if wrong")
        return chosen

    def factor(self, column: int) -> Column:
        name, texts = self.header[column], self.texts[column]
        if "" in texts and not self.ours:
            raise self._bad(column, texts.index(""), "is empty; give its level")
        given = [as_text(level) for level in self.orders.get(name, ())]
        found: list[Any] = [*map(plain, texts)] if set(map(plain, texts)) <= {"-", "0", "+"} else list(texts)
        numeric = [is_number(text) or text.casefold() == "inf" for text in texts]
        if all(numeric) or (not self.ours and _mostly(bool, numeric)):
            if np.isnan(numbers := self._numbers(column)).any():
                raise self._bad(column, int(np.isnan(numbers).argmax()), "has no value; give its level")
            found = numbers.tolist()
            given = [float(level) for level in given if is_number(level) or level == "inf"]
        elif not self.ours:
            self._check_spelling(column)
        return Column.of(name, found, list(dict.fromkeys([*given, *sorted(set(found), key=_rank)])))

    def response(self, column: int) -> Response:
        words = ["" if is_missing(text) else text.casefold() for text in self.texts[column]]
        values = np.array([TRUTH[word] for word in words]) if set(words) <= set(TRUTH) else self._numbers(column)
        statuses = self.texts[LEADING.index("status")] if self.ours else ["done"] * len(words)
        return Response(self.header[column], values, np.array(statuses) == "done")

    def seeds(self, taken: list[int]) -> np.ndarray | None:
        """Blocks are often numbered anew in each replicate, so rows must agree in all such columns."""
        found = (column for name in SHARED_SEED for column in _matches(self.header, name) if column not in taken)
        seeds = np.zeros(len(self.lines), int)
        for column in found:
            own = np.unique(self.texts[column], return_inverse=True)[1]
            finer = np.unique(seeds * len(own) + own, return_inverse=True)[1]
            if 2 * (np.bincount(finer) == 1).sum() <= len(finer):
                seeds = finer
            elif own.max() < len(own) - 1:
                self.doubts.append(f"{self.header[column]}: not taken as a block, since most rows would be alone")
        return seeds if seeds.any() else None

    def _check_spelling(self, column: int) -> None:
        """A slip of the keyboard would otherwise become a level of its own."""
        texts, spellings = self.texts[column], dict[str, str]()
        counts = Counter(texts)
        for text, count in counts.most_common():
            usual = spellings.setdefault(unicodedata.normalize("NFKC", text).casefold().rstrip("."), text)
            if usual != text:
                raise self._bad(column, texts.index(text), f"is {text!r}, and elsewhere {usual!r}; spell it one way")
            if count == 1 and max(counts.values()) >= 3 and len(counts) <= FEW_LEVELS:
                self.doubts.append(f"{self.header[column]} is {text[:60]!r} in one row only, and that is a level")

    def _bad(self, column: int, row: int, problem: str) -> InputError:
        return InputError(self.path, f"line {self.lines[row] + 1}: {self.header[column]} {problem}")

    def _numbers(self, column: int) -> np.ndarray:
        numbers = read_numbers(self.sheet, self.lines, column, self.header[column], self.options, self.hints, inf=True)
        self.doubts += numbers.doubts
        return numbers.values


def _mostly(test: Callable[[Any], bool], cells: Sequence[Any]) -> bool:
    return sum(map(test, cells)) > 0.7 * len(cells)


def _matches(header: list[str], name: str) -> list[int]:
    """Return the columns of that very name, or else those that differ from it only in case or by a unit."""
    same = [column for column, cell in enumerate(header) if cell == name]
    names = ((folded(cell), folded(split_name(cell[:200])[0])) for cell in header[:1000])
    return same or [column for column, forms in enumerate(names) if folded(name) in forms]


def _rank(level: Any) -> tuple[int, Any]:
    """Numbers go by size, and words such as low and high by their sense. Other text goes by the alphabet."""
    known = isinstance(level, str) and level.casefold() in LOW_TO_HIGH
    return LOW_TO_HIGH.index(level.casefold()) if known else len(LOW_TO_HIGH), level
