"""The aggregator: delivers the volume last agreed with the dispatch unit, whether or not it still hears it."""

import math
import random
from collections import deque

from aggbench.controllers.aggregator.portfolio import SILENT_PERIODS, Portfolio
from aggbench.controllers.base import Actions, Context, Controller, Event, Message, next_multiple, to_ms


class Aggregator(Controller):
    """Shares its volume among its units by their flexibility, and supervises them.

    It stores which units it has set aside, so a restart does not make it count on them again. Hosted on an elected node
    it does not, since that node's own link may have been at fault.
    """

    passive = frozenset({"telemetry"})

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        settings = context.settings
        self.fleet: str = settings["fleet"]
        self.heartbeat_ms = to_ms(settings["heartbeat_s"])
        self.telemetry_ms = to_ms(settings["telemetry_s"])
        self.lease_ms = to_ms(settings["lease_s"])
        # A report that comes later would show a unit missing a share that it has not yet been given.
        self.stale_ms = SILENT_PERIODS * self.telemetry_ms + to_ms(settings.get("round_trip_s", math.inf))
        self.renew_ms = max(1, min(self.telemetry_ms, self.lease_ms // 3))
        self.phase_ms = random.Random(context.seed).randrange(self.heartbeat_ms)
        self.hosted = "group" in settings
        self.volume_kw: float | None = None
        self.seq = -1
        self.has_listened = False  # for long enough to know that its units are silent
        # Two periods' worth, so that one lost heartbeat leaves no gap in what the dispatch unit knows.
        self.readings: deque[tuple[int, float]] = deque(maxlen=2 * -(-self.heartbeat_ms // self.telemetry_ms))

    def on_start(self, now_ms: int) -> Actions:
        rated_kw, effects = self.context.settings["rated_kw"], self.context.settings.get("effects")
        self.portfolio = Portfolio(now_ms, rated_kw, self.telemetry_ms, self.lease_ms, effects)
        if "units_set_aside" in self.context.store:
            self.portfolio.keep_aside(now_ms, self.context.store["units_set_aside"])
        self.next_heartbeat_ms = next_multiple(now_ms, self.heartbeat_ms, self.phase_ms)
        self.next_renewal_ms = next_multiple(now_ms, self.renew_ms, self.phase_ms)
        self.wake_ms = min(self.next_heartbeat_ms, self.next_renewal_ms)
        return ()

    def on_message(self, now_ms: int, message: Message) -> Actions:
        body = message.body
        if message.kind == "telemetry":
            if now_ms - body["measured_ms"] <= self.stale_ms and self.portfolio.note(now_ms, message.units, body):
                self.readings.append((self.portfolio.measured_ms, float(self.portfolio.relief_kw.sum())))
        elif message.kind == "activate" and body["seq"] >= self.seq:
            if body["seq"] > self.seq:
                self.seq = body["seq"]
                if not body.get("keep") and now_ms <= body.get("expires_ms", now_ms):
                    self.volume_kw = float(body["kw"])
                elif self.volume_kw is None:  # restarted: hold what the units are still giving
                    self.volume_kw = max(0.0, self._delivered_kw())
                yield from self._setpoints(now_ms)
            yield Message(message.sender, "ack", {"seq": self.seq, "kw": self.volume_kw})

    def on_timer(self, now_ms: int) -> Actions:
        if now_ms >= self.next_renewal_ms:
            self.next_renewal_ms = next_multiple(now_ms, self.renew_ms, self.phase_ms)
            for unit in self.portfolio.supervise(now_ms):
                event = "taken_back" if self.portfolio.usable[unit] else "set_aside"
                yield Event(event, self.context.settings["units"][unit])
            if not self.hosted:
                self.context.store["units_set_aside"] = self.portfolio.aside(now_ms)
            yield from self._setpoints(now_ms)
        if now_ms >= self.next_heartbeat_ms:
            self.next_heartbeat_ms = next_multiple(now_ms, self.heartbeat_ms, self.phase_ms)
            self.has_listened |= not self.portfolio.usable.any()
            yield self._heartbeat()
        self.wake_ms = min(self.next_heartbeat_ms, self.next_renewal_ms)

    def _setpoints(self, now_ms: int) -> Actions:
        if self.volume_kw is not None and self.readings:
            body = {
                "seq": now_ms,
                "power_kw": self.portfolio.share(self.volume_kw),
                "lease_ms": self.lease_ms,
            }
            yield Message(self.fleet, "setpoint", body)

    def _heartbeat(self) -> Message:
        body = {
            "seq": self.seq,
            "kw": self.volume_kw or 0.0,
            "delivered_kw": self._delivered_kw(),
            "readings": list(self.readings),
        }
        if self.readings or self.has_listened:
            body["available_kw"] = self.portfolio.available_kw()
        if self.portfolio.shaky is not None:
            body["firm_kw"] = self.portfolio.available_kw() - self.portfolio.shaky_kw()
        return Message("dispatch", "heartbeat", body)

    def _delivered_kw(self) -> float:
        return float(self.portfolio.relief_kw.sum())
