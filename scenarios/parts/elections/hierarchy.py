"""Putting an elected hierarchy into a study, with your own unit, LC and SC parts.

    class Settings(ElectingSettings):
        election: ElectionTimers = ElectionTimers()      # in a slow study, raise them along with the step

    members = plan_hierarchy(
        "aggregator",                                    # the address that the buyer talks to
        {"node-1": "zone-1", "node-2": "zone-1", "node-3": "zone-2"},     # ids rise in this order
        settings.election.plan(settings, problems),
        parts={"unit": "my.module:Unit", "lc": "my.module:Lc", "sc": "my.module:Sc"},
        settings={"any": "data that all parts get"},
        repeat=["request"],                              # what a new SC is sent again
    )
    ict = plan_ict(settings, problems, members)          # in place of plan_network

    start_election(bench, ElectionSetup(members, fleets), ders)      # in place of bench.network(ders, ...)

`controllers.election.node` says how the parts talk to one another, and `sharing` beside it is a full set of them.
`verification.measures.leaders.Leaders` reads who led when from the run file.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pydantic import Field, model_validator

from aggbench.controllers.base import to_ms
from aggbench.formats.errors import Problems
from aggbench.formats.runfile.facts import Change, FaultFacts
from aggbench.formats.settings import Table
from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.parts.network import plan_network
from aggbench.scenarios.parts.settings import RunSettings
from aggbench.scenarios.parts.values import Period
from aggbench.simulators.ders.units import fleet_name
from aggbench.simulators.hosts.controllers import Member
from aggbench.simulators.hosts.election import Election, ElectionSetup
from aggbench.simulators.ict.network import IctSetup
from aggbench.simulators.streams import stream_key

ROLES = ("sc", "lc", "executer")
SHARING = {
    "unit": "aggbench.controllers.election.sharing:Gateway",
    "lc": "aggbench.controllers.election.sharing:LocalController",
    "sc": "aggbench.controllers.election.sharing:SupervisoryController",
}
NODE = "aggbench.controllers.election.node:Node"
ACCESS_POINT = "aggbench.controllers.election.access:AccessPoint"
MAX_CALLS = 500_000
# TCP tries a packet again 0.25, 0.5, 1, 2 and 4 s after it was sent, and all that follows waits for it.
TCP_TIMERS = {"answer_s": 0.6, "wait_s": 1.2, "check_s": 0.5, "check_timeout_s": 3.5}
BUYERS = {"dso", "dispatch"}


class ElectionTimers(Table):
    answer_s: Period = 0.2
    """T': how long a node that has called an election waits for an answer from a higher id. Over TCP, 0.6."""
    wait_s: Period = 0.6
    """T'': how long it then waits for the winner's announcement. Over TCP, 1.2."""
    check_s: Period = 0.4
    """How often a node checks on its coordinator. Over TCP, 0.5."""
    check_timeout_s: Period = 0.42
    """How long a check may go unanswered. It is sent seven times in this time. Over TCP, up to 3.5, and twice."""
    announce_s: Period = 1
    """How often a leader announces itself again to nodes that do not follow it, and an SC to the buyer."""
    keepalive_s: Period | None = Field(None, examples=[7])
    """How long a node lets a TCP connection be stuck before it opens a new one. By default twice check_timeout_s."""
    elect_on_loss: bool = False
    """Whether a group also elects when it loses a node that leads nothing, as published."""

    def plan(self, run: RunSettings, problems: Problems) -> dict[str, object]:
        """Check the timers against the slowest link, and return them for `plan_hierarchy`."""
        links = [run.ict.model_copy(update=link.model_dump(exclude_none=True)) for link in run.ict.links.values()]
        trip_ms = 2 * max(round(link.latency_ms) + round(link.jitter_ms) for link in (run.ict, *links))
        trip_ms += round(2 * run.ict.processing_ms)
        keys = ("answer", "wait", "check", "check_timeout", "announce")
        timers = {f"{key}_ms": to_ms(getattr(self, f"{key}_s")) for key in keys}
        trip = f"a round trip, which takes up to {trip_ms / 1000:g} s (twice the latency, jitter and processing)"
        for key in keys:
            if timers[f"{key}_ms"] <= trip_ms:
                given = getattr(self, f"{key}_s")
                problems.add(f"election.{key}_s", f"{given:g} is not longer than {trip}; raise it above that")
        if trip_ms < timers["wait_ms"] <= timers["answer_ms"] + trip_ms:
            cure = f"raise it above {(timers['answer_ms'] + trip_ms) / 1000:g}, which is answer_s and a round trip"
            problems.add("election.wait_s", f"{self.wait_s:g} ends before a winner can announce; {cure}")
        # All nodes check at the same moments, which spares the simulation most of its rounds.
        phase_ms = stream_key(run.seed, "checks") % timers["check_ms"]
        late_ms = timers["check_timeout_ms"] // 2 + 2 * round(run.ict.clock_error_ms)
        own = (link.transport for link in run.ict.links.values() if BUYERS.isdisjoint(link.between))
        reliable = "datagram" not in (run.ict.transport, *own)
        derived = {"phase_ms": phase_ms, "late_ms": late_ms, "reliable": reliable, "trip_ms": trip_ms}
        keepalive_ms = to_ms(self.keepalive_s or 2 * self.check_timeout_s)
        if keepalive_ms < timers["check_timeout_ms"]:
            cure = f"raise it to check_timeout_s, which is {self.check_timeout_s:g}, or more"
            problems.add(
                "election.keepalive_s", f"{self.keepalive_s:g} would close a link that a check waits on; {cure}"
            )
        return {"timers": timers | derived, "keepalive_ms": keepalive_ms, "elect_on_loss": self.elect_on_loss}


