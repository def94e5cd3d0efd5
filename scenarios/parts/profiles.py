"""Users' time series as a run needs them: from its start, without gaps, and long enough."""

import logging
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from aggbench.formats.errors import InputError, Problems
from aggbench.formats.series.reader import read_series
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.series.timeseries import TimeSeries
from aggbench.formats.settings import Table
from aggbench.scenarios.parts.values import Moment, as_pair
from aggbench.simulators.buyers.schedule import Schedule

MAX_BRIDGED_STEPS = 3.5


def read_profile(
    file: str,
    column: str | int | None,
    duration_s: float,
    start: str | float | None = None,
    unit: str | None = None,
    options: ReadOptions | None = None,
    until_s: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    return covering(read_column(file, column, start, options, unit), duration_s, until_s=until_s)


class PlaybackSettings(Table):
    file: str | None = Field(None, examples=["requests.csv"])
    """Requests in kW to play back, each held until the next row, in place of the DSO's own."""
    column: str | int | None = Field(None, examples=["request_kw"])
    """The requests' column, by name or by number from 1."""
    read: ReadOptions = ReadOptions()
    requests: list[Annotated[tuple[Moment, Annotated[float, Field(ge=0, le=1e9)]], BeforeValidator(as_pair)]] | None = (
        Field(None, min_length=1, examples=[[[0, 40], [120, 90]]])
    )
    """Or such requests here, as pairs of a time in seconds and kW."""


def plan_playback(dso: PlaybackSettings, duration_s: float, problems: Problems) -> Schedule | None:
    if dso.requests:
        times_s, kw = map(list, zip(*dso.requests, strict=True))
        if dso.file:
            problems.add("dso.requests", "is given beside dso.file; keep one")
        elif times_s != sorted(set(times_s)):
            problems.add("dso.requests", "has times that do not rise")
        return Schedule([0.0, *times_s], [0.0, *kw])
    with problems.under("dso.file"):
        return read_requests(dso.file, dso.column, duration_s, dso.read) if dso.file else None
    return None


def read_requests(file: str, column: str | int | None, duration_s: float, options: ReadOptions) -> Schedule:
    times_s, kw = covering(read_column(file, column, None, options, "kW"), duration_s, held=True)
    if (kw < 0).any():
        where = f"asks for {kw.min():g} kW at {times_s[kw.argmin()]:g} s"
        raise InputError(file, f"{where}; requests are for relief, which is less load, and never negative")
    return Schedule(times_s.tolist(), kw.tolist())


def read_column(
    file: str, column: str | int | None, start: str | float | None, options: ReadOptions | None, unit: str | None = None
) -> TimeSeries:
    series = read_series(Path(file), column, unit=unit, options=options)
    for doubt in series.doubts:
        logging.getLogger("aggbench").warning("%s: %s", file, doubt)
    return series if start is None else series.since(start)


def covering(
    series: TimeSeries, duration_s: float, held: bool = False, until_s: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that cover the run, as seconds from its start and values; and any more up to `until_s`.

    A row stands for one step of the file. The last row of a `held` series stands for good.
    """
    file = series.path
    seconds, values = series.seconds, series.values.to_numpy(float)
    if not held and seconds[-1] + series.step_s < duration_s:
        covers = f"covers {seconds[-1] + series.step_s:g} s, and the run needs {duration_s:g} s"
        raise InputError(file, f"{covers}; shorten duration_s, or start earlier in the file")
    rows = int(np.searchsorted(seconds, duration_s))
    if not held:  # one more, to interpolate towards
        rows += 1
    if (gaps := np.isnan(values[:rows])).any():
        when = series.values.index[gaps.argmax()]
        raise InputError(file, f"{series.column} has no value at {when}; fill it in, or use another period")
    if not held and (holes := np.diff(seconds[:rows]) > MAX_BRIDGED_STEPS * series.step_s).any():
        before, after = (series.time(int(holes.argmax()) + row) for row in (0, 1))
        if np.count_nonzero(np.diff(seconds) == series.step_s) > 0.8 * (len(seconds) - 1):  # not a few corner points
            raise InputError(file, f"has no rows between {before} and {after}; fill them in, or use another period")
    kept = ~np.isnan(values) & (np.arange(len(values)) < max(rows, int(np.searchsorted(seconds, until_s))))
    return seconds[kept], values[kept]
