"""Random faults on the dispatch unit, with real aggregators, units and links, and no mosaik."""

import random

import numpy as np
import pytest

from aggbench.controllers import Message
from aggbench.controllers.aggregator.supervising import Aggregator
from aggbench.controllers.dispatch.unit import MeritOrderDispatch
from aggbench.scenarios.tc17.settings import DispatchSettings
from aggbench.simulators.base import Timing
from aggbench.simulators.hosts.controllers import Host, Member
from aggbench.simulators.ict.network import IctSetup, LinkSetup
from aggbench.simulators.ict.rounds import Rounds
from aggbench.simulators.recording import Recorder

NAMES = ["a", "b", "c"]
HEALED_S, END_S = 100, 160
UNIT_KW, LEASE_MS = 100.0, 10_000


def random_faults(draw):
    for number in range(draw.randint(1, 6)):
        kind = draw.choice(["cut", "cut-up", "cut-down", "loss", "delay", "crash", "partition"])
        target = draw.choice([*NAMES, *NAMES, "dispatch"])
        at_ms = draw.randrange(5_000, 80_000)
        yield {
            "name": str(number),
            "kind": kind,
            "targets": [target],
            "peers": None if target == "dispatch" else draw.choice([["dispatch"], None]),
            "at_ms": at_ms,
            "end_ms": min(at_ms + draw.choice([100, 2_000, 6_000, 20_000, 60_000]), HEALED_S * 1000),
            "loss": draw.choice([0.3, 0.9]) * (kind == "loss"),
            "delay_ms": draw.choice([800, 3_000, 12_000]) * (kind == "delay"),
        }


class Plant:
    """The DSO, and one ideal unit per aggregator."""

    def __init__(self, draw):
        self.draw, self.requested_kw, self.error_kw = draw, 0.0, {}
        self.held = {f"{name}/units": (-1, 0.0, 0) for name in NAMES}

    def work(self, now_ms, inbox):
        for due_ms, sent_ms, _, _, message in sorted(inbox["messages"]):
            if message.kind == "setpoint" and sent_ms >= self.held[message.receiver][0]:
                relief_kw = np.nan_to_num(UNIT_KW - message.body["power_kw"][0])
                self.held[message.receiver] = (sent_ms, relief_kw, due_ms + LEASE_MS)
        relief = {fleet: kw * (now_ms < expiry_ms) for fleet, (_, kw, expiry_ms) in self.held.items()}
        self.error_kw[now_ms // 1000] = sum(relief.values()) - self.requested_kw
        sent = [Message("dispatch", "meter", {"measured_ms": now_ms, "kw": sum(relief.values())}, None, "dso")]
        if now_ms % 10_000 == 0:
            self.requested_kw = self.draw.uniform(10, 150)
            sent.append(Message("dispatch", "request", {"seq": now_ms, "kw": self.requested_kw}, None, "dso"))
        for fleet, kw in relief.items():
            body = {"measured_ms": now_ms, "baseline_kw": [UNIT_KW], "power_kw": [UNIT_KW - kw], "min_kw": [0.0]}
            sent.append(Message(fleet[0], "telemetry", body, None, fleet))
        return {"messages": [(now_ms, message) for message in sent]}


def play(seed):
    draw, recorder = random.Random(seed), Recorder()
    offers = [{"aggregator": name, "volume_kw": 40, "price": rank} for rank, name in enumerate(NAMES * 2)]
    dispatch = DispatchSettings(recovery=True, detector=draw.choice(["timeout", "phi"])).resolved() | {"offers": offers}
    common = {"heartbeat_s": 1, "telemetry_s": 1, "lease_s": LEASE_MS / 1000, "rated_kw": [UNIT_KW], "units": ["unit"]}
    aggregators = {name: Member(Aggregator, common | {"fleet": f"{name}/units"}) for name in NAMES}
    hosts = {
        "dispatch": Host(seed, {"dispatch": Member(MeritOrderDispatch, dispatch)}, 1, recorder),
        "aggregators": Host(seed, aggregators, 1, recorder),
    }
    ports = {
        "dispatch": {"names": ["dispatch"]},
        "aggregators": {"names": NAMES},
        "plant": {"names": ["dso"], "fleets": {f"{name}/units": [f"{name}-1"] for name in NAMES}, "clocked": True},
    }
    network = IctSetup(LinkSetup(20, draw.choice([5, 150]), 0), faults=list(random_faults(draw)))
    rounds = Rounds(seed, Timing(END_S * 1000, 1000, 1000), ports, network, recorder)
    plant, now_ms, outboxes = Plant(draw), 0, {}
    while now_ms < END_S * 1000:
        inboxes, next_ms = rounds.play(now_ms, outboxes)
        outboxes = {n: hosts[n].work(box) if n in hosts else plant.work(now_ms, box) for n, box in inboxes.items()}
        if now_ms % 10_000 == 0:
            rounds.network.log.release(now_ms, final=False)
        now_ms = next_ms
    return plant.error_kw, recorder.events


def check(seed):
    error_kw, events = play(seed)
    settled = [abs(kw) for second, kw in error_kw.items() if second >= END_S - 10 and second % 10 >= 4]
    assert max(settled) < 1e-6, f"seed {seed}: delivery is {max(settled):.2f} kW off after the links healed"
    standing = {}
    for _, _, source, event, subject, detail in sorted(events, key=lambda e: e[0]):
        if source == "dispatch" and event in ("unresponsive", "permanent", "responsive"):
            standing[subject] = event
        elif source == "dispatch" and (event, subject, detail) == ("state", "service delivery", ""):
            standing.clear()  # also after its own restart
    assert set(standing.values()) <= {"responsive"}, f"seed {seed}: not all were taken back: {standing}"


@pytest.mark.parametrize("first", [0, 20])
def test_once_links_heal_delivery_returns_to_the_request(first):
    for seed in range(first, first + 20):
        check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(1000, 3000, 250))
def test_once_links_heal_delivery_returns_to_the_request_in_a_long_swarm(first):
    for seed in range(first, first + 250):
        check(seed)
