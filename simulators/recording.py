"""What a simulator records, on its way to the collector."""

from collections.abc import Sequence
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

Row = dict[str, float | np.ndarray]  # a value for each series


class Logged(NamedTuple):
    """An event. `stamp_ms` is its time on its source's own clock."""

    time_ms: int
    stamp_ms: int
    source: str
    event: str
    subject: str = ""
    detail: str = ""


class MessageRows(TypedDict):
    """Columns of the message log, with the names and kinds that are new since the last rows."""

    log: dict[str, np.ndarray]
    names: list[str]
    kinds: list[str]


class Record(TypedDict):
    """`serial` counts a source's records, so that none is written twice."""

    source: str
    serial: int
    series: dict[str, dict[str, np.ndarray]]  # by group and name
    columns: dict[str, list[str]]
    events: list[Logged]
    messages: NotRequired[MessageRows]
    lags: NotRequired[list[tuple[int, float]]]


class Recorder:
    """Holds series and events until the collector's next step."""

    def __init__(self) -> None:
        self.events: list[Logged] = []
        self._rows: dict[str, list[tuple[int, Row]]] = {}
        self._newest: dict[str, Row] = {}
        self._columns: dict[str, list[str]] = {}
        self._serial = -1

    def name_columns(self, series: str, names: Sequence[str]) -> None:
        """Name the columns of a two-dimensional series, such as `units/power_kw`."""
        self._columns[series] = list(names)

    def sample(self, group: str, row_ms: int | None, **values: float | np.ndarray) -> None:
        """Record numbers, or arrays that will not be changed afterwards. What belongs to no row is left out."""
        self._newest[group] = values
        if row_ms is not None:
            self._rows.setdefault(group, []).append((row_ms, values))

    def event(self, time_ms: int, source: str, event: str, subject: str = "", detail: str = "") -> None:
        self.events.append(Logged(time_ms, time_ms, source, event, subject, detail))

    def latest(self) -> Row:
        return {f"{group}/{name}": value for group, row in self._newest.items() for name, value in row.items()}

    def take(self, source: str, before_ms: int) -> Record:
        series = {}
        for group, rows in self._rows.items():
            if ready := [row for row in rows if row[0] < before_ms]:
                del rows[: len(ready)]
                series[group] = {"time_ms": np.array([time_ms for time_ms, _ in ready])} | {
                    name: np.array([values[name] for _, values in ready], np.float32 if np.ndim(first) else float)
                    for name, first in ready[0][1].items()
                }
        self._serial += 1
        record = Record(source=source, serial=self._serial, series=series, columns=self._columns, events=self.events[:])
        self.events.clear()
        self._columns = {}
        return record
