"""The dispatch unit of TC17: merit-order dispatch, and with `recovery` the handling of silent aggregators.

An aggregator's standing with the dispatch unit:

    RESPONSIVE --silent, or no ack in time--> UNRESPONSIVE --still so--> STRUCK
        ^------------------handshake---------------'                       |
        '------------------handshake, then a hold-off----------------------'

With `recovery`, it meets each fault so:

- One that is shorter than the detector's limit raises no alarm. Activations that were not acknowledged are repeated.
- If it heals within `permanent_after_s`, the others cover meanwhile. After a handshake, the aggregator is moved back
  by 5 % of the demand a second, and no further while an ack is overdue. Several that return share that rate.
- If it lasts, the aggregator is struck from the list and the DSO is told. It returns after `hold_off_s` of steady
  handshakes. One that goes unanswered meanwhile is soon repeated, so that mere loss does not start the hold-off anew.
  If its units drop out meanwhile and the others can cover, the handshake lowers it to what it can steadily give.
- A one-way cut, a crash, loss and a long delay are met likewise, since a missing ack counts as silence. Stale and
  repeated messages change nothing.
- If the others cannot cover the demand, up or down, or the meter shows that they do not, it reports a shortfall.

Its state is "fault recovery" until the others have confirmed, and then "service delivery" again. It is slower to cover
if heartbeats carry no `readings`. It stores the demand, so a restart does not lose it. After one, it leaves the old
orders in force until it has heard or given up on each aggregator, or the demand moves.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from aggbench.controllers.base import Actions, Context, Controller, Event, Message, next_multiple, to_ms
from aggbench.controllers.dispatch.detectors import PhiDetector, TimeoutDetector
from aggbench.controllers.dispatch.merit import merit_order
from aggbench.controllers.dispatch.metering import ShareEstimator
from aggbench.controllers.dispatch.peers import Peer, Standing, hand_back

RETRY_MS = 500  # for an order; half of that for a handshake in the hold-off
REVIEW_MS = 1000
DEAD_BAND = 0.01  # of the demand: smaller changes in the silent share are not passed on
DEAD_BAND_FLOOR_KW = 0.1
UNMET, UNMET_FLOOR_KW = 0.03, 0.5  # of the demand: a meter reading that is further off does not meet it
UNMET_TIMEOUTS = 3  # how long that may last before the DSO is told
FADING = 0.75  # of the least that a silent aggregator held: with less from them all, none holds its volume
FADING_MS = 3500  # how long a share that is dying away is written off, before the meter is believed again
HAND_BACK_PER_S = 0.05  # of the demand: how fast a returned aggregator moves to its merit-order share


class MeritOrderDispatch(Controller):
    """Meets the DSO's request from the merit-order list."""

    passive = frozenset({"meter", "heartbeat"})

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        settings = context.settings
        self.offers = settings["offers"]
        self.recovery = settings["recovery"]
        self.heartbeat_ms = to_ms(settings["heartbeat_s"])
        self.timeout_ms = to_ms(settings["timeout_s"])
        self.permanent_ms = to_ms(settings["permanent_after_s"])
        self.hold_off_ms = to_ms(settings["hold_off_s"])
        self.round_trip_ms = to_ms(settings.get("round_trip_s", 0))
        self.order_life_ms = 0
        if self.recovery and settings.get("tcp"):
            self.order_life_ms = self.timeout_ms + self.round_trip_ms
        self.retry_ms = min(RETRY_MS, self.heartbeat_ms)
        self.review_period_ms = min(REVIEW_MS, self.heartbeat_ms)
        self.peers: dict[str, Peer] = {}
        self.estimator = ShareEstimator(stale_ms=self.timeout_ms)
        self.demand_kw: float | None = None
        self.request_seq = self.seq = -1
        self.in_force: tuple[int, float] | None = None  # the request, as the meter last gave it
        self.silent_kw = 0.0
        self.holding = 0, 0.0  # when the silent share was last seen not to be dying away, and what it was
        self.shortfall_kw = 0.0
        self.met_ms = 0  # when the meter last showed the demand met
        self.recovering = False
        self.listening = False  # it has restarted, and leaves the old orders in force until it knows who can give what
        self.review_ms = 0

    def on_start(self, now_ms: int) -> Actions:
        for name in dict.fromkeys(offer["aggregator"] for offer in self.offers):
            self.peers[name] = Peer(name, self._detector(now_ms), now_ms)
        self.review_ms = self._next_review_ms(now_ms)
        actions: list[Message | Event] = [Event("state", "service delivery")]
        if "request" in self.context.store:
            self.request_seq, self.demand_kw = self.context.store["request"]
            self.met_ms, self.listening = now_ms, self.recovery
            actions += self._dispatch(now_ms, everyone=True)
        self._set_timer()
        return actions

    def on_message(self, now_ms: int, message: Message) -> Actions:
        body, peer = message.body, self.peers.get(message.sender)
        if message.kind == "meter":
            self.estimator.note_meter(body["measured_ms"], body["kw"])
            if body.get("request_seq", -1) > (self.in_force or (-1,))[0]:
                self.in_force = body["request_seq"], body["request_kw"]
        elif message.kind == "heartbeat" and peer:
            self._on_heartbeat(now_ms, peer, body)
        elif message.kind == "ack" and peer:
            yield from self._on_ack(now_ms, peer, body)
            self._set_timer()
        elif message.kind == "request" and body["seq"] > self.request_seq:
            yield from self._on_request(now_ms, body["seq"], body["kw"])
            self._set_timer()

    def on_timer(self, now_ms: int) -> Actions:
        lost = [peer for peer in self._responsive() if now_ms >= self._deadline_ms(peer)]
        for peer in lost:
            yield from self._give_up_on(peer)
        if lost:
            yield from self._dispatch(now_ms, everyone=True)
        for peer in self.peers.values():
            if peer.standing is Standing.UNRESPONSIVE and now_ms >= peer.lost_ms + self.permanent_ms:
                peer.standing = Standing.STRUCK
                yield Event("permanent", peer.name)
                yield self._tell_dso()
                yield from self._state()
        if now_ms >= self.review_ms:
            self.review_ms = self._next_review_ms(now_ms)
            yield from self._review(now_ms)
        for peer in self._responsive():
            if peer.unacked_since_ms is not None and now_ms >= peer.retry_ms:
                yield self._activate(now_ms, peer)
        for peer in filter(self._owes_handshake, self.peers.values()):
            if now_ms >= peer.retry_ms:
                yield self._probe(now_ms, peer)
        self._set_timer()

    def _on_request(self, now_ms: int, seq: int, kw: float) -> Iterator[Message | Event]:
        if self.demand_kw is None:
            self.met_ms = now_ms
        self.listening &= kw == self.demand_kw
        self.request_seq, self.demand_kw = self.context.store["request"] = seq, kw
        return self._dispatch(now_ms, everyone=True)

    def _on_heartbeat(self, now_ms: int, peer: Peer, body: Mapping[str, Any]) -> None:
        if peer.standing is Standing.UNRESPONSIVE and now_ms >= peer.detector.deadline_ms:
            peer.lost_ms = now_ms  # the silence is broken, even if no handshake gets through before the next
        peer.detector.heard(now_ms)
        peer.heard, peer.heard_ms = True, now_ms
        peer.available_kw = body.get("available_kw", math.inf)
        peer.firm_kw = body.get("firm_kw", math.inf)
        peer.delivered_kw = body["delivered_kw"]
        peer.reported_kw = body.get("kw", peer.delivered_kw)
        if body.get("readings") is not None:
            for measured_ms, kw in body["readings"]:
                self.estimator.note_report(peer.name, measured_ms, kw)
        self.estimator.note_hint(peer.name, now_ms, peer.delivered_kw)
        if "seq" in body:
            peer.forgot = body["seq"] < 0 <= peer.seq
        else:  # it does not say which order it holds, so go by what it delivers
            astray = abs(peer.delivered_kw - peer.ordered_kw) > self._dead_band_kw()
            peer.forgot = astray and peer.seq >= 0 and now_ms - peer.ordered_ms > self.timeout_ms

    def _on_ack(self, now_ms: int, peer: Peer, body: Mapping[str, Any]) -> Iterator[Message | Event]:
        if peer.standing is Standing.RESPONSIVE:
            peer.unacked = {seq: sent_ms for seq, sent_ms in peer.unacked.items() if seq > body["seq"]}
            return
        sent_ms = peer.probes.pop(body["seq"], None)
        if sent_ms is None or now_ms - sent_ms >= self.timeout_ms or now_ms >= peer.detector.deadline_ms:
            return
        if peer.steady_since_ms is None or now_ms - peer.acked_ms >= self.timeout_ms:
            peer.steady_since_ms = now_ms
        peer.acked_ms = now_ms
        if peer.standing is Standing.UNRESPONSIVE or now_ms - peer.steady_since_ms >= self.hold_off_ms:
            yield from self._take_back(peer, body["kw"])

    def _give_up_on(self, peer: Peer) -> Iterator[Event]:
        self.silent_kw += peer.delivered_kw
        silent = peer.unacked_since_ms is None or peer.detector.deadline_ms <= self._deadline_ms(peer)
        peer.lost_ms = peer.heard_ms if silent else min(peer.heard_ms, peer.unacked_since_ms or 0)
        peer.standing = Standing.UNRESPONSIVE
        peer.pinned_kw = peer.steady_since_ms = None
        peer.unacked.clear()
        yield Event("unresponsive", peer.name, "no heartbeat" if silent else "no ack")
        yield from self._state()

    def _take_back(self, peer: Peer, holding_kw: float) -> Iterator[Message | Event]:
        struck = peer.standing is Standing.STRUCK
        peer.standing = Standing.RESPONSIVE
        peer.pinned_kw = peer.ordered_kw = holding_kw
        self.silent_kw -= peer.delivered_kw
        peer.forgot = False
        peer.probes.clear()
        yield Event("responsive", peer.name)
        if struck:
            yield self._tell_dso()
        yield from self._state()

    def _state(self) -> Iterator[Event]:
        """Recovery is over once each silent aggregator is back, or is struck from the list."""
        recovering = any(peer.standing is Standing.UNRESPONSIVE for peer in self.peers.values())
        if recovering != self.recovering:
            self.recovering = recovering
            struck = ", ".join(self._struck())
            yield Event("state", "fault recovery" if recovering else "service delivery", struck and f"without {struck}")

    def _review(self, now_ms: int) -> Iterator[Message | Event]:
        """Follow the silent share, move returned aggregators on, and shake hands with those we hear again."""
        if self.in_force and self.in_force[0] > self.request_seq:  # the request itself was lost
            yield from self._on_request(now_ms, *self.in_force)
        unsettled = bool(self._unmet_kw(now_ms))
        for peer in self.peers.values():
            peer.overdue = peer.unacked_since_ms is not None and now_ms - peer.unacked_since_ms > self.round_trip_ms
            if peer.standing is not Standing.RESPONSIVE:
                unsettled = True
                if now_ms < peer.detector.deadline_ms:
                    yield self._probe(now_ms, peer)
            elif peer.forgot and peer.unacked_since_ms is None:
                peer.forgot = False
                yield self._order(now_ms, peer, peer.ordered_kw)
            over = peer.ordered_kw > peer.steady_kw
            unsettled |= peer.pinned_kw is not None or over or peer.limited
        if unsettled or self.shortfall_kw or self.listening:
            yield from self._dispatch(now_ms, everyone=False)

    def _dispatch(self, now_ms: int, everyone: bool) -> Iterator[Message | Event]:
        """Send new orders: to everyone, or only if the plan has moved by more than the dead band."""
        if self.demand_kw is None:
            return
        responsive = self._responsive()
        if self.listening:
            if not all(peer.heard for peer in responsive):
                return
            self.listening, everyone = False, True
        self.silent_kw = self._silent_kw(responsive)
        wanted_kw = self.demand_kw - self._counted_on_kw(now_ms)
        handing_back = any(peer.pinned_kw is not None for peer in responsive)
        shares = self._plan(wanted_kw, responsive, move_on=not everyone)
        dead_band_kw = self._dead_band_kw()
        moves = [abs(shares[peer.name] - peer.ordered_kw) for peer in responsive]
        for peer, move_kw in zip(responsive, moves, strict=True):
            peer.limited = shares[peer.name] >= peer.steady_kw
            if everyone or (move_kw > 0 and (handing_back or sum(moves) > dead_band_kw)):
                yield self._order(now_ms, peer, shares[peer.name])
        gap_kw = wanted_kw - sum(shares.values())
        if abs(gap_kw) <= dead_band_kw:  # all is ordered, but an aggregator may not be keeping its word
            gap_kw = self._unmet_kw(now_ms)
        was_short, short = bool(self.shortfall_kw), abs(gap_kw) > dead_band_kw
        self.shortfall_kw = gap_kw if short else 0.0
        if short != was_short:
            yield Event("shortfall" if short else "covered", "dso", f"{self.shortfall_kw:.1f} kW")
        if short != was_short or (short and everyone):
            yield self._tell_dso()

    def _silent_kw(self, responsive: list[Peer]) -> float:
        """A cut-off aggregator goes on delivering and a crashed one does not: only the meter can tell."""
        if len(responsive) == len(self.peers):
            return 0.0
        return self.estimator.unreported_kw({peer.name: peer.ordered_kw for peer in responsive}, self.silent_kw)

    def _counted_on_kw(self, now_ms: int) -> float:
        """A silent share that halves at once, to less than any one of them held, is dying away: cover it all now."""
        held_kw = [peer.delivered_kw for peer in self.peers.values() if peer.standing is not Standing.RESPONSIVE]
        least_kw = min((kw for kw in held_kw if kw > self._unmet_band_kw()), default=0.0)
        since_ms, before_kw = self.holding
        if self.silent_kw >= min(FADING * least_kw, before_kw / 2) or now_ms - since_ms > FADING_MS:
            self.holding = now_ms, self.silent_kw
            return self.silent_kw
        return min(self.silent_kw, 0.0)

    def _unmet_kw(self, now_ms: int) -> float:
        """Return what the meter shows to be missing of the demand, once that has lasted."""
        if not self.recovery or self.demand_kw is None or not self.estimator.metered:
            return 0.0
        measured_ms, kw = self.estimator.metered
        if abs(self.demand_kw - kw) <= self._unmet_band_kw():
            self.met_ms = now_ms
        return self.demand_kw - kw if measured_ms - self.met_ms > UNMET_TIMEOUTS * self.timeout_ms else 0.0

    def _plan(self, wanted_kw: float, responsive: list[Peer], move_on: bool) -> dict[str, float]:
        limits = {peer.name: peer.available_kw for peer in responsive}
        firm = {peer.name: peer.firm_kw for peer in responsive if peer.firm_kw < peer.available_kw}
        ideal = merit_order(self.offers, wanted_kw, limits, firm)
        rate_kw_per_s = max(HAND_BACK_PER_S * (self.demand_kw or 0.0), 1.0)
        step_kw = rate_kw_per_s * self.review_period_ms / 1000 if move_on else 0.0
        for peer in responsive:
            if peer.pinned_kw is not None:  # what it cannot be counted on for is not handed over gently
                peer.pinned_kw = min(peer.pinned_kw, max(peer.steady_kw, ideal[peer.name]))
        hand_back(responsive, ideal, step_kw)
        pinned = {peer.name: peer.pinned_kw for peer in responsive if peer.pinned_kw is not None}
        limits = {name: kw for name, kw in limits.items() if name not in pinned}
        shares = pinned | merit_order(self.offers, wanted_kw - sum(pinned.values()), limits, firm)
        if abs(sum(shares.values()) - sum(ideal.values())) < 1e-6:
            return shares
        for peer in responsive:  # the others cannot make room for a gentle return, and the service comes first
            peer.pinned_kw = None
        return ideal

    def _order(self, now_ms: int, peer: Peer, kw: float) -> Message:
        peer.ordered_kw, peer.ordered_ms, peer.seq = kw, now_ms, self._next_seq(now_ms)
        self.estimator.note_hint(peer.name, now_ms, kw)
        if self.recovery:
            peer.unacked[peer.seq] = now_ms
        return self._activate(now_ms, peer)

    def _activate(self, now_ms: int, peer: Peer) -> Message:
        peer.retry_ms = now_ms + self.retry_ms
        return self._activation(now_ms, peer, peer.ordered_kw)

    def _activation(self, now_ms: int, peer: Peer, kw: float) -> Message:
        body = {"seq": peer.seq, "kw": kw}
        if self.order_life_ms:  # TCP would deliver it long after we have bought its share from others
            body["expires_ms"] = now_ms + self.order_life_ms
        return Message(peer.name, "activate", body)

    def _probe(self, now_ms: int, peer: Peer) -> Message:
        """Ask for an ack, and leave it its volume, unless it is struck and gives that by fits and starts."""
        peer.seq = self._next_seq(now_ms)
        peer.probes = {seq: sent for seq, sent in peer.probes.items() if now_ms - sent < self.timeout_ms}
        peer.probes[peer.seq] = now_ms
        peer.retry_ms = now_ms + max(self.retry_ms // 2, self.round_trip_ms, 1)
        unsteady = peer.standing is Standing.STRUCK and peer.reported_kw > peer.steady_kw + self._dead_band_kw()
        if unsteady and self._others_can_cover():
            return self._activation(now_ms, peer, max(peer.steady_kw, 0.0))
        return Message(peer.name, "activate", {"seq": peer.seq, "kw": peer.reported_kw, "keep": True})

    def _others_can_cover(self) -> bool:
        demand_kw = self.demand_kw or 0.0
        shares = merit_order(self.offers, demand_kw, {peer.name: peer.steady_kw for peer in self._responsive()})
        return sum(shares.values()) + self._dead_band_kw() >= demand_kw

    def _owes_handshake(self, peer: Peer) -> bool:
        """Tell whether it is in its hold-off, has not answered the last handshake, and still could in time."""
        held_off = peer.standing is Standing.STRUCK and peer.steady_since_ms is not None
        return held_off and peer.seq in peer.probes and peer.retry_ms < peer.acked_ms + self.timeout_ms

    def _next_seq(self, now_ms: int) -> int:
        """Number orders by the clock, so that the numbers still rise after our own restart."""
        self.seq = max(self.seq + 1, now_ms)
        return self.seq

    def _tell_dso(self) -> Message:
        return Message("dso", "shortfall", {"kw": self.shortfall_kw, "struck": self._struck()})

    def _struck(self) -> list[str]:
        return [peer.name for peer in self.peers.values() if peer.standing is Standing.STRUCK]

    def _dead_band_kw(self) -> float:
        return max(DEAD_BAND * (self.demand_kw or 0.0), DEAD_BAND_FLOOR_KW)

    def _unmet_band_kw(self) -> float:
        return max(UNMET * (self.demand_kw or 0.0), UNMET_FLOOR_KW)

    def _responsive(self) -> list[Peer]:
        return [peer for peer in self.peers.values() if peer.standing is Standing.RESPONSIVE]

    def _next_review_ms(self, now_ms: int) -> int:
        """Review a little after the meter is read, or each review would just miss a reading and act on the last."""
        return next_multiple(now_ms, self.review_period_ms, self.review_period_ms // 10)

    def _deadline_ms(self, peer: Peer) -> int:
        if peer.unacked_since_ms is None:
            return peer.detector.deadline_ms
        return min(peer.detector.deadline_ms, peer.unacked_since_ms + self.timeout_ms)

    def _set_timer(self) -> None:
        if not self.recovery:
            return
        due = [self.review_ms]
        for peer in self.peers.values():
            if peer.standing is Standing.RESPONSIVE:
                due.append(self._deadline_ms(peer))
                if peer.unacked_since_ms is not None:
                    due.append(peer.retry_ms)
            elif peer.standing is Standing.UNRESPONSIVE:
                due.append(peer.lost_ms + self.permanent_ms)
            elif self._owes_handshake(peer):
                due.append(peer.retry_ms)
        self.wake_ms = min(due)

    def _detector(self, now_ms: int) -> TimeoutDetector | PhiDetector:
        settings = self.context.settings
        if settings["detector"] == "phi":
            return PhiDetector(now_ms, self.heartbeat_ms, settings["phi_threshold"], to_ms(settings["phi_pause_s"]))
        return TimeoutDetector(now_ms, self.timeout_ms)
