"""The DSO simulator: detects congestion, asks for relief, and reads the settlement meter."""

import math
from dataclasses import dataclass

from aggbench.controllers import Message
from aggbench.controllers.base import next_multiple
from aggbench.simulators.base import Inputs, Simulator, only
from aggbench.simulators.buyers.schedule import Schedule
from aggbench.simulators.ict.mail import Arrival, arrivals, posted
from aggbench.simulators.recording import Logged
from aggbench.simulators.streams import clock_offset_ms


@dataclass(frozen=True)
class DsoSetup:
    start_ms: int
    period_ms: int
    meter_period_ms: int
    limit_kw: float = math.inf
    margin: float = 0.0
    playback: Schedule | None = None  # in place of congestion detection
    provider: str = "dispatch"  # whom it asks
    step_ms: int = 0
    step_kw: float = 0.0  # from `step_ms` on, it aims this much further under the limit


def relief_request_kw(neutral_flow_kw: float, limit_kw: float, margin: float) -> float:
    """Return the relief that brings the flow to a margin (a share of the limit) below the limit.

    It starts from the flow with every unit neutral. Asking for more while an overload lasts would
    make up for a failed aggregator, and hide what the test measures.
    """
    return max(0.0, neutral_flow_kw - limit_kw + margin * abs(limit_kw))


class Dso(Simulator[DsoSetup]):
    """It acts at the first electrical step at or after each time that is due."""

    model = "Dso"
    Setup = DsoSetup
    inputs = ("inbox", "neutral_flow_kw", "needed_kw", "delivered_kw")
    posts = ("outbox",)

    def setup(self, settings: DsoSetup) -> None:
        self.settings = settings
        self.offset_ms = clock_offset_ms(self.seed, "dso", self.timing.clock_error_ms)
        self.next_request_ms, self.next_meter_ms = settings.start_ms, 0
        self.requested_kw = 0.0
        self.in_force: dict[str, float] = {}
        self.up = True

    def advance(self, time_ms: int, inputs: Inputs) -> int:
        for arrival in arrivals(inputs):
            self._take(arrival)
        settings, messages = self.settings, []
        asks = time_ms >= self.next_request_ms and self.up
        if asks:
            self.next_request_ms = next_multiple(time_ms, settings.period_ms, settings.start_ms)
            self._renew(time_ms, only(inputs, "neutral_flow_kw", math.nan), only(inputs, "needed_kw"))
            self.in_force = {"request_seq": time_ms, "request_kw": self.requested_kw}
        if time_ms >= self.next_meter_ms:
            self.next_meter_ms = next_multiple(time_ms, settings.meter_period_ms)
            reading = {"measured_ms": time_ms + self.offset_ms, "kw": only(inputs, "delivered_kw"), **self.in_force}
            if not math.isnan(reading["kw"]):  # a device is unheard
                messages.append(Message(settings.provider, "meter", reading, None, "dso"))
        if asks:
            request = {"seq": time_ms, "kw": self.requested_kw}
            messages.append(Message(settings.provider, "request", request, None, "dso"))
        self.recorder.sample("service", time_ms, requested_kw=self.requested_kw)
        self.out["outbox"] = posted(time_ms, messages if self.up else [])
        return self.timing.next_step(time_ms)

    def _renew(self, time_ms: int, neutral_flow_kw: float, needed_kw: float | None) -> None:
        """The grid may have worked out what is needed. Without a power flow to go by, the last request stands."""
        step_kw = self.settings.step_kw if time_ms >= self.settings.step_ms else 0.0
        if self.settings.playback:
            self.requested_kw = self.settings.playback.at(time_ms / 1000)
        elif needed_kw is not None and not math.isnan(needed_kw):
            self.requested_kw = max(0.0, needed_kw + step_kw)
        elif not math.isnan(neutral_flow_kw):
            self.requested_kw = relief_request_kw(
                neutral_flow_kw + step_kw, self.settings.limit_kw, self.settings.margin
            )

    def _take(self, arrival: Arrival) -> None:
        message, stamp_ms = arrival.message, arrival.due_ms + self.offset_ms
        if arrival.is_notice:
            self.up = message.kind == "restart"
        elif message.kind == "shortfall":
            kw = message.body.get("kw")
            struck = ", ".join(map(str, message.body.get("struck", ())))
            detail = f"{kw:.1f} kW" if isinstance(kw, int | float) else ""
            self.recorder.events.append(Logged(arrival.due_ms, stamp_ms, "dso", "shortfall_reported", struck, detail))
