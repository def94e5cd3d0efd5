"""A dispatch unit with a subtle bug. It passes the fault suite, and the hunt finds it:

aggbench hunt tc17-ts2 --set dispatch.controller=examples/strict_dispatch.py:StrictDispatch
"""

from my_dispatch import MyDispatch

from aggbench import Event


class StrictDispatch(MyDispatch):
    """Strikes off an aggregator whose link has been down for long, and lists it again when the link comes back."""

    def on_start(self, now_ms):
        super().on_start(now_ms)
        self.all_offers, self.struck = self.offers, set()
        self.beat_ms = dict.fromkeys(self.confirmed_ms, now_ms)
        self.back_ms = dict(self.beat_ms)
        self.strike_ms = {}  # when each is due to be struck off

    def on_message(self, now_ms, message):
        name = message.sender
        if message.kind == "heartbeat":
            if now_ms - self.beat_ms[name] > self.timeout_ms:  # the link is back
                self.struck.discard(name)
                self.back_ms[name] = now_ms
            self.beat_ms[name] = now_ms
        return super().on_message(now_ms, message)

    def on_timer(self, now_ms):
        for name, beat_ms in self.beat_ms.items():
            if now_ms - beat_ms > self.timeout_ms and name not in self.struck:
                self.strike_ms.setdefault(name, beat_ms + 1000 * self.context.settings["permanent_after_s"])
            if now_ms >= self.strike_ms.get(name, float("inf")):
                del self.strike_ms[name]
                self.struck.add(name)
                yield Event("permanent", name)
            elif now_ms - beat_ms <= self.timeout_ms and now_ms - self.back_ms[name] > 2000:  # and has stayed up
                self.strike_ms.pop(name, None)
        self.offers = [offer for offer in self.all_offers if offer["aggregator"] not in self.struck]
        yield from super().on_timer(now_ms)
