"""The FRR case's metrics, from the run file alone."""

from typing import Annotated, TypedDict

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification import indices
from aggbench.verification.measures import summaries
from aggbench.verification.measures.labels import Number
from aggbench.verification.responsiveness import grid_responsiveness, rms_error

REACHED = 0.9


class Metrics(TypedDict, total=False):
    rms_kw: Annotated[Number, "Accuracy: RMS error while activated (kW)"]
    response_s: Annotated[Number, "Time to 90 % of the first request (s)"]
    delivered_share: Annotated[Number, "Energy delivered, over that requested"]
    slope: Annotated[Number, "Slope of delivery against the request"]
    correlation: Annotated[Number, "Correlation of delivery and request"]
    eta: Annotated[Number, "Performance for the buyer, eta"]
    epsilon: Annotated[Number, "Non-delivery to the buyer, epsilon"]
    ndc: Annotated[int | None, "Steps of non-delivery"]
    eta_owners: Annotated[Number, "Performance for the owners, eta"]
    epsilon_owners: Annotated[Number, "Non-delivery to the owners, epsilon"]


def measure(run: RunFile) -> Metrics:
    requested_kw, delivered_kw = run.series("service/requested_kw"), run.series("units/delivered_kw")
    steps = min(len(requested_kw), len(delivered_kw))
    requested_kw, delivered_kw = requested_kw[:steps], delivered_kw[:steps]
    found: Metrics = {}
    if (active := (requested_kw > 0) & ~np.isnan(delivered_kw)).any():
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
            **summaries.indices(qos),
        }
        if np.ptp(requested_kw[active]):  # only a request that moves has a slope
            found["slope"], found["correlation"] = grid_responsiveness(delivered_kw[active], requested_kw[active])
    if len(temperature_c := run.series("units/state")):
        error_c = indices.band_error(temperature_c, run.facts["min_c"], run.facts["max_c"])
        qos = indices.quality_of_service(error_c, run.settings["houses"]["comfort_tolerance_c"])
        found |= {"eta_owners": indices.performance_index(qos), "epsilon_owners": indices.non_delivery_index(qos)}
    return found
