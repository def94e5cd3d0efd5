"""TC17's metrics, from the run file alone."""

from typing import Annotated

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery, service_start_s
from aggbench.verification.measures.labels import Number
from aggbench.verification.measures.owners import owners_indices
from aggbench.verification.measures.summaries import indices
from aggbench.verification.studies.tc17.recovery import Recovery, alarms_for, fault_metrics


class FaultMetrics(Recovery):
    name: str
    kind: str
    target: str


class Metrics(Recovery, total=False):
    false_alarms: Annotated[int, "False alarms"]
    eta: Annotated[Number, "For the DSO: performance, eta"]
    epsilon: Annotated[Number, "For the DSO: non-delivery, epsilon"]
    eta_owners: Annotated[Number, "For the owners: performance, eta"]
    epsilon_owners: Annotated[Number, "For the owners: non-delivery, epsilon"]
    shortfalls: Annotated[int, "Shortfalls reported"]
    overload_s: Annotated[Number, "Grid over its limit, from t0 (s)"]
    failed_power_flows: Annotated[int, "Failed power flows"]
    faults: list[FaultMetrics]


def measure(run: RunFile) -> Metrics:
    """With several faults the times and deviations are the first one's, and `faults` lists each one's."""
    delivery = Delivery.of(run)
    settled_s = service_start_s(run)
    for_dso = indices(delivery.qos(settled_s))
    struck = [fault for fault in run.facts["faults"] if fault["at_ms"] / 1000 < delivery.end_s]
    each = [fault_metrics(run, delivery, fault, settled_s) for fault in struck]
    undisturbed: Recovery = {
        "classification": "none",
        "rms_before_kw": delivery.rms_kw(settled_s),
        **delivery.totals(settled_s),
    }
    explained = {index for fault in run.facts["faults"] for index in alarms_for(run, fault).index}
    events = run.events
    alarms = events.index[(events.source == "dispatch") & (events.event == "unresponsive")]
    grid_kw = run.series("grid/grid_kw")
    return {
        **(each[0] if each else undisturbed),
        "eta": for_dso["eta"],
        "epsilon": for_dso["epsilon"],
        **owners_indices(run),
        "false_alarms": len(set(alarms) - explained),
        "overload_s": round(float((grid_kw > run.facts["limit_kw"]).sum() * delivery.step_s), 3),
        "failed_power_flows": int((events.event == "power_flow_failed").sum()),
        "shortfalls": int((events.event == "shortfall").sum()),
        "faults": [
            {"name": fault["name"], "kind": fault["kind"], "target": ", ".join(fault["targets"]), **found}
            for fault, found in zip(struck, each, strict=True)
        ],
    }
