"""The FRR case's metrics, from the run file alone.

The dossier judges comfort by `withheld_kwh` and not by `eta_owners`, because noise takes houses out of their band under
any aggregator.
"""

from dataclasses import dataclass
from typing import Annotated, TypedDict

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification import indices
from aggbench.verification.measures import summaries
from aggbench.verification.measures.delivery import stretches
from aggbench.verification.measures.labels import Number
from aggbench.verification.responsiveness import grid_responsiveness, rms_error

REACHED = 0.9


class Metrics(TypedDict, total=False):
    rms_kw: Annotated[Number, "Accuracy: RMS error while activated (kW)"]
    response_s: Annotated[Number, "Time to 90 % of the first request (s)"]
    """The time until 90 % of the first request is delivered. At the usual step it is interpolated between samples half
    a second apart. With devices, and in older run files, it is in whole steps."""
    unasked_s: Annotated[Number, "Longest delivery while nothing was requested (s)"]
    """For how long over a tenth of the largest request was delivered, added up over the worst pause between requests.
    The times before the first request and after the last are pauses too. It is in whole steps."""
    rebound_kw: Annotated[Number, "Most extra load while nothing was requested (kW)"]
    """The most that the houses drew above their baseline while nothing was requested, as when they catch up."""
    pushed_s: Annotated[Number, "Longest push above the thermostats while nothing was requested (s)"]
    """Likewise, for how long set-points added that much to what the thermostats wanted. Null with devices, and in
    older run files."""
    delivered_share: Annotated[Number, "Energy delivered, over that requested"]
    slope: Annotated[Number, "Slope of delivery against the request"]
    correlation: Annotated[Number, "Correlation of delivery and request"]
    eta: Annotated[Number, "Error for the buyer, eta (0 is perfect)"]
    epsilon: Annotated[Number, "Non-delivery to the buyer, epsilon"]
    ndc: Annotated[int | None, "Steps of non-delivery"]
    eta_owners: Annotated[Number, "Error for the owners, eta (0 is perfect)"]
    epsilon_owners: Annotated[Number, "Non-delivery to the owners, epsilon"]
    withheld_kwh: Annotated[Number, "Heat withheld from houses colder than their owners accept (kWh)"]
    """How much less heat houses were given than their thermostats wanted, while they were colder than their owners
    accept. With devices, and in older run files, it compares with a house that was never activated."""
    forced_kwh: Annotated[Number, "Heat forced on houses warmer than their owners accept (kWh)"]
    """Likewise how much more, while they were warmer."""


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

    def unasked_times_s(self, power_kw: np.ndarray) -> np.ndarray:
        """Return the times of the steps with a power over a tenth of the largest request, in the pause with most."""
        least_kw = np.maximum((1 - REACHED) * self.requested_kw.max(initial=0), self.tolerance_kw)
        over, pauses = power_kw[: len(least_kw)] > least_kw, stretches(self.requested_kw <= 0)
        return max((self.time_s[start:end][over[start:end]] for start, end in pauses), key=len, default=np.empty(0))

    @property
    def released_steps(self) -> int:
        """The length of the longest pause after a request."""
        released = (self.requested_kw <= 0) & np.logical_or.accumulate(self.requested_kw > 0)
        return max((end - start for start, end in stretches(released)), default=0)


def pushed_kw(run: RunFile) -> np.ndarray | None:
    """Return what set-points added in all to the thermostats' own choice, if the run file tells."""
    return -_overridden_kw(run).sum(axis=1) if "units/overridden_kw" in run.names else None


def measure(run: RunFile) -> Metrics:
    reserve = Reserve.of(run)
    requested_kw, delivered_kw = reserve.requested_kw, reserve.delivered_kw
    found: Metrics = {}
    if (active := (requested_kw > 0) & ~np.isnan(delivered_kw)).any():
        error_kw, qos = indices.tracking_error(delivered_kw, requested_kw)[active], reserve.qos[active]
        found |= {
            "rms_kw": rms_error(error_kw),
            "response_s": _response_s(run, reserve, active),
            "unasked_s": float(len(reserve.unasked_times_s(delivered_kw)) * run.settings["step_s"]),
            "rebound_kw": _rebound_kw(reserve),
            "delivered_share": float(delivered_kw[active].sum() / requested_kw[active].sum()),
            **summaries.indices(qos),
        }
        if (added_kw := pushed_kw(run)) is not None:
            found["pushed_s"] = float(len(reserve.unasked_times_s(added_kw)) * run.settings["step_s"])
        if np.ptp(requested_kw[active]):  # only a request that moves has a slope
            found["slope"], found["correlation"] = grid_responsiveness(delivered_kw[active], requested_kw[active])
    if len(temperature_c := run.series("units/state")):
        error_c = indices.band_error(temperature_c, run.facts["min_c"], run.facts["max_c"])
        qos = indices.quality_of_service(error_c, run.settings["houses"]["comfort_tolerance_c"])
        found |= {"eta_owners": indices.performance_index(qos), "epsilon_owners": indices.non_delivery_index(qos)}
        less_kwh = _overridden_kw(run) * run.settings["step_s"] / 3600
        found["withheld_kwh"] = _positive_sum(less_kwh[(error_c < 0) & (qos > 1)])
        found["forced_kwh"] = _positive_sum(-less_kwh[(error_c > 0) & (qos > 1)])
    return found


def _rebound_kw(reserve: Reserve) -> float:
    extra_kw = -reserve.delivered_kw[reserve.requested_kw <= 0]
    return float(extra_kw[extra_kw > 0].max(initial=0))


def _response_s(run: RunFile, reserve: Reserve, active: np.ndarray) -> float | None:
    """A run with devices, or an older file, has the delivery at each step's end only, and so gives whole steps."""
    step_s, first = run.settings["step_s"], int(active.argmax())
    wanted_kw, within_kw = REACHED * reserve.requested_kw[first], run.series("units/within_kw")[: len(active)]
    if not len(within_kw):
        reached = (reserve.delivered_kw >= wanted_kw) & active
        return (int(reached.argmax()) - first + 1) * step_s if reached.any() else None
    at_request_kw = within_kw[first - 1, -1] if first else 0.0
    path_kw = np.append(at_request_kw, np.where(active[:, None], within_kw, np.minimum(within_kw, 0))[first:])
    if not (reached := path_kw >= wanted_kw).any():
        return None
    after = int(reached.argmax())
    before = max(after - 1, 0)
    samples = np.interp(wanted_kw, path_kw[[before, after]], [before, after])
    return round(float(samples) * step_s / within_kw.shape[1], 3)


def _overridden_kw(run: RunFile) -> np.ndarray:
    """Return how much less each house was told to draw than its thermostat wanted.

    Noise can take a house out of its band under any aggregator, but only a set-point overrides the thermostat there.
    A run with devices, or an older file, has only the twin to compare with, which is at another temperature.
    """
    if "units/overridden_kw" in run.names:
        return run.series("units/overridden_kw").astype(float)
    return run.series("units/neutral_kw").astype(float) - run.series("units/power_kw")


def _positive_sum(kwh: np.ndarray) -> float:
    return round(float(kwh[kwh > 0].sum()), 6)
