"""A dispatch unit of your own. Run it under TC17:

aggbench run tc17-ts2 --set dispatch.controller=examples/my_dispatch.py:MyDispatch
"""

from aggbench import Controller, Event, Message


class MyDispatch(Controller):
    """Merit order. When an aggregator falls silent, the others cover what the meter says is missing."""

    def on_start(self, now_ms):
        settings = self.context.settings
        self.offers = sorted(settings["offers"], key=lambda offer: offer["price"])
        self.timeout_ms = 1000 * settings["timeout_s"]
        self.heard_ms = {offer["aggregator"]: now_ms for offer in self.offers}
        self.delivered_kw = dict.fromkeys(self.heard_ms, 0.0)
        self.silent = set()
        self.demand_kw = self.metered_kw = 0.0
        self.wake_ms = now_ms + 500

    def on_message(self, now_ms, message):
        if message.kind == "meter":
            self.metered_kw = message.body["kw"]
        elif message.kind == "request":
            self.demand_kw = message.body["kw"]
            yield from self.dispatch(now_ms)
        elif message.kind == "heartbeat":
            self.heard_ms[message.sender] = now_ms
            self.delivered_kw[message.sender] = message.body["delivered_kw"]
            if message.sender in self.silent:
                self.silent.remove(message.sender)
                yield Event("responsive", message.sender)
                yield from self.dispatch(now_ms)

    def on_timer(self, now_ms):
        self.wake_ms = now_ms + 500
        for name, heard_ms in self.heard_ms.items():
            if name not in self.silent and now_ms - heard_ms > self.timeout_ms:
                self.silent.add(name)
                yield Event("unresponsive", name)
                yield from self.dispatch(now_ms)

    def dispatch(self, now_ms):
        shares = {name: 0.0 for name in self.heard_ms if name not in self.silent}
        left_kw = self.demand_kw
        if self.silent:  # it may still be delivering: only the meter can tell
            left_kw -= self.metered_kw - sum(self.delivered_kw[name] for name in shares)
        for offer in self.offers:
            if offer["aggregator"] in shares:
                taken_kw = min(max(left_kw, 0.0), offer["volume_kw"])
                shares[offer["aggregator"]] += taken_kw
                left_kw -= taken_kw
        for name, kw in shares.items():
            yield Message(name, "activate", {"seq": now_ms, "kw": kw})
