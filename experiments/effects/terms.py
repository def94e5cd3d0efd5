"""The terms that a set of cells can tell apart, and their aliases, computed from the cells themselves."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np

from aggbench.experiments.designs.design import Design, as_written, is_number
from aggbench.experiments.effects.blocks import Blocks, Regression

MAX_TERMS = 2000
MAX_TERMS_PAST_THIRD_ORDER = 255
LEAST_OWN_SHARE = 0.02  # of a term's variance that earlier terms do not explain; below it the estimate is noise
LEAST_ALIAS = 0.05
FLAT = 1e-9


@dataclass(frozen=True)
class Column:
    """A factor as it occurs in some rows: its `levels`, the low one first, and each row's position among them."""

    name: str
    levels: list[Any]
    at: np.ndarray

    @classmethod
    def of(cls, name: str, values: Sequence[Any], order: Sequence[Any]) -> "Column":
        """Levels stand as in `order`. Finite numbers are sorted, downwards if `order` runs that way."""
        found = set(values)
        if all(is_number(level) and math.isfinite(level) for level in found):
            levels = sorted(found, reverse=all(map(is_number, order)) and order[0] > order[-1])
        else:
            levels = [level for level in order if level in found]
        positions = {level: number for number, level in enumerate(levels)}
        return cls(name, levels, np.array([positions[value] for value in values]))

    @property
    def graded(self) -> bool:
        """Whether it has numbers between its ends, so that a curve can be fitted."""
        return len(self.levels) > 2 and all(is_number(level) and math.isfinite(level) for level in self.levels)


def columns_of(design: Design, names: Iterable[str] | None = None) -> list[Column]:
    """Return a design's factors, with a row for each cell."""
    named = zip(names or design.varied, design.factors, zip(*design.layout.cells, strict=True), strict=False)
    return [Column.of(name, [*map(as_written, cells)], [*map(as_written, f.levels)]) for name, f, cells in named]


@dataclass(frozen=True)
class Term:
    """Twice the coefficient of its `values`, one for each cell, is its effect. A curvature has order 2."""

    name: str
    factors: tuple[int, ...]
    order: int
    values: np.ndarray


@dataclass(frozen=True)
class Alias:
    """An estimate also holds `share` times this term's effect."""

    term: Term
    share: float

    @property
    def whole(self) -> bool:
        return round(abs(self.share), 2) == 1

    def __str__(self) -> str:
        if not self.whole:
            return f"{self.share:.2f} {self.term.name}"
        return f"-{self.term.name}" if self.share < 0 else self.term.name


