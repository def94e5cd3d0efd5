"""All that a run reaches outside its own process: the wall clock, devices, remote simulators and products."""

import math
import threading
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

from aggbench.formats.errors import RunError
from aggbench.simulators.base import Timing
from aggbench.simulators.lab.clock import WallClock
from aggbench.simulators.lab.devices.device import Device, Reading
from aggbench.simulators.lab.devices.simulated import SimulatedDevices
from aggbench.simulators.lab.devices.traffic import Traffic
from aggbench.simulators.lab.hardware import Hardware
from aggbench.simulators.lab.processes import Stopped
from aggbench.simulators.lab.remote.connection import Place, Remote
from aggbench.simulators.lab.remote.mqtt.product import Product
from aggbench.simulators.lab.remote.mqtt.spec import ProductSpec
from aggbench.simulators.lab.remote.thirdparty import ThirdParty


class Lab:
    """`places` says where remote simulators run.

    Opening only reads. Nothing is written until it is armed, and then `secure` must follow.
    """

    def __init__(
        self,
        places: Mapping[str, Place],
        products: Mapping[str, ProductSpec],
        hardware: Hardware | None,
        clock: WallClock,
        timing: Timing,
        stop: threading.Event,
    ) -> None:
        self.timing = timing
        self.places, self.hardware, self.clock, self._stop = places, hardware, clock, stop
        self.devices = {spec.name: Device(spec) for spec in (hardware.devices if hardware else ())}
        wired = [device for device in self.devices.values() if device.spec.protocol != "mosaik"]
        self._traffic = Traffic(wired, hardware, stop) if hardware and wired else None
        self._simulated: dict[str, SimulatedDevices] = {}
        self.news = threading.Event()  # of any product
        self.products = {name: Product(spec, self.news, stop) for name, spec in products.items()}
        self._held = ExitStack()
        self._armed = False
        self.written_to: list[Device] = []  # once it is armed
        self._sampled: tuple[int, dict[str, Reading | None]] = (-1, {})

    def remote(self, name: str, **params: Any) -> Remote:
        """Start or reach a simulator. It stays until the lab is closed."""
        remote = Remote(name, self.places[name], self.timing, self._stop)
        self._held.callback(remote.close)
        remote.open(**params)
        return remote

    def open(self) -> None:
        """Connect to every broker and device."""
        for product in self.products.values():
            self._held.callback(product.close)
            product.open()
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
                ending = (
                    "The run has not started, and nothing was written to any device. `aggbench check` may say more."
                )
                raise RunError("\n".join([*unread, ending]))
            self._traffic.armed, self.clock.at_start = True, self._traffic.begin
        self._armed = True
        self.written_to = [device for device in self.devices.values() if device.spec.write]

    def command(self, name: str, values_kw: Sequence[float], time_ms: int) -> None:
        """Have set-points sent at a time, without waiting. All pass here, and so through their device's limits."""
        device = self.devices[name]
        if self._armed and (allowed_kw := device.permitted(values_kw)):
            device.setpoint_kw = allowed_kw[0]
            if device.spec.simulator:
                self._simulated[device.spec.simulator].command(device, allowed_kw[0])
            elif self._traffic:
                self._traffic.command(name, allowed_kw, "kW", self.clock.deadline_s(time_ms))

    def command_kvar(self, name: str, kvar: float, time_ms: int) -> None:
        """Likewise for reactive power, which is positive when absorbed."""
        if self._armed and self._traffic and (allowed_kvar := self.devices[name].permitted_kvar(kvar)) is not None:
            self._traffic.command(name, [allowed_kvar], "kvar", self.clock.deadline_s(time_ms))

    def diagnose(self) -> dict[str, str]:
        """Return the likely habit of devices that gave no reading, with its cure. It ends the devices' traffic."""
        return self._traffic.diagnose() if self._traffic else {}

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
        try:
            if self._traffic:
                self._traffic.close()
        finally:
            if armed:
                for simulated in self._simulated.values():
                    simulated.secure(None if self.clock.started_s is None else self.clock.speed)
        return self.written_to

    def close(self) -> None:
        with self._held, closing(self.clock):
            self.secure()
