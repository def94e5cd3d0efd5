"""Time responsiveness, grid responsiveness and accuracy. The thesis names them, and the formulas are ours."""

import numpy as np
from numpy.typing import ArrayLike

from aggbench.verification.indices import FloatArray, floats, time_mean


def response_times(
    time_s: ArrayLike, measured: ArrayLike, reference: ArrayLike, min_change: ArrayLike = 0.0, share: float = 0.9
) -> tuple[FloatArray, FloatArray]:
    """Return, for each change of the reference, the time until `share` of it is delivered, and how long it stood.

    Only steps of over `min_change` count. The time is NaN for one that was not delivered before the next.
    """
    times, wanted = floats(time_s), floats(reference)
    steps = np.diff(wanted, prepend=wanted[:1])
    changed = np.abs(steps) > floats(min_change)
    starts = np.flatnonzero(changed)
    if not len(starts):
        return np.empty(0), np.empty(0)
    latest = starts[np.maximum(np.cumsum(changed) - 1, 0)]
    to_go = (wanted[latest] - floats(measured)) * np.sign(steps[latest])
    there = to_go <= (1 - share + 1e-12) * np.abs(steps[latest])
    first = np.minimum.reduceat(np.where(there, times, np.inf), starts)
    return np.where(np.isinf(first), np.nan, first - times[starts]), np.diff(times[starts], append=times[-1])


def grid_responsiveness(
    measured: ArrayLike, ideal: ArrayLike, weights_s: ArrayLike | None = None
) -> tuple[float, float]:
    """Return the slope and the correlation of the response against the ideal one; NaN if the ideal is flat."""
    response, wanted = floats(measured), floats(ideal)
    known = ~np.isnan(response + wanted)
    response, wanted = response[known], wanted[known]
    if not len(wanted) or not np.ptp(wanted):
        return float("nan"), float("nan")
    if not np.ptp(response):
        return 0.0, 0.0
    weights = np.broadcast_to(floats(1.0 if weights_s is None else weights_s), known.shape)[known]
    response, wanted = (values - np.average(values, weights=weights) for values in (response, wanted))
    both, of_ideal, of_response = weights @ (response * wanted), weights @ wanted**2, weights @ response**2
    return float(both / of_ideal), float(both / np.sqrt(of_ideal) / np.sqrt(of_response))


def rms_error(error: ArrayLike, weights_s: ArrayLike | None = None) -> float:
    """Return the accuracy: the RMS of the error, which is NaN where the service is not active."""
    return float(np.sqrt(time_mean(floats(error) ** 2, weights_s)))
