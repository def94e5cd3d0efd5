"""TC17's metrics, from the run file alone."""

from typing import Annotated

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery, service_start_s
from aggbench.verification.measures.grid import over_limit
from aggbench.verification.measures.labels import Number
from aggbench.verification.measures.owners import owners_indices
from aggbench.verification.measures.summaries import indices
from aggbench.verification.studies.tc17.cost import cost_ratio
from aggbench.verification.studies.tc17.reach import Options
from aggbench.verification.studies.tc17.recovery import Recovery, alarms_with_causes, fault_metrics


class FaultMetrics(Recovery):
    name: str
    kind: str
    target: str


class Metrics(Recovery, total=False):
    false_alarms: Annotated[int, "False alarms"]
    """The `unresponsive` events that no fault explains."""
    eta: Annotated[Number, "For the DSO: error, eta (0 is perfect)"]
    """The performance index of the DSO's service, from when the first request should have been met."""
    epsilon: Annotated[Number, "For the DSO: non-delivery, epsilon"]
    """Its non-delivery index."""
    eta_owners: Annotated[Number, "For the owners: error, eta (0 is perfect)"]
    """The performance index of every heater's comfort and every battery's and EV's charge, over the whole run. Each
    unit's own limits are its ideal band."""
    epsilon_owners: Annotated[Number, "For the owners: non-delivery, epsilon"]
    """Their non-delivery index."""
    cost_ratio: Annotated[Number, "Cost of the activations, over the cheapest"]
    """What the activations cost at the offers' prices, over the cheapest way to get the same volume from the reachable
    aggregators. One that has just returned, ended a long takeover or got its units back is left out for 30 s. Where
    delivery does not follow an order in time, what was delivered counts."""
    shortfalls: Annotated[int, "Shortfalls reported"]
    """How often the dispatch unit reported that it could not cover the demand."""
    overload_s: Annotated[Number, "Congestion point over its limit, from t0 (s)"]
    """The time for which the congestion point is over its limit, or has no power flow. It includes the time before
    t1."""
    faults: list[FaultMetrics]
    """With several faults, the times and deviations above are the first one's, and this lists each one's."""


def measure(run: RunFile) -> Metrics:
    """With several faults the times and deviations are the first one's, and `faults` lists each one's."""
    delivery = Delivery.of(run)
    settled_s = service_start_s(run)
    for_dso = indices(delivery.qos(settled_s))
    struck = [fault for fault in run.facts["faults"] if fault["at_ms"] / 1000 < delivery.end_s]
    alarms = alarms_with_causes(run)
    each = [fault_metrics(run, delivery, fault, alarms[alarms.fault == fault["name"]], settled_s) for fault in struck]
    undisturbed: Recovery = {
        "classification": "none",
        "rms_before_kw": delivery.rms_kw(settled_s),
        **delivery.totals(settled_s),
    }
    cost = cost_ratio(run, delivery, Options.of(run))
    events = run.events
    return {
        **(each[0] if each else undisturbed),
        "eta": for_dso["eta"],
        "epsilon": for_dso["epsilon"],
        **owners_indices(run),
        "cost_ratio": cost[0] if cost else None,
        "false_alarms": int(alarms.fault.isna().sum()),
        "overload_s": round(float(over_limit(run).sum() * delivery.step_s), 3),
        "shortfalls": int((events.event == "shortfall").sum()),
        "faults": [
            {"name": fault["name"], "kind": fault["kind"], "target": ", ".join(fault["targets"]), **found}
            for fault, found in zip(struck, each, strict=True)
        ],
    }
