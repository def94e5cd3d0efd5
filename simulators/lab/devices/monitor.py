"""A simulator's devices: their readings at each step, and the record of how they behaved.

While a silent device's delivery is unknown, the power flow uses its model's power. That gap counts in `out_of_band_s`,
but neither breaks nor proves restoration.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from aggbench.simulators.base import Simulator
from aggbench.simulators.lab.devices.device import COUNTS, Device

if TYPE_CHECKING:
    from aggbench.simulators.lab.session import Lab


class Monitor:
    def __init__(self, lab: "Lab", devices: Sequence[Device], owner: Simulator[Any], group: str) -> None:
        self.lab, self.devices, self.owner, self.group = lab, devices, owner, group
        self.heard_ms = np.zeros(len(devices))
        self.out_of_use = np.zeros(len(devices), dtype=bool)
        self.reactive_kvar, self.soc = np.full((2, len(devices)), np.nan)  # at this step, of those that give them
        self._refusals = [""] * len(devices)
        for series in ("power_kw", "model_kw", "setpoint_kw", "reactive_kvar", "soc", "round_trip_ms", *COUNTS):
            owner.recorder.name_columns(f"{group}/{series}", [device.name for device in devices])

    @classmethod
    def of(cls, owner: Simulator[Any], grid: bool) -> "Monitor | None":
        """Return the monitor of the device that stands for the grid, or of those that stand for units; if any."""
        lab = owner.lab
        if lab and (devices := [device for device in lab.devices.values() if (device.spec.unit == "grid") == grid]):
            return cls(lab, devices, owner, "grid_device" if grid else "devices")
        return None

    def command(self, device: int, values_kw: Sequence[float], time_ms: int) -> None:
        self.lab.command(self.devices[device].name, values_kw, time_ms)

    def command_kvar(self, device: int, kvar: float, time_ms: int) -> None:
        self.lab.command_kvar(self.devices[device].name, kvar, time_ms)

    def measure(self, time_ms: int, model_kw: np.ndarray) -> np.ndarray:
        """Wait for the step, record the devices, and return their power: NaN where there is no new reading."""
        sampled, recorder = self.lab.sample(time_ms), self.owner.recorder
        readings = [sampled[device.name] for device in self.devices]
        power_kw = np.array([reading.power_kw if reading else np.nan for reading in readings])
        self.reactive_kvar = np.array([reading.reactive_kvar if reading else np.nan for reading in readings])
        self.soc = np.array([reading.soc if reading else np.nan for reading in readings])
        self.heard_ms[~np.isnan(power_kw)] = time_ms
        for i, device in enumerate(self.devices):
            silent = time_ms - self.heard_ms[i] > device.spec.silent_ms
            if silent != self.out_of_use[i]:
                self.out_of_use[i] = silent
                event, detail = ("device_silent", device.trouble) if silent else ("device_back", "")
                recorder.event(time_ms, self.owner.sid, event, device.name, detail)
            if (refusal := device.refusal) and not self._refusals[i]:
                recorder.event(time_ms, self.owner.sid, "setpoint_refused", device.name, refusal)
            self._refusals[i] = refusal
        recorder.sample(
            self.group,
            self.owner.timing.row_ms(time_ms),
            power_kw=power_kw,
            model_kw=model_kw,
            setpoint_kw=np.array([device.setpoint_kw for device in self.devices]),
            reactive_kvar=self.reactive_kvar,
            soc=self.soc,
            round_trip_ms=np.array([reading.round_trip_s * 1000 if reading else np.nan for reading in readings]),
            **{key: np.array([device.counts[key] for device in self.devices]) for key in COUNTS},
        )
        return power_kw
