"""Devices in the place of some units. The units' models run on beside them, on the same set-points."""

from typing import Any

import numpy as np

from aggbench.simulators.ders.units import Powers, Units
from aggbench.simulators.lab.devices.monitor import Monitor


class UnitDevices:
    """A baseline that is not declared is the device's mean up to `start_ms`; without that, it is the model's."""

    def __init__(self, monitor: Monitor, units: Units, start_ms: int | None) -> None:
        self.monitor, self.units = monitor, units
        specs = [device.spec for device in monitor.devices]
        self.rows = np.array([spec.row for spec in specs])
        self.writable = np.array([spec.write for spec in specs])
        self.limits_kw = np.array([device.limits for device in monitor.devices]).T
        self.profiles = {i: np.array(spec.baseline) for i, spec in enumerate(specs) if spec.baseline}
        undeclared = np.array([not spec.baseline for spec in specs])
        self.modelled, self.averaged = undeclared & (start_ms is None), undeclared & (start_ms is not None)
        self.start_ms = start_ms or 0
        self.baseline_kw = units.power_kw[1, self.rows]
        self._sum_kw, self._samples = np.zeros((2, len(specs)))
        self._sent_kw = np.full(len(specs), np.nan)  # within this step
        self.limits_kvar = np.array([(s.min_kvar, s.max_kvar) if s.sends_kvar else (0.0, 0.0) for s in specs]).T
        self._sent_kvar = np.zeros(len(specs))
        units.inverter_kva[self.rows] *= [spec.sends_kvar for spec in specs]

    def measure(self, time_ms: int) -> Powers:
        """While a device in use is unheard, its relief is unknown. One that is out of use gives none."""
        power_kw, neutral_kw = self.units.power_kw.copy()
        model_kw, out_of_use = power_kw[self.rows], self.monitor.out_of_use
        measured_kw = power_kw[self.rows] = self.monitor.measure(time_ms, model_kw)
        if (charged := ~np.isnan(self.monitor.soc)).any():
            self.units.set_charge(self.rows[charged], self.monitor.soc[charged])
        neutral_kw[self.rows] = self._baseline(time_ms, measured_kw)
        relief_kw = neutral_kw - power_kw
        relief_kw[self.rows[out_of_use]] = 0.0
        guess_kw = np.where(out_of_use | ~self.writable, self.baseline_kw, model_kw)
        drawn_kw, mean_kw = power_kw.copy(), self.units.mean_kw[0].copy()
        drawn_kw[self.rows] = mean_kw[self.rows] = np.where(np.isnan(measured_kw), guess_kw, measured_kw)
        return Powers(power_kw, neutral_kw, relief_kw, drawn_kw, mean_kw)

    def range_kw(self) -> np.ndarray:
        """Return the least and the greatest power: what the owner allows, within the device's limits."""
        allowed_kw = np.array([self.units.min_kw[0, self.rows], self.units.max_kw[0, self.rows]])
        return np.where(self.writable, np.clip(allowed_kw, *self.limits_kw), self.baseline_kw)

    def exchange_kvar(self, time_ms: int, wanted_kvar: np.ndarray) -> np.ndarray:
        """Send the devices their part of the units' reactive power, and return it with what they measure instead.

        One that is in use but gives no reading is taken to hold what it was last sent.
        """
        given_kvar, measured_kvar = wanted_kvar.copy(), self.monitor.reactive_kvar
        guess_kvar = self._sent_kvar * ~self.monitor.out_of_use
        given_kvar[self.rows] = np.where(np.isnan(measured_kvar), guess_kvar, measured_kvar)
        self._sent_kvar = np.clip(wanted_kvar[self.rows], *self.limits_kvar)
        for i, kvar in enumerate(self._sent_kvar):
            self.monitor.command_kvar(i, kvar, time_ms)
        return given_kvar

    def limited_kvar(self, room_kvar: np.ndarray) -> np.ndarray:
        """Return each unit's room for reactive power, either way, within its device's limits."""
        room_kvar = room_kvar.copy()
        room_kvar[self.rows] = np.minimum(room_kvar[self.rows], abs(self.limits_kvar).min(axis=0))
        return room_kvar

    def pass_on(self, where: Any, due_ms: Any) -> None:
        """Have a set-point sent to each device at the millisecond at which it reaches the unit."""
        arrival_ms = np.full(len(self.units.seq), np.nan)
        arrival_ms[where] = due_ms
        arrival_ms = arrival_ms[self.rows]
        wanted_kw = self._wanted_kw(arrival_ms)
        for i in (~np.isnan(arrival_ms)).nonzero()[0]:
            self._sent_kw[i] = wanted_kw[i]
            self.monitor.command(i, [wanted_kw[i]], int(arrival_ms[i]))

    def renew(self, time_ms: int) -> None:
        """Each link is given a set-point in every step. Without that it lets its device's revert timer run out."""
        wanted_kw = self._wanted_kw(time_ms)
        for i in (~np.isclose(wanted_kw, self._sent_kw, rtol=1e-3)).nonzero()[0]:
            self.monitor.command(i, [wanted_kw[i]], time_ms)
        self._sent_kw[:] = np.nan

    def _wanted_kw(self, time_ms: Any) -> np.ndarray:
        """With no set-point in force, a device is held neutral, or left alone while its baseline is being measured."""
        units, range_kw = self.units, self.range_kw()
        setpoint_kw = np.where(units.expiry_ms[self.rows] > time_ms, units.setpoint_kw[self.rows], np.nan)
        neutral_kw = np.where(self.modelled, np.clip(units.neutral_kw[0, self.rows], *range_kw), self.baseline_kw)
        neutral_kw = np.where(self.averaged & (time_ms < self.start_ms), np.nan, neutral_kw)
        return np.where(np.isnan(setpoint_kw), neutral_kw, np.clip(setpoint_kw, *range_kw))

    def _baseline(self, time_ms: int, measured_kw: np.ndarray) -> np.ndarray:
        if time_ms <= self.start_ms:
            self._sum_kw += np.nan_to_num(measured_kw)
            self._samples += ~np.isnan(measured_kw)
            np.divide(self._sum_kw, self._samples, out=self.baseline_kw, where=self._samples > 0)
        np.copyto(self.baseline_kw, self.units.power_kw[1, self.rows], where=self.modelled)
        for i, (times_s, kw) in self.profiles.items():
            self.baseline_kw[i] = np.interp(time_ms / 1000, times_s, kw)
        return self.baseline_kw
