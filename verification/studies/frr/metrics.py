"""The FRR case's metrics and report, from the run file alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification import indices
from aggbench.verification.measures import summaries as studyparts
from aggbench.verification.report.figures import BLUE, GREY, INK, ORANGE, band, figure, line
from aggbench.verification.report.page import Figure, Finding, Page, Section, show
from aggbench.verification.responsiveness import grid_responsiveness, rms_error

LABELS = {
    "rms_kw": "Accuracy: RMS error while activated (kW)",
    "response_s": "Time to 90 % of the first request (s)",
    "delivered_share": "Energy delivered, over that requested",
    "slope": "Slope of delivery against the request",
    "correlation": "Correlation of delivery and request",
    "eta": "Performance for the buyer, eta",
    "epsilon": "Non-delivery to the buyer, epsilon",
    "ndc": "Steps of non-delivery",
    "eta_owners": "Performance for the owners, eta",
    "epsilon_owners": "Non-delivery to the owners, epsilon",
}
REACHED = 0.9


def metrics(run: RunFile) -> dict[str, Any]:
    """A request is sent as its step starts, so it is compared with the delivery at that step's end."""
    requested_kw, delivered_kw = run.series("service/requested_kw"), run.series("units/delivered_kw")[1:]
    steps = min(len(requested_kw), len(delivered_kw))
    requested_kw, delivered_kw = requested_kw[:steps], delivered_kw[:steps]
    found: dict[str, Any] = dict.fromkeys(LABELS)
    if (active := requested_kw > 0).any():
        service = run.settings["service"]
        error_kw = indices.tracking_error(delivered_kw, requested_kw)[active]
        tolerance_kw = np.maximum(service["tolerance"] * requested_kw[active], service["min_tolerance_kw"])
        qos = indices.quality_of_service(error_kw, tolerance_kw)
        reached = (delivered_kw >= REACHED * requested_kw[active][0]) & active
        found |= {
            "rms_kw": rms_error(error_kw),
            "response_s": int(reached.argmax() - active.argmax() + 1) * run.settings["step_s"]
            if reached.any()
            else None,
            "delivered_share": float(delivered_kw[active].sum() / requested_kw[active].sum()),
            **studyparts.indices(qos),
        }
        if np.ptp(requested_kw[active]):  # only a request that moves has a slope
            found["slope"], found["correlation"] = grid_responsiveness(delivered_kw[active], requested_kw[active])
    if len(temperature_c := run.series("units/state")):
        error_c = indices.band_error(temperature_c, run.facts["min_c"], run.facts["max_c"])
        qos = indices.quality_of_service(error_c, run.settings["houses"]["comfort_tolerance_c"])
        found |= {"eta_owners": indices.performance_index(qos), "epsilon_owners": indices.non_delivery_index(qos)}
    return found


def page(runs: Mapping[str, RunFile], results: Mapping[str, Mapping[str, Any]]) -> Page:
    drawn = {name: run for name, run in runs.items() if "units/state" in run.names}
    return Page(
        "Frequency restoration reserve from heated houses",
        [_finding(name, run, results[name]) for name, run in runs.items()],
        [
            Section(
                "Requested and delivered power",
                "Delivery is what the houses would have drawn by themselves, less what they drew. "
                "It is negative while they catch up afterwards.",
                [_power(name, run) for name, run in drawn.items()],
            ),
            Section("Indoor temperature", figures=[_temperatures(name, run) for name, run in drawn.items()]),
        ],
    )


def _finding(name: str, run: RunFile, found: Mapping[str, Any]) -> Finding:
    if found["rms_kw"] is None:
        return Finding(name, "The reserve was not activated.")
    text = (
        f"With {run.facts['available_houses']} of {run.facts['houses']} houses in reach, the aggregator delivered "
        f"{found['delivered_share']:.0%} of the energy requested, with an RMS error of {found['rms_kw']:.1f} kW. "
        f"Steps outside the tolerance: {show(found['ndc'])}."
    )
    return Finding(name, text, found["ndc"] == 0)


def _power(name: str, run: RunFile) -> Figure:
    time_s = run.time_s("units")
    traces = [
        line("requested", run.time_s("service"), run.series("service/requested_kw"), INK, steps=True),
        line("delivered", time_s, run.series("units/delivered_kw"), BLUE),
        line("the houses' consumption", time_s, run.series("units/power_kw").sum(1), ORANGE, dash="dot"),
    ]
    return figure(name, traces, "Power (kW)", marks=studyparts.fault_marks(run))


def _temperatures(name: str, run: RunFile) -> Figure:
    time_s, temperature_c = run.time_s("units"), run.series("units/state")
    low_c, high_c = (np.full(len(time_s), c) for c in (min(run.facts["min_c"]), max(run.facts["max_c"])))
    traces = [
        *band("comfort band", time_s, low_c, high_c),
        line("mean", time_s, temperature_c.mean(1), BLUE),
        line("coldest house", time_s, temperature_c.min(1), GREY),
        line("warmest house", time_s, temperature_c.max(1), ORANGE),
    ]
    return figure(name, traces, "Temperature (C)")
