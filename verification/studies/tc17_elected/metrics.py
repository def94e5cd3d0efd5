"""TC17's metrics and report, with the takeover and the comparison with fixed aggregators."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery
from aggbench.verification.measures.leaders import Leaders, struck
from aggbench.verification.measures.summaries import number
from aggbench.verification.report.figures import RED, line
from aggbench.verification.report.leaderfigures import shown_nodes, states_figure, terms_table
from aggbench.verification.report.page import Finding, Page, Section
from aggbench.verification.report.runfigures import delivery_figure
from aggbench.verification.studies.election import page as election_page
from aggbench.verification.studies.tc17 import metrics as tc17

LABELS = {
    **tc17.LABELS,
    **{key: election_page.LABELS[key] for key in ("takeover_s", "messages", "false_elections", "supervisors")},
    "link_s": "The successor answers the dispatch unit after (s)",
    "band_excess_kw": "Furthest outside the band after t2 (kW)",
    "fixed_band_excess_kw": "Fixed aggregators: furthest outside the band after t2 (kW)",
    "fixed_out_of_band_s": "Fixed aggregators: out of the band after t2 (s)",
    "fixed_unserved_kwh": "Fixed aggregators: under-delivered after t2 (kWh)",
    "fixed_detection_s": "Fixed aggregators: detection (s)",
}
COMPARISON = (
    "The same units, requests and faults, once with elected aggregators and once with fixed ones. An elected host "
    "takes its own unit's share with it. A fixed one takes no unit, but leaves them all without set-points."
)


def metrics(run: RunFile) -> dict[str, Any]:
    mended = copy(run)
    mended.facts = run.facts | {"faults": [_until_taken_over(run, fault) for fault in run.facts["faults"]]}
    found = {**dict.fromkeys(LABELS), **tc17.metrics(mended)}
    hierarchies = {name: Leaders(run, name) for name in run.columns("units/fleet_kw")}
    found["false_elections"] = sum(leaders.false_elections for leaders in hierarchies.values())
    found["supervisors"] = [node for leaders in hierarchies.values() for node in leaders.in_office("sc")]
    if (t2 := found["fault_s"]) is None:
        return found
    if aggregator := _hit(run):
        leaders = hierarchies[aggregator]
        found |= {"takeover_s": leaders.settling_s(t2), "messages": leaders.messages(t2)}
        found["link_s"] = _link_s(run, aggregator, t2)
    found["band_excess_kw"] = Delivery.of(run).band_excess_kw(t2)
    if fixed := _fixed(run):
        events, totals = run.events, fixed.totals(t2)
        alarms_s = events.time_s[(events.source == "fixed dispatch") & (events.event == "unresponsive")]
        found |= {f"fixed_{key}": totals[key] for key in ("out_of_band_s", "unserved_kwh")}
        found["fixed_band_excess_kw"] = fixed.band_excess_kw(t2)
        found["fixed_detection_s"] = next((round(time_s - t2, 3) for time_s in alarms_s if time_s >= t2), None)
    return found


def page(runs: Mapping[str, RunFile], results: Mapping[str, Mapping[str, Any]]) -> Page:
    drawn, compared, elections = tc17.page(runs, results), [], []
    for name, run in runs.items():
        found, t2 = results[name], results[name]["fault_s"]
        drawn.findings += [*_findings(name, found), *election_page.missed_faults(name, run)]
        if t2 is not None and (fixed := _fixed(run)):
            whole = delivery_figure(name, Delivery.of(run), {"t2": t2})
            whole["data"][-1]["name"] = "elected"
            whole["data"].insert(-1, line("fixed", fixed.time_s, fixed.delivered_kw, RED))
            close = {"xaxis": whole["layout"]["xaxis"] | {"range": [t2 - 10, t2 + 50]}}
            compared += [whole, whole | {"layout": whole["layout"] | close}]
        if t2 is not None and (aggregator := _hit(run)):
            units, ids = run.facts["units"], run.facts["ids"]
            own = [unit for unit, owner in zip(units["name"], units["aggregator"], strict=True) if owner == aggregator]
            nodes, span_s = shown_nodes(run, sorted(own, key=ids.get)), (t2 - 0.5, t2 + (found["takeover_s"] or 0) + 4)
            elections.append(states_figure(f"{name}, {aggregator}", run, nodes, {"t2": t2}, span_s))
    added = [Section("Elected against fixed aggregators", COMPARISON, compared)] * bool(compared)
    added += [Section("The election at t2", election_page.TRACKS, elections)] * bool(elections)
    terms = Section("Terms of office", tables=[terms_table(name, run) for name, run in runs.items()], folded=True)
    return Page("ERIGrid test case 17 with elected aggregators", drawn.findings, [*added, *drawn.sections, terms])


def _until_taken_over(run: RunFile, fault: dict[str, Any]) -> dict[str, Any]:
    """To the dispatch unit a crash is over once successors answer, though the nodes stay down."""
    links_s = [_link_s(run, aggregator, fault["at_ms"] / 1000) for aggregator in fault["targets"]]
    if fault["kind"] != "crash" or None in links_s:
        return fault
    return fault | {"end_ms": min(fault["end_ms"], fault["at_ms"] + 1000 * max(filter(None, links_s), default=0))}


def _hit(run: RunFile) -> str | None:
    """Return the aggregator whose node the first fault struck."""
    owners = dict(zip(run.facts["units"]["name"], run.facts["units"]["aggregator"], strict=True))
    return next((owners[name] for name in struck(run, run.facts["faults"][0]["name"]) if name in owners), None)


def _link_s(run: RunFile, aggregator: str, t2: float) -> float | None:
    """Return the time until the dispatch unit gets its first answer from a new host."""
    events = run.events
    starts_s = events.time_s[(events.event == "hosting") & (events.subject == aggregator) & (events.time_s > t2)]
    if starts_s.empty:
        return None
    log = run.messages(("ack", "heartbeat"), starts_s.iloc[0])
    first_s = number(np.min, log.delivered_s[log.sender == aggregator].to_numpy())
    return first_s and round(first_s - t2, 3)


def _fixed(run: RunFile) -> Delivery | None:
    delivery, delivered_kw = Delivery.of(run), run.series("fixed/delivered_kw")
    if not 0 < len(delivery.time_s) <= len(delivered_kw):
        return None
    return replace(delivery, delivered_kw=delivered_kw[: len(delivery.time_s)])


def _band(outside_s: float, excess_kw: float) -> str:
    return (
        f"was out of the band for {outside_s:g} s, by up to {excess_kw:.1f} kW" if outside_s else "stayed in the band"
    )


def _findings(name: str, found: Mapping[str, Any]) -> list[Finding]:
    said = []
    if found["link_s"] is not None and found["takeover_s"] is not None:
        agreed = f"The nodes agreed on a new host {found['takeover_s']:.3f} s after t2"
        said.append(f"{agreed}, and the dispatch unit heard from it after {found['link_s']:.3f} s.")
    if found["fixed_band_excess_kw"] is not None:
        alarm = "no alarm"
        if found["fixed_detection_s"] is not None:
            alarm = f"an alarm after {found['fixed_detection_s']:.3f} s"
        elected, fixed = (_band(found[f"{s}out_of_band_s"], found[f"{s}band_excess_kw"]) for s in ("", "fixed_"))
        said.append(f"Delivery {elected}. With fixed aggregators it {fixed}, and there was {alarm}.")
    return [Finding(name, " ".join(said))] if said else []
