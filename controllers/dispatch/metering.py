"""Inferring what silent aggregators deliver, from the DSO's meter and the others' reports."""

from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Iterable

HISTORY = 600
SAME_INSTANT_MS = 50
Readings = deque[tuple[int, float]]


class ShareEstimator:
    """Compares readings of the same instant. Mixing instants would feed our own moves back to us."""

    def __init__(self) -> None:
        self._meter: Readings = deque(maxlen=HISTORY)
        self._reports: defaultdict[str, Readings] = defaultdict(lambda: deque(maxlen=HISTORY))

    def note_meter(self, measured_ms: int, kw: float) -> None:
        _note(self._meter, measured_ms, kw)

    def note_report(self, name: str, measured_ms: int, kw: float) -> None:
        _note(self._reports[name], measured_ms, kw)

    def unreported_kw(self, reporting: Iterable[str]) -> float | None:
        """Return the latest metered delivery less that of `reporting`; None if no instant is covered."""
        reports = [self._reports[name] for name in reporting]
        if not all(reports):
            return None
        covered_ms = min((readings[-1][0] for readings in reports), default=float("inf")) + SAME_INSTANT_MS
        for measured_ms, kw in reversed(self._meter):
            if measured_ms <= covered_ms:
                return kw - sum(_at(readings, measured_ms) for readings in reports)
        return None


def _note(readings: Readings, measured_ms: int, kw: float) -> None:
    if kw == kw and (not readings or measured_ms > readings[-1][0]):
        readings.append((measured_ms, kw))


def _at(readings: Readings, time_ms: int) -> float:
    after = bisect_left(readings, (time_ms,))
    if after in (0, len(readings)):
        return readings[min(after, len(readings) - 1)][1]
    (start_ms, start_kw), (end_ms, end_kw) = readings[after - 1], readings[after]
    return start_kw + (end_kw - start_kw) * (time_ms - start_ms) / (end_ms - start_ms)
