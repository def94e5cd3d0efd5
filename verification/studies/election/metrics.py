"""The election study's metrics, from the run file alone."""

from typing import Annotated, TypedDict

import numpy as np

from aggbench.formats.runfile.facts import FaultFacts
from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery, stretches
from aggbench.verification.measures.labels import Number
from aggbench.verification.measures.leaders import Leaders, struck
from aggbench.verification.measures.summaries import number
from aggbench.verification.verdicts.cautions import lasting


class Takeover(TypedDict, total=False):
    fault_s: Annotated[Number, "Fault at (s)"]
    takeover_s: Annotated[Number, "Takeover, until all agree again (s)"]
    """From the fault until the nodes agree again; 0 if no leader changed."""
    messages: Annotated[int | None, "Messages for the takeover"]
    """The messages for that."""
    restoration_s: Annotated[Number, "Delivery back in the band after (s)"]
    """From the fault until delivery is in the band for `service.hold_s`, or until the next disturbance or the end.
    Null if it never left the band, but the run ended within `aggregator.lease_s` of the takeover."""
    lost_share_kw: Annotated[Number, "Share of the units struck (kW)"]
    """The relief that the units which were struck had been giving."""
    band_excess_kw: Annotated[Number, "Furthest outside the band meanwhile (kW)"]
    """How far outside the band delivery was until it was restored."""
    rms_before_kw: Annotated[Number, "RMS deviation before the fault (kW)"]
    rms_fault_kw: Annotated[Number, "RMS deviation from the fault on (kW)"]
    rms_recovery_kw: Annotated[Number, "RMS deviation in recovery (kW)"]
    """The RMS deviation from the fault until restored. Each change of the request adds to an RMS."""
    rms_restored_kw: Annotated[Number, "RMS deviation once restored (kW)"]
    out_of_band_s: Annotated[Number, "Out of the band after the fault (s)"]
    unserved_kwh: Annotated[Number, "Under-delivered after the fault (kWh)"]
    excess_kwh: Annotated[Number, "Over-delivered after the fault (kWh)"]


class FaultMetrics(Takeover):
    name: str
    kind: str
    target: str


class Metrics(Takeover, total=False):
    settle_s: Annotated[Number, "First agreement on leaders (s)"]
    """From the start until the nodes *agree*: every live node follows the one LC of its group, and every LC the one
    SC. During a partition, that holds for each side. Times are by the nodes' own clocks."""
    start_messages: Annotated[int | None, "Messages to reach it"]
    """The calls, answers, announcements and refusals for that, whether or not they arrive. Checks and their answers,
    periodic announcements, what nodes say about their links, and the service's own traffic are not counted."""
    regroup_s: Annotated[Number, "Steady after the first order to change, with the delays that were set (s)"]
    """From the first order to change until the nodes agree. It is mostly the `delay_s` that the scenario sets."""
    steady_s: Annotated[Number, "Steady after the slowest node has acted on it (s)"]
    """The same, from when the slowest node has acted on that order."""
    replace_s: Annotated[Number, "Slowest replacement of an LC that left (s)"]
    """The longest that a group took to replace an LC that left it."""
    false_elections: Annotated[int, "False elections"]
    """The terms of office that a node doubted while the leader was up and no link was cut."""
    live_nodes: Annotated[int, "Live nodes at the end"]
    supervisors: Annotated[list[str], "SC at the end"]
    local_controllers: Annotated[list[str], "LCs at the end"]
    min_vm_pu: Annotated[Number, "Lowest voltage (pu)"]
    faults: list[FaultMetrics]
    """With several faults, the times and deviations above are the first one's, and this lists each one's."""


def measure(run: RunFile) -> Metrics:
    """With several faults the times and deviations are the first one's, and `faults` lists each one's."""
    leaders, delivery = Leaders(run, run.facts["units"]["aggregator"][0]), Delivery.of(run)
    settled_s = run.settings["dso"]["start_s"] + run.settings["service"]["response_s"] + delivery.step_s
    faults = [fault for fault in run.facts["faults"] if struck(run, fault["name"])]
    each = [_fault_metrics(run, leaders, delivery, fault, settled_s) for fault in faults]
    undisturbed: Takeover = {"rms_before_kw": delivery.rms_kw(settled_s), **delivery.totals(settled_s)}
    return {
        "settle_s": leaders.settling_s(0),
        "start_messages": leaders.messages(0),
        **(each[0] if each else undisturbed),
        **_regrouping(run, leaders),
        "replace_s": max(leaders.vacancies_s, default=None),
        "false_elections": leaders.false_elections,
        "live_nodes": len(leaders.live),
        "supervisors": sorted(leaders.in_office("sc"), key=run.facts["ids"].__getitem__),
        "local_controllers": sorted(leaders.in_office("lc"), key=run.facts["ids"].__getitem__),
        "min_vm_pu": number(np.min, run.series("grid/min_vm_pu")),
        "faults": [
            {"name": fault["name"], "kind": fault["kind"], "target": ", ".join(struck(run, fault["name"])), **found}
            for fault, found in zip(faults, each, strict=True)
        ],
    }


