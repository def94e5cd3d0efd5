"""A response's main effects and interactions, with their 95 % confidence intervals."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from aggbench.experiments.effects.blocks import Blocks, Regression
from aggbench.experiments.effects.terms import Alias, Cells, Term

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
    """`effects` stand the largest first. `lost` are those that the rows with a value cannot give.

    `confounded` cannot be told from the differences between the `blocks`. `levelled` is the response without those.
    """

    response: Response
    cells: Cells
    effects: list[Effect]
    method: str
    lost: list[str]
    blocks: int
    confounded: list[str]
    levelled: Response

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
            "blocks": self.blocks,
            "confounded": self.confounded,
            "factors": {column.name: [column.levels[0], column.levels[-1]] for column in self.cells.columns},
        }


def analyse(cells: Cells, response: Response, seeds: np.ndarray | None = None) -> Analysis:
    """Estimate the effects. `seeds` numbers alike the rows that share their random numbers, which form a block."""
    rows = response.seen
    if not rows.any():
        return Analysis(response, cells, [], "none", [term.name for term in cells.planned], 0, [], response)
    blocks = Blocks(cells.of_row[rows], None if seeds is None else seeds[rows])
    fit = cells.fit(blocks)
    bare = Analysis(response, cells, [], "none", fit.lost, len(blocks), fit.confounded, response)
    if fit.regression is None:
        return bare
    values = response.values[rows]
    rounding = 1e-12 * abs(values).max()
    coefficients = _snapped(fit.regression.coefficients(values), rounding / 2)
    unexplained = fit.regression.unexplained(values)
    levels = blocks.means(unexplained)
    method, margins = _margins(fit.regression, coefficients, _snapped(unexplained - levels, rounding), cells.two_level)
    margins = None if margins is None else _snapped(2 * margins, rounding)
    effects = [
        Effect(
            term, 2 * float(coefficients[at]), None if margins is None else float(margins[at]), fit.aliases[term.name]
        )
        for at, term in enumerate(fit.terms)
    ]
    levelled = response.values.astype(float)
    if not fit.confounded:  # or else those terms would be taken out with the blocks, and look as if they did nothing
        levelled[rows] -= levels - levels.mean()
    effects.sort(key=lambda effect: -abs(effect.size))
    return replace(bare, effects=effects, method=method, levelled=replace(response, values=levelled))


def pseudo_standard_error(effects: np.ndarray) -> float:
    """Return Lenth's (1989) estimate of the effects' standard error."""
    sizes = abs(effects)
    small = sizes[sizes < 2.5 * 1.5 * np.median(sizes)]
    return 1.5 * float(np.median(small)) if len(small) else 0.0


def _snapped(values: np.ndarray, rounding: float) -> np.ndarray:
    return np.where(abs(values) > rounding, values, 0.0)


def _t(freedom: float | np.ndarray) -> np.ndarray:
    return stdtrit(freedom, (1 + CONFIDENCE) / 2)


def _margins(
    regression: Regression, coefficients: np.ndarray, residuals: np.ndarray, two_level: bool
) -> tuple[str, np.ndarray | None]:
    """Return the method, and half of each coefficient's interval."""
    blocks, freedom, scales = regression.blocks, regression.freedom, np.sqrt(regression.unit_variances)
    cell = np.unique(blocks.cell, return_inverse=True)[1]
    repeats = len(cell) - (cell.max() + 1)
    if freedom < 1 or (two_level and not repeats):
        if len(coefficients) < 3:
            return "none", None
        return "lenth", _t(len(coefficients) / 3) * pseudo_standard_error(coefficients / scales) * scales
    if repeats and len(blocks) == 1:  # the spread within cells owes nothing to the choice of terms
        residuals, freedom = residuals - (np.bincount(cell, residuals) / np.bincount(cell))[cell], repeats
    pooled = _t(freedom) * np.sqrt((residuals**2).sum() / freedom) * scales
    if repeats and len(blocks) > 1:
        between = regression.between_blocks(residuals)
        shown = ~np.isnan(between.values)
        if shown.mean() > 0.5:  # not so if only the centre points are repeated
            return "shared seeds", np.where(shown, _t(between.freedom) * np.sqrt(between.values), pooled)
    return "replicates" if repeats else "residuals", pooled
