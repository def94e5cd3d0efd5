"""How long the rows of a series stand."""

import numpy as np
import pandas as pd

EPSILON_S = 1e-6
GAP_STEPS, GAP_STEPS_UNEVEN = 1.5, 10
_STEADY_STEPS = 4


def seconds_of(index: pd.Index) -> np.ndarray:
    """Return each row's time from the first."""
    if isinstance(index, pd.DatetimeIndex):
        return (index.values - index.values[0]) / np.timedelta64(1, "s")
    return np.asarray(index - index[0], dtype=float)


def moved(index: pd.Index, by_s: np.ndarray | float) -> pd.Index:
    if isinstance(index, pd.DatetimeIndex):
        return index + np.round(np.multiply(by_s, 1e6)).astype("m8[us]")
    return index + by_s


def interval_lengths_s(time_s: np.ndarray) -> np.ndarray:
    """Return the length of the interval that each time starts. A clock's jitter does not change it."""
    lengths_s, step_s = row_lengths_s(time_s), usual_step_s(time_s)
    if len(time_s) > 3 and abs(lengths_s[-2] - lengths_s[-3]) < EPSILON_S:  # the last row keeps the latest rate
        lengths_s[-1] = lengths_s[-2]
    usual = np.abs(lengths_s - step_s) < 0.02 * step_s
    jitters = np.count_nonzero(np.abs(lengths_s - step_s) < EPSILON_S) < 0.9 * np.count_nonzero(usual)
    lengths_s = np.where(usual, step_s, lengths_s)
    if jitters and np.count_nonzero(usual) > 0.9 * len(usual):
        return np.where(usual, np.diff(time_s)[usual[:-1]].mean(), lengths_s)
    return lengths_s if len(time_s) < 2 else np.minimum(lengths_s, _grid_s(np.diff(time_s).round(3)))


def _grid_s(steps: np.ndarray) -> np.ndarray | float:
    """Return the step of the grid that each row lies on, or inf if there is none.

    Where many rows are absent, the steps are multiples of the meter's. Only a run of equal ones is a new rate.
    """
    sizes, counts = np.unique(steps, return_counts=True)
    common = sizes[(counts >= 0.2 * len(steps)) & (sizes > 0)]
    if not len(common) or (np.abs(steps / common[0] - np.round(steps / common[0]))[steps > common[0]] > 0.02).any():
        return np.inf
    runs = np.cumsum(np.diff(steps, prepend=0) != 0)
    steady = pd.Series(steps).where((np.bincount(runs)[runs] >= _STEADY_STEPS) & (steps > 0)).ffill()
    grid_s = np.maximum(steady.fillna(0).to_numpy(), common[0])
    return np.append(grid_s, grid_s[-1])


def lengths_before_s(time_s: np.ndarray) -> np.ndarray:
    """Return the length of the interval that each time ends."""
    return interval_lengths_s(-time_s[::-1])[::-1]


def usual_step_s(seconds: np.ndarray) -> float:
    """Return the most common step, or the median where jitter leaves none common."""
    steps = np.diff(seconds).round(6)
    if not len(steps) or (steps == steps[0]).all():
        return float(steps[0]) if len(steps) else 0.0
    sizes, counts = np.unique(steps, return_counts=True)
    return float(sizes[counts.argmax()] if counts.max() > 0.3 * len(steps) else np.median(steps))


def row_lengths_s(time_s: np.ndarray, max_gap_s: float | None = None) -> np.ndarray:
    """Return how long each row stands: until the next, or for one usual step if a gap follows.

    The usual step is the median of the nine around it, so a logger may change its rate. By default a gap is over
    1.5 such steps, or over 10 times the overall median in a series that keeps no steady rate.
    """
    steps = np.diff(time_s)
    if not len(steps):
        return np.array([1.0])
    if np.ptp(steps) < EPSILON_S:
        usual = steps
    else:
        from scipy.ndimage import median_filter  # slow to import, and an even series needs none

        usual = median_filter(np.pad(steps, 4, mode="median", stat_length=9), size=9)[4:-4]
    if max_gap_s is not None:
        longest: np.ndarray | float = max_gap_s + EPSILON_S
        usual = np.minimum(usual, max_gap_s)
    elif np.count_nonzero(np.abs(steps - usual) < 0.25 * usual) >= 0.6 * len(steps):
        longest = GAP_STEPS * usual
    else:
        longest = GAP_STEPS_UNEVEN * np.median(steps)
        usual = np.minimum(usual, longest)
    return np.append(np.where(steps > longest, usual, steps), usual[-1])