def _fault_metrics(run: RunFile, leaders: Leaders, delivery: Delivery, fault: FaultFacts, settled_s: float) -> Takeover:
    fault_s = fault["at_ms"] / 1000
    takeover_s = leaders.settling_s(fault_s)
    restored_s = _restored_s(run, delivery, fault, takeover_s or 0.0)
    end_s = np.inf if restored_s is None else restored_s
    return {
        "fault_s": fault_s,
        "takeover_s": takeover_s,
        "messages": leaders.messages(fault_s),
        "restoration_s": None if restored_s is None else round(restored_s - fault_s, 3),
        "lost_share_kw": _share_kw(run, struck(run, fault["name"]), fault_s),
        "band_excess_kw": delivery.band_excess_kw(fault_s, end_s),
        "rms_before_kw": delivery.rms_kw(settled_s, fault_s),
        "rms_fault_kw": delivery.rms_kw(fault_s),
        "rms_recovery_kw": delivery.rms_kw(fault_s, end_s),
        "rms_restored_kw": delivery.rms_kw(restored_s),
        **delivery.totals(fault_s),
    }


def _restored_s(run: RunFile, delivery: Delivery, fault: FaultFacts, takeover_s: float) -> float | None:
    """Return when delivery is in the band for `service.hold_s`, until the next fault or change, or to the end."""
    fault_s, others_s = fault["at_ms"] / 1000, [other["at_ms"] / 1000 for other in run.facts["faults"]]
    others_s += [change[0] / 1000 for own in run.facts["changes"].values() for change in own]
    # What a fault does may show only when a lease has run out.
    shown_s = fault_s + takeover_s + run.settings["aggregator"]["lease_s"]
    until_s = min([delivery.end_s, *(time_s for time_s in others_s if time_s > shown_s)])
    after = delivery.weights_s(fault_s) > 0
    if delivery.end_s < shown_s and delivery.in_band[after].all():
        return None  # the run ended before the fault had to show
    lost = lasting(~delivery.in_band & after, delivery.step_s, run.settings["service"]["hold_s"])
    if len(lost) and lost[-1] and fault["end_ms"] / 1000 >= until_s >= delivery.end_s:
        return None  # it was in the band only until the fault bit
    for start, end in stretches(delivery.in_band & after):
        start_s, end_s = max(float(delivery.time_s[start]), fault_s), delivery.time_s[end - 1] + delivery.step_s
        if end_s >= min(start_s + run.settings["service"]["hold_s"], until_s) - 1e-6:
            return start_s
    return None


def _share_kw(run: RunFile, names: list[str], time_s: float) -> float | None:
    """Return the relief that these units gave at a time."""
    row, first = np.searchsorted(run.time_s("units"), time_s, side="right") - 1, 0
    chosen = np.isin(run.columns("units/power_kw"), names)
    for neutral_kw, power_kw in zip(run.blocks("units/neutral_kw"), run.blocks("units/power_kw"), strict=False):
        if row < first + len(power_kw):
            return float((neutral_kw - power_kw)[row - first, chosen].sum())
        first += len(power_kw)
    return None


def _regrouping(run: RunFile, leaders: Leaders) -> Metrics:
    """Return the time until the nodes agree: from the first order, and from when all who got it have acted on it."""
    never: Metrics = {"regroup_s": None, "steady_s": None}
    changes = [change for own in run.facts["changes"].values() for change in own]
    if not changes:
        return never
    told_ms = min(change[0] for change in changes)
    late_s = max(delay_ms for at_ms, delay_ms, _ in changes if at_ms == told_ms) / 1000
    steady_s = leaders.settling_s(told_ms / 1000 + late_s)
    if steady_s is None or told_ms / 1000 + late_s >= run.simulated_s:
        return never
    return {"regroup_s": round(late_s + steady_s, 3), "steady_s": steady_s}
