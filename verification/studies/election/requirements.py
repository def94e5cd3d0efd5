"""The election study's requirements. docs/reference/verdicts.md states each."""

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery
from aggbench.verification.measures.leaders import Leaders
from aggbench.verification.studies.election.metrics import Metrics
from aggbench.verification.verdicts import relief
from aggbench.verification.verdicts.outages import Service
from aggbench.verification.verdicts.verdict import Check, Verdict, against, inconclusive, limit, skipped

RECOVER_S = 30.0
TIMERS = ("answer_s", "wait_s", "check_s", "check_timeout_s", "announce_s")


def judge(run: RunFile, found: Metrics) -> Verdict:
    delivery = Delivery.of(run)
    service, reach = relief.service_of(run, delivery), _reach(run, delivery)
    leaders = Leaders(run, run.facts["units"]["aggregator"][0], excusing=True)
    doubted, most = leaders.false_elections, limit(run, "false_elections", 0)
    cure = "; raise election.check_timeout_s to ride out this loss or delay" if doubted else ""
    checks = {
        "elects": elects(run, leaders),
        "recovers": relief.recovers(run, service, reach, RECOVER_S),
        "rides_through": relief.rides_through(run, delivery, service, reach, _untested(run, found, service, reach)),
        "calm": against(
            most,
            doubted,
            leaders.first_doubt_s,
            f"Leaders that were up and in reach were doubted {'once' if doubted == 1 else f'{doubted} times'}{cure}",
        ),
        "owners": relief.owners(run, delivery),
    }
    return Verdict(checks, relief.cautions(run, service), relief.unjudged(checks))


def elects(run: RunFile, leaders: Leaders) -> Check:
    """After the start, and after the last of any disturbances in a row, the live nodes agree within `takeover_s`."""
    most_s = limit(run, "takeover_s", round(5 * sum(run.settings["election"][key] for key in TIMERS), 3))
    disturbed_s, checks = np.array([0.0, *leaders.disturbed_s]), []
    edges_s = [0.0, *(time_s for spell in leaders.agreed for time_s in spell), np.inf]
    for from_s, to_s in zip(edges_s[::2], edges_s[1::2], strict=True):  # the spells without agreement
        if from_s >= run.simulated_s or (to_s == np.inf and not leaders.live):
            continue
        until_s = min(to_s, run.simulated_s)
        starts_s = np.unique([from_s, *disturbed_s[(from_s < disturbed_s) & (disturbed_s < until_s)], until_s])
        took_s, at_s = max(zip(np.diff(starts_s).round(3), starts_s, strict=False), default=(0.0, from_s))
        said = f"From {at_s:g} s the nodes were {took_s:g} s without agreed leaders; {most_s:g} s are allowed"
        checks.append(against(most_s, float(took_s), at_s, said))
        if to_s == np.inf and took_s <= most_s:
            checks[-1] = inconclusive("The run ended while the nodes were still electing; make it longer")
    return min(checks, key=lambda check: check.margin or -1e-9, default=skipped("No node is left to elect"))


def _reach(run: RunFile, delivery: Delivery) -> relief.Reach | None:
    rows, name = len(delivery.time_s), run.facts["units"]["aggregator"][0]
    if not rows or not {"links/reach", "units/room_kw"} <= set(run.names):
        return None
    links = relief.by_name(run, "links/reach", rows)
    # Nodes that have left the hierarchy, or have yet to join it, are out of reach too.
    share, room_kw = (
        links[f"{name}/units"] * _taking_part(run, delivery.time_s),
        relief.by_name(run, "units/room_kw", rows)[name],
    )
    able = (links["dso"] == 1) & relief.heard(run, delivery, name)
    return relief.reach_of(run, delivery, links, able, np.zeros(rows), share * room_kw)


def _taking_part(run: RunFile, time_s: np.ndarray) -> np.ndarray:
    """Return the share of the units' rating that the scenario has in the hierarchy."""
    rated_kw = dict(zip(run.facts["units"]["name"], run.facts["units"]["rated_kw"], strict=True))
    share, events = np.ones(len(time_s)), run.events[run.events.event == "group"]
    for node in run.facts["changes"]:
        own = events[events.source == node]
        absent = np.append(False, own.subject == "")[np.searchsorted(own.time_s, time_s, side="right")]
        share -= absent * rated_kw[node] / sum(rated_kw.values())
    return share


def _untested(run: RunFile, found: Metrics, service: Service, reach: relief.Reach | None) -> str:
    """What a fault does may show only when a lease has run out."""
    if not relief.must_bite(run):
        return ""
    lease_s = run.settings["aggregator"]["lease_s"]
    if not any((f["fault_s"] or 0) + (f["takeover_s"] or 0) <= run.simulated_s - lease_s for f in found["faults"]):
        return (
            "The run ended too soon after the fault; make it longer" if found["faults"] else "No fault found its target"
        )
    return relief.no_occasion(run, service, reach.within, lease_s - 2 * service.step_s) if reach else ""
