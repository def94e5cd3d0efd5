"""Inferring what silent aggregators deliver, from the DSO's meter and the others' reports."""

import math
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Iterable
from itertools import takewhile

HISTORY = 600
SAME_INSTANT_MS = 50
Readings = deque[tuple[int, float]]


class ShareEstimator:
    """Compares readings of the same instant. Mixing instants would feed our own moves back to us.

    A report that bears no time may be up to `stale_ms` old. All that is known of its sender's delivery then is that it
    lies among what it has lately reported and been ordered, so the silent share is corrected only as far as that
    requires. Readings that have grown stale may lag by any time, so there the order in force counts however old it is.
    """

    def __init__(self, stale_ms: int) -> None:
        self._stale_ms = stale_ms
        self._meter: Readings = deque(maxlen=HISTORY)
        self._reports: defaultdict[str, Readings] = defaultdict(lambda: deque(maxlen=HISTORY))
        self._hints: defaultdict[str, Readings] = defaultdict(lambda: deque(maxlen=HISTORY))
        self._ordered_kw: dict[str, float] = {}

    @property
    def metered(self) -> tuple[int, float] | None:
        return self._meter[-1] if self._meter else None

    def note_meter(self, measured_ms: int, kw: float) -> None:
        _note(self._meter, measured_ms, kw)

    def note_report(self, name: str, measured_ms: int, kw: float) -> None:
        _note(self._reports[name], measured_ms, kw)

    def note_order(self, name: str, now_ms: int, kw: float) -> None:
        self._ordered_kw[name] = kw
        self.note_hint(name, now_ms, kw)

    def note_hint(self, name: str, now_ms: int, kw: float) -> None:
        """Note a report that bears no time."""
        if not math.isnan(kw):
            self._hints[name].append((now_ms, kw))

    def unreported_kw(self, reporting: Iterable[str], guess_kw: float) -> float:
        """Return the metered delivery less that of `reporting`: the guess, moved as far as the readings demand."""
        timed, untimed = [], []
        oldest_ms = self._meter[-1][0] - self._stale_ms if self._meter else 0  # or it has lost touch with its units
        for name in reporting:
            if self._reports[name] and self._reports[name][-1][0] >= oldest_ms:
                timed.append(self._reports[name])
            else:
                untimed.append(name)
        if not all(self._hints[name] for name in untimed):  # nothing at all is known of one
            return guess_kw
        covered_ms = min((readings[-1][0] for readings in timed), default=math.inf) + SAME_INSTANT_MS
        for measured_ms, kw in reversed(self._meter):
            if measured_ms <= covered_ms:
                left_kw = kw - sum(_at(readings, measured_ms) for readings in timed)
                lately = [self._possible_kw(name, measured_ms) for name in untimed]
                return min(max(guess_kw, left_kw - sum(map(max, lately))), left_kw - sum(map(min, lately)))
        return guess_kw

    def _possible_kw(self, name: str, measured_ms: int) -> list[float]:
        lately_kw = _since(self._hints[name], measured_ms - self._stale_ms)
        lagging = self._reports[name] and name in self._ordered_kw
        return [*lately_kw, self._ordered_kw[name]] if lagging else lately_kw


def _since(readings: Readings, time_ms: int) -> list[float]:
    return [kw for _, kw in takewhile(lambda reading: reading[0] >= time_ms, reversed(readings))] or [readings[-1][1]]


def _note(readings: Readings, measured_ms: int, kw: float) -> None:
    if not math.isnan(kw) and (not readings or measured_ms > readings[-1][0]):
        readings.append((measured_ms, kw))


def _at(readings: Readings, time_ms: int) -> float:
    after = bisect_left(readings, (time_ms,))
    if after in (0, len(readings)):
        return readings[min(after, len(readings) - 1)][1]
    (start_ms, start_kw), (end_ms, end_kw) = readings[after - 1], readings[after]
    return start_kw + (end_kw - start_kw) * (time_ms - start_ms) / (end_ms - start_ms)
