"""An aggregator of your own. Run it under TC17:

aggbench run tc17-ts2 --set aggregator.controller=examples/my_aggregator.py:MyAggregator
"""

import numpy as np

from aggbench import Controller, Message


class MyAggregator(Controller):
    """Uses up one unit after another, in the order in which they are listed."""

    passive = frozenset({"telemetry"})

    def on_start(self, now_ms):
        self.settings = self.context.settings
        self.baseline_kw, self.power_kw, self.min_kw = np.zeros((3, len(self.settings["units"])))
        self.seq, self.volume_kw = -1, 0.0
        self.wake_ms = now_ms + 500

    def on_message(self, now_ms, message):
        body = message.body
        if message.kind == "telemetry":
            heard = slice(None) if message.units is None else message.units  # some reports may be lost
            self.baseline_kw[heard] = body["baseline_kw"]
            self.power_kw[heard] = body["power_kw"]
            self.min_kw[heard] = body["min_kw"]
        elif message.kind == "activate" and body["seq"] >= self.seq:
            self.seq, self.volume_kw = body["seq"], body["kw"]
            yield Message("dispatch", "ack", {"seq": self.seq, "kw": self.volume_kw})
            yield self.setpoints()

    def on_timer(self, now_ms):
        self.wake_ms = now_ms + round(1000 * self.settings["heartbeat_s"])
        yield Message("dispatch", "heartbeat", {"delivered_kw": float((self.baseline_kw - self.power_kw).sum())})
        yield self.setpoints()  # or they would expire

    def setpoints(self):
        flexibility_kw = np.maximum(self.baseline_kw - self.min_kw, 0)
        relief_kw = np.diff(np.minimum(np.cumsum(flexibility_kw), self.volume_kw), prepend=0)
        body = {"power_kw": self.baseline_kw - relief_kw, "lease_ms": 1000 * self.settings["lease_s"]}
        return Message(self.settings["fleet"], "setpoint", body)
