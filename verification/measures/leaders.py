"""Who led when, and when the nodes agreed on it, from a run's event log."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby

from aggbench.formats.runfile.reader import RunFile

COUNTED = tuple(f"{level}-{kind}" for level in ("lc", "sc") for kind in ("election", "answer", "coordinator", "refuse"))
Row = tuple[float, str, str, str, str]  # of the event log
NO_LEADER = ("INACTIVE", "")
NODE_EVENTS = ("group", "lc_state", "sc_state", "lc_suspected", "sc_suspected")
IN_FLIGHT_S = 1.0  # a fault also catches what was sent just before it


@dataclass(frozen=True)
class Backlog:
    node: str
    fault: str
    from_s: float  # the fault's end
    until_s: float  # infinite if the run ended first


@dataclass
class View:
    """What one node believes: on each level its state, and whom it takes for the leader."""

    group: str = ""
    levels: dict[str, tuple[str, str]] = field(default_factory=lambda: {"lc": NO_LEADER, "sc": NO_LEADER})
    faults: set[str] = field(default_factory=set)  # the crashes that hold it down
    away_s: dict[str, float] = field(default_factory=dict)  # when it last left each office

    def leads(self, level: str) -> bool:
        return self.levels[level][0] == "COORDINATOR"


class Leaders:
    """The elections among one aggregator's nodes. Times are by the nodes' own clocks.

    The nodes *agree* when, on each side of any partition, every live node follows the one live LC of its
    group, and every LC the one SC. When `excusing`, as a verdict is, a node that a fault leaves half in touch need not
    agree, and doubts are not false while a fault loses or delays messages.
    """

    def __init__(self, run: RunFile, aggregator: str, excusing: bool = False) -> None:
        self.run, timers, events = run, run.settings["election"], run.events
        self.nodes = {name: View() for name in events.source[(events.event == "role") & (events.subject == aggregator)]}
        self.clock_s = run.settings["ict"]["clock_error_ms"] / 1000 + 0.0005
        self.hold_s = sum(timers[f"{key}_s"] for key in ("check", "check_timeout", "announce", "wait"))
        self.agreed: list[list[float]] = []  # the start and end of each stretch
        self.vacancies_s: list[float] = []  # how long each LC that left its group took to replace
        self.first_doubt_s: float | None = None
        self._excusing = excusing
        self._hampered: dict[str, set[str]] = defaultdict(set)  # by node: the faults that leave it half in touch
        self._suspicions: set[tuple[str, str, str]] = set()
        self._faults = {fault["name"]: fault for fault in run.facts["faults"]}
        self._sides: dict[str, set[str]] = defaultdict(set)
        self._cut_until_s: dict[str, float] = {}
        self.disturbed_s: list[float] = []
        self._vacant: dict[str, float] = {}
        ours = events.source.isin(self.nodes) & events.event.isin(NODE_EVENTS)
        rows = events[ours | events.event.isin(["fault_start", "fault_end"])].to_numpy().tolist()
        if excusing:
            rows = sorted([*rows, *self._backlogs()], key=lambda row: row[0])
        for time_s, together in groupby(rows, key=lambda row: row[0]):
            for _, source, event, subject, detail in together:
                if event in NODE_EVENTS:
                    self._on_node(time_s, self.nodes[source], event, subject, detail)
                elif event.startswith("backlog"):
                    self._on_backlog(time_s, event == "backlog_start", subject, f"backlog of {detail}")
                else:
                    self._on_fault(time_s, event == "fault_start", subject, detail)
            self._judge(time_s)

    @property
    def live(self) -> dict[str, View]:
        """The nodes that are up and in the hierarchy at the end."""
        return {name: node for name, node in self.nodes.items() if node.group and not node.faults}

    @property
    def false_elections(self) -> int:
        """How many terms of office were doubted while the leader was up and no link was cut."""
        return len(self._suspicions)

    def in_office(self, level: str) -> list[str]:
        return [name for name, node in self.live.items() if node.leads(level)]

    def settling_s(self, from_s: float) -> float | None:
        """Return the time until the nodes agree, and do so for long enough that any doubt would have shown."""
        for start_s, end_s in self.agreed:
            cut_short = any(abs(end_s - time_s) <= self.clock_s for time_s in self.disturbed_s)
            if end_s > from_s + self.clock_s and (cut_short or end_s - max(start_s, from_s) >= self.hold_s):
                return round(max(start_s - from_s, 0.0), 3)
        return None

    def messages(self, from_s: float) -> int | None:
        """Return how many messages that took, without checks, their answers and the periodic announcements."""
        if (settling_s := self.settling_s(from_s)) is None:
            return None
        log = self.run.messages(COUNTED, from_s, from_s + settling_s + self.clock_s)
        return int(log.sender.isin(self.nodes).sum())

    def _on_node(self, time_s: float, node: View, event: str, subject: str, detail: str) -> None:
        level = event[:2]
        if event == "group" and subject != node.group:
            self.disturbed_s.append(time_s)
            if node.group and node.away_s.get("lc") == time_s:
                self._vacant.setdefault(node.group, time_s)
            node.group = subject
        elif event.endswith("_state"):
            if node.leads(level):
                node.away_s[level] = time_s
            node.levels[level] = detail, subject
            if (level, detail) == ("lc", "INIT"):
                node.levels["sc"] = NO_LEADER
        elif event.endswith("_suspected"):
            leader, since_s = self.nodes[subject], time_s - self.hold_s
            present = leader.leads(level) and not leader.faults and leader.away_s.get(level, since_s) <= since_s
            if present and all(end_s < since_s for end_s in self._cut_until_s.values()):
                self._suspicions.add((level, subject, detail))
                self.first_doubt_s = self.first_doubt_s or time_s

    def _on_fault(self, time_s: float, starts: bool, target: str, name: str) -> None:
        kind, node = self._faults[name]["kind"], self.nodes.get(target)
        self.disturbed_s.append(time_s)
        if kind == "crash" and node:
            node.faults = node.faults | {name} if starts else node.faults - {name}
            node.away_s = {"lc": time_s, "sc": time_s}
        elif node and (self._excusing or kind not in ("loss", "delay")):
            self._cut_until_s[name] = float("inf") if starts else time_s + self._faults[name]["delay_ms"] / 1000
            if kind == "partition" or (kind == "cut" and self._faults[name]["peers"] is None):
                side = name if kind == "partition" else f"{name} {target}"
                self._sides[target] = self._sides[target] | {side} if starts else self._sides[target] - {side}
            elif self._excusing:
                self._hampered[target] = self._hampered[target] | {name} if starts else self._hampered[target] - {name}

    def _backlogs(self) -> Iterator[Row]:
        for backlog in backlogs(self.run):
            if backlog.node in self.nodes:
                yield backlog.from_s, "", "backlog_start", backlog.node, backlog.fault
                if backlog.until_s < self.run.simulated_s:
                    yield backlog.until_s, "", "backlog_end", backlog.node, backlog.fault

    def _on_backlog(self, time_s: float, starts: bool, target: str, name: str) -> None:
        self.disturbed_s.append(time_s)
        self._cut_until_s[f"{name} at {target}"] = float("inf") if starts else time_s
        self._hampered[target] = self._hampered[target] | {name} if starts else self._hampered[target] - {name}

    def _judge(self, time_s: float) -> None:
        groups, tops = defaultdict(list), defaultdict(list)
        for name, node in self.live.items():
            side = frozenset(self._sides.get(name, ()))
            groups[side, node.group].append(name)
            if node.leads("lc"):
                tops[side].append(name)
        unsettled = {group for (_, group), names in groups.items() if not self._follow_one(names, "lc")}
        for group in set(self._vacant) - unsettled:
            since_s = self._vacant.pop(group)
            if any(group == peopled for _, peopled in groups):
                self.vacancies_s.append(round(time_s - since_s, 3))
        agreed = (
            bool(groups or self._excusing)
            and not unsettled
            and all(self._follow_one(names, "sc") for names in tops.values())
        )
        was_agreed = bool(self.agreed) and self.agreed[-1][1] == float("inf")
        if agreed and not was_agreed:
            self.agreed.append([time_s, float("inf")])
        elif was_agreed and not agreed:
            self.agreed[-1][1] = time_s

    def _follow_one(self, names: Sequence[str], level: str) -> bool:
        leaders = {self.nodes[name].levels[level][1] for name in names if not self._hampered[name]}
        return len(leaders) <= 1 and leaders <= {*names}


def backlogs(run: RunFile) -> Iterator[Backlog]:
    """Over TCP a node's links come back one by one after a fault, each when its last stuck message arrives.

    Only what was sent during the fault counts. What is older and still stuck belongs to an earlier one.
    """
    if not _has_tcp(run):
        return
    events = run.events
    ends = events[(events.event == "fault_end") & events.subject.isin(events.source[events.event == "role"])]
    for fault in run.facts["faults"]:
        if fault["kind"] == "crash" or (own := ends[ends.detail == fault["name"]]).empty:
            continue
        end_s = float(own.time_s.iloc[0])
        log = run.messages(start_s=fault["at_ms"] / 1000 - IN_FLIGHT_S, end_s=end_s)
        log = log[log.fate.isin(["delivered", "in-flight"]) & (log.sent_s < end_s)].fillna({"delivered_s": math.inf})
        for node in own.subject:
            if (until_s := log.delivered_s[(log.sender == node) | (log.receiver == node)].max()) > end_s:
                yield Backlog(node, fault["name"], end_s, float(until_s))


def _has_tcp(run: RunFile) -> bool:
    ict = run.settings["ict"]
    return any(link.get("transport") == "tcp" for link in (ict, *ict.get("links", {}).values()))


def struck(run: RunFile, fault: str) -> list[str]:
    """Return whom a fault struck, with its roles resolved."""
    events = run.events
    return events.subject[(events.event == "fault_start") & (events.detail == fault)].tolist()
