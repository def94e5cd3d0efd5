"""A dispatch unit as a black box, in a process of its own. It needs nothing of aggbench.

It fills the merit-order list, and takes a silent aggregator to go on delivering what it last reported.

[simulators.dispatch]
cmd = "%(python)s remote_dispatch.py %(addr)s"
"""

import mosaik_api_v3

MODEL = {"public": True, "params": ["settings"], "attrs": ["inbox", "outbox", "events"]}
META = {"type": "event-based", "models": {"Controller": MODEL}}


class Dispatch(mosaik_api_v3.Simulator):
    def init(self, sid, time_resolution, **params):
        return self.meta

    def create(self, num, model, settings):
        self.offers = sorted(settings["offers"], key=lambda offer: offer["price"])
        self.timeout_ms = round(settings["timeout_s"] * 1000)
        return [{"eid": "dispatch", "type": model}]

    def step(self, time, inputs, max_advance):
        self.outbox, self.events = [], []
        for message in next(iter(inputs["dispatch"]["inbox"].values())):
            self.take(time, message["sender"], message["kind"], message["body"])
        for name, deadline in list(self.deadlines.items()):
            if time >= deadline:
                del self.deadlines[name]
                self.events.append({"event": "unresponsive", "subject": name})
                self.activate(time)
        return min(self.deadlines.values(), default=None)  # when to be stepped again, if no message comes first

    def get_data(self, outputs):
        return {"dispatch": {"outbox": self.outbox, "events": self.events}}

    def take(self, time, sender, kind, body):
        if kind == "start":
            self.deadlines = {offer["aggregator"]: time + self.timeout_ms for offer in self.offers}
            self.delivered_kw, self.demand_kw = dict.fromkeys(self.deadlines, 0.0), 0.0
        elif kind == "heartbeat":
            if sender not in self.deadlines:
                self.events.append({"event": "responsive", "subject": sender})
            self.deadlines[sender], self.delivered_kw[sender] = time + self.timeout_ms, body["delivered_kw"]
        elif kind == "request":
            self.demand_kw = body["kw"]
            self.activate(time)

    def activate(self, time):
        shares_kw = dict.fromkeys(self.deadlines, 0.0)
        left_kw = self.demand_kw - sum(kw for name, kw in self.delivered_kw.items() if name not in shares_kw)
        for offer in self.offers:
            if offer["aggregator"] in shares_kw:
                taken_kw = max(0.0, min(left_kw, offer["volume_kw"]))
                shares_kw[offer["aggregator"]] += taken_kw
                left_kw -= taken_kw
        for name, kw in shares_kw.items():
            self.outbox.append({"receiver": name, "kind": "activate", "body": {"seq": time, "kw": kw}})


if __name__ == "__main__":
    mosaik_api_v3.start_simulation(Dispatch(META), configure_logging=False)
