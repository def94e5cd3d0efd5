"""TC17 with elected aggregators: the report."""

from collections.abc import Mapping

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery
from aggbench.verification.measures.labels import Number
from aggbench.verification.report.figures import RED, line
from aggbench.verification.report.leaderfigures import shown_nodes, states_figure, terms_table
from aggbench.verification.report.page import Finding, Page, Section
from aggbench.verification.report.runfigures import delivery_figure
from aggbench.verification.studies import tc17
from aggbench.verification.studies.election import page as election_page
from aggbench.verification.studies.tc17_elected.metrics import Metrics, fixed_delivery, struck_aggregator

COMPARISON = (
    "The same units, requests and faults, once with elected aggregators and once with fixed ones. An elected host "
    "takes its own unit's share with it. A fixed one takes no unit, but leaves them all without set-points."
)


def draw(runs: Mapping[str, RunFile], results: Mapping[str, Metrics]) -> Page:
    drawn, compared, elections = tc17.draw(runs, results), [], []
    for name, run in runs.items():
        found, t2 = results[name], results[name]["fault_s"]
        drawn.findings += [*_findings(name, found), *election_page.missed_faults(name, run)]
        if t2 is not None and (fixed := fixed_delivery(run)):
            whole = delivery_figure(name, Delivery.of(run), {"t2": t2})
            whole["data"][-1]["name"] = "elected"
            whole["data"].insert(-1, line("fixed", fixed.time_s, fixed.delivered_kw, RED))
            close = {"xaxis": whole["layout"]["xaxis"] | {"range": [t2 - 10, t2 + 50]}}
            compared += [whole, whole | {"layout": whole["layout"] | close}]
        if t2 is not None and (aggregator := struck_aggregator(run)):
            units, ids = run.facts["units"], run.facts["ids"]
            own = [unit for unit, owner in zip(units["name"], units["aggregator"], strict=True) if owner == aggregator]
            nodes, span_s = (
                shown_nodes(run, sorted(own, key=ids.__getitem__)),
                (t2 - 0.5, t2 + (found["takeover_s"] or 0) + 4),
            )
            elections.append(states_figure(f"{name}, {aggregator}", run, nodes, {"t2": t2}, span_s))
    added = []
    if compared:
        added.append(Section("Elected against fixed aggregators", COMPARISON, compared))
    if elections:
        added.append(Section("The election at t2", election_page.TRACKS, elections))
    terms = Section("Terms of office", tables=[terms_table(name, run) for name, run in runs.items()], folded=True)
    return Page("ERIGrid test case 17 with elected aggregators", drawn.findings, [*added, *drawn.sections, terms])


def _band(outside_s: Number, excess_kw: Number) -> str:
    return (
        f"was out of the band for {outside_s:g} s, by up to {excess_kw:.1f} kW" if outside_s else "stayed in the band"
    )


def _findings(name: str, found: Metrics) -> list[Finding]:
    said = []
    if found["link_s"] is not None and found["takeover_s"] is not None:
        agreed = f"The nodes agreed on a new host {found['takeover_s']:.3f} s after t2"
        said.append(f"{agreed}, and the dispatch unit heard from it after {found['link_s']:.3f} s.")
    if found["fixed_band_excess_kw"] is not None:
        alarm = "no alarm"
        if found["fixed_detection_s"] is not None:
            alarm = f"an alarm after {found['fixed_detection_s']:.3f} s"
        elected, fixed = (
            _band(found["out_of_band_s"], found["band_excess_kw"]),
            _band(found["fixed_out_of_band_s"], found["fixed_band_excess_kw"]),
        )
        said.append(f"Delivery {elected}. With fixed aggregators it {fixed}, and there was {alarm}.")
    return [Finding(name, " ".join(said))] if said else []
