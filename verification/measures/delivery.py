"""A requested and a delivered power, sampled together: the band around the request, and the deviation."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.labels import Number
from aggbench.verification.services import envelope_qos


class Totals(TypedDict):
    out_of_band_s: Number
    unserved_kwh: Number
    excess_kwh: Number


@dataclass(frozen=True)
class Delivery:
    """Each sample stands for the step that it starts. A missing sample is out of the band."""

    time_s: np.ndarray
    requested_kw: np.ndarray
    delivered_kw: np.ndarray
    step_s: float
    service: Mapping[str, float]  # response_s, tolerance and min_tolerance_kw

    @classmethod
    def of(cls, run: RunFile) -> "Delivery":
        series = run.time_s("service"), run.series("service/requested_kw"), run.series("units/delivered_kw")
        time_s, requested_kw, delivered_kw = (values[: min(map(len, series))] for values in series)
        return cls(time_s, requested_kw, delivered_kw, run.settings["step_s"], run.settings["service"])

    @property
    def end_s(self) -> float:
        return float(self.time_s[-1] + self.step_s) if len(self.time_s) else 0.0

    @cached_property
    def error_kw(self) -> np.ndarray:
        return self.delivered_kw - self.requested_kw

    @cached_property
    def tolerance_kw(self) -> np.ndarray:
        return np.maximum(self.service["tolerance"] * abs(self.requested_kw), self.service["min_tolerance_kw"])

    @cached_property
    def band_kw(self) -> tuple[np.ndarray, np.ndarray]:
        """From the least to the greatest request of the last `response_s`, widened by the tolerance."""
        size = min(int(np.ceil(self.service["response_s"] / self.step_s - 1e-9)), len(self.time_s)) + 1
        trailing = {"size": size, "origin": (size - 1) // 2, "mode": "nearest"}
        least, greatest = (extreme(self.requested_kw, **trailing) for extreme in (minimum_filter1d, maximum_filter1d))
        return least - self.tolerance_kw, greatest + self.tolerance_kw

    @cached_property
    def in_band(self) -> np.ndarray:
        return (self.band_kw[0] <= self.delivered_kw) & (self.delivered_kw <= self.band_kw[1])

    def qos(self, start_s: float) -> np.ndarray:
        """Return QoS, 0 on the request and 1 on either edge of the band; NaN before the service counts."""
        qos = envelope_qos(self.delivered_kw, self.requested_kw, *self.band_kw)
        return np.where(self.time_s >= start_s - 1e-9, qos, np.nan)

    def band_excess_kw(self, start_s: float, end_s: float = np.inf) -> float | None:
        """Return how far delivery lay outside the band at most, in the samples from one time to another."""
        chosen = (start_s <= self.time_s) & (self.time_s <= end_s) & ~np.isnan(self.error_kw)
        if not chosen.any():
            return None
        outside_kw = np.maximum(self.band_kw[0] - self.delivered_kw, self.delivered_kw - self.band_kw[1])
        return max(float(outside_kw[chosen].max()), 0.0)

    def weights_s(self, start_s: float, end_s: float = np.inf) -> np.ndarray:
        """Return how much of each sample's step lies in a period."""
        overlap_s = np.minimum(self.time_s + self.step_s, end_s) - np.maximum(self.time_s, start_s)
        return np.maximum(overlap_s, 0.0).round(6)

    def rms_kw(self, start_s: float | None, end_s: float = np.inf, steady: bool = False) -> float | None:
        """Return the RMS of delivered less requested; None for a period that never was.

        `steady` leaves out the time allowed for following a step that is larger than the tolerance.
        """
        if start_s is None:
            return None
        weights_s = self.weights_s(start_s, end_s) * ~np.isnan(self.error_kw)
        if steady:
            weights_s *= self.band_kw[1] - self.band_kw[0] <= 3 * self.tolerance_kw
        if not weights_s.any():
            return None
        return float(np.sqrt(np.average(np.nan_to_num(self.error_kw) ** 2, weights=weights_s)))

    def totals(self, start_s: float) -> Totals:
        """Return the time out of the band, and the energy short of and beyond the request, from a time on."""
        weights_s = self.weights_s(start_s)
        error_kwh = np.nan_to_num(self.error_kw) * weights_s / 3600
        if not weights_s.any():
            return {"out_of_band_s": None, "unserved_kwh": None, "excess_kwh": None}
        return {
            "out_of_band_s": round(float(weights_s[~self.in_band].sum()), 3),
            "unserved_kwh": abs(float(error_kwh[error_kwh < 0].sum())),
            "excess_kwh": float(error_kwh[error_kwh > 0].sum()),
        }


def service_start_s(run: RunFile) -> float:
    """Return when the DSO's first request has had its time to be met."""
    return run.settings["dso"]["start_s"] + run.settings["service"]["response_s"] + run.settings["step_s"]


def stretches(flags: np.ndarray) -> list[tuple[int, int]]:
    """Return the start and the end (one past it) of each unbroken run of true flags."""
    edges = np.diff(flags.astype(np.int8), prepend=0, append=0).nonzero()[0]
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))
