"""A market that pays for capability, after Bondy's thesis: what a bid is worth, what it covers, and its pay."""

import numpy as np
from numpy.typing import ArrayLike

from aggbench.verification.indices import FloatArray, floats

Shape = tuple[float, float, float]  # a tender's rise time, duration and volume
WEIGHTS = (0.4, 0.4, 0.2)


def capability(
    rise_s: ArrayLike,
    duration_s: ArrayLike,
    volume_mw: ArrayLike,
    ideal: Shape,
    weights: ArrayLike = WEIGHTS,
    scale_by_volume: bool = False,
) -> FloatArray:
    """Return kappa, from 0 to 1. Unless it is scaled by the share of the volume, splitting a bid multiplies its pay."""
    speed = ideal[0] / np.maximum(ideal[0], floats(rise_s))
    endurance = np.minimum(ideal[1], floats(duration_s)) / ideal[1]
    size = np.minimum(1.0, floats(volume_mw) / ideal[2])
    first, second, third = floats(weights)
    return (first * speed + second * endurance + third * size) * (size if scale_by_volume else 1.0)


def settlement(price: float, kappa: ArrayLike, eta: ArrayLike = 0.0, epsilon: ArrayLike = 0.0) -> FloatArray:
    """Return the pay for a delivery; below zero it is a fine."""
    return price * ((1 - floats(eta)) * floats(kappa) - floats(epsilon))


def response_cover(
    rise_s: FloatArray, duration_s: FloatArray, volume_mw: FloatArray, ideal: Shape
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the instants that decide the cover, each bid's response at them (a row per instant), and the ideal one.

    Until a bid ends, the summed response is concave and the ideal is straight on either side of its rise time.
    So the sum covers at every instant if it does at that rise time, at the end, and around each bid's end.
    """
    ideal_rise_s, ideal_duration_s, ideal_mw = ideal
    ends_s = np.unique(duration_s[duration_s < ideal_duration_s])
    time_s = np.concatenate([ends_s, [ideal_rise_s, ideal_duration_s]])
    just_after = np.arange(len(time_s)) < len(ends_s)
    running = np.where(just_after[:, None], duration_s > time_s[:, None], duration_s >= time_s[:, None])
    ramp = np.minimum(1.0, time_s[:, None] / np.maximum(rise_s, 1e-12))
    return time_s, running * ramp * volume_mw, ideal_mw * np.minimum(1.0, time_s / ideal_rise_s)
