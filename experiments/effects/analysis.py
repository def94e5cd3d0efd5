"""A response's main effects and interactions, with their 95 % confidence intervals."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.special import stdtrit

from aggbench.experiments.effects.terms import Alias, Cells, Fit, Term

CONFIDENCE = 0.95
METHODS = {
    "shared seeds": "The intervals come from how each effect varies between replicates, whose runs share a seed.",
    "replicates": "The intervals come from the spread of repeated runs, taken as independent.",
    "lenth": "Without replicates, the intervals come from Lenth's method, which takes the small effects for noise.",
    "residuals": "Without replicates, the intervals come from what the fitted terms leave unexplained.",
    "none": "There are too few runs for confidence intervals.",
}


@dataclass(frozen=True)
class Response:
    """A value for each row, NaN where there is none. In the rows that are `done`, that means it never happened."""

    name: str
    values: np.ndarray
    done: np.ndarray

    @property
    def seen(self) -> np.ndarray:
        return self.done & np.isfinite(self.values)

    @property
    def never(self) -> np.ndarray:
        return self.done & ~self.seen


@dataclass(frozen=True)
class Effect:
    """`margin` is half its confidence interval."""

    term: Term
    size: float
    margin: float | None
    aliases: list[Alias]

    @property
    def clear(self) -> bool:
        return self.margin is not None and abs(self.size) > self.margin

    @property
    def twins(self) -> list[Alias]:
        """The aliases that are as likely to be behind it as its own term is."""
        return [alias for alias in self.aliases if alias.whole and alias.term.order <= max(2, self.term.order)]


@dataclass(frozen=True)
class Analysis:
    """`effects` stand the largest first. `lost` are those that the rows with a value cannot give."""

    response: Response
    cells: Cells
    effects: list[Effect]
    method: str
    lost: list[str]

    @property
    def mean(self) -> float | None:
        seen = self.response.seen
        return float(self.response.values[seen].mean()) if seen.any() else None

    @property
    def summary(self) -> dict[str, object]:
        response, named = self.response, {effect.term.name: effect for effect in self.effects}
        return {
            "response": response.name,
            "mean": self.mean,
            "effects": {name: effect.size for name, effect in named.items()},
            "intervals": {
                name: None if e.margin is None else [e.size - e.margin, e.size + e.margin] for name, e in named.items()
            },
            "aliases": {name: [*map(str, effect.aliases)] for name, effect in named.items()},
            "method": self.method,
            "rows": len(response.values),
            "never": int(response.never.sum()),
            "failed": int((~response.done).sum()),
            "lost": self.lost,
            "factors": {column.name: [column.levels[0], column.levels[-1]] for column in self.cells.columns},
        }


def analyse(cells: Cells, response: Response, seeds: np.ndarray | None = None) -> Analysis:
    """Estimate the effects. `seeds` numbers the rows that share their random numbers alike, from 0."""
    rows = response.seen
    counts = np.bincount(cells.of_row[rows], minlength=len(cells.at))
    fit = cells.fit(counts > 0)
    if not fit.terms:
        return Analysis(response, cells, [], "none", fit.lost)
    values, cell = response.values[rows], (np.cumsum(counts > 0) - 1)[cells.of_row[rows]]
    means = np.bincount(cell, values) / counts[counts > 0]
    rounding = 1e-12 * abs(values).max()
    sizes = _snapped(fit.weights @ (means - means.mean()), rounding)
    margins: np.ndarray | None
    if len(values) > len(means):
        residuals = _snapped(values - means[cell], rounding)
        method, margins = _from_replicates(fit, cell, residuals, None if seeds is None else seeds[rows])
    else:
        method, margins = _without_replicates(fit, sizes, means, counts > 0, cells.two_level)
    margins = None if margins is None else _snapped(margins, rounding)
    effects = [
        Effect(term, float(sizes[at]), None if margins is None else float(margins[at]), fit.aliases[term.name])
        for at, term in enumerate(fit.terms)
    ]
    return Analysis(response, cells, sorted(effects, key=lambda effect: -abs(effect.size)), method, fit.lost)


def pseudo_standard_error(effects: np.ndarray) -> float:
    """Return Lenth's (1989) estimate of the effects' standard error."""
    sizes = abs(effects)
    small = sizes[sizes < 2.5 * 1.5 * np.median(sizes)]
    return 1.5 * float(np.median(small)) if len(small) else 0.0


def _snapped(values: np.ndarray, rounding: float) -> np.ndarray:
    return np.where(abs(values) > rounding, values, 0.0)


def _t(freedom: float) -> float:
    return float(stdtrit(freedom, (1 + CONFIDENCE) / 2))


def _from_replicates(
    fit: Fit, cell: np.ndarray, residuals: np.ndarray, seeds: np.ndarray | None
) -> tuple[str, np.ndarray]:
    counts, freedom = np.bincount(cell), len(cell) - cell.max() - 1
    pooled = (residuals**2).sum() / freedom
    repeated = counts[cell] > 1
    groups = 0 if seeds is None else len(set(seeds[repeated].tolist()))
    if seeds is None or not 1 < groups < repeated.sum():
        return "replicates", _t(freedom) * np.sqrt(pooled * (fit.weights**2 / counts).sum(1))
    # With no row missing, this is the variance of the mean of the replicates' own effects.
    scaled = residuals / np.sqrt(np.maximum(counts * (counts - 1), 1))[cell]
    by_seed = coo_array((scaled, (seeds, cell))).tocsr()
    variances = np.array([((by_seed @ weights) ** 2).sum() for weights in fit.weights])
    variances += pooled * (fit.weights[:, counts == 1] ** 2).sum(1)
    return "shared seeds", _t(groups - 1) * np.sqrt(variances)


def _without_replicates(
    fit: Fit, sizes: np.ndarray, means: np.ndarray, seen: np.ndarray, two_level: bool
) -> tuple[str, np.ndarray | None]:
    scales, freedom = np.sqrt((fit.weights**2).sum(1)), len(means) - len(sizes) - 1
    if freedom > 0 and not two_level:
        residuals = means - sum(size / 2 * term.values[seen] for size, term in zip(sizes, fit.terms, strict=True))
        return "residuals", _t(freedom) * math.sqrt(residuals.var() * len(means) / freedom) * scales
    if len(sizes) < 3:
        return "none", None
    return "lenth", _t(len(sizes) / 3) * pseudo_standard_error(sizes / scales) * scales
