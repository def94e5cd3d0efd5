"""A dispatch unit of your own. Put it through the fault suite:

aggbench test tc17-ts2 --set dispatch.controller=examples/my_dispatch.py:MyDispatch
"""

from aggbench import Controller, Event, Message


class MyDispatch(Controller):
    """Orders by merit once a second. An aggregator that stops confirming is silent, and the others cover for it."""

    def on_start(self, now_ms):
        settings = self.context.settings
        self.offers = sorted(settings["offers"], key=lambda offer: offer["price"])
        self.timeout_ms = 1000 * settings["timeout_s"]
        self.confirmed_ms = {offer["aggregator"]: now_ms for offer in self.offers}
        self.ordered_kw = dict.fromkeys(self.confirmed_ms, 0.0)
        self.available_kw = dict.fromkeys(self.confirmed_ms, float("inf"))
        self.silent, self.silent_kw = set(), 0.0
        self.demand_kw, self.request_seq = None, -1
        self.moved_ms, self.missing_kw = now_ms, 0.0
        self.wake_ms = now_ms + 1000

    def on_message(self, now_ms, message):
        body = message.body
        if message.kind == "request":
            yield from self.take_request(now_ms, body["seq"], body["kw"])
        elif message.kind == "meter":
            if "request_seq" in body:  # in case the request was lost, or we have restarted
                yield from self.take_request(now_ms, body["request_seq"], body["request_kw"])
            # A silent aggregator may still deliver. The meter tells, once the others have followed their orders.
            if self.silent and body["measured_ms"] > self.moved_ms + self.timeout_ms:
                others_kw = sum(kw for name, kw in self.ordered_kw.items() if name not in self.silent)
                self.silent_kw = body["kw"] - others_kw
        elif message.kind == "heartbeat":
            self.available_kw[message.sender] = body.get("available_kw", float("inf"))
        elif message.kind == "ack":  # our `seq` is the time of sending, so a late answer does not count as new
            self.confirmed_ms[message.sender] = max(self.confirmed_ms[message.sender], body["seq"])

    def on_timer(self, now_ms):
        self.wake_ms = now_ms + 1000
        for name, confirmed_ms in self.confirmed_ms.items():
            overdue = now_ms - confirmed_ms > self.timeout_ms + 1000
            if overdue != (name in self.silent):
                self.silent ^= {name}
                self.silent_kw += self.ordered_kw[name] if overdue else -self.ordered_kw[name]
                yield Event("unresponsive" if overdue else "responsive", name)
        yield from self.dispatch(now_ms)
        if self.missing_kw:
            yield Message("dso", "shortfall", {"kw": self.missing_kw})

    def take_request(self, now_ms, seq, kw):
        if seq > self.request_seq:
            self.request_seq, self.demand_kw = seq, kw
            yield from self.dispatch(now_ms)

    def dispatch(self, now_ms):
        if self.demand_kw is None:  # only shake hands
            yield from (Message(name, "activate", {"seq": now_ms, "kw": 0.0, "keep": True}) for name in self.ordered_kw)
            return
        self.silent_kw = self.silent_kw if self.silent else 0.0
        shares, left_kw = self.fill(self.demand_kw - self.silent_kw)
        self.missing_kw = left_kw if abs(left_kw) > 0.01 * self.demand_kw + 0.1 else 0.0
        if sum(abs(kw - self.ordered_kw[name]) for name, kw in shares.items()) > 0.02 * self.demand_kw:
            self.moved_ms = now_ms
        self.ordered_kw |= shares
        for name, kw in self.ordered_kw.items():
            yield Message(name, "activate", {"seq": now_ms, "kw": kw, "keep": name in self.silent})

    def fill(self, left_kw):
        """Return each answering aggregator's share, the cheapest offers first, and what is left over."""
        shares = {name: 0.0 for name in self.ordered_kw if name not in self.silent}
        for offer in self.offers:
            if (name := offer["aggregator"]) in shares:
                taken_kw = max(min(left_kw, offer["volume_kw"], self.available_kw[name] - shares[name]), 0.0)
                shares[name] += taken_kw
                left_kw -= taken_kw
        return shares, left_kw
