"""The buyer of a reserve, who activates one aggregator by a schedule and takes the dispatch unit's place."""

from bisect import bisect_right
from collections.abc import Mapping
from typing import Any

from aggbench.controllers import Message
from aggbench.simulators.base import Part, only


class Activation(Part):
    """Settings: the `aggregator`, and `times_s` and `kw`, each held until the next.

    It repeats the volume at each step until the aggregator confirms it, and throughout an activation.
    """

    model = "Activation"
    inputs = ("inbox",)
    posts = ("outbox",)

    def setup(self, settings: Mapping[str, Any]) -> None:
        self.settings = settings
        self.kw, self.seq, self.confirmed, self.up = 0.0, 0, False, True

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        for _, sent_ms, _, _, message in sorted(only(inputs, "inbox")["messages"]):
            if sent_ms < 0:
                self.up = message.kind == "restart"
            elif message.kind == "ack":
                self.confirmed |= message.body.get("seq") == self.seq
        kw = self.settings["kw"][bisect_right(self.settings["times_s"], time_ms / 1000) - 1]
        if kw != self.kw:
            self.kw, self.seq, self.confirmed = kw, self.seq + 1, False
        self.recorder.sample("service", time_ms, requested_kw=kw)
        activate = Message(self.settings["aggregator"], "activate", {"seq": self.seq, "kw": kw}, None, "dispatch")
        self.out["outbox"] = {"messages": [(time_ms, activate)] if self.up and (kw or not self.confirmed) else []}
        return self.timing.next_step(time_ms)
