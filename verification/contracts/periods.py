"""When a service is due. Spans are rows of a start and an end, in seconds on the measurement's clock."""

from dataclasses import dataclass
from datetime import UTC, datetime, time, tzinfo

import numpy as np
import pandas as pd

from aggbench.verification.contracts.alignment import EPSILON_S
from aggbench.verification.contracts.terms import DAYS, Period
from aggbench.verification.indices import FloatArray

DAY_S = 86400
_FAR_S = 1e11


@dataclass(frozen=True)
class Clock:
    """Seconds count from `origin`, the first row. With no origin they are the file's own, and 0 is a midnight."""

    origin: pd.Timestamp | None
    zone_known: bool = False

    @property
    def zone(self) -> tzinfo | None:
        return None if self.origin is None else self.origin.tz

    def seconds(self, index: pd.Index) -> FloatArray:
        if self.origin is None:
            return np.asarray(index, dtype=float)
        return (index.values - self.origin.to_datetime64()) / np.timedelta64(1, "s")

    def times(self, seconds: FloatArray) -> pd.Index:
        if self.origin is None:
            return pd.Index(seconds, name="time_s")
        return (self.origin + pd.TimedeltaIndex(np.round(seconds * 1e6).astype("m8[us]"))).rename("time")

    def label(self, seconds: float) -> str | float:
        if self.origin is None:
            return round(float(seconds), 6)
        moment = self.times(np.array([seconds]))[0]
        return (moment if self.zone_known else moment.tz_localize(None)).isoformat(sep=" ")

    def wall_seconds(self, wall: pd.DatetimeIndex) -> FloatArray:
        """In the hour that autumn repeats, a time on the wall is the first of the two."""
        return self.seconds(
            wall.tz_localize(self.zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
        )


def period_spans(period: Period, clock: Clock, first_s: float, last_s: float) -> FloatArray:
    """Return a period's spans near the data. Raises ValueError if it cannot be placed on this clock."""
    if period.daily:
        return _daily_spans(period, clock, first_s, last_s)
    start_s, end_s = _seconds(period.start, clock, -_FAR_S), _seconds(period.end, clock, _FAR_S)
    if start_s >= end_s:
        raise ValueError("does not end after it starts; mend start or end")
    return np.array([[start_s, end_s]])


def _seconds(moment: float | datetime | time | None, clock: Clock, default: float) -> float:
    if not isinstance(moment, datetime):
        return default if moment is None or isinstance(moment, time) else moment
    if clock.origin is None:
        raise ValueError("has a date, and the data's time is in seconds; give seconds")
    if moment.tzinfo is None:
        return float(clock.wall_seconds(pd.DatetimeIndex([moment]))[0])
    if not clock.zone_known:
        raise ValueError("states a zone, and the data's times do not; leave it out, or set read.zone (or --zone)")
    return float(clock.seconds(pd.DatetimeIndex([moment.astimezone(UTC)]))[0])


def _daily_spans(period: Period, clock: Clock, first_s: float, last_s: float) -> FloatArray:
    start_s, end_s = (
        edge.hour * 3600 + edge.minute * 60 + edge.second if isinstance(edge, time) else 0
        for edge in (period.start, period.end)
    )
    if end_s <= start_s:  # it runs past midnight
        end_s += DAY_S
    if clock.origin is None:
        if period.days:
            raise ValueError("names days, and the data's time is in seconds; remove days")
        return np.arange(first_s // DAY_S - 1, last_s // DAY_S + 2)[:, None] * DAY_S + [start_s, end_s]
    first, last = clock.times(np.array([first_s - 2 * DAY_S, last_s + DAY_S])).tz_localize(None).normalize()
    days = pd.date_range(first, last)
    days = days[days.weekday.isin([DAYS.index(day) for day in period.days or DAYS])]
    return np.column_stack([clock.wall_seconds(days + pd.Timedelta(seconds=edge)) for edge in (start_s, end_s)])


def flagged_spans(flags: np.ndarray, time_s: FloatArray, end_s: float) -> FloatArray:
    """Return the spans of unbroken runs of flagged rows, each row lasting until the next."""
    edges = np.flatnonzero(np.diff(flags.astype(np.int8), prepend=0, append=0))
    return np.append(time_s, end_s)[edges].reshape(-1, 2)


def merged(spans: FloatArray) -> FloatArray:
    """Return the spans in order, with those that touch made one and the empty ones gone."""
    spans = spans[spans[:, 1] > spans[:, 0]]
    starts_s, ends_s = np.sort(spans, axis=0).T
    apart = starts_s[1:] > ends_s[:-1] + EPSILON_S
    return np.column_stack([starts_s[np.append(True, apart)], ends_s[np.append(apart, True)]]) if len(spans) else spans


def without(spans: FloatArray, holes: FloatArray) -> FloatArray:
    return outside(np.concatenate([outside(spans), holes]))


def outside(spans: FloatArray) -> FloatArray:
    """Return the time that is in none of the spans."""
    rest = np.concatenate([[-_FAR_S], merged(spans).ravel(), [_FAR_S]]).reshape(-1, 2)
    return rest[rest[:, 1] > rest[:, 0]]
