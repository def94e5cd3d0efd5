"""Controllers to try the verdict on. Each of the bad ones is ours, or an example, with one thing wrong."""

import numpy as np

from aggbench import Controller, Event, Message
from aggbench.controllers.aggregator import Aggregator
from aggbench.controllers.dispatch import MeritOrderDispatch
from aggbench.controllers.dispatch.merit import merit_order


class Feedback(Controller):
    """A good one of another style. It never works out a silent share: it trims its total by what the meter shows."""

    def on_start(self, now_ms):
        settings = self.context.settings
        self.offers, self.timeout_ms = (
            sorted(settings["offers"], key=lambda o: o["price"]),
            1000 * settings["timeout_s"],
        )
        self.beat_ms = {offer["aggregator"]: now_ms for offer in self.offers}
        self.waiting_ms, self.limit_kw, self.kw, self.out = {}, {}, dict.fromkeys(self.beat_ms, 0.0), set()
        self.demand_kw, self.trim_kw, self.quiet_ms, self.gap_kw = self.context.store.get("kw"), 0.0, now_ms, 0.0
        self.wake_ms = now_ms + 700

    def on_message(self, now_ms, message):
        body, name = message.body, message.sender
        if message.kind == "request":
            self.demand_kw = self.context.store["kw"] = body["kw"]
        elif message.kind == "heartbeat":
            self.beat_ms[name], self.limit_kw[name] = now_ms, body.get("available_kw", np.inf)
        elif message.kind == "ack" and now_ms - body["seq"] < self.timeout_ms:
            self.waiting_ms.pop(name, None)
        elif message.kind == "meter" and self.out and now_ms > self.quiet_ms and self.demand_kw is not None:
            self.trim_kw += 0.8 * (self.demand_kw - body["kw"] - self.gap_kw)
            self.quiet_ms = now_ms + 2500

    def on_timer(self, now_ms):
        self.wake_ms = now_ms + 700
        for name, beat_ms in self.beat_ms.items():
            gone = now_ms - min(beat_ms, self.waiting_ms.get(name, now_ms)) > self.timeout_ms
            if gone != (name in self.out):
                self.out ^= {name}
                self.trim_kw += -self.kw[name] if gone else self.kw[name]
                yield Event("unresponsive" if gone else "responsive", name)
        if self.demand_kw is None:
            return
        self.trim_kw *= bool(self.out)
        left_kw, before = self.demand_kw + self.trim_kw, dict(self.kw)
        self.kw |= {name: 0.0 for name in self.kw if name not in self.out}
        for offer in self.offers:
            if (name := offer["aggregator"]) not in self.out:
                kw = max(0, min(left_kw, offer["volume_kw"], self.limit_kw.get(name, np.inf) - self.kw[name]))
                self.kw[name], left_kw = self.kw[name] + kw, left_kw - kw
        self.gap_kw = left_kw
        if sum(abs(self.kw[name] - kw) for name, kw in before.items()) > 2:
            self.quiet_ms = now_ms + 3000
        for name, kw in self.kw.items():
            self.waiting_ms.setdefault(name, now_ms)
            yield Message(name, "activate", {"seq": now_ms, "kw": kw})
        if left_kw > 1:
            yield Message("dso", "shortfall", {"kw": left_kw})


class Filtered(MeritOrderDispatch):
    """Ours, with what it sends and logs passed through `filtered`."""

    def on_message(self, now_ms, message):
        return self.filtered(now_ms, super().on_message(now_ms, message))

    def on_timer(self, now_ms):
        return self.filtered(now_ms, super().on_timer(now_ms))


class Sluggard(MeritOrderDispatch):
    """Raises its alarm as ours does, and waits 50 s before it covers."""

    cover_ms = 0

    def on_timer(self, now_ms):
        self.now_ms = now_ms
        return super().on_timer(now_ms)

    def _give_up_on(self, peer):
        self.cover_ms = self.now_ms + 50_000
        return super()._give_up_on(peer)

    def _dispatch(self, now_ms, everyone):
        return super()._dispatch(now_ms, everyone) if now_ms >= self.cover_ms else iter(())


class Doubler(MeritOrderDispatch):
    """Takes a silent aggregator to deliver nothing."""

    def _silent_kw(self, responsive):
        return 0.0


class Trusting(MeritOrderDispatch):
    """Takes it to go on delivering what it last reported."""

    def _silent_kw(self, responsive):
        return sum(peer.delivered_kw for peer in self.peers.values() if peer not in responsive)


class Unforgiving(MeritOrderDispatch):
    """Never takes an aggregator back, nor asks it anything again."""

    def _probe(self, now_ms, peer):
        return Event("ignored", peer.name)


class Mute(Filtered):
    """Covers as ours does, and logs no alarm."""

    def filtered(self, now_ms, actions):
        return [action for action in actions if isinstance(action, Message)]


