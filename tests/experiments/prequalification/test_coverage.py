"""How often each 95 % bound holds the truth, in seeded simulations. `pytest -s` prints the docs' figures."""

import numpy as np
import pytest
from scipy import stats

from aggbench.experiments.prequalification import confidence

TRIALS = 4000
SHAPES = {
    "normal": stats.norm(),
    "exponential": stats.expon(),
    "lognormal 0.5": stats.lognorm(0.5),
    "lognormal 1": stats.lognorm(1),
    "rare": stats.rv_discrete(values=([2, 50], [0.98, 0.02])),
}


def coverage(shape, replicates):
    """Return that of the mean and of the spread: the worse of one cell, and of six that share most of their noise."""
    runs, random, means, spreads = SHAPES[shape], np.random.default_rng(replicates), [], []
    for cells, noise in ((1, 0), (6, 0.3 * runs.std())):
        offsets = np.linspace(0, 3 * runs.std(), cells)[:, None]
        values = runs.rvs(size=(replicates, 1, TRIALS), random_state=random) + offsets
        values += random.normal(0, noise, values.shape)
        for sign in (1, -1):
            means.append(
                np.mean(sign * (confidence.mean(values, 0.95, sign).bound - runs.mean() - offsets.mean()) >= 0)
            )
        spreads.append(np.mean(confidence.spread(values, 0.95).bound ** 2 >= runs.var() + offsets.var() + noise**2))
    print(f"\n{shape}, {replicates} replicates: mean {min(means):.1%}, spread {min(spreads):.1%}")
    return min(means), min(spreads)


@pytest.mark.parametrize("replicates", [10, 30, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", ["normal", "exponential", "lognormal 0.5"])
def test_the_bounds_of_a_mean_and_a_spread_keep_their_level(shape, replicates):
    mean, spread = coverage(shape, replicates)
    assert mean >= (0.92 if replicates == 10 else 0.94) and spread >= 0.94


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "replicates", "least_mean", "least_spread"),
    [
        ("normal", 3, 0.94, 0.94),
        ("exponential", 3, 0.86, 0.94),
        ("lognormal 0.5", 3, 0.89, 0.94),
        ("lognormal 1", 3, 0.8, 0.94),
        ("lognormal 1", 10, 0.86, 0.78),
        ("lognormal 1", 30, 0.9, 0.75),
        ("lognormal 1", 100, 0.92, 0.79),
        ("rare", 3, 0.04, 0.04),
        ("rare", 10, 0.15, 0.15),
        ("rare", 30, 0.42, 0.42),
        ("rare", 100, 0.84, 0.84),
    ],
)
def test_few_replicates_and_long_tails_cost_no_more_than_the_docs_say(shape, replicates, least_mean, least_spread):
    mean, spread = coverage(shape, replicates)
    assert mean >= least_mean and spread >= least_spread


@pytest.mark.parametrize("together", [0, 0.7, 1])
@pytest.mark.parametrize("replicates", [5, 30])
def test_the_bounds_of_a_share_keep_their_level_however_much_the_seed_decides(replicates, together):
    random, found = np.random.default_rng(replicates), []
    for truth in (0.02, 0.1, 0.5):
        seed, own = random.normal(size=(replicates, 1, 2000)), random.normal(size=(replicates, 4, 2000))
        values = 1.0 * (together**0.5 * seed + (1 - together) ** 0.5 * own < stats.norm.ppf(truth))
        values[:, 1:][random.random(values[:, 1:].shape) < 0.2] = np.nan
        for runs in (values, values[:, :1]):
            found.append(np.mean(confidence.share(runs, 0.95).bound >= truth))
            found.append(np.mean(confidence.mean(1 - runs, 0.95, -1).bound <= 1 - truth))
            found.append(np.mean(confidence.spread(runs, 0.95).bound ** 2 >= truth * (1 - truth)))
    print(f"\nshares, {replicates} replicates: {min(found):.1%}")
    assert min(found) >= 0.94
