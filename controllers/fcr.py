"""Frequency containment reserve: the droop, and an aggregator that shares its bid among its units.

The aggregator leaves out a unit that has been silent for its lease. It logs `shortfall` when the rest cannot cover the
bid, and `covered` when they can again.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggbench.controllers.base import Actions, Context, Controller, Event, Message, to_ms


def activation(frequency_hz: Any, service: Mapping[str, float]) -> Any:
    """Return the share of the bid that is due, from -1 to 1: positive, for less load, when the frequency is low."""
    deviation_hz = service["nominal_hz"] - frequency_hz
    share = (abs(deviation_hz) - service["dead_band_hz"]) / (service["full_hz"] - service["dead_band_hz"])
    return np.sign(deviation_hz) * np.clip(share, 0.0, 1.0)


class FcrAggregator(Controller):
    """Shares the bid by what each unit can give, up and down apart, since a load can only shed.

    With the frequency measured here it sends a `setpoint` at each reading. With it measured at the
    units it sends a `droop` at each report: their shares of the bid.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        settings = context.settings
        self.service, self.fleet, self.lease_ms = settings["service"], settings["fleet"], to_ms(settings["lease_s"])
        self.local = settings["measured_at"] == "unit"
        size = len(settings["units"])
        self.baseline_kw, self.room_kw = np.zeros(size), np.zeros((2, size))
        self.heard_ms, self.measured_ms = np.full((2, size), -np.inf)
        self.reading_ms = -np.inf
        self.short = False

    def on_message(self, now_ms: int, message: Message) -> Actions:
        body = message.body
        if message.kind == "telemetry":
            self._note(now_ms, message)
            yield from self._supervise(now_ms)
            if self.local:
                up_kw, down_kw = self._shares_kw(now_ms, self.service["bid_kw"])
                yield self._order(now_ms, "droop", up_kw=up_kw, down_kw=down_kw)
        elif message.kind == "frequency" and body["measured_ms"] > self.reading_ms:
            self.reading_ms = body["measured_ms"]
            wanted_kw = activation(body["hz"], self.service) * self.service["bid_kw"]
            up_kw, down_kw = self._shares_kw(now_ms, abs(wanted_kw))
            relief_kw = up_kw if wanted_kw > 0 else -down_kw
            yield self._order(now_ms, "setpoint", power_kw=np.where(relief_kw, self.baseline_kw - relief_kw, np.nan))

    def _note(self, now_ms: int, message: Message) -> None:
        body, units = message.body, np.arange(len(self.heard_ms)) if message.units is None else message.units
        fresh = self.measured_ms[units] <= body["measured_ms"]
        units, baseline_kw = units[fresh], body["baseline_kw"][fresh]
        self.baseline_kw[units] = baseline_kw
        self.room_kw[:, units] = np.maximum(
            [baseline_kw - body["min_kw"][fresh], body["max_kw"][fresh] - baseline_kw], 0
        )
        self.heard_ms[units], self.measured_ms[units] = now_ms, body["measured_ms"]

    def _usable_kw(self, now_ms: int) -> np.ndarray:
        return self.room_kw * (self.heard_ms > now_ms - self.lease_ms)

    def _shares_kw(self, now_ms: int, volume_kw: float) -> np.ndarray:
        room_kw = self._usable_kw(now_ms)
        return room_kw * np.minimum(volume_kw / np.maximum(room_kw.sum(axis=1, keepdims=True), 1e-9), 1.0)

    def _supervise(self, now_ms: int) -> Actions:
        up_kw, down_kw = self._usable_kw(now_ms).sum(axis=1)
        short = bool(min(up_kw, down_kw) < self.service["bid_kw"] * (1 - 1e-6))
        if short != self.short and now_ms >= to_ms(self.service["start_s"]):
            self.short = short
            yield Event("shortfall" if short else "covered", self.fleet, f"{up_kw:.1f} kW up, {down_kw:.1f} kW down")

    def _order(self, now_ms: int, kind: str, **values: np.ndarray) -> Message:
        return Message(self.fleet, kind, {"seq": now_ms, "lease_ms": self.lease_ms, **values})
