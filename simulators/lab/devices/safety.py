"""Holding a device's measured power against its safe set-point. What this cannot confirm is not called safe.

Within `settle_s`, the power must come within `safe_tolerance_kw`, and stay for a simulated second and three readings. A
unit that does so but followed none of the run's set-points is safe, with a warning.

An `echo` that showed `safe_kw` whatever was sent is no read-back. Without one, the power must have moved to a new
set-point within `settle_s` more often than it stayed away from one or left one, and also on the latest occasion. With
`emulate` the port cannot be wrong, so a UDP unit that shows too little gives only a warning.

A grid's import must change by as much as the loads that it is sent. If that change is under four times
`safe_tolerance_kw`, only the read-back confirms it.
"""

import math

from aggbench.formats.signals import WireError
from aggbench.simulators.lab.devices.spec import UDP, DeviceSpec
from aggbench.simulators.lab.devices.trail import Trail

HOLD_S = 1.0  # of simulated time
HOLD_READINGS = 3
LOSSES = 0.25  # how far a grid's import may miss a change in its load, as a share of that change


class Unconfirmed(WireError):
    """The measured power does not show the safe set-point, and sending it again will not help."""


class Hold:
    """It is `met` once the newest readings, over a stretch of time, have all been within a band."""

    def __init__(self, low: float, high: float, hold_s: float, unit: str = "kW") -> None:
        self.low, self.high, self.hold_s, self.unit = low, high, hold_s, unit
        self.restart()

    @property
    def is_begun(self) -> bool:
        """Whether the newest reading was within the band."""
        return self._count > 0

    @property
    def is_blank(self) -> bool:
        return math.isnan(self._last)

    def restart(self) -> None:
        self.met, self._last, self._count, self._since_s = False, math.nan, 0, 0.0

    def add(self, value: float, now_s: float) -> None:
        self._last = value
        self._count = self._count + 1 if self.low <= value <= self.high else 0
        if self._count == 1:
            self._since_s = now_s
        self.met = self._count >= HOLD_READINGS and now_s - self._since_s >= self.hold_s

    def failure(self, trouble: str = "") -> Unconfirmed:
        if self.is_blank:
            return Unconfirmed(trouble or "gave no reading after its safe set-point")
        if self._count:
            return Unconfirmed(f"gave too few readings at its safe set-point; {trouble or 'raise settle_s'}")
        band = f"{self.low:.4g} to {self.high:.4g} {self.unit}"
        cure = "if it is only slow or coarse, raise settle_s or safe_tolerance_kw"
        return Unconfirmed(f"measures {self._last:.4g} {self.unit}, and safe is {band}; {cure}")


def safe_hold(trail: Trail, limit: bool, read_back: bool, hold_s: float) -> Hold:
    """Return what the power must show. Call it before the safe set-point is sent.

    A set-point that is a `limit` is met by any power between it and zero. Without a `read_back`, such a power shows
    that the limit arrived only if the limit before would have forbidden it.
    """
    spec = trail.spec
    safe_kw, slack_kw = spec.safe_kw, spec.safe_tolerance_kw
    if spec.unit == "grid":
        return _grid_hold(trail, read_back, hold_s)
    low_kw, high_kw = safe_kw - slack_kw, safe_kw + slack_kw
    if limit and read_back:
        low_kw, high_kw = min(low_kw, -slack_kw), max(high_kw, slack_kw)
    elif limit and safe_kw < trail.sent_kw <= 0:
        high_kw = max(high_kw, trail.sent_kw - slack_kw)
    elif limit and safe_kw > trail.sent_kw >= 0:
        low_kw = min(low_kw, trail.sent_kw + slack_kw)
    return Hold(low_kw, high_kw, hold_s)


def require_response(trail: Trail) -> None:
    """Without a read-back, a unit may be at its safe power for a reason of its own, and never have heard us."""
    if trail.spec.unit == "grid" or trail.follows:
        return
    if trail.misses:
        seen = "did not keep to its set-points" if trail.hits else "never followed a set-point"
        raise Unconfirmed(f"{seen}, so they may not reach it; {_cure(trail.spec)}")
    raise Unconfirmed(f"never had to move to a set-point, so nothing shows that they reach it; {_cure(trail.spec)}")


def heedless(trail: Trail) -> dict[str, str]:
    """Return the advice on a unit that is safe by its read-back, and yet took no part in the run."""
    if trail.spec.unit == "grid" or trail.hits or not trail.misses:
        return {}
    cure = "check setpoint, and that it is under remote control"
    return {"setpoint": f"is at its safe set-point, but never came to any other that it was sent; {cure}"}


def _grid_hold(trail: Trail, read_back: bool, hold_s: float) -> Hold:
    """A grid's import is not its set-point, but has to change as the loads that it is sent do."""
    spec = trail.spec
    change_kw = spec.safe_kw * spec.values - trail.sent_kw
    if abs(change_kw) > 4 * spec.safe_tolerance_kw:
        slack_kw = max(2 * spec.safe_tolerance_kw, LOSSES * abs(change_kw))
        return Hold(trail.measured_kw + change_kw - slack_kw, trail.measured_kw + change_kw + slack_kw, hold_s)
    if not read_back:
        raise Unconfirmed(f"was sent its safe set-point, which is too small a change to measure; {_cure(spec)}")
    return Hold(-math.inf, math.inf, hold_s)


def _cure(spec: DeviceSpec) -> str:
    if spec.protocol not in UDP:
        return "check setpoint.address"
    return "check port and echo.index" if "echo" in spec.signals else "check port, or have it send them back (echo)"
