"""PV inverters and EVs that follow their local voltage, within any orders from above."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggbench.controllers import Message
from aggbench.controllers.autonomous import VoltageTracker, wants_to_charge
from aggbench.simulators.base import only
from aggbench.simulators.ders.kinds import Ev
from aggbench.simulators.ders.localunits import LocalUnits
from aggbench.simulators.streams import stream


class VoltageUnits(LocalUnits):
    """Further settings: the `tuning` of their controllers (None: they have none), and each fleet's `readers`.

    A fleet is a zone. Reactive power is positive when absorbed. Units act on the last step's `vm_pu`.
    """

    inputs = ("inbox", "vm_pu")  # type: ignore[assignment]
    values = (*LocalUnits.values, "reactive_kvar")  # type: ignore[assignment]
    order_kind = "order"
    order_keys = ("power_kw", "reactive_kvar")

    def setup(self, settings: Mapping[str, Any]) -> None:
        super().setup(settings)
        table = settings["units"]
        self.tuning, self.readers, self.buses = settings["tuning"], settings["readers"], np.array(table["bus"])
        self.evs, self.ev = next((where, model) for where, model in self.units.models if isinstance(model, Ev))
        self.inverters = self.units.inverter_kva.nonzero()[0]
        self.tracker: VoltageTracker | None = None
        self.random = stream(self.seed, "EVs' dither")
        self.wanted_kvar, self.droop_kvar, self.ordered = np.zeros((3, len(self.buses)))
        self.recorder.name_columns("inverters/reactive_kvar", [table["name"][unit] for unit in self.inverters])
        self.recorder.name_columns("inverters/ordered", list(self.offsets_ms))

    def steer(self, inputs: Mapping[str, Mapping[str, Any]]) -> None:
        if not self.tuning:
            return
        voltage_pu, units = np.asarray(only(inputs, "vm_pu"), dtype=float)[self.buses], self.units
        if not np.isnan(voltage_pu).any():  # a failed power flow measures nothing
            self.tracker = self.tracker or VoltageTracker(voltage_pu, self.tuning)
            self.tracker.update(voltage_pu)
        if self.tracker is None:
            return
        order_kw, order_kvar = self.orders(units.now_ms)
        self.ordered = ~np.isnan(order_kvar)
        self.droop_kvar = self.tracker.droop() * units.inverter_kva
        self.wanted_kvar = (np.where(self.ordered, order_kvar, 0.0) + self.droop_kvar) * self.up
        power_kw = np.where(
            self.up[self.evs], self._charging_kw(self.tracker.sag()[self.evs], order_kw[self.evs]), np.nan
        )
        since_ms = np.maximum(self.arrival_ms[self.evs], units.now_ms)
        units.command(self.evs, since_ms, power_kw, 2 * units.step_ms, units.now_ms + units.step_ms)

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        next_ms = super().advance(time_ms, inputs)
        reactive_kvar = self.out["reactive_kvar"] = self._within_rating(self.wanted_kvar)
        zones = self.owner_of[self.inverters]
        ordered = np.bincount(zones, self.ordered[self.inverters]) / np.bincount(zones)
        self.recorder.sample("inverters", time_ms, reactive_kvar=reactive_kvar[self.inverters], ordered=ordered)
        self.out["outbox"]["messages"] = [
            (sent_ms, Message(reader, report.kind, report.body, None, report.sender))
            for sent_ms, report in self.out["outbox"]["messages"]
            for reader in self.readers[report.receiver]
        ]
        return next_ms

    def further_telemetry(self) -> dict[str, np.ndarray]:
        willingness = np.full(len(self.buses), np.nan)
        willingness[self.evs] = self.ev.time_share(self.units.now_ms / 1000)
        return {
            "willingness": willingness,
            "reactive_kvar": self._within_rating(self.wanted_kvar),
            "droop_kvar": self.droop_kvar.copy(),
            "limit_kvar": self.units.reactive_limit_kvar,
        }

    def _within_rating(self, kvar: np.ndarray) -> np.ndarray:
        limit_kvar = self.units.reactive_limit_kvar
        return np.minimum(np.maximum(kvar, -limit_kvar), limit_kvar)

    def _charging_kw(self, sag: np.ndarray, order_kw: np.ndarray) -> np.ndarray:
        willingness, zones, rated_kw = (
            self.ev.time_share(self.units.now_ms / 1000),
            self.owner_of[self.evs],
            self.ev.rated_kw,
        )
        available = np.bincount(zones, rated_kw * ~np.isnan(willingness))[zones] / (rated_kw.sum() / len(self.where))
        dither = self.tuning["random"] * self.random.random(len(zones))
        charges = wants_to_charge(willingness, sag, available, self.tuning["c_ev"], dither)
        return np.where(np.isnan(order_kw) | (willingness >= 1), charges * rated_kw, order_kw)
