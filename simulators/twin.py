"""A second TC17 inside a run, with fixed aggregators, so that one run file holds both sides of a comparison."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from aggbench.simulators.base import Part, Recorder, only
from aggbench.simulators.buyers.dso import Dso
from aggbench.simulators.ders.simulator import Ders
from aggbench.simulators.hosts.controllers import Host
from aggbench.simulators.ict.rounds import Rounds

VERDICTS = ("unresponsive", "permanent", "responsive")


class FixedTwin(Part):
    """Settings: those of TC17's `ict`, `ders`, `dso`, `dispatch` and `aggregators`, and its `fleets`.

    It needs no grid of its own, since the DSO goes by the neutral flow, which no aggregator affects. It records
    `fixed/delivered_kw`, and its dispatch unit's verdicts under the source `fixed dispatch`.
    """

    model = "FixedTwin"
    inputs = ("neutral_flow_kw",)

    def setup(self, settings: Mapping[str, Any]) -> None:
        self.log, self.ders, self.dso = Recorder(), Ders(), Dso()
        for name, part in (("ders", self.ders), ("dso", self.dso)):
            part.init(name, seed=self.seed, **asdict(self.timing))
            part.recorder = self.log
            part.setup(settings[name])
        hosted = {name: settings[name] for name in ("dispatch", "aggregators")}
        self.hosts = {name: Host(self.seed, s["members"], s["clock_error_ms"], self.log) for name, s in hosted.items()}
        ports = {
            "dso": {"names": ["dso"], "clocked": True},
            **{name: {"names": list(host.seats)} for name, host in self.hosts.items()},
            "ders": {"names": [], "fleets": settings["fleets"], "clocked": True},
        }
        self.rounds = Rounds(self.seed, self.timing, ports, settings["ict"], self.log)
        self.outboxes: dict[str, Any] = {}

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        now_ms, next_ms = time_ms, self.timing.next_step(time_ms)
        while now_ms < next_ms:
            inboxes, after_ms = self.rounds.play(now_ms, self.outboxes)
            self.outboxes = {name: host.work(inboxes[name]) for name, host in self.hosts.items()}
            if now_ms == time_ms:
                self._electrical_step(time_ms, inboxes, only(inputs, "neutral_flow_kw"))
            now_ms = after_ms
        return next_ms

    def record(self, before_ms: int) -> dict[str, Any]:
        self.rounds.network.log.release(before_ms, final=False)
        for time_ms, stamp_ms, source, event, subject, detail in self.log.take(before_ms)["events"]:
            if source == "dispatch" and event in VERDICTS:
                self.recorder.events.append((time_ms, stamp_ms, "fixed dispatch", event, subject, detail))
        return super().record(before_ms)

    def _electrical_step(self, time_ms: int, inboxes: Mapping[str, Any], neutral_flow_kw: float) -> None:
        self.ders.out, self.dso.out = {}, {}
        self.ders.advance(time_ms, {"inbox": {"": inboxes["ders"]}})
        delivered_kw = self.ders.out["delivered_kw"]
        values = {"inbox": inboxes["dso"], "delivered_kw": delivered_kw, "neutral_flow_kw": neutral_flow_kw}
        self.dso.advance(time_ms, {name: {"": value} for name, value in values.items()})
        self.outboxes |= {"dso": self.dso.out["outbox"], "ders": self.ders.out["outbox"]}
        self.recorder.sample("fixed", time_ms, delivered_kw=delivered_kw)
