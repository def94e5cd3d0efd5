"""One device as the simulation sees it: readings that are used once, and set-points that are kept within limits.

A set-point is sent at the moment when it reaches the unit in simulated time. A device is read every `poll_s`, and each
step takes the newest reading since the step before.

A reading beyond `plausible_kw` counts as missing. By default that is 5 times the unit's rating in a register map, 5
times the rating that a SunSpec inverter states, and otherwise 100 times the unit's.
"""

import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from aggbench.formats.signals import WireError
from aggbench.simulators.lab.devices.spec import DeviceSpec
from aggbench.simulators.lab.devices.trail import Trail

COUNTS = ("errors", "lost", "late", "reordered")


@dataclass(frozen=True)
class Reading:
    power_kw: float
    arrived_s: float  # by time.perf_counter
    round_trip_s: float = math.nan
    reactive_kvar: float = math.nan  # positive when absorbed
    soc: float = math.nan


class Device:
    """The simulation takes readings, and a link's thread does the rest."""

    def __init__(self, spec: DeviceSpec) -> None:
        self.spec, self.name = spec, spec.name
        self.limits = (spec.min_kw, spec.max_kw) if spec.write else (-math.inf, math.inf)
        self.address = spec.simulator or spec.serial or f"{spec.host}:{spec.port}"
        self.about = ""
        self.readings: deque[Reading] = deque(maxlen=50_000)
        self.latest: Reading | None = None  # what the last step took
        self.counts: dict[str, float] = dict.fromkeys(COUNTS, 0) | dict.fromkeys(COUNTS[1:], math.nan)
        self.trouble = ""  # what has gone wrong since the last reading
        self.refusal = ""  # why the last write failed, if it did
        self.failures = 0  # attempts at a reading that came to nothing
        self.unwritable = ""  # why it seems unable to take set-points, if it does
        self.misread = ""  # why its readings seem not to be what it sends, if they do
        self.advice: dict[str, str] = {}  # what to warn of, by the key that settles it
        self.plausible_kw = spec.plausible_kw
        self.reverts = spec.watchdog
        self.setpoint_kw = math.nan  # the last that it was given
        self.trail = Trail(spec)
        self.safe = self.released = False

    def __str__(self) -> str:
        return f"device {self.name} ({self.spec.protocol}, {self.address})"

    def note(
        self, power_kw: float, round_trip_s: float = math.nan, reactive_kvar: float = math.nan, soc: float = math.nan
    ) -> None:
        if abs(power_kw) > self.plausible_kw:
            cure = f"check its scale and type, or raise plausible_kw above {self.plausible_kw:.4g}"
            raise WireError(f"reads {power_kw:g} kW, far beyond its rating; {cure}")
        if abs(reactive_kvar) > self.plausible_kw:
            reactive_kvar = math.nan
        self.trouble = ""
        self.trail.measured(power_kw)
        self.readings.append(Reading(power_kw, time.perf_counter(), round_trip_s, reactive_kvar, soc))

    def fail(self, error: object) -> None:
        self.counts["errors"] += 1
        self.failures += 1
        self.trouble = str(error) or type(error).__name__

    def take(self, until_s: float) -> Reading | None:
        """Return the last reading that had arrived by a time and has not been taken yet."""
        reading = None
        while self.readings and self.readings[0].arrived_s <= until_s:
            reading = self.readings.popleft()
        self.latest = reading
        return reading

    def permitted(self, values_kw: Sequence[float]) -> list[float] | None:
        """Return set-points clamped to the limits; None where nothing may be sent."""
        if not self.spec.write or any(math.isnan(value) for value in values_kw):
            return None
        return [float(min(max(value, self.limits[0]), self.limits[1])) for value in values_kw]

    def permitted_kvar(self, kvar: float) -> float | None:
        """Likewise for reactive power."""
        low, high = self.spec.min_kvar, self.spec.max_kvar
        if not self.spec.write or low is None or high is None or math.isnan(kvar):
            return None
        return float(min(max(kvar, low), high))
