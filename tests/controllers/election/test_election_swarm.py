"""Random faults against the hierarchy, without mosaik: safety throughout, and liveness once the network is calm."""

import random
from bisect import bisect_right
from collections import defaultdict

import pytest

from aggbench.controllers import Controller, Message
from aggbench.controllers.base import next_multiple
from aggbench.controllers.election.node import UP, Node
from aggbench.scenarios.parts.elections.hierarchy import plan_hierarchy
from aggbench.simulators.base import Timing
from aggbench.simulators.hosts.controllers import Host
from aggbench.simulators.ict.network import IctSetup, LinkSetup
from aggbench.simulators.ict.rounds import Rounds
from aggbench.simulators.recording import Recorder

STORM_MS, CALM_MS, WATCH_MS = 7000, 6500, 1500
FOREVER_MS = 10**9


class Ordering(Controller):
    """An SC part that signs an order for every group, twice a second."""

    def on_start(self, now_ms):
        self.wake_ms = now_ms + 1

    def on_timer(self, now_ms):
        self.wake_ms = next_multiple(now_ms, 500)
        return [
            Message(group, "order", {"sc": (self.context.name, now_ms)}) for group in self.context.settings["members"]
        ]


class Relaying(Controller):
    def on_message(self, now_ms, message):
        if message.kind == "order" and message.sender == UP:
            for node in self.context.settings["members"]:
                yield Message(node, "order", message.body | {"lc": (self.context.name, now_ms)})


class Obeying(Controller):
    def on_message(self, now_ms, message):
        if message.kind == "order":
            obeyed = now_ms, self.context.settings["group"], message.body["lc"], message.body["sc"]
            self.context.settings["log"][self.context.name].append(obeyed)