class Secretive(Filtered):
    def filtered(self, now_ms, actions):
        return [action for action in actions if getattr(action, "kind", "") != "shortfall"]


class CriesWolf(MeritOrderDispatch):
    def on_timer(self, now_ms):
        return [*super().on_timer(now_ms), Message("dso", "shortfall", {"kw": 500.0})]


class Jumpy(MeritOrderDispatch):
    def __init__(self, context):
        super().__init__(context)
        self.timeout_ms = 2000


class Spendthrift(MeritOrderDispatch):
    """Goes by the aggregators' names, and not by the prices."""

    def __init__(self, context):
        super().__init__(context)
        self.offers = [offer | {"price": int(offer["aggregator"][-1])} for offer in self.offers]


class Renumbers(MeritOrderDispatch):
    """Numbers its orders by the time since its own start, so after a restart the aggregators take them for old ones."""

    def on_start(self, now_ms):
        self.started_ms = now_ms
        return super().on_start(now_ms)

    def _next_seq(self, now_ms):
        return super()._next_seq(now_ms - self.started_ms)


class Fitful(MeritOrderDispatch):
    """Gives 80 % for 20 s in every 55, so that no single outage is long."""

    def _plan(self, wanted_kw, responsive, move_on):
        return super()._plan(wanted_kw * (0.8 if self.review_ms % 55_000 > 33_000 else 1), responsive, move_on)


class Brittle(MeritOrderDispatch):
    def _take_back(self, peer, holding_kw):
        return {}[peer.name]


class Affronted(MeritOrderDispatch):
    """Takes ten heartbeats within a second for an attack, and never listens to that aggregator again."""

    def on_start(self, now_ms):
        self.heard_ms, self.banned = {}, set()
        return super().on_start(now_ms)

    def on_message(self, now_ms, message):
        if message.kind == "heartbeat":
            heard_ms = self.heard_ms[message.sender] = [*self.heard_ms.get(message.sender, [])[-9:], now_ms]
            if len(heard_ms) == 10 and heard_ms[0] > now_ms - 1000:
                self.banned.add(message.sender)
        return () if message.sender in self.banned else super().on_message(now_ms, message)


class Stingy(Aggregator):
    """Confirms its whole volume, and delivers 85 % of it."""

    def _setpoints(self, now_ms):
        kept, self.volume_kw = self.volume_kw, self.volume_kw and 0.85 * self.volume_kw
        yield from super()._setpoints(now_ms)
        self.volume_kw = kept


class Boaster(Aggregator):
    """Says that it could deliver anything, even without its units."""

    def _heartbeat(self):
        message = super()._heartbeat()
        message.body["available_kw"] = 1e6
        return message


class Ruthless(Aggregator):
    """Asks each idle PV unit to feed in far more than it can, and leaves it to the unit to refuse."""

    def _setpoints(self, now_ms):
        for message in super()._setpoints(now_ms):
            message.body["power_kw"][np.equal(self.context.settings["kinds"], "pv")] = -100.0
            yield message


class SkipsTheLast(MeritOrderDispatch):
    """Never watches the dearest aggregator."""

    def _deadline_ms(self, peer):
        return 10**12 if peer.name == list(self.peers)[-1] else super()._deadline_ms(peer)


class Decoy(Spendthrift):
    """Follows each order with the one that merit asks for, under a number too old to be obeyed."""

    def _dispatch(self, now_ms, everyone):
        yield from super()._dispatch(now_ms, everyone)
        shares = merit_order(self.context.settings["offers"], self.demand_kw or 0, dict.fromkeys(self.peers, np.inf))
        yield from (Message(name, "activate", {"seq": -5, "kw": kw}) for name, kw in shares.items())


class Inflates(MeritOrderDispatch):
    def _tell_dso(self):
        return Message("dso", "shortfall", {"kw": 1000 * self.shortfall_kw})


class Blinks(MeritOrderDispatch):
    """While it covers for someone, it drops everything for 2 s in every 20."""

    def _plan(self, wanted_kw, responsive, move_on):
        dark = len(responsive) < len(self.peers) and self.review_ms % 20_000 < 2000
        return super()._plan(wanted_kw * (not dark), responsive, move_on)


class RuthlessInSpells(Ruthless):
    """Does so for 25 s in every 27."""

    def _setpoints(self, now_ms):
        return super()._setpoints(now_ms) if now_ms % 27_000 < 25_000 else Aggregator._setpoints(self, now_ms)


class AllOrNothing(MeritOrderDispatch):
    """If it cannot meet the whole request it orders nothing, and tells the DSO so."""

    def _plan(self, wanted_kw, responsive, move_on):
        shares = super()._plan(wanted_kw, responsive, move_on)
        return shares if sum(shares.values()) > 0.99 * wanted_kw else dict.fromkeys(shares, 0.0)
