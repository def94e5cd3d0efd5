"""The FRR case's metrics, from the run file alone."""

from dataclasses import dataclass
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
    eta: Annotated[Number, "Error for the buyer, eta (0 is perfect)"]
    epsilon: Annotated[Number, "Non-delivery to the buyer, epsilon"]
    ndc: Annotated[int | None, "Steps of non-delivery"]
    eta_owners: Annotated[Number, "Error for the owners, eta (0 is perfect)"]
    epsilon_owners: Annotated[Number, "Non-delivery to the owners, epsilon"]


@dataclass(frozen=True)
class Reserve:
    time_s: np.ndarray
    requested_kw: np.ndarray
    delivered_kw: np.ndarray
    tolerance_kw: np.ndarray

    @classmethod
    def of(cls, run: RunFile) -> "Reserve":
        series = run.time_s("service"), run.series("service/requested_kw"), run.series("units/delivered_kw")
        time_s, requested_kw, delivered_kw = (values[: min(map(len, series))] for values in series)
        terms = run.settings["service"]
        tolerance_kw = np.maximum(terms["tolerance"] * requested_kw, terms["min_tolerance_kw"])
        return cls(time_s, requested_kw, delivered_kw, tolerance_kw)

    @property
    def qos(self) -> np.ndarray:
        return indices.quality_of_service(self.delivered_kw - self.requested_kw, self.tolerance_kw)


def measure(run: RunFile) -> Metrics:
    reserve = Reserve.of(run)
    requested_kw, delivered_kw = reserve.requested_kw, reserve.delivered_kw
    found: Metrics = {}
    if (active := (requested_kw > 0) & ~np.isnan(delivered_kw)).any():
        error_kw, qos = indices.tracking_error(delivered_kw, requested_kw)[active], reserve.qos[active]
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
