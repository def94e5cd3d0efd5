"""The buyer of a reserve, who activates one aggregator by a schedule and takes the dispatch unit's place."""

from dataclasses import dataclass

from aggbench.controllers import Message
from aggbench.simulators.base import Inputs, Simulator
from aggbench.simulators.buyers.schedule import Schedule
from aggbench.simulators.ict.mail import arrivals, posted


@dataclass(frozen=True)
class ReserveSetup:
    aggregator: str
    schedule: Schedule


class ReserveBuyer(Simulator[ReserveSetup]):
    """It repeats the volume at each step until the aggregator confirms it, and throughout an activation."""

    model = "Activation"
    Setup = ReserveSetup
    inputs = ("inbox",)
    posts = ("outbox",)

    def setup(self, settings: ReserveSetup) -> None:
        self.settings = settings
        self.kw, self.seq, self.confirmed, self.up = 0.0, 0, False, True

    def advance(self, time_ms: int, inputs: Inputs) -> int:
        for arrival in arrivals(inputs):
            if arrival.is_notice:
                self.up = arrival.message.kind == "restart"
            elif arrival.message.kind == "ack":
                self.confirmed |= arrival.message.body.get("seq") == self.seq
        kw = self.settings.schedule.at(time_ms / 1000)
        if kw != self.kw:
            self.kw, self.seq, self.confirmed = kw, self.seq + 1, False
        self.recorder.sample("service", time_ms, requested_kw=kw)
        activate = Message(self.settings.aggregator, "activate", {"seq": self.seq, "kw": kw}, None, "dispatch")
        self.out["outbox"] = posted(time_ms, [activate] if self.up and (kw or not self.confirmed) else [])
        return self.timing.next_step(time_ms)
