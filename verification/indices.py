"""Service models and performance indices, after Bondy's thesis on validating aggregators (DTU).

Every function takes arrays, pandas series or plain numbers, and pairs them by position. An error
is positive where the measurement is too high. NaN marks a sample that is missing or not due: it
counts as neither good nor bad, and an index of no samples at all is NaN.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

FloatArray = NDArray[np.float64]

# 10.3 - 10 is a little more than 0.3 in floating point, and must not break a tolerance of 0.3.
_ROUNDING = 1e-9


def floats(values: ArrayLike) -> FloatArray:
    return np.asarray(values, dtype=float)


def tracking_error(measured: ArrayLike, reference: ArrayLike) -> FloatArray:
    """Return the signed distance from the reference."""
    return floats(measured) - floats(reference)


def band_error(measured: ArrayLike, low: ArrayLike, high: ArrayLike) -> FloatArray:
    """Return the signed distance outside `[low, high]`, and 0 inside it."""
    if np.any(floats(low) > floats(high)):
        raise ValueError("low is above high")
    return floats(measured) - np.clip(floats(measured), floats(low), floats(high))


def cap_error(measured: ArrayLike, maximum: ArrayLike = np.inf, minimum: ArrayLike = -np.inf) -> FloatArray:
    """Return the signed distance beyond a maximum or a minimum, and 0 within it."""
    return band_error(measured, minimum, maximum)


def quality_of_service(error: ArrayLike, tolerance: ArrayLike, tolerance_below: ArrayLike | None = None) -> FloatArray:
    """Return QoS, the error in tolerances: 0 is perfect, and up to 1 is within the contract.

    `tolerance` holds on both sides, unless `tolerance_below` is given. Where it is zero, QoS is `|error|`.
    """
    signed, above = floats(error), floats(tolerance)
    below = above if tolerance_below is None else floats(tolerance_below)
    if np.any(above < 0) or np.any(below < 0):
        raise ValueError("a tolerance is negative")
    allowed = np.where(signed < 0, below, above)
    qos = np.abs(signed) / np.where(allowed == 0, 1.0, allowed)
    return np.where((qos > 1) & (qos <= 1 + _ROUNDING), 1.0, qos)


def time_mean(values: ArrayLike, weights_s: ArrayLike | None = None) -> float:
    """Return the mean of the known values. The first axis is time, and `weights_s` runs along it."""
    known, weights = _known(values, weights_s)
    total = weights.sum()
    return float((known * weights).sum() / total) if total > 0 else float("nan")


def performance_index(qos: ArrayLike, weights_s: ArrayLike | None = None) -> float:
    """Return eta: 0 for perfect delivery, 1 for delivery always at or past its tolerance."""
    return float(np.sqrt(time_mean(np.minimum(floats(qos), 1.0) ** 2, weights_s)))


def non_delivery_index(qos: ArrayLike, weights_s: ArrayLike | None = None) -> float:
    """Return epsilon: the RMS of what lies past the tolerance, in tolerances."""
    return float(np.sqrt(time_mean(np.maximum(floats(qos) - 1.0, 0.0) ** 2, weights_s)))


def non_delivery_count(qos: ArrayLike) -> int:
    """Return NDC: the number of samples past the tolerance. One exactly at it is within the contract."""
    return int(np.count_nonzero(floats(qos) > 1))


def index_2014(qos_by_service: Sequence[ArrayLike], weights_s: Sequence[ArrayLike] | None = None) -> float:
    """Return `J / J_max`: the root of the integral of all services' QoS squared, over the same with QoS at 1.

    `weights_s` has one entry per service: its samples' lengths, or one length for all of them.
    """
    lengths = [1.0] * len(qos_by_service) if weights_s is None else weights_s
    pairs = [_known(qos, weights) for qos, weights in zip(qos_by_service, lengths, strict=True)]
    most = sum(weights.sum() for _, weights in pairs)
    return float(np.sqrt(sum((qos**2 * weights).sum() for qos, weights in pairs) / most)) if most else float("nan")


def weighted_index(indices: ArrayLike, weights: ArrayLike) -> float:
    """Return the weighted sum of several services' eta, or of their epsilon."""
    shares = floats(weights)
    if np.any(shares < 0) or abs(shares.sum() - 1) > 1e-6:
        raise ValueError(f"weights must be positive and sum to 1, and these sum to {shares.sum():g}")
    return float(floats(indices) @ shares)


def _known(values: ArrayLike, weights_s: ArrayLike | None) -> tuple[FloatArray, FloatArray]:
    samples = np.atleast_1d(floats(values))
    weights = floats(1.0 if weights_s is None else weights_s)
    weights = np.broadcast_to(weights.reshape(weights.shape + (1,) * (samples.ndim - weights.ndim)), samples.shape)
    known = ~np.isnan(samples)
    return (samples, weights) if known.all() else (samples[known], weights[known])
