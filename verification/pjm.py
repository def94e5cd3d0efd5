"""PJM's performance score for regulation, in its classic form.

- `accuracy` is the correlation in each window of 5 min. Where the signal is flat, the window's own precision stands in
  for it.
- `delay` falls from 1 by the response's shift beyond 10 s, over 5 min. The shift, of up to 5 min, is the one that
  maximises the sum of these two parts.
- `precision` is `1 - mean|response - signal| / mean|signal|` over the hour.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from aggbench.verification.indices import FloatArray, floats

SAMPLE_S, WINDOW, HOUR = 10, 30, 360  # a window and an hour, in samples
PASS_MARK, TESTS_TO_QUALIFY = 0.75, 3
PARTS = ("accuracy", "delay", "precision")
_FLAT = 1e-9  # of a signal's size


def pjm_scores(
    time_s: ArrayLike, response: ArrayLike, signal: ArrayLike, weights: ArrayLike = (1 / 3, 1 / 3, 1 / 3)
) -> pd.DataFrame:
    """Return a row per hour: `start_s`, `score`, `accuracy`, `delay`, `precision` and `samples`.

    Hours start at multiples of 3600 s. One with under five minutes of data is left out.
    """
    hours, responses, signals = _by_hour(floats(time_s), floats(response), floats(signal))
    errors, samples = np.abs(responses - signals), np.count_nonzero(~np.isnan(signals), axis=1)
    size = _mean(np.abs(signals))
    precision = _closeness(_mean(errors), size)

    later = np.full_like(responses[:, : WINDOW + 1], np.nan)
    follows = np.flatnonzero(np.diff(hours) == 1)
    later[follows] = responses[follows + 1, : WINDOW + 1]
    responses = np.hstack([responses, later])
    windows = signals.reshape(len(hours), HOUR // WINDOW, WINDOW)
    accuracy, delay = np.full((2, *windows.shape[:2]), np.nan)
    for shift in range(WINDOW + 1):
        shifted = responses[:, shift : shift + HOUR].reshape(windows.shape)
        likeness, promptness = _likeness(shifted, windows, size[:, None]), 1 - max(shift - 1, 0) / WINDOW
        better = likeness + promptness > np.nan_to_num(accuracy + delay, nan=-1)
        accuracy[better], delay[better] = likeness[better], promptness

    table = pd.DataFrame(dict(zip(PARTS, (_mean(accuracy), _mean(delay), precision), strict=True))).round(12)
    table.insert(0, "score", (table.to_numpy() @ floats(weights)).round(12))
    table.insert(0, "start_s", hours * float(HOUR * SAMPLE_S))
    return table.assign(samples=samples)[(samples >= WINDOW) & table.score.notna()].reset_index(drop=True)


def pjm_qualified(scores: ArrayLike, pass_mark: float = PASS_MARK) -> bool:
    """Whether three tests in a row were passed."""
    passed = (floats(scores) >= pass_mark).tolist()
    return any(sum(passed[first : first + TESTS_TO_QUALIFY]) == TESTS_TO_QUALIFY for first in range(len(passed)))


def _by_hour(time_s: FloatArray, response: FloatArray, signal: FloatArray) -> tuple[np.ndarray, FloatArray, FloatArray]:
    """Return the hours that have data, and both series as 10 s means, a row per hour."""
    known = ~np.isnan(response + signal)
    slots = np.floor(time_s[known] / SAMPLE_S + 1e-7).astype(np.int64)
    rows, hours = pd.factorize(slots // HOUR, sort=True)
    places, size = rows * HOUR + slots % HOUR, len(hours) * HOUR
    counts = np.bincount(places, minlength=size)
    divisor = np.where(counts, counts, np.nan)
    means = [(np.bincount(places, values[known], size) / divisor).reshape(-1, HOUR) for values in (response, signal)]
    return hours, means[0], means[1]


def _likeness(response: FloatArray, signal: FloatArray, size: FloatArray) -> FloatArray:
    """Return each window's correlation, from 0 to 1. A flat signal has none, so closeness stands in for it."""
    error = np.abs(response - signal)
    unpaired = np.isnan(error)
    response, signal = (np.where(unpaired, np.nan, values) for values in (response, signal))
    response, signal = (values - _mean(values)[..., None] for values in (response, signal))
    of_response, of_signal = (np.sqrt(_mean(values**2)) for values in (response, signal))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.clip(_mean(response * signal) / of_response / of_signal, 0.0, 1.0)
    correlation[of_response <= _FLAT * size] = 0.0
    likeness = np.where(of_signal <= _FLAT * size, _closeness(_mean(error), size), correlation)
    return np.where(unpaired.sum(-1) > WINDOW // 2, np.nan, likeness)


def _closeness(error: FloatArray, size: FloatArray) -> FloatArray:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(error == 0, 1.0, np.clip(1 - error / size, 0.0, 1.0))


def _mean(values: FloatArray) -> FloatArray:
    """Return the mean of the known values along the last axis; NaN, and no warning, where there are none."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0.0).sum(-1) / known.sum(-1)