class Swarm:
    """One seed's nodes, faults and outcome."""

    def __init__(self, seed):
        self.random = draw = random.Random(seed)
        names = [f"n{number}" for number in range(draw.randint(2, 8))]
        self.ids = dict(zip(names, draw.sample(range(1, 100), len(names)), strict=True))
        levels = draw.choice([1, 2, 2, 2])
        choices = ["a", "b", "c"][: draw.randint(1, 3) if levels == 2 else 1]
        groups = {name: draw.choice(choices) for name in names}
        moves = {n: [(draw.randrange(STORM_MS), 0, draw.choice([*choices, ""]))] for n in names if draw.random() < 0.15}
        self.groups = groups | {name: move[0][2] for name, move in moves.items()}
        self.faults = [fault for _ in range(draw.randint(2, 6)) for fault in self.draw_faults(names)]
        self.obeyed = defaultdict(list)
        timers = {"timers": {"phase_ms": draw.randrange(400)}, "elect_on_loss": draw.random() < 0.2}
        parts = {"unit": Obeying, "lc": Relaying, "sc": Ordering}
        members = plan_hierarchy("buyer", groups, timers, parts, {"log": self.obeyed}, (), levels, self.ids, moves)
        if draw.random() < 0.5:  # nodes that do not check in step
            for name in names:
                members[name].settings["timers"] = {"phase_ms": draw.randrange(400)}
        self.play(seed, members, LinkSetup(20, draw.choice([0, 5, 70]), 0.0))

    def draw_faults(self, names):
        draw = self.random
        kind = draw.choice(["crash", "crash", "partition", "partition", "cut-up", "cut-down", "loss", "delay", "twice"])
        at_ms = draw.randrange(STORM_MS - 1300)
        lasting = kind in ("crash", "partition", "twice") and draw.random() < 0.25
        end_ms = FOREVER_MS if lasting else draw.randint(at_ms + 1, STORM_MS)
        fault = {"name": kind, "kind": kind, "at_ms": at_ms, "end_ms": end_ms}
        if kind == "twice":  # the likely successor goes down while it is being elected
            first, second = sorted(names, key=self.ids.get)[:-3:-1]
            later_ms = at_ms + draw.randrange(400, 1300)
            again = {"targets": [second], "at_ms": later_ms, "end_ms": max(end_ms, later_ms + 1)}
            return [fault | {"kind": "crash", "targets": [first]}, fault | {"kind": "crash"} | again]
        targets = draw.sample(names, 1 if kind == "crash" else draw.randint(1, len(names)))
        if kind == "delay":  # long enough to bring back the words of a leader deposed meanwhile
            delay_ms = draw.randrange(50, 2500)
            fault |= {"delay_ms": delay_ms, "end_ms": max(at_ms + 1, min(end_ms, STORM_MS - delay_ms))}
        return [fault | {"targets": targets, "loss": draw.uniform(0.05, 0.8) * (kind == "loss")}]

    def play(self, seed, members, link):
        self.end_ms = STORM_MS + CALM_MS + WATCH_MS
        recorder = Recorder()
        host = Host(seed, members, 0, recorder)
        timing = Timing(self.end_ms, self.end_ms, self.end_ms)
        rounds = Rounds(seed, timing, {"all": {"names": list(members)}}, IctSetup(link, faults=self.faults), recorder)
        now_ms, outboxes = 0, {}
        while now_ms < self.end_ms:
            inboxes, now_ms = rounds.play(now_ms, outboxes)
            outboxes = {"all": host.work(inboxes["all"])}
        self.events = [(time_ms, *words) for time_ms, _, *words in recorder.events]

    def stale_orders(self):
        """Yield each time that a unit obeyed an older term after a newer. Terms are those that the leaders logged."""
        terms = defaultdict(list)
        for time_ms, node, event, scope, number in self.events:
            if event.endswith("_term"):
                terms[node, event[:2], scope].append((time_ms, int(number)))
        for unit, orders in self.obeyed.items():
            newest = {}
            for time_ms, group, *signatures in orders:
                for office, (leader, signed_ms) in zip((("lc", group), ("sc", "")), signatures, strict=True):
                    held = terms[leader, *office]
                    # An order signed in the very millisecond of a new term may belong to either.
                    first, last = (max(bisect_right(held, (t, FOREVER_MS)) - 1, 0) for t in (signed_ms - 1, signed_ms))
                    if (held[last][1], self.ids[leader]) < newest.get(office, (0, 0)):
                        yield f"{unit} obeyed {leader} as {office} at {time_ms} ms"
                    newest[office] = max(newest.get(office, (0, 0)), (held[first][1], self.ids[leader]))

    def disorder(self):
        """Yield what is amiss at the end. In each connected part, the highest live ids should lead."""
        lasting = [fault for fault in self.faults if fault["end_ms"] == FOREVER_MS]
        down = {name for fault in lasting if fault["kind"] == "crash" for name in fault["targets"]}
        parts = defaultdict(list)
        for name, group in self.groups.items():
            if group and name not in down:
                parts[tuple(name in f["targets"] for f in lasting if f["kind"] == "partition")].append(name)
        since_ms = self.end_ms - WATCH_MS
        roles = {node: detail.split() for _, node, event, _, detail in self.events if event == "role"}
        yield from (f"{e} when all is calm" for e in self.events if e[0] > since_ms and e[2].endswith("_state"))
        for part in parts.values():
            sc = max(part, key=self.ids.get)
            for name in part:
                lc = max((other for other in part if self.groups[other] == self.groups[name]), key=self.ids.get)
                if ("lc" in roles[name], "sc" in roles[name]) != (name == lc, name == sc):
                    yield f"{name} is {roles[name]}, under {lc} and {sc}"
                followed = {(by[0], top[0]) for time_ms, _, by, top in self.obeyed[name] if time_ms > since_ms}
                if followed != {(lc, sc)}:
                    yield f"{name} obeys {followed}, not {lc} and {sc}"


def check(seeds):
    for seed in seeds:
        swarm = Swarm(seed)
        assert [*swarm.stale_orders(), *swarm.disorder()] == [], f"Swarm({seed})"


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_no_unit_obeys_an_older_term_and_calm_brings_one_leader(first):
    check(range(first, first + 100))


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 10_000, 1000))
def test_the_same_over_ten_thousand_seeds(first):
    check(range(first, first + 1000))


def test_the_swarm_catches_nodes_that_obey_anyone(monkeypatch):
    monkeypatch.setattr(Node, "_obeys", lambda *_: True)
    assert any(list(Swarm(seed).stale_orders()) for seed in range(100))
