"""The election study's report."""

from collections.abc import Iterator, Mapping

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery, service_start_s
from aggbench.verification.measures.summaries import fault_marks, fault_titles
from aggbench.verification.report.leaderfigures import MAX_NODES, roles_figure, shown_nodes, states_figure, terms_table
from aggbench.verification.report.page import Finding, Page, Section, Table
from aggbench.verification.report.runfigures import faults_table
from aggbench.verification.studies.election.metrics import FaultMetrics, Metrics

TRACKS = (
    "Each node has a track for the election in its group, and one for the election at the top, among the LCs. A "
    "diamond starts a term as LC or SC, and gives its number. INIT, NO_COORDINATOR and NO_RESPONSE take no time, so "
    f"they show in the event log alone. Of more than {MAX_NODES} nodes, those struck and the leaders are drawn."
)
PUBLISHED = (
    "Kosek, Gehrke and Kullmann (2013) measured on the laboratory's own computers and network, with empty "
    "controllers. Our timers are our own choice. They also saw all steady about 13 s after the order to regroup. That "
    "has no counterpart here: we set how late each node acts, so our time from the order would only repeat a setting."
)


def draw(runs: Mapping[str, RunFile], results: Mapping[str, Metrics]) -> Page:
    sections, roles = [], []
    for name, run in runs.items():
        found, marks = results[name], fault_marks(run)
        nodes = shown_nodes(run, sorted(run.facts["ids"], key=run.facts["ids"].__getitem__))
        told_s = min((change[0] / 1000 for own in run.facts["changes"].values() for change in own), default=None)
        marks = {"told to regroup": told_s, **marks}
        views = [("States, terms and delivery", 0.0, run.simulated_s)]
        if found["regroup_s"] is not None and told_s is not None:
            views.append(("The change of groups, close up", told_s - 0.5, told_s + found["regroup_s"] + 2))
        if found["fault_s"] is not None:
            views.append(
                ("The fault, close up", found["fault_s"] - 0.5, found["fault_s"] + (found["takeover_s"] or 0) + 4)
            )
        for number, (title, *span_s) in enumerate(views):
            shown = {label: x for label, x in marks.items() if x is not None and span_s[0] <= x <= span_s[1]}
            sections.append(Section(title, "" if number else TRACKS, [states_figure(name, run, nodes, shown, span_s)]))
        roles.append(roles_figure(name, run, nodes, marks))
    if published := {name: results[name] for name, run in runs.items() if run.settings["election"]["published"]}:
        sections.insert(1, Section("Beside the published times", PUBLISHED, tables=[_published(published)]))
    if several := [
        faults_table(name, runs[name], found["faults"], Metrics)
        for name, found in results.items()
        if len(found["faults"]) > 1
    ]:
        sections.insert(1, Section("Each fault", tables=several))
    sections += [
        Section("Roles", "Each node's highest role. A leader's unit still delivers its share.", roles),
        Section("Terms of office", tables=[terms_table(name, run) for name, run in runs.items()], folded=True),
    ]
    said = [finding for name, run in runs.items() for finding in _findings(name, run, results[name])]
    return Page("Fault-tolerant aggregation by election", said, sections)


def missed_faults(name: str, run: RunFile) -> list[Finding]:
    missed = run.events[run.events.event == "fault_missed"]
    kinds = {fault["name"]: fault["kind"] for fault in run.facts["faults"]}
    return [
        Finding(name, f"The {kinds[fault]} at {time_s:g} s found no live node in the role {role}.")
        for time_s, role, fault in zip(missed.time_s, missed.subject, missed.detail, strict=True)
    ]


def _findings(name: str, run: RunFile, found: Metrics) -> Iterator[Finding]:
    """These tell what happened. Whether that is good enough is for the verdict to say."""
    if not found["live_nodes"] and run.simulated_s:
        yield Finding(name, "No node is left at the end, so there is no leader and no service.")
    elif found["settle_s"] is None:
        yield Finding(name, "The nodes never agreed on their leaders.")
    elif found["faults"]:
        titles = fault_titles(run)
        yield from (Finding(name, _takeover(fault, titles[fault["name"]])) for fault in found["faults"])
    else:
        agreed = f"The nodes agreed on their leaders after {found['settle_s']:.3f} s"
        yield Finding(name, f"No fault struck. {agreed}, with {found['start_messages']:,} messages.")
    if found["regroup_s"] is not None and found["steady_s"] is not None:
        late_s = round(found["regroup_s"] - found["steady_s"], 3)
        since = f"the slowest node had moved, which the scenario sets {late_s:g} s after " if late_s else ""
        yield Finding(name, f"The nodes agreed {found['steady_s']:.3f} s after {since}the first order to change.")
    yield from _out_before_any_fault(name, run, found)
    if len(found["supervisors"]) > 1:
        yield Finding(name, f"{len(found['supervisors'])} SCs are in office at the end: they cannot reach each other.")
    yield from missed_faults(name, run)


def _out_before_any_fault(name: str, run: RunFile, found: Metrics) -> Iterator[Finding]:
    delivery, fault_s = Delivery.of(run), found["fault_s"]
    counted = (delivery.time_s >= service_start_s(run)) & (delivery.time_s <= (np.inf if fault_s is None else fault_s))
    if not len(out_s := delivery.time_s[counted & ~delivery.in_band & ~np.isnan(delivery.delivered_kw)]):
        return
    first_s, last_s = out_s[0], out_s[-1]
    said = (
        f"With no fault yet, delivery was out of the band for {len(out_s) * delivery.step_s:g} s, from {first_s:g} to "
        f"{last_s:g} s, by up to {delivery.band_excess_kw(first_s, last_s):.1f} kW."
    )
    moved_s = [(at_ms + delay_ms) / 1000 for own in run.facts["changes"].values() for at_ms, delay_ms, _ in own]
    if any(0 <= first_s - time_s <= run.settings["aggregator"]["lease_s"] for time_s in moved_s):
        said += " Nodes had just joined, left or changed group, and set-points take a round of reports to follow that."
    yield Finding(name, said)


def _takeover(fault: FaultMetrics, title: str) -> str:
    lead = "the nodes never agreed on their leaders again"
    if fault["takeover_s"] == 0:
        lead = "no leader changed"
    elif fault["takeover_s"] is not None:
        cost = f"{fault['takeover_s']:.3f} s, with {fault['messages']:,} messages"
        lead = f"all live nodes agreed on their leaders in {cost}"
    if not fault["out_of_band_s"]:
        service = "The run ended too soon after it to judge delivery."
        service = service if fault["restoration_s"] is None else "Delivery stayed in the band."
    else:
        service = f"From then to the end, delivery was out of the band for {fault['out_of_band_s']:g} s."
        if fault["restoration_s"]:
            share = f" (the units struck had given {fault['lost_share_kw']:.1f} kW)" if fault["lost_share_kw"] else ""
            service += (
                f" At first it left the band by at most {fault['band_excess_kw']:.1f} kW{share}, "
                f"and was back after {fault['restoration_s']:g} s."
            )
    return f"After the {title} at {fault['fault_s']:g} s, {lead}. {service}"


def _published(results: Mapping[str, Metrics]) -> Table:
    rows = {
        "replace_s": ("A coordinator that left its group is replaced (s)", "under 2"),
        "steady_s": ("All is steady after the slowest node has moved (s)", None),
        "takeover_s": ("A crashed coordinator is replaced on both levels (s)", None),
    }
    return Table(
        ["", "Published", *results],
        [[*row, *(found.get(key) for found in results.values())] for key, row in rows.items()],
    )
