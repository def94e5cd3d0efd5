"""A hierarchy whose SC hosts a TC17 aggregator, ours or the user's."""

from collections.abc import Mapping

from aggbench.controllers.base import to_ms
from aggbench.scenarios.parts.elections.hierarchy import SHARING, plan_hierarchy
from aggbench.scenarios.parts.elections.membership import Membership
from aggbench.simulators.hosts.controllers import Member

# By the kind of message that the buyer sends.
HOSTS = {
    "activate": "aggbench.controllers.election.hosted:HostedAggregator",
    "request": "aggbench.controllers.election.hosted:RequestedAggregator",
}


def plan_hosted(
    name: str, aggregator: Member, asked_by: str, places: Membership, timers: Mapping[str, object], levels: int
) -> dict[str, Member]:
    own = aggregator.settings
    groups = {unit: places.groups[unit] for unit in own["units"]}
    group_kw: dict[str, float] = {}
    for unit, rated_kw, effect in zip(own["units"], own["rated_kw"], own["effects"], strict=True):
        for group in dict.fromkeys([groups[unit], *(change[2] for change in places.changes.get(unit, ()))]):
            group_kw[group] = group_kw.get(group, 0.0) + rated_kw * abs(effect)
    periods = {"telemetry_ms": to_ms(own["telemetry_s"]), "lease_ms": to_ms(own["lease_s"])}
    shared = own | periods | {"aggregator": name, "group_kw": group_kw}
    parts = SHARING | {"sc": HOSTS[asked_by], "aggregator": aggregator.controller}
    ids = {unit: places.ids[unit] for unit in groups}
    return plan_hierarchy(name, groups, timers, parts, shared, [asked_by], levels, ids, places.changes)
