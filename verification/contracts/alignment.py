"""One series at another's times."""

import numpy as np
import pandas as pd
from pandas.api.indexers import BaseIndexer

from aggbench.formats.series.times.steps import EPSILON_S
from aggbench.verification.indices import FloatArray


def hold(time_s: FloatArray, values: FloatArray, lengths_s: FloatArray, at_s: FloatArray) -> FloatArray:
    """Return the value that stands at each time, and NaN where none does."""
    rows = np.searchsorted(time_s, at_s + EPSILON_S) - 1
    return np.where((rows >= 0) & (at_s + EPSILON_S < (time_s + lengths_s)[rows]), values[rows], np.nan)


def interpolate(time_s: FloatArray, values: FloatArray, lengths_s: FloatArray, at_s: FloatArray) -> FloatArray:
    """Return values on a straight line between rows. No line is drawn across a gap."""
    joined = (lengths_s[:-1] >= np.diff(time_s)) & ~np.isnan(values[1:])
    slopes = np.append(np.where(joined, np.diff(values) / np.diff(time_s), 0.0), 0.0)
    rows = np.searchsorted(time_s, at_s + EPSILON_S) - 1
    return hold(time_s, values, lengths_s, at_s) + slopes[rows] * (at_s - time_s[rows])


def mean_over(
    time_s: FloatArray, values: FloatArray, lengths_s: FloatArray, at_s: FloatArray, over_s: FloatArray
) -> FloatArray:
    """Return the mean over each period, and NaN where less than half of it is known."""
    known = ~np.isnan(values)
    start_s, end_s = time_s[known], (time_s + lengths_s)[known]
    known_s = integral(start_s, end_s, 1.0, at_s, at_s + over_s)
    area = integral(start_s, end_s, values[known], at_s, at_s + over_s)
    return area / np.where(known_s >= over_s / 2, known_s, np.nan)


def integral(
    start_s: FloatArray, end_s: FloatArray, heights: FloatArray | float, from_s: FloatArray, to_s: FloatArray
) -> FloatArray:
    """Integrate, over each of many periods, what has these heights on sorted spans and is zero between them."""
    if not len(start_s):
        return np.zeros(len(from_s))
    totals = np.concatenate([[0.0], np.cumsum((end_s - start_s) * heights)])
    edges_s, so_far = np.column_stack([start_s, end_s]).ravel(), np.repeat(totals, 2)[1:-1]
    return np.interp(to_s, edges_s, so_far) - np.interp(from_s, edges_s, so_far)


class _Trailing(BaseIndexer):
    def get_window_bounds(self, num_values=0, min_periods=None, center=None, closed=None, step=None):  # type: ignore[no-untyped-def]
        return self.first_rows, np.arange(1, num_values + 1, dtype=np.int64)


def trailing_range(time_s: FloatArray, values: FloatArray, window_s: float) -> tuple[FloatArray, FloatArray]:
    """Return the least and the greatest value that stood in the last `window_s`."""
    first_rows = np.maximum(np.searchsorted(time_s, time_s - window_s + EPSILON_S) - 1, 0).astype(np.int64)
    windows = pd.Series(values).rolling(_Trailing(first_rows=first_rows), min_periods=1)
    return windows.min().to_numpy(), windows.max().to_numpy()
