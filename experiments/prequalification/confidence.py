"""One-sided confidence bounds of a mean, a share and a spread.

Values are by replicate, run within the replicate and group, with NaN where there is none. Each group gets a bound.
A replicate's runs share a seed and may all go the same way, so each replicate counts once.

A share's bound is exact in a cell. Over all cells a replicate counts as a fraction of a success, and the bound held in
at least 94.8 % of simulations. A spread's bound is the mean's on the squared deviations, and at least a widened
chi-square bound.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import betaincinv, chdtri, ndtri, stdtrit

HEAVY_TAILS = 1.75  # the power of the chi-square factor at which exponential runs keep the level, by simulation

# What a metric's zeros and ones are: a share's failures and successes, plain numbers, or so many kW or seconds.
Scale = Literal["yes or no", "plain", "measured"]


@dataclass(frozen=True)
class Estimate:
    """Each has an entry for each group, and NaN is what is not known."""

    value: np.ndarray
    bound: np.ndarray


def zeros_and_ones(values: np.ndarray) -> np.ndarray:
    """Return which groups hold only successes and failures."""
    return (np.isnan(values) | (values == 0) | (values == 1)).all((0, 1))


@np.errstate(invalid="ignore", divide="ignore")
def share(values: np.ndarray, confidence: float, sign: int = 1) -> Estimate:
    """Return the share of ones with Clopper and Pearson's bound: the upper for a `sign` of 1, the lower for -1."""
    counts, mean = (~np.isnan(values)).sum(1), _mean(values)
    trials = counts.sum(0) ** 2 / (counts**2).sum(0)  # the replicates, or fewer if they weigh unequally
    hits = trials * (mean if sign > 0 else 1 - mean)
    upper = np.where(hits >= trials, 1.0, betaincinv(hits + 1, trials - hits, confidence))
    return Estimate(mean, upper if sign > 0 else 1 - upper)


def mean(values: np.ndarray, confidence: float, sign: int = 1, scale: Scale = "yes or no") -> Estimate:
    """Return the mean with its upper bound for a `sign` of 1, or its lower for -1."""
    found = _mean(values)
    bound = found + sign * _margin(sign * values, confidence)
    bound = _by_scale(values, scale, bound, share(values, confidence, sign).bound, sign)
    return Estimate(found, np.where(_replicates(values) > 1, bound, np.nan))


@np.errstate(invalid="ignore", divide="ignore")
def spread(values: np.ndarray, confidence: float, scale: Scale = "yes or no") -> Estimate:
    """Return the standard deviation of single runs with its upper bound."""
    squares, replicates = (values - _mean(values)) ** 2, _replicates(values)
    freedom = np.where(replicates > 1, replicates - 1, np.nan)
    variance = _mean(squares)
    # The squares show heavy tails only if the runs happened to reach them, so a widened chi-square sets a floor.
    within = _mean((values - _mean(values[:, None])) ** 2)
    floor = variance + within * ((replicates / chdtri(freedom, confidence)) ** HEAVY_TAILS - 1)
    # Deviations from the runs' own mean understate the spread, and a variance is skewed even if the runs are not.
    unbiased = variance + within / freedom
    growth = np.where(variance > 0, _margin(squares, confidence) / variance, 0)
    bound = np.maximum(floor, unbiased * (1 + growth + growth**2 / 2))
    either_way = (1 + confidence) / 2  # a share spreads most at a half, which may lie on either side
    nearest_half = np.clip(0.5, share(values, either_way, -1).bound, share(values, either_way).bound)
    bound = _by_scale(values, scale, bound, nearest_half * (1 - nearest_half))
    return Estimate(np.sqrt(variance), np.where(replicates > 1, np.sqrt(bound), np.nan))


def _by_scale(values: np.ndarray, scale: Scale, usual: np.ndarray, of_share: np.ndarray, sign: int = 1) -> np.ndarray:
    """Choose each group's bound. A count that was only ever 0 or 1 could also be 2, so it gets the wider one."""
    if scale == "measured":
        return usual
    if scale == "plain":
        of_share = sign * np.maximum(sign * of_share, sign * usual)
    return np.where(zeros_and_ones(values), of_share, usual)


@np.errstate(invalid="ignore")
def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, (0, 1)) / (~np.isnan(values)).sum((0, 1))


def _replicates(values: np.ndarray) -> np.ndarray:
    return (~np.isnan(values)).any(1).sum(0)


@np.errstate(invalid="ignore", divide="ignore")
def _margin(values: np.ndarray, confidence: float) -> np.ndarray:
    """Return how far above the mean its bound lies: Student's t, with the Cornish-Fisher term for skewness.

    The samples whose mean is too low are those that missed the long tail, and they understate the skewness too. So
    it is taken as twice what is seen, plus one. That allowance comes from simulation, and never narrows the bound.
    """
    replicates = _replicates(values)
    freedom = np.where(replicates > 1, replicates - 1, np.nan)
    parts = np.nansum(values - _mean(values), 1) / (~np.isnan(values)).sum((0, 1))
    squares = (parts**2).sum(0)
    seen = np.sqrt(replicates) * np.nan_to_num((parts / np.sqrt(squares)) ** 3, posinf=0, neginf=0).sum(0)
    skewness = np.maximum(2 * seen + 1, 0)
    t = stdtrit(freedom, confidence)
    widening = skewness * (2 * t * ndtri(confidence) + 1) / (6 * np.sqrt(replicates))
    return (t + widening) * np.sqrt(squares * replicates / freedom)
