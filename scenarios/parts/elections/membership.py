"""Which node is in which group, and when: from a count, a table, a tag or the grid's substations."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from aggbench.controllers.base import to_ms
from aggbench.controllers.election.bully import ID_SPAN
from aggbench.formats.errors import Problems, suggest
from aggbench.formats.grids import labels
from aggbench.formats.phrases import abridged
from aggbench.formats.runfile.facts import Change, UnitTable
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.settings import Table
from aggbench.formats.tables import read_table
from aggbench.scenarios.parts.elections.hierarchy import ROLES, ElectionTimers
from aggbench.scenarios.parts.portfolio import RESERVED, PortfolioSettings
from aggbench.scenarios.parts.values import Moment
from aggbench.simulators.ders.units import fleet_name
from aggbench.simulators.grid.model import GridModel

ONE_GROUP = "all"
MAX_NODES = 5000


def _grouping(value: Any) -> Any:
    table = isinstance(value, dict) and all(
        isinstance(nodes, list) and all(isinstance(node, str) for node in nodes) for nodes in value.values()
    )
    if not (table or value in (None, "substations") or (type(value) is int and value >= 1)):
        forms = 'a number from 1 up, "substations", or a table such as { north = ["node-1", "node-2"] }'
        raise ValueError(f"should be {forms}, not {value!r:.80}")
    return value


class ChangeSettings(Table):
    at_s: Moment
    """When the nodes are told."""
    nodes: str | list[str]
    """A node, or a list of them."""
    action: Literal["move", "join", "leave"] = "move"
    """`move` to another group, `leave` the hierarchy, or `join` it. A node that first joins is absent until then."""
    group: str | None = Field(None, examples=["group-2"])
    """The group to move to or to join, which may be a new one. By default a node joins its own."""
    delay_s: Moment | list[Moment] = 0.0
    """How late the nodes react: one time for all, or a list with one for each."""


class HierarchySettings(ElectionTimers):
    groups: Annotated[int | str | dict[str, list[str]] | None, BeforeValidator(_grouping)] = Field(None, examples=[3])
    """A number of groups, filled in the order of the ids; `"substations"`; or a table with each group's nodes.
    By default the portfolio file's `group` column, or else about as many groups as there are nodes in each."""
    levels: int = Field(2, ge=1, le=2)
    """2 elects an LC per group, and an SC among those. 1 holds one election among all nodes, whatever their groups."""
    changes: dict[str, ChangeSettings] = Field(default_factory=dict)


@dataclass
class Membership:
    """By node: its id, its group at the start ("" if it joins later), and its changes."""

    ids: dict[str, int]
    groups: dict[str, str]
    changes: dict[str, list[Change]]


def check_nodes(count: int, problems: Problems) -> None:
    if count > MAX_NODES:
        problems.add("portfolio", f"has {count:,} units, and an election takes at most {MAX_NODES:,} nodes")
        problems.raise_any()


def plan_membership(
    election: HierarchySettings,
    units: UnitTable,
    portfolio: PortfolioSettings,
    grid: GridModel,
    end_s: float,
    problems: Problems,
) -> Membership:
    """Check and return every unit's place. Each aggregator's units are grouped by themselves."""
    names = units["name"]
    check_nodes(len(names), problems)
    ids, tags = {name: number for number, name in enumerate(names, 1)}, None
    if portfolio.file:
        with problems.under("portfolio.file"):
            ids, tags = _read_tags(Path(portfolio.file), portfolio.read, ids, election.groups is None)
    if isinstance(election.groups, dict):
        groups = _listed(election.groups, names, problems)
    elif election.groups == "substations":
        feeding = substations(grid)
        groups = {name: feeding[bus] for name, bus in zip(names, units["bus"], strict=True)}
    else:
        groups = tags or _counted(election.groups, units, ids, problems)
    changes = _changes(election.changes, groups, end_s, problems)
    used = {*groups.values(), *(change[2] for own in changes.values() for change in own)}
    owners = {*units["aggregator"]}
    roles = {*ROLES, *(f"{owner}/{role}" for owner in owners for role in ROLES)}
    for name in sorted(used & {*names, *owners, *map(fleet_name, owners), *RESERVED, *roles}):
        problems.add("election.groups", f"{name!r} is already the name of something else; rename the group")
    for name in sorted({*names, *owners} & roles):
        what = "aggregator" if name in owners else "unit"
        problems.add("portfolio.file", f"{name!r} is the name of a role; rename the {what}")
    if election.levels == 1:
        groups = {name: group and ONE_GROUP for name, group in groups.items()}
        changes = {name: [(*c[:2], c[2] and ONE_GROUP) for c in own] for name, own in changes.items()}
    return Membership(ids, groups, changes)


def substations(grid: GridModel) -> list[str]:
    """Return for each bus the transformer that feeds its part of the grid; the first, if there are several."""
    from pandapower.topology import connected_components, create_nxgraph

    net = grid.net
    feeding: dict[int, str] = {}
    for kind, sides in (("trafo", ("lv_bus",)), ("trafo3w", ("mv_bus", "lv_bus"))):
        for name, (_, row) in zip(labels(net[kind], kind), net[kind].iterrows(), strict=True):
            if row.in_service:
                feeding |= {row[side]: name for side in sides if row[side] not in feeding}
    found: dict[int, str] = {}
    for part in connected_components(create_nxgraph(net, include_trafos=False, include_trafo3ws=False)):
        found |= dict.fromkeys(part, next((name for bus, name in feeding.items() if bus in part), "grid connection"))
    return [found.get(bus, "") for bus in net.bus.index]


