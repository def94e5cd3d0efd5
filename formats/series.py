"""The one reader for time series."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError, suggest
from aggbench.formats.files import read_text
from aggbench.formats.readoptions import ReadOptions

MAX_SERIES_MB = 2000


@dataclass(frozen=True)
class TimeSeries:
    """One column of a file, in time order, NaN where a value is missing."""

    path: Path
    column: str
    values: pd.Series  # indexed by timestamps, or by seconds

    @property
    def seconds(self) -> np.ndarray:
        """Each row's time from the first."""
        since = self.values.index - self.values.index[0]
        return np.asarray(since.total_seconds() if isinstance(since, pd.TimedeltaIndex) else since, dtype=float)

    @property
    def step_s(self) -> float:
        """The most common step."""
        return float(pd.Series(np.diff(self.seconds)).mode().iloc[0]) if len(self.values) > 1 else 0.0

    def since(self, start: str | float) -> "TimeSeries":
        """Return the rows from the one at `start` on."""
        try:
            moment = pd.Timestamp(start) if isinstance(self.values.index, pd.DatetimeIndex) else float(start)
            position = self.values.index.get_loc(moment)
        except (KeyError, ValueError):
            first, last = self.values.index[[0, -1]]
            raise InputError(self.path, f"has no row at {start}; it runs from {first} to {last}") from None
        return TimeSeries(self.path, self.column, self.values.iloc[position:])

    def summary(self) -> dict[str, Any]:
        first, last = (t.isoformat() if isinstance(t, pd.Timestamp) else t for t in self.values.index[[0, -1]])
        counts = {"rows": len(self.values), "first": first, "last": last, "step_s": self.step_s}
        stats = {name: float(self.values.agg(name)) for name in ("min", "max", "mean")}
        return {"column": self.column, **counts, "missing": int(self.values.isna().sum()), **stats}


def read_series(
    path: Path, column: str | int | None = None, unit: str | None = None, options: ReadOptions | None = None
) -> TimeSeries:
    """Read one column against time. With `unit`, a different unit in the header is refused."""
    try:
        table = pd.read_csv(io.StringIO(read_text(path, MAX_SERIES_MB)), sep=None, engine="python", index_col=0)
        if not pd.api.types.is_numeric_dtype(table.index):
            table.index = pd.to_datetime(table.index, format="ISO8601")
        name = table.columns[0] if column is None and table.shape[1] == 1 else str(column)
        if name not in table.columns:
            raise InputError(path, f"no column {column}; {suggest(name, table.columns)}")
        if unit and "[" in name and f"[{unit}]" not in name:
            raise InputError(path, f"{name} is not in {unit}")
        return TimeSeries(path, name, table[name].astype(float).sort_index())
    except InputError:
        raise
    except ValueError as error:
        raise InputError(path, f"is not a table of times and numbers ({error})") from None
