"""Devices in the place of some units, or of the grid."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aggbench.controllers import Message
from aggbench.simulators.base import Part, only
from aggbench.simulators.ders.simulator import Ders
from aggbench.simulators.grid.baseload import BaseLoad
from aggbench.simulators.lab.devices.device import COUNTS, Device
from aggbench.simulators.lab.session import Lab


class Attached(Part):
    """A part that works with the lab's devices, and so runs in the bench's own process."""

    lab: Lab
    group: str

    def attach(self, devices: Sequence[Device]) -> None:
        self.devices = devices
        self.heard_ms = np.zeros(len(devices))
        self.out_of_use = np.zeros(len(devices), dtype=bool)
        self._refusals = [""] * len(devices)
        for series in ("power_kw", "model_kw", "setpoint_kw", "round_trip_ms", *COUNTS):
            self.recorder.name_columns(f"{self.group}/{series}", [device.name for device in devices])

    def measure(self, time_ms: int, model_kw: np.ndarray) -> np.ndarray:
        """Wait for the step, record the devices, and return their power: NaN where there is no new reading."""
        sampled = self.lab.sample(time_ms)
        readings = [sampled[device.name] for device in self.devices]
        power_kw = np.array([reading.power_kw if reading else np.nan for reading in readings])
        self.heard_ms[~np.isnan(power_kw)] = time_ms
        for i, device in enumerate(self.devices):
            silent = time_ms - self.heard_ms[i] > device.spec["silent_ms"]
            if silent != self.out_of_use[i]:
                self.out_of_use[i] = silent
                event, detail = ("device_silent", device.trouble) if silent else ("device_back", "")
                self.recorder.event(time_ms, self.sid, event, device.name, detail)
            if (refusal := device.refusal) and not self._refusals[i]:
                self.recorder.event(time_ms, self.sid, "setpoint_refused", device.name, refusal)
            self._refusals[i] = refusal
        self.recorder.sample(
            self.group,
            time_ms,
            power_kw=power_kw,
            model_kw=model_kw,
            setpoint_kw=np.array([device.setpoint_kw for device in self.devices]),
            round_trip_ms=np.array([reading.round_trip_s * 1000 if reading else np.nan for reading in readings]),
            **{key: np.array([device.counts[key] for device in self.devices]) for key in COUNTS},
        )
        return power_kw


class Rig(Attached, Ders):
    """The DER simulator, with some units behind devices. Their models run on beside them, on the same set-points."""

    group = "devices"

    def setup(self, settings: Mapping[str, Any]) -> None:
        super().setup(settings)
        self.attach([device for device in self.lab.devices.values() if device.spec["unit"] != "grid"])
        specs = [device.spec for device in self.devices]
        self.rows = np.array([spec["row"] for spec in specs])
        self.writable = np.array([spec["write"] for spec in specs])
        self.limits_kw = np.array([device.limits for device in self.devices]).T
        self.profiles = {i: np.array(spec["baseline"]) for i, spec in enumerate(specs) if spec["baseline"]}
        self.averaged = np.array([i not in self.profiles for i in range(len(specs))])
        self._last: dict[str, Any] = {}
        self.start_ms = settings["start_ms"]
        self.baseline_kw = self.units.power_kw[1, self.rows]
        self._sum_kw, self._samples = np.zeros((2, len(specs)))
        self._sent_kw = np.full(len(specs), np.nan)  # within this step

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        if time_ms == self.timing.end_ms:
            self.out.update(self._last, outbox={"messages": []})
            return time_ms + 1
        if time_ms:
            for due_ms, sent_ms, _, _, message in sorted(only(inputs, "inbox")["messages"]):
                self._take(due_ms, sent_ms, message)
                self._pass_on(due_ms, message)
            self.units.advance(self.conditions(time_ms))
        power_kw, neutral_kw = self.units.power_kw.copy()
        model_kw = power_kw[self.rows]
        measured_kw = power_kw[self.rows] = self.measure(time_ms, model_kw)
        neutral_kw[self.rows] = self._baseline(time_ms, measured_kw)
        self._renew(time_ms)

        # While a device in use is unheard, delivery is unknown. One that is out of use delivers nothing.
        relief_kw = neutral_kw - power_kw
        relief_kw[self.rows[self.out_of_use]] = 0.0
        fleet_kw = np.bincount(self.owner_of, relief_kw)
        known = {"neutral_kw": neutral_kw, "delivered_kw": float(fleet_kw.sum())}
        state = self.units.state
        self.recorder.sample("units", time_ms, power_kw=power_kw, **known, fleet_kw=fleet_kw, state=state)
        for_grid_kw = power_kw.copy()  # a power flow needs a number
        guess_kw = np.where(self.out_of_use | ~self.writable, self.baseline_kw, model_kw)
        for_grid_kw[self.rows] = np.where(np.isnan(measured_kw), guess_kw, measured_kw)
        self._last = {"power_kw": for_grid_kw, **known}
        self.out.update(self._last, outbox={"messages": self._reports(time_ms, state, power_kw, neutral_kw)})
        if time_ms == 0:
            self.out["outbox"]["passive"] = {fleet: ["setpoint"] for fleet in self.where}
        return self.timing.next_step(time_ms)

    def _range_kw(self) -> np.ndarray:
        """Return the least and the greatest power: what the owner allows, within the device's limits."""
        allowed_kw = np.array([self.units.min_kw[0, self.rows], self.units.max_kw[0, self.rows]])
        return np.where(self.writable, np.clip(allowed_kw, *self.limits_kw), self.baseline_kw)

    def _wanted_kw(self, time_ms: Any) -> np.ndarray:
        """With no set-point in force, a device is held at its baseline, or left alone while that is being measured."""
        setpoint_kw = np.where(self.units.expiry_ms[self.rows] > time_ms, self.units.setpoint_kw[self.rows], np.nan)
        neutral_kw = np.where(self.averaged & (time_ms < self.start_ms), np.nan, self.baseline_kw)
        return np.where(np.isnan(setpoint_kw), neutral_kw, np.clip(setpoint_kw, *self._range_kw()))

    def _pass_on(self, due_ms: int, message: Message) -> None:
        """Have a set-point sent to each device at the millisecond at which it reaches the unit."""
        if message.kind != "setpoint":
            return
        positions = self.positions[message.receiver]
        arrival_ms = np.full(len(self.owner_of), np.nan)
        arrival_ms[positions if message.units is None else positions[message.units]] = message.body["due_ms"]
        arrival_ms = arrival_ms[self.rows]
        wanted_kw = self._wanted_kw(arrival_ms)
        for i in (~np.isnan(arrival_ms)).nonzero()[0]:
            self._sent_kw[i] = wanted_kw[i]
            self.lab.command(self.devices[i].name, [wanted_kw[i]], int(arrival_ms[i]))

    def _renew(self, time_ms: int) -> None:
        """Each device is written to in every step, which keeps its revert timer from running out."""
        wanted_kw = self._wanted_kw(time_ms)
        for i in (~np.isclose(wanted_kw, self._sent_kw, rtol=1e-3)).nonzero()[0]:
            self.lab.command(self.devices[i].name, [wanted_kw[i]], time_ms)
        self._sent_kw[:] = np.nan

    def _baseline(self, time_ms: int, measured_kw: np.ndarray) -> np.ndarray:
        if time_ms <= self.start_ms:
            self._sum_kw += np.nan_to_num(measured_kw)
            self._samples += ~np.isnan(measured_kw)
            np.divide(self._sum_kw, self._samples, out=self.baseline_kw, where=self._samples > 0)
        for i, (times_s, kw) in self.profiles.items():
            self.baseline_kw[i] = np.interp(time_ms / 1000, times_s, kw)
        return self.baseline_kw

    def _reports(
        self, time_ms: int, state: np.ndarray, power_kw: np.ndarray, neutral_kw: np.ndarray
    ) -> list[tuple[int, Message]]:
        """A unit whose device gave no reading sends no telemetry, so no controller meets a missing power."""
        min_kw, max_kw = self.units.min_kw[0].copy(), self.units.max_kw[0].copy()
        min_kw[self.rows], max_kw[self.rows] = self._range_kw()
        columns = {"power_kw": power_kw, "baseline_kw": neutral_kw, "min_kw": min_kw, "max_kw": max_kw, "state": state}
        reports = []
        for sent_ms, message in self._telemetry(time_ms, state):
            positions = self.positions[message.sender]
            heard = (~np.isnan(power_kw[positions])).nonzero()[0]
            message.body |= {key: values[positions[heard]] for key, values in columns.items()}
            message.units = None if len(heard) == len(positions) else heard
            if len(heard):
                reports.append((sent_ms, message))
        return reports