class Cells:
    """The distinct combinations of levels among some rows. `of_row` is each row's cell."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns = columns
        self.at, of_row = np.unique(np.column_stack([column.at for column in columns]), axis=0, return_inverse=True)
        self.of_row = of_row.ravel()
        self.full_grid = len(self.at) == math.prod(len(column.levels) for column in columns)
        middles = self.at[:, [column.graded for column in columns]] == 1
        sized = all(len(column.levels) == 2 + column.graded for column in columns)
        self.two_level = sized and bool((middles == middles[:, :1]).all())  # with or without centre points

    @cached_property
    def terms(self) -> list[Term]:
        """Main effects, curvatures, and as many orders of interaction as are worth listing."""
        each = [self._main_effects(number) for number in range(len(self.columns))]
        terms = [term for own in each for term in own] + self._curvatures()
        counts = np.poly([-len(own) for own in each])  # counts[k] is the number of terms of order k
        for order in range(2, len(each) + 1):
            limit = MAX_TERMS if order <= 3 else MAX_TERMS_PAST_THIRD_ORDER
            if len(terms) + counts[order] > limit or (order > 2 and not self.two_level):
                break
            for factors in combinations(range(len(each)), order):
                for parts in product(*(each[factor] for factor in factors)):
                    values = np.prod([part.values for part in parts], axis=0)
                    terms.append(Term(":".join(part.name for part in parts), factors, order, values))
        return terms

    @cached_property
    def planned(self) -> list[Term]:
        """The terms that can be estimated when every cell has a result."""
        mains = [term for term in self.terms if term.order == 1]
        each_once = Blocks(np.arange(len(self.at)))
        if not self.two_level:
            room = self.full_grid or 1.5 * len(self.terms) < len(self.at)
            return _independent(self.terms if room else mains, each_once)
        # An interaction that is partly a main effect, as in a Plackett-Burman design, would only blur it.
        return _independent(self.terms, each_once, len(_independent(mains, each_once, True)) == len(mains))

    def fit(self, blocks: Blocks) -> "Fit":
        """Return what can be estimated from these rows."""
        seen = np.unique(blocks.cell)
        varying = {number for number, column in enumerate(self.at[seen].T) if len(set(column)) > 1}
        possible = _independent([term for term in self.planned if varying.issuperset(term.factors)], Blocks(seen))
        kept = _independent(possible, blocks) if len(blocks) > 1 else possible
        aliases: dict[str, list[Alias]] = {term.name: [] for term in kept}
        names = {term.name for term in possible}
        lost = [term.name for term in self.planned if term.name not in names]
        others = [term for term in self.terms if term.name not in aliases and varying.issuperset(term.factors)]
        confounded = [
            term.name
            for term in others
            if term.name in names or (_is_flat(term, blocks) and np.ptp(term.values[seen]) > FLAT)
        ]
        if not kept:
            return Fit([], None, {}, lost, confounded)
        regression = Regression(blocks, _matrix(kept))
        if others:
            shares = regression.shares(_matrix(others))
            for row, column in np.argwhere(abs(shares) >= LEAST_ALIAS).tolist():
                aliases[kept[row].name].append(Alias(others[column], float(shares[row, column])))
        return Fit(kept, regression, aliases, lost, confounded)

    def _coded(self, number: int) -> np.ndarray:
        """Return a graded factor from -1 to 1."""
        if self.two_level:
            return self.at[:, number] - 1.0
        levels = np.array(self.columns[number].levels, float)
        return (2 * (levels - levels[0]) / (levels[-1] - levels[0]) - 1)[self.at[:, number]]

    def _main_effects(self, number: int) -> list[Term]:
        column = self.columns[number]
        if column.graded:
            coded = self._coded(number)
            return [Term(column.name, (number,), 1, coded if self.two_level else coded - coded.mean())]
        size = len(column.levels)
        names = [column.name if size == 2 else f"{column.name}[{level}]" for level in column.levels[1:]]
        return [Term(name, (number,), 1, 2 * (self.at[:, number] == at) - 2 / size) for at, name in enumerate(names, 1)]

    def _curvatures(self) -> list[Term]:
        graded = tuple(number for number, column in enumerate(self.columns) if column.graded)
        if self.two_level:  # centre points show that something curves, but not what
            return [Term("curvature", graded, 2, 2 * self._coded(number) ** 2) for number in graded[:1]]
        return [Term(f"{self.columns[number].name}^2", (number,), 2, 2 * self._coded(number) ** 2) for number in graded]


@dataclass(frozen=True)
class Fit:
    """`regression` estimates `terms`. `lost` need cells without a value; `confounded` cannot be told from blocks."""

    terms: list[Term]
    regression: Regression | None
    aliases: dict[str, list[Alias]]
    lost: list[str]
    confounded: list[str]


def in_brief(aliases: Sequence[Alias], most: int = 4) -> str:
    """Return the aliases of the lowest order, since the higher are seldom large, and a count of the rest."""
    lowest = max(2, min((alias.term.order for alias in aliases), default=0))
    shown = sorted((alias for alias in aliases if alias.term.order <= lowest), key=lambda alias: not alias.whole)[:most]
    rest = len(aliases) - len(shown)
    higher = sum(alias.term.order > lowest for alias in aliases)
    said = ", ".join(map(str, shown))
    return f"{said} and {rest} {'of higher order' if rest == higher else 'more'}" if rest else said


def _matrix(terms: Sequence[Term]) -> np.ndarray:
    return np.column_stack([term.values for term in terms])


def _is_flat(term: Term, blocks: Blocks) -> bool:
    """Whether it has one value in each block."""
    steps = np.diff(term.values[blocks.cell_of_slot])
    return bool((abs(steps[np.diff(blocks.kind_of_slot) == 0]) <= FLAT).all())


def _independent(terms: list[Term], blocks: Blocks, orthogonal: bool = False) -> list[Term]:
    """Return each term that those before it do not explain, by a Cholesky factorisation that skips the others."""
    if not terms:
        return []
    values = blocks.centred(_matrix(terms))
    whole = (values**2).sum(0)
    own, rows, kept = whole.copy(), np.empty((min(values.shape), len(terms))), list[Term]()
    for number, term in enumerate(terms):
        if whole[number] > FLAT and own[number] >= whole[number] * (1 - 1e-9 if orthogonal else LEAST_OWN_SHARE):
            earlier = rows[: len(kept)]
            rows[len(kept)] = (values[:, number] @ values - earlier[:, number] @ earlier) / math.sqrt(own[number])
            own -= rows[len(kept)] ** 2
            kept.append(term)
    return kept
