"""TC17's metrics, from the run file alone."""

from typing import Any

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery, service_start_s
from aggbench.verification.measures.owners import owners_indices
from aggbench.verification.measures.summaries import indices
from aggbench.verification.studies.tc17.page import LABELS, page
from aggbench.verification.studies.tc17.recovery import alarms_for, fault_metrics

__all__ = ["LABELS", "metrics", "page"]


def metrics(run: RunFile) -> dict[str, Any]:
    """With several faults the times and deviations are the first one's, and `faults` lists each one's."""
    delivery = Delivery.of(run)
    settled_s = service_start_s(run)
    for_dso = indices(delivery.qos(settled_s))
    struck = [fault for fault in run.facts["faults"] if fault["at_ms"] / 1000 < delivery.end_s]
    each = [fault_metrics(run, delivery, fault, settled_s) for fault in struck]
    undisturbed = {
        "classification": "none",
        "rms_before_kw": delivery.rms_kw(settled_s),
        **delivery.totals(settled_s),
    }
    explained = {index for fault in run.facts["faults"] for index in alarms_for(run, fault).index}
    events = run.events
    alarms = events.index[(events.source == "dispatch") & (events.event == "unresponsive")]
    grid_kw = run.series("grid/grid_kw")
    return {
        **dict.fromkeys(LABELS),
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
