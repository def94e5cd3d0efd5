"""The DSO simulator: detects congestion, asks for relief, and reads the settlement meter."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from typing import Any

from aggbench.controllers import Message
from aggbench.controllers.base import next_multiple
from aggbench.controllers.congestion import relief_request_kw
from aggbench.simulators.base import Part, only
from aggbench.simulators.streams import clock_offset_ms


class Dso(Part):
    """It acts at the first electrical step at or after each time that is due.

    Settings: `start_ms`, `period_ms` and `meter_period_ms`; `limit_kw` and `margin`, or a `playback` of
    `times_s` and `kw`; and the `provider` that it asks.
    """

    model = "Dso"
    inputs = ("inbox", "neutral_flow_kw", "delivered_kw")
    posts = ("outbox",)

    def setup(self, settings: Mapping[str, Any]) -> None:
        self.settings = settings
        self.provider = settings.get("provider", "dispatch")
        self.offset_ms = clock_offset_ms(self.seed, "dso", settings.get("clock_error_ms", 0))
        self.next_request_ms, self.next_meter_ms = settings["start_ms"], 0
        self.requested_kw = 0.0
        self.up = True

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        for due_ms, sent_ms, _, _, message in sorted(only(inputs, "inbox")["messages"]):
            self._take(due_ms, sent_ms, message)
        messages = []
        if time_ms >= self.next_meter_ms:
            self.next_meter_ms = next_multiple(time_ms, self.settings["meter_period_ms"])
            reading = {"measured_ms": time_ms + self.offset_ms, "kw": only(inputs, "delivered_kw")}
            if not math.isnan(reading["kw"]):  # a device is unheard
                messages.append(Message(self.provider, "meter", reading, None, "dso"))
        if time_ms >= self.next_request_ms and self.up:
            self.next_request_ms = next_multiple(time_ms, self.settings["period_ms"], self.settings["start_ms"])
            self._renew(time_ms, only(inputs, "neutral_flow_kw", math.nan))
            messages.append(Message(self.provider, "request", {"seq": time_ms, "kw": self.requested_kw}, None, "dso"))
        self.recorder.sample("service", time_ms, requested_kw=self.requested_kw)
        self.out["outbox"] = {"messages": [(time_ms, message) for message in messages if self.up]}
        return self.timing.next_step(time_ms)

    def _renew(self, time_ms: int, neutral_flow_kw: float) -> None:
        """Without a power flow to go by, the last request stands."""
        if playback := self.settings.get("playback"):
            self.requested_kw = playback["kw"][bisect_right(playback["times_s"], time_ms / 1000) - 1]
        elif not math.isnan(neutral_flow_kw):
            self.requested_kw = relief_request_kw(neutral_flow_kw, self.settings["limit_kw"], self.settings["margin"])

    def _take(self, due_ms: int, sent_ms: int, message: Message) -> None:
        if sent_ms < 0:
            self.up = message.kind == "restart"
        elif message.kind == "shortfall":
            kw = message.body.get("kw")
            struck = ", ".join(map(str, message.body.get("struck", ())))
            detail = f"{kw:.1f} kW" if isinstance(kw, int | float) else ""
            self.recorder.events.append((due_ms, due_ms + self.offset_ms, "dso", "shortfall_reported", struck, detail))