class ElectingSettings(RunSettings):
    """The settings of a study with the table `election`, whose timers have other defaults over TCP."""

    @model_validator(mode="before")
    @classmethod
    def _timers_for_the_transport(cls, data: Any) -> Any:
        ict, election = data.get("ict"), data.get("election", {})
        if isinstance(ict, dict) and ict.get("transport") == "tcp" and isinstance(election, dict):
            return data | {"election": TCP_TIMERS | election}
        return data


def plan_hierarchy(
    access: str,
    groups: Mapping[str, str],
    timers: Mapping[str, object],
    parts: Mapping[str, object],
    settings: Mapping[str, object],
    repeat: Sequence[str] = (),
    levels: int = 2,
    ids: Mapping[str, int] | None = None,
    changes: Mapping[str, Sequence[Change]] | None = None,
) -> dict[str, Member]:
    """Return the `members` of an election simulator: the nodes, and the access point called `access`.

    `groups` gives each node's group at the start, or "" if it joins later. With one level, give all the same group.
    """
    ids, changes = dict(ids or {name: number for number, name in enumerate(groups, 1)}), changes or {}
    everyone = sorted(groups, key=ids.__getitem__)
    lists: dict[str, list[str]] = {}
    for name in everyone:
        for group in dict.fromkeys([groups[name], *(change[2] for change in changes.get(name, ()))]):
            if group:
                lists.setdefault(group, []).append(name)
    shared = {"access": access, "levels": levels, "ids": ids, "everyone": everyone, "lists": lists, **timers}
    shared |= {"parts": dict(parts), "settings": dict(settings)}
    nodes = {
        name: Member(NODE, shared | {"group": groups[name], "changes": list(changes.get(name, ()))}) for name in groups
    }
    point = {"nodes": ids, "repeat": list(repeat), "timers": timers["timers"]}
    return {**nodes, access: Member(ACCESS_POINT, point)}


def plan_ict(
    settings: RunSettings,
    problems: Problems,
    members: Mapping[str, Member],
    others: Sequence[str] = ("dso",),
    fleets: Mapping[str, Collection[str]] | None = None,
) -> IctSetup:
    """Return the ICT simulator's settings for these hierarchies, and `others`, of which the last is their buyer.

    A fault may name a role, a group or `AGGREGATOR/units`. An aggregator's crash is that of its host, the SC;
    `AGGREGATOR/access` is its access point.
    """
    nodes = {name: member.settings for name, member in members.items() if "access" in member.settings}
    points = [name for name in members if name not in nodes]
    aliases = {role: [f"{points[0]}/{role}"] for role in ROLES}
    aliases |= {f"{point}/{role}": [f"{point}/{role}"] for point in points for role in ROLES}
    aliases |= {f"{point}/access": [point] for point in points}
    for name, node in nodes.items():
        for alias in filter(None, (fleet_name(node["access"]), node["group"])):
            aliases.setdefault(alias, []).append(name)
    for name in (*members, *others, *(fleets or ())):
        aliases.pop(name, None)
    for name, link in settings.ict.links.items():
        for end in filter(aliases.__contains__, link.between):
            problems.add(f"ict.links.{name}.between", f"{end!r} is no single node; give a link for each node")
    buyers = dict.fromkeys(points, others[-1])
    ict = plan_network(settings, problems, [*others, *aliases, *members], fleets or {}, buyers)
    for fault in ict.faults:
        meaning = dict(aliases)
        if fault["kind"] == "crash":
            meaning |= {point: [f"{point}/sc"] for point in points}
        elif fault["kind"] == "partition":
            meaning |= {point: [point, *aliases.get(fleet_name(point), ())] for point in points}
        fault.update(renamed(fault, meaning))
    keepalive_ms = {name: node["keepalive_ms"] for name, node in nodes.items()}
    return replace(ict, keepalive_ms=keepalive_ms)


def renamed(fault: FaultFacts, meaning: Mapping[str, Sequence[str]]) -> FaultFacts:
    """Return a fault with each of its names replaced by those that it stands for."""

    def meant(side: list[str]) -> list[str]:
        return list(dict.fromkeys(name for given in side for name in meaning.get(given, [given])))

    return {**fault, "targets": meant(fault["targets"]), "peers": fault["peers"] and meant(fault["peers"])}


def start_election(bench: Bench, settings: ElectionSetup, ders: Any = None) -> None:
    """Start the election simulator. With `ders`, each node is wired to the unit of its name."""
    election = bench.start("election", Election, settings)
    bench.network(election, list(settings.members))
    if ders is not None:
        bench.connect(ders, election, ("outbox", "readings"))
        bench.connect(election, ders, ("commands", "inbox"), time_shifted=1, initial_data={"commands": None})


def check_size(members: Mapping[str, Member], problems: Problems, place: str) -> None:
    """Refuse a hierarchy whose first election would not fit in memory: Bully's calls grow as the square."""
    shared = next(iter(members.values())).settings
    calls = sum(len(nodes) * (len(nodes) - 1) // 2 for nodes in shared["lists"].values())
    calls += len(shared["lists"]) * len(shared["ids"]) // 2
    if calls > MAX_CALLS:
        cure = "use two levels with about as many groups as nodes in each, or fewer nodes"
        problems.add(place, f"one election would take about {calls:,} calls, and the limit is {MAX_CALLS:,}; {cure}")
