"""Inferring what silent aggregators deliver, from the DSO's meter and the others' reports."""

import math
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Mapping
from itertools import takewhile

HISTORY = 600
SAME_INSTANT_MS = 50
Readings = deque[tuple[int, float]]


class ShareEstimator:
    """Compares readings of the same instant. Mixing instants would feed our own moves back to us.

    A report that bears no time may be up to `stale_ms` old. All that is known of its sender's delivery then is that it
    lies among what it has lately reported and been ordered, so the silent share is corrected only as far as that
    requires. Readings that have grown stale may lag by any time, so there the order in force counts however old it is.
    A meter reading that is newer than the others' readings is used in the same way: to wait for theirs costs a second.
    """

    def __init__(self, stale_ms: int) -> None:
        self._stale_ms = stale_ms
        self._meter: Readings = deque(maxlen=HISTORY)
        self._reports: defaultdict[str, Readings] = defaultdict(lambda: deque(maxlen=HISTORY))
        self._hints: defaultdict[str, Readings] = defaultdict(lambda: deque(maxlen=HISTORY))

    @property
    def metered(self) -> tuple[int, float] | None:
        return self._meter[-1] if self._meter else None

    def note_meter(self, measured_ms: int, kw: float) -> None:
        _note(self._meter, measured_ms, kw)

    def note_report(self, name: str, measured_ms: int, kw: float) -> None:
        _note(self._reports[name], measured_ms, kw)

    def note_hint(self, name: str, now_ms: int, kw: float) -> None:
        """Note an order, or a report that bears no time."""
        if not math.isnan(kw):
            self._hints[name].append((now_ms, kw))

    def unreported_kw(self, orders_kw: Mapping[str, float], guess_kw: float) -> float:
        """Return the silent share: the guess, moved as far as the readings demand.

        `orders_kw` holds the order in force for each aggregator that is not silent.
        """
        if not self._meter:
            return guess_kw
        newest = self._meter[-1]
        oldest_ms = newest[0] - self._stale_ms  # or it has lost touch with its units
        timed = [name for name in orders_kw if self._reports[name] and self._reports[name][-1][0] >= oldest_ms]
        if not all(self._hints[name] for name in orders_kw):  # nothing at all is known of one
            return guess_kw
        covered_ms = min((self._reports[name][-1][0] for name in timed), default=math.inf) + SAME_INSTANT_MS
        covered = next((reading for reading in reversed(self._meter) if reading[0] <= covered_ms), None)
        if covered:
            guess_kw = self._fitted_kw(guess_kw, covered, orders_kw, timed)
        return guess_kw if covered == newest else self._fitted_kw(guess_kw, newest, orders_kw, timed=[])

    def _fitted_kw(
        self, guess_kw: float, reading: tuple[int, float], orders_kw: Mapping[str, float], timed: list[str]
    ) -> float:
        """Move the guess until it fits a meter reading, for whose instant the readings of `timed` are in."""
        measured_ms, kw = reading
        left_kw = kw - sum(_at(self._reports[name], measured_ms) for name in timed)
        lately = [self._possible_kw(name, measured_ms, orders_kw[name]) for name in orders_kw if name not in timed]
        return min(max(guess_kw, left_kw - sum(map(max, lately))), left_kw - sum(map(min, lately)))

    def _possible_kw(self, name: str, measured_ms: int, ordered_kw: float) -> list[float]:
        lately_kw = _since(self._hints[name], measured_ms - self._stale_ms)
        return [*lately_kw, ordered_kw] if self._reports[name] else lately_kw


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
