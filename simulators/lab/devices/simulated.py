"""Devices that are entities of someone else's mosaik simulator."""

import math
import time
from collections.abc import Sequence

from aggbench.formats.errors import RunError
from aggbench.formats.signals import WireError
from aggbench.simulators.lab.devices.device import Device
from aggbench.simulators.lab.devices.safety import HOLD_READINGS, Hold, safe_hold
from aggbench.simulators.lab.hardware import Hardware
from aggbench.simulators.lab.processes import Stopped
from aggbench.simulators.lab.remote.thirdparty import ThirdParty


class SimulatedDevices:
    """The devices that one remote simulator stands for, an entity each."""

    def __init__(self, other: ThirdParty, devices: Sequence[Device], hardware: Hardware) -> None:
        self.other, self.weather = other, hardware.weather.timed(hardware.step_s)
        self.setpoints_kw: dict[str, float] = {}
        self.devices: dict[str, Device] = {}
        self._time_ms = 0
        for device in devices:
            spec = device.spec
            inputs = list(spec.inputs)
            if spec.write:
                inputs.append(spec.signals["setpoint"].attribute)
            settings = spec.twin
            if spec.unit == "grid":
                settings = {**vars(hardware.grid), "seed": hardware.seed, "neutral_kw": hardware.neutral_kw}
            eid = other.create(spec.model, inputs, [spec.signals["power"].attribute], settings, spec.params)
            self.devices[eid] = device
            device.address, device.about = other.remote.where, f"entity {eid} of {spec.simulator}"
        if len(self.devices) < len(devices):
            raise other.remote.error("gave two entities the same eid", "give each its own")

    def command(self, device: Device, power_kw: float) -> None:
        self.setpoints_kw[device.name] = power_kw

    def read(self, time_ms: int) -> dict[str, float]:
        """Bring the simulator to a time, and return the power of each device that gave one."""
        self._time_ms, found_kw = time_ms, {}
        outputs = {eid: [device.spec.signals["power"].attribute] for eid, device in self.devices.items()}
        inputs = self._inputs(time_ms)
        try:
            answer = self.other.exchange(time_ms, inputs, outputs)
        except RunError as error:
            unfed = [device.name for eid, device in self.devices.items() if not inputs[eid]]
            if time_ms or not unfed:
                raise
            raise RunError(f"{error}\nIf it needs an input, give that under devices.{unfed[0]}.inputs") from None
        for eid, values in answer.items():
            device, power = self.devices[eid], self.devices[eid].spec.signals["power"]
            if device.name in self.setpoints_kw:
                device.trail.sent([self.setpoints_kw[device.name]])
            try:
                if math.isnan(raw := self.other.number(values, power.attribute)):
                    raise WireError(f"gave no {power.attribute}")
                device.note(power_kw := raw * power.scale * power.sign)
                found_kw[device.name] = power_kw
            except WireError as error:
                device.fail(error)
        return found_kw

    def secure(self, speed: float | None) -> None:
        """Step on with the safe set-points until the powers show them. A paced run keeps its `speed`."""
        writers = [device for device in self.devices.values() if device.spec.write]
        holds = {device.name: safe_hold(device.trail, device.spec.limit_only, True, 0.0) for device in writers}
        self.setpoints_kw = {device.name: device.spec.safe_kw for device in writers}
        try:
            if writers:
                self._settle(holds, max(device.spec.settle_s for device in writers), speed)
        except (RunError, Stopped, KeyboardInterrupt):
            for device in writers:
                device.trouble = "no longer answers"
            return
        for device in writers:
            hold = holds[device.name]
            device.safe, device.trouble = hold.met, "" if hold.met else str(hold.failure(device.trouble))

    def _settle(self, holds: dict[str, Hold], settle_s: float, speed: float | None) -> None:
        until_ms, steps = self._time_ms + 1000 * settle_s, 0
        while not all(hold.met for hold in holds.values()) and (self._time_ms < until_ms or steps <= HOLD_READINGS):
            time_ms = self.other.next_exchange_ms(self._time_ms)
            if speed and steps:
                time.sleep(min((time_ms - self._time_ms) / 1000 / speed, 1.0))
            for name, power_kw in self.read(time_ms).items():
                if name in holds:
                    holds[name].add(power_kw, time_ms)
            steps += 1

    def _inputs(self, time_ms: int) -> dict[str, dict[str, float]]:
        weather, inputs = self.weather.at(time_ms / 1000), {}
        for eid, device in self.devices.items():
            given = {
                name: each.scale * (getattr(weather, each.source) if each.source else 1)
                for name, each in device.spec.inputs.items()
            }
            if device.name in self.setpoints_kw:
                signal = device.spec.signals["setpoint"]
                given[signal.attribute] = self.setpoints_kw[device.name] / (signal.scale * signal.sign)
            inputs[eid] = given
        return inputs
