"""All that a run reaches outside its own process: the wall clock, devices and remote simulators."""

import math
import threading
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

from aggbench.formats.errors import RunError
from aggbench.formats.signals import WireError
from aggbench.simulators.lab.clock import WallClock
from aggbench.simulators.lab.devices.device import Device, Reading
from aggbench.simulators.lab.devices.traffic import Traffic
from aggbench.simulators.lab.hardware import Hardware
from aggbench.simulators.lab.processes import Stopped
from aggbench.simulators.lab.remote.connection import Place, Remote
from aggbench.simulators.lab.remote.thirdparty import ThirdParty


class SimulatedDevices:
    """The devices that one remote mosaik simulator stands for, an entity each."""

    def __init__(self, other: ThirdParty, devices: Sequence[Device], hardware: Hardware) -> None:
        self.other, self.setpoints_kw = other, dict[str, float]()
        self.devices: dict[str, Device] = {}
        for device in devices:
            spec = device.spec
            needed = [spec.signals[key].attribute for key in ("power", "setpoint")[: 1 + spec.write]]
            settings = spec.twin
            if spec.unit == "grid":
                settings = {**vars(hardware.grid), "seed": hardware.seed, "neutral_kw": hardware.neutral_kw}
            eid = other.create(spec.model, needed, settings, spec.params)
            self.devices[eid] = device
            device.address, device.about = other.remote.where, f"entity {eid} of {spec.simulator}"
        if len(self.devices) < len(devices):
            raise other.remote.error("gave two entities the same eid", "give each its own")

    def read(self, time_ms: int) -> None:
        outputs = {eid: [device.spec.signals["power"].attribute] for eid, device in self.devices.items()}
        for eid, values in self.other.exchange(time_ms, self._inputs(), outputs).items():
            device, power = self.devices[eid], self.devices[eid].spec.signals["power"]
            try:
                if math.isnan(raw := self.other.number(values, power.attribute)):
                    raise WireError(f"gave no {power.attribute}")
                device.note(raw * power.scale * power.sign)
            except WireError as error:
                device.fail(error)

    def secure(self) -> None:
        """One more step carries the safe set-points."""
        writers = [device for device in self.devices.values() if device.spec.write]
        self.setpoints_kw = {device.name: device.spec.safe_kw for device in writers}
        try:
            if writers:
                after_ms = (self.other.remote.time_ms or 0) + self.other.tick_ms
                self.other.step(after_ms if self.other.next_ms is None else self.other.next_ms, self._inputs())
            for device in writers:
                device.safe = True
        except (RunError, Stopped, KeyboardInterrupt):
            for device in writers:
                device.trouble = "no longer answers"

    def _inputs(self) -> dict[str, dict[str, float]]:
        return {
            eid: {signal.attribute: self.setpoints_kw[device.name] / (signal.scale * signal.sign)}
            for eid, device in self.devices.items()
            if device.name in self.setpoints_kw and (signal := device.spec.signals.get("setpoint"))
        }


class Lab:
    """`places` says where remote simulators run.

    Opening only reads. Nothing is written until it is armed, and then `secure` must follow.
    """

    def __init__(
        self, places: Mapping[str, Place], hardware: Hardware | None, clock: WallClock, stop: threading.Event
    ) -> None:
        self.places, self.hardware, self.clock, self._stop = places, hardware, clock, stop
        self.devices = {spec.name: Device(spec) for spec in (hardware.devices if hardware else ())}
        wired = [device for device in self.devices.values() if device.spec.protocol != "mosaik"]
        self._traffic = Traffic(wired, hardware, stop) if hardware and wired else None
        self._simulated: dict[str, SimulatedDevices] = {}
        self._held = ExitStack()
        self._armed = False
        self._sampled: tuple[int, dict[str, Reading | None]] = (-1, {})

    def remote(self, name: str, **params: Any) -> Remote:
        """Start or reach a simulator. It stays until the lab is closed."""
        remote = Remote(name, self.places[name], self._stop)
        self._held.callback(remote.close)
        remote.open(**params)
        return remote

    def open(self) -> None:
        """Connect to every device."""
        for name in self.places:
            devices = [device for device in self.devices.values() if device.spec.simulator == name]
            if devices and self.hardware:
                self._simulated[name] = SimulatedDevices(ThirdParty(self.remote(name)), devices, self.hardware)
        if self._traffic:
            self._traffic.open()

    def arm(self) -> None:
        if self._stop.is_set():
            raise Stopped
        if self._traffic:
            if unread := [f"{device} {device.trouble}" for device in self._traffic.devices if not device.readings]:
                raise RunError("\n".join([*unread, "The run has not started, and nothing was written to any device."]))
            self._traffic.armed, self.clock.at_start = True, self._traffic.begin
        self._armed = True

    def command(self, name: str, values_kw: Sequence[float], time_ms: int) -> None:
        """Have set-points sent at a time, without waiting. All pass here, and so through their device's limits."""
        device = self.devices[name]
        if self._armed and (allowed_kw := device.permitted(values_kw)):
            device.setpoint_kw = allowed_kw[0]
            if device.spec.simulator:
                self._simulated[device.spec.simulator].setpoints_kw[name] = allowed_kw[0]
            elif self._traffic:
                self._traffic.command(name, allowed_kw, self.clock.deadline_s(time_ms))

    def read_simulated(self, time_ms: int) -> None:
        for simulated in self._simulated.values():
            simulated.read(time_ms)

    def sample(self, time_ms: int) -> Mapping[str, Reading | None]:
        """Wait for an electrical step, and return each device's newest reading since the step before."""
        if self._sampled[0] != time_ms:
            self.clock.wait(time_ms)
            self.read_simulated(time_ms)
            until_s = self.clock.deadline_s(time_ms)
            taken = {name: d.take(math.inf if d.spec.simulator else until_s) for name, d in self.devices.items()}
            self._sampled = (time_ms, taken)
        return self._sampled[1]

    def secure(self) -> list[Device]:
        """Send the safe set-points, and return the devices that were to get one. Each says if it is `safe`."""
        armed, self._armed = self._armed, False
        if self._traffic:
            self._traffic.close()
        for simulated in self._simulated.values() if armed else ():
            simulated.secure()
        return [device for device in self.devices.values() if armed and device.spec.write]

    def close(self) -> None:
        with self._held, closing(self.clock):
            self.secure()
