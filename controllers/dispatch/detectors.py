"""Failure detectors: each turns heartbeats into the time at which silence becomes suspicion.

By default `timeout` waits 4.5 heartbeats, which rides out three lost in a row. `phi` fits the last 100 gaps, with a
deviation of at least a tenth of the period. The seed sets the heartbeats' phases, so replicates show the spread of the
detection time.
"""

import math
from collections import deque
from statistics import NormalDist


class TimeoutDetector:
    """Suspects a peer after a fixed silence."""

    def __init__(self, now_ms: int, timeout_ms: int) -> None:
        self.timeout_ms = timeout_ms
        self.deadline_ms = now_ms + timeout_ms

    def heard(self, now_ms: int) -> None:
        self.deadline_ms = now_ms + self.timeout_ms


class PhiDetector:
    """Phi accrual: suspects a peer once phi passes a threshold, under a normal fit of recent gaps.

    `pause_ms` is added to the mean gap, so that lost heartbeats are ridden out.
    """

    WINDOW = 100
    DEVIATION_FLOOR = 0.1  # of the heartbeat period

    def __init__(self, now_ms: int, period_ms: int, threshold: float, pause_ms: int) -> None:
        self._gaps: deque[int] = deque([period_ms])
        self._sum, self._squares = period_ms, period_ms**2
        self._floor_ms = self.DEVIATION_FLOOR * period_ms
        self._deviations = -NormalDist().inv_cdf(10.0**-threshold)
        self._pause_ms = pause_ms
        self._last_ms: int | None = None
        self.deadline_ms = now_ms + self._patience_ms()

    def heard(self, now_ms: int) -> None:
        # The gap of an outage says nothing about a healthy link, and would blunt the detector.
        if self._last_ms is not None and now_ms < self.deadline_ms:
            self._count(now_ms - self._last_ms)
        self._last_ms = now_ms
        self.deadline_ms = max(self.deadline_ms, now_ms + self._patience_ms())

    def _count(self, gap_ms: int) -> None:
        self._gaps.append(gap_ms)
        oldest = self._gaps.popleft() if len(self._gaps) > self.WINDOW else 0
        self._sum += gap_ms - oldest
        self._squares += gap_ms**2 - oldest**2

    def _patience_ms(self) -> int:
        mean = self._sum / len(self._gaps)
        deviation = math.sqrt(max(self._squares / len(self._gaps) - mean**2, self._floor_ms**2))
        return math.ceil(mean + self._pause_ms + self._deviations * deviation)
