"""Our controllers, each with one bug planted in it, for benchmarks/hunt.py to find."""

import numpy as np

from aggbench import Event
from aggbench.controllers.aggregator import Aggregator
from aggbench.controllers.dispatch import MeritOrderDispatch
from aggbench.controllers.dispatch.peers import Standing
from aggbench.controllers.election.bully import ID_SPAN, Bully


class Timed(MeritOrderDispatch):
    now_ms = 0

    def on_message(self, now_ms, message):
        self.now_ms = now_ms
        return super().on_message(now_ms, message)

    def on_timer(self, now_ms):
        self.now_ms = now_ms
        return super().on_timer(now_ms)


class RestartsBlind(MeritOrderDispatch):
    """Restarted in mid-recovery, it takes the silent aggregator to deliver nothing. That shows while the cut lasts."""

    def on_start(self, now_ms):
        self.blind = self.context.store.get("recovering", False)
        return super().on_start(now_ms)

    def _state(self):
        self.context.store["recovering"] = 0 < len(self._responsive()) < len(self.peers)
        return super()._state()

    def _silent_kw(self, responsive):
        return 0.0 if self.blind else super()._silent_kw(responsive)


class ShutsTheDoor(Timed):
    """An aggregator that returns within 1.5 s of being struck off is never taken back."""

    def _on_heartbeat(self, now_ms, peer, body):
        back = peer.standing is Standing.STRUCK and now_ms - peer.heard_ms > self.timeout_ms
        if back and now_ms - peer.lost_ms - self.permanent_ms < 1500:
            peer.barred = True
        super()._on_heartbeat(now_ms, peer, body)

    def _take_back(self, peer, holding_kw):
        return () if hasattr(peer, "barred") else super()._take_back(peer, holding_kw)


class OneAlarmAtATime(Timed):
    """An alarm that follows another by one to three seconds is swallowed."""

    alarm_ms = -10_000

    def _give_up_on(self, peer):
        swallowed = 1000 < self.now_ms - self.alarm_ms < 3000 and len(self._responsive()) == len(self.peers) - 1
        self.alarm_ms = self.now_ms
        return [event for event in super()._give_up_on(peer) if not swallowed]


class CountsToTwo(MeritOrderDispatch):
    """Its table of back-off times ends at an aggregator's second alarm."""

    def _give_up_on(self, peer):
        peer.alarms = getattr(peer, "alarms", -1) + 1
        peer.back_off_s = (1, 2)[peer.alarms]
        return super()._give_up_on(peer)


class OnlyRaises(MeritOrderDispatch):
    """While it covers for someone, it ignores a request that falls. That shows while the fault lasts."""

    def _on_request(self, now_ms, seq, kw):
        covering = len(self._responsive()) < len(self.peers)
        return super()._on_request(now_ms, seq, max(kw, self.demand_kw or 0.0) if covering else kw)


class SendsOnce(MeritOrderDispatch):
    """It sends an order only when that changes, and never again, so a brief cut at that moment loses it for good."""

    def _order(self, now_ms, peer, kw):
        if peer.seq >= 0 and kw == peer.ordered_kw and peer.reported_kw and not getattr(peer, "lost", False):
            return Event("unchanged", peer.name)
        message, peer.lost = super()._order(now_ms, peer, kw), False
        peer.unacked.clear()
        return message

    def _take_back(self, peer, holding_kw):
        peer.lost = True
        return super()._take_back(peer, holding_kw)


class RelapsesInHoldOff(MeritOrderDispatch):
    """An aggregator that falls silent again in its hold-off has to wait for ever."""

    def _on_ack(self, now_ms, peer, body):
        if peer.standing is Standing.STRUCK and peer.steady_since_ms and now_ms - peer.acked_ms > 2 * self.timeout_ms:
            peer.barred = True
        return () if hasattr(peer, "barred") else super()._on_ack(now_ms, peer, body)


class RestartsOnAnAlarm(Timed):
    """It writes its state in two steps, 2 s apart, after an alarm. A crash between them leaves that unreadable."""

    def on_start(self, now_ms):
        self.context.store.get("state", {"whole": True})["whole"]
        return super().on_start(now_ms)

    def on_timer(self, now_ms):
        if now_ms >= self.context.store.get("state", {}).get("due_ms", np.inf):
            self.context.store["state"] = {"whole": True}
        return super().on_timer(now_ms)

    def _give_up_on(self, peer):
        self.context.store["state"] = {"due_ms": self.now_ms + 1500}
        return super()._give_up_on(peer)


class KeepsItsLock(Aggregator):
    """Back within 2 s of a crash, it takes its own lock for another's, and confirms orders without acting on them."""

    def on_start(self, now_ms):
        self.locked = now_ms - self.context.store.get("alive_ms", -10_000) < 2000
        return super().on_start(now_ms)

    def on_timer(self, now_ms):
        self.context.store["alive_ms"] = now_ms
        return super().on_timer(now_ms)

    def _setpoints(self, now_ms):
        return () if self.locked else super()._setpoints(now_ms)


class WritesOffUnits(Aggregator):
    """Once it has heard none of its units for a whole lease, it never listens to them again."""

    def on_message(self, now_ms, message):
        if message.kind == "telemetry" and now_ms - self.portfolio.heard_ms.max() > self.lease_ms:
            return ()
        return super().on_message(now_ms, message)


class TripsOnOldOrders(Aggregator):
    """It raises when an order is overtaken by a later one."""

    def on_message(self, now_ms, message):
        if message.kind == "activate" and message.body["seq"] < self.seq:
            raise ValueError("orders must rise")
        return super().on_message(now_ms, message)


class NeverYields(Bully):
    """A leader that comes back from a cut stays in office beside its successor, and does nothing."""

    def _outranked(self, now_ms):
        self.wake_ms = None
        return []


class TrustsTheNew(Bully):
    """It never doubts a successor that falls silent within 2 s of taking office."""

    def _check_coordinator(self, now_ms):
        new = self.term >= 2 * ID_SPAN and self._asked_ms is not None and self._asked_ms - self._announced_ms < 2000
        if new and now_ms >= self._asked_ms + self.timers.check_timeout_ms:
            self.wake_ms = None
            return []
        return super()._check_coordinator(now_ms)