class DeviceGrid(Attached):
    """A device measures the import. The neutral flow is that plus the relief, and so leaves out the change in losses.

    A unit is in the measurement if it is sent to the device, a step late, or is a device itself. Any other is added.
    """

    model = "Grid"
    inputs = ("power_kw", "neutral_kw")
    values = ("grid_kw", "neutral_flow_kw")
    group = "grid_device"

    def setup(self, settings: Mapping[str, Any]) -> None:
        self.attach([device for device in self.lab.devices.values() if device.spec["unit"] == "grid"])
        self.groups = self.devices[0].spec["groups"]
        self.baseload = BaseLoad(self.seed, settings["baseload"])
        self.sent, self.present = np.zeros((2, len(settings["unit_buses"])), dtype=bool)
        self.sent[[row for rows in self.groups for row in rows or ()]] = True
        self.present[[d.spec["row"] for d in self.lab.devices.values() if d.spec["unit"] != "grid"]] = True
        self.added = ~self.sent & ~self.present
        self.sent_relief_kw = 0.0

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        if time_ms < self.timing.end_ms:
            power_kw = only(inputs, "power_kw")
            relief_kw = only(inputs, "neutral_kw") - power_kw
            grid_kw = float(self.measure(time_ms, np.array([np.nan]))[0] + power_kw[self.added].sum())
            neutral_flow_kw = grid_kw + self.sent_relief_kw + float(relief_kw[~self.sent].sum())
            self._flows = {"grid_kw": grid_kw, "neutral_flow_kw": neutral_flow_kw}
            base_kw = self.baseload.at(time_ms / 1000) if None in self.groups else math.nan
            values_kw = [base_kw if rows is None else power_kw[rows].sum() for rows in self.groups]
            self.lab.command(self.devices[0].name, values_kw, time_ms)
            self.sent_relief_kw = float(relief_kw[self.sent].sum())
            self.recorder.sample("grid", time_ms, **self._flows, base_kw=base_kw, min_vm_pu=math.nan)
        self.out.update(self._flows)
        return self.timing.next_step(time_ms)
