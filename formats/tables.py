"""Reading tables with named columns, such as portfolios."""

import csv
import io
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from aggbench.formats.errors import Problems, suggest
from aggbench.formats.files import read_text
from aggbench.formats.readoptions import ReadOptions

MAX_TABLE_MB = 100


def read_table(
    path: Path,
    required: Collection[str],
    optional: Collection[str] = (),
    numeric: Collection[str] = (),
    options: ReadOptions | None = None,
) -> pd.DataFrame:
    """Return the named columns that the file has, indexed by the rows' line numbers.

    Columns in `numeric` are floats, NaN where empty. The others are stripped text.
    """
    text = read_text(path, MAX_TABLE_MB)
    problems = Problems(path)
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    rows = list(csv.reader(io.StringIO(text), delimiter=delimiter)) or [[]]
    header = [name.strip().casefold().replace(" ", "_") for name in rows[0]]
    for name in required:
        if name not in header:
            problems.add("line 1", f"no column {name}; {suggest(name, header)}")
    problems.raise_any()
    body = {
        line: dict(zip(header, map(str.strip, row), strict=False)) for line, row in enumerate(rows[1:], 2) if any(row)
    }
    table = pd.DataFrame.from_dict(body, orient="index", columns=[n for n in (*required, *optional) if n in header])
    table = table.fillna("")
    for name in set(numeric) & set(table.columns):
        numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
        for line in table.index[numbers.isna() & (table[name] != "")]:
            problems.add(f"line {line}", f"{name} is {table[name][line]!r}; write a number")
        table[name] = numbers
    problems.raise_any()
    return table