def _read_tags(
    path: Path, options: ReadOptions, ids: dict[str, int], tagged: bool
) -> tuple[dict[str, int], dict[str, str] | None]:
    """Return the ids and groups that a portfolio file gives."""
    table, problems = read_table(path, ("name",), ("id", "group"), ("id",), options), Problems(path)
    lines: dict[float, int] = {}
    for line, number in table.get("id", {}).items():
        if not (1 <= number < ID_SPAN and number == int(number)):
            given = "empty" if math.isnan(number) else f"{number:g}"
            problems.add(f"line {line}", f"id is {given}; give a whole number from 1 to {ID_SPAN - 1:,}")
        elif lines.setdefault(number, line) != line:
            problems.add(f"line {line}", f"the id {number:.0f} is also on line {lines[number]}; give each node its own")
    tagged = tagged and "group" in table
    if tagged:
        for line in table.index[table["group"] == ""]:
            problems.add(f"line {line}", "group is empty; fill it in")
    problems.raise_any()
    if "id" in table:
        ids = dict(zip(table["name"], map(int, table["id"]), strict=True))
    return ids, dict(zip(table["name"], table["group"], strict=True)) if tagged else None


def _counted(count: Any, units: UnitTable, ids: Mapping[str, int], problems: Problems) -> dict[str, str]:
    owners: dict[str, list[str]] = {}
    for name, owner in sorted(zip(units["name"], units["aggregator"], strict=True), key=lambda unit: ids[unit[0]]):
        owners.setdefault(owner, []).append(name)
    groups = {}
    for owner, nodes in owners.items():
        size = count or round(len(nodes) ** 0.5)
        if size > len(nodes):
            whose = f" of {owner}" if len(owners) > 1 else ""
            cure = f"so a group would be empty; give at most {len(nodes)}"
            problems.add("election.groups", f"{size} is more groups than the {len(nodes)} nodes{whose}, {cure}")
        for place, name in enumerate(nodes):
            groups[name] = ONE_GROUP if size == 1 else f"group-{place * size // len(nodes) + 1}"
    return groups


def _listed(table: Mapping[str, Sequence[str]], names: Sequence[str], problems: Problems) -> dict[str, str]:
    groups = dict.fromkeys(names, "")
    for group, nodes in table.items():
        place = f"election.groups.{group}"
        if not nodes or not group:
            problems.add(place, "is an empty group; give it a name and a node, or remove it")
        for node in nodes:
            if node not in groups:
                problems.add(place, f"{node!r} is no node; {suggest(node, names)}")
            elif groups[node]:
                problems.add(place, f"{node} is already in {groups[node]}; list each node once")
            else:
                groups[node] = group
    if missing := [name for name, group in groups.items() if not group]:
        shown = abridged(missing, 5)
        problems.add("election.groups", f"no group has {shown}; list every node")
    return {name: group or ONE_GROUP for name, group in groups.items()}


def _changes(
    given: Mapping[str, ChangeSettings], groups: dict[str, str], end_s: float, problems: Problems
) -> dict[str, list[Change]]:
    """Return each node's changes in order, and take out of `groups` those that only join later."""
    orders = []
    for name, change in given.items():
        place = f"election.changes.{name}"
        nodes = [change.nodes] if isinstance(change.nodes, str) else change.nodes
        delays_s = change.delay_s if isinstance(change.delay_s, list) else [change.delay_s] * len(nodes)
        if not nodes or max(Counter(nodes).values()) > 1:
            problems.add(f"{place}.nodes", "is empty or repeats a node; name each once")
        if len(delays_s) != len(nodes):
            problems.add(f"{place}.delay_s", f"has {len(delays_s)} times for {len(nodes)} nodes; give one for each")
        if change.at_s >= end_s:
            problems.add(f"{place}.at_s", f"{change.at_s:g} is after the run ends (duration_s = {end_s:g})")
        if change.group == "" or (change.action, bool(change.group)) in (("move", False), ("leave", True)):
            problems.add(f"{place}.group", "a move needs the name of a group, and a node that leaves needs none")
        for node, delay_s in zip(nodes, delays_s, strict=False):
            if node in groups:
                orders.append((to_ms(change.at_s), to_ms(delay_s), node, place, change))
            else:
                problems.add(f"{place}.nodes", f"{node!r} is no node; {suggest(node, groups)}")
    home, changes = dict(groups), dict[str, list[Change]]()
    for at_ms, delay_ms, node, place, change in sorted(orders, key=lambda order: order[0] + order[1]):
        own = changes.setdefault(node, [])
        if not own and change.action == "join":
            groups[node] = ""
        present = bool(own[-1][2] if own else groups[node])
        if present == (change.action == "join"):
            state = "is already in the hierarchy then; use `move`" if present else "has left by then; use `join`"
            problems.add(f"{place}.action", f"{node} {state}")
        home[node] = change.group or home[node]
        own.append((at_ms, delay_ms, "" if change.action == "leave" else home[node]))
    return changes
