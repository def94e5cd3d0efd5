"""FCR, PowerMax, and the owners' comfort and charge bands, as functions on arrays."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aggbench.verification.indices import FloatArray, band_error, cap_error, floats, quality_of_service

COMFORT_C, CHARGE = (21.0, 23.0), (0.2, 0.9)  # the owners' ideal bands
_BLOCK = 16384  # rows that stay in the processor's cache while every window passes over them


def fcr_ideal(
    frequency_hz: ArrayLike, bid: ArrayLike, dead_band_hz: float = 0.02, full_hz: float = 0.2, nominal_hz: float = 50.0
) -> FloatArray:
    """Return the instant response, in the bid's unit: positive when the frequency is low."""
    deviation = nominal_hz - floats(frequency_hz)
    share = np.clip((np.abs(deviation) - dead_band_hz) / (full_hz - dead_band_hz), 0.0, 1.0)
    return np.sign(deviation) * share * floats(bid)


def fcr_envelope(
    time_s: ArrayLike, ideal: ArrayLike, bid: ArrayLike, response_s: float = 30.0, tolerance_share: float = 0.01
) -> tuple[FloatArray, FloatArray]:
    """Return the least and the greatest acceptable response.

    They are the extremes of the ideal's trailing means over every window up to `response_s`, widened
    by a share of the bid. Each sample holds until the next, gaps are left out of the means, and the
    unit is at rest before the first sample.
    """
    times, values = floats(time_s), floats(ideal)
    low, high = values.copy(), values.copy()
    for start in range(0, len(times) if response_s > 0 else 0, _BLOCK):
        first = max(int(np.searchsorted(times, times[start] - response_s, side="right")) - 1, 0)
        rows = slice(first, start + _BLOCK)
        least, most = _trailing_extremes(times[rows] - times[first], values[rows], response_s)
        low[start : rows.stop], high[start : rows.stop] = least[start - first :], most[start - first :]
    margin = tolerance_share * np.abs(floats(bid))
    return low - margin, high + margin


def _trailing_extremes(times: FloatArray, values: FloatArray, longest_s: float) -> tuple[FloatArray, FloatArray]:
    """A held signal's trailing mean is monotonic between samples, so only windows that end on one can be extreme."""
    gaps = np.isnan(values)
    steps = np.diff(times) * ~gaps[:-1]
    known_s = np.concatenate([[0.0], np.cumsum(steps)])
    area = np.concatenate([[0.0], np.cumsum(steps * np.nan_to_num(values[:-1]))])
    starts = times - longest_s
    reach = np.arange(len(times)) - np.searchsorted(times, starts)
    with np.errstate(invalid="ignore", divide="ignore"):
        span = known_s - np.interp(starts, times, known_s) + np.maximum(-starts, 0.0)
        mean = np.where(span > 1e-9, (area - np.interp(starts, times, area)) / span, np.nan)
        low, high = np.fmin(values, mean), np.fmax(values, mean)
        for lag in range(1, int(reach.max()) + 1):
            mean = (area[lag:] - area[:-lag]) / (known_s[lag:] - known_s[:-lag])
            mean[reach[lag:] < lag] = np.nan
            np.fmin(low[lag:], mean, out=low[lag:])
            np.fmax(high[lag:], mean, out=high[lag:])
    low[gaps] = high[gaps] = np.nan
    return low, high


def envelope_qos(measured: ArrayLike, ideal: ArrayLike, low: ArrayLike, high: ArrayLike) -> FloatArray:
    """Return QoS that is 0 on the ideal and 1 on either edge of the acceptable range."""
    centre = floats(ideal)
    return quality_of_service(floats(measured) - centre, floats(high) - centre, centre - floats(low))


def powermax_due(
    time_s: ArrayLike,
    start_s: float,
    duration_s: float,
    dead_start_s: float = 900.0,
    dead_end_s: float = 300.0,
    every_s: float | None = None,
) -> NDArray[np.bool_]:
    """Return which samples count: those of the activation less its dead times. `every_s` repeats it."""
    since = floats(time_s) - start_s
    if every_s is not None:
        since = since % every_s
    return (since >= dead_start_s) & (since < duration_s - dead_end_s)


def powermax_qos(power: ArrayLike, cap: ArrayLike, tolerance_share: float = 0.01, due: ArrayLike = True) -> FloatArray:
    """Return QoS under a cap on load, NaN where the service is not `due`."""
    qos = quality_of_service(cap_error(power, cap), tolerance_share * np.abs(floats(cap)))
    return np.where(np.asarray(due, dtype=bool), qos, np.nan)


def size_powermax(
    peak_base_kw: float, peak_controllable_kw: float, risk_margin_kw: float, grid_limit_kw: float
) -> tuple[float, float]:
    """Return the reduction to tender for, and the cap on the controllable load that gives it."""
    reduction_kw = peak_base_kw + peak_controllable_kw + risk_margin_kw - grid_limit_kw
    return reduction_kw, peak_controllable_kw - reduction_kw


def comfort_qos(
    temperature_c: ArrayLike,
    low_c: ArrayLike = COMFORT_C[0],
    high_c: ArrayLike = COMFORT_C[1],
    tolerance_c: ArrayLike = 0.5,
) -> FloatArray:
    """Return QoS of an indoor temperature: by default ideal at 22 +- 1 C and acceptable to +- 1.5 C."""
    return quality_of_service(band_error(temperature_c, low_c, high_c), tolerance_c)


def charge_qos(charge: ArrayLike, low: ArrayLike = CHARGE[0], high: ArrayLike = CHARGE[1]) -> FloatArray:
    """Return QoS of a state of charge: ideal from `low` to `high`, and acceptable from 0 to 1."""
    return quality_of_service(band_error(charge, low, high), 1.0 - floats(high), low)
