"""Least squares within blocks: rows that share a seed are compared only with each other."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

UNSEEN = 1e-8  # a share of a variance that is only rounding


class Blocks:
    """The rows that have a value, each with its `cell` and its `block`. Without seeds there is one block.

    Blocks that hold the same cells are of one kind, and the matrices have a slot for each row of each kind. So a
    complete batch costs as much as one replicate.
    """

    def __init__(self, cell: np.ndarray, seeds: np.ndarray | None = None) -> None:
        self.cell = cell
        self.block = np.zeros(len(cell), int) if seeds is None else np.unique(seeds, return_inverse=True)[1]
        self.sizes = np.bincount(self.block)
        members = np.split(np.lexsort((cell, self.block)), np.cumsum(self.sizes)[:-1])
        contents = [tuple(cell[rows].tolist()) for rows in members]
        kinds = Counter(contents)
        lengths = [*map(len, kinds)]
        self.edges = np.cumsum([0, *lengths])  # where each kind's slots begin and end
        starts = dict(zip(kinds, self.edges.tolist(), strict=False))
        self.slot = np.zeros(len(cell), int)
        for rows, content in zip(members, contents, strict=True):
            self.slot[rows] = starts[content] + np.arange(len(rows))
        self.cell_of_slot = np.array([number for content in kinds for number in content], int)
        self.kind_of_slot = np.repeat(np.arange(len(kinds)), lengths)
        self.copies = np.array([*kinds.values()])
        self.scale = np.sqrt(self.copies)[self.kind_of_slot, None]

    def __len__(self) -> int:
        return len(self.sizes)

    def centred(self, by_cell: np.ndarray) -> np.ndarray:
        """Return columns by slot, less their blocks' means, and scaled so that their products sum over all rows."""
        values = by_cell[self.cell_of_slot]
        means = np.add.reduceat(values, self.edges[:-1]) / np.diff(self.edges)[:, None]
        return (values - means[self.kind_of_slot]) * self.scale

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of each row's block."""
        return (np.bincount(self.block, values) / self.sizes)[self.block]


@dataclass(frozen=True)
class Variances:
    """Of each coefficient, with their degrees of freedom; NaN where the rows do not show it."""

    values: np.ndarray
    freedom: np.ndarray


class Regression:
    """Columns with a value for each cell, fitted beside a level for each block."""

    def __init__(self, blocks: Blocks, columns: np.ndarray) -> None:
        self.blocks, self.columns = blocks, columns
        basis, triangle = np.linalg.qr(blocks.centred(columns))
        self._basis = basis / blocks.scale
        self._weights = np.linalg.solve(triangle, self._basis.T).T  # of one row in each slot, in each coefficient
        self.unit_variances = ((self._weights * blocks.scale) ** 2).sum(0)
        self.freedom = len(blocks.cell) - len(blocks) - columns.shape[1]

    def shares(self, others: np.ndarray) -> np.ndarray:
        """Return how much of each column that is left out goes into each coefficient."""
        return (self._weights * self.blocks.scale).T @ self.blocks.centred(others)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.blocks.slot, values - self.blocks.means(values)) @ self._weights

    def unexplained(self, values: np.ndarray) -> np.ndarray:
        """Return each row less what the columns explain: its block's level, and its residual."""
        return values - (self.columns @ self.coefficients(values))[self.blocks.cell]

    def between_blocks(self, residuals: np.ndarray) -> Variances:
        """Return variances that hold even if the coefficients differ from block to block.

        It is the sandwich estimate, with each block's part scaled to be unbiased for independent errors, and
        Satterthwaite's degrees of freedom. For complete blocks that is Student's t on each block's own coefficients.
        """
        blocks, count = self.blocks, self.columns.shape[1]
        by_block = csr_array((residuals, (blocks.block, blocks.slot)))
        kind_of_block = np.zeros(len(blocks), int)
        kind_of_block[blocks.block] = blocks.kind_of_slot[blocks.slot]
        variances, freedom = np.full(count, np.nan), np.full(count, np.nan)
        slots = np.arange(len(self._basis))
        by_kind = csr_array((np.ones(len(slots)), slots, blocks.edges))
        for at, weights in enumerate(self._weights.T):
            whole = np.bincount(blocks.kind_of_slot, weights**2)
            by_kind.data[:] = weights
            fitted = by_kind @ self._basis
            absorbed = (fitted**2).sum(1)
            shown = whole - absorbed > UNSEEN * whole.max()
            if not shown.any():
                continue
            scale = np.divide(whole, whole - absorbed, out=np.zeros(len(whole)), where=shown)
            expected = blocks.copies @ (whole * shown)
            parts = scale[kind_of_block] @ (by_block @ weights) ** 2
            variances[at] = parts * self.unit_variances[at] / expected
            overlap = np.linalg.norm(_smaller_product(fitted * np.sqrt(scale * blocks.copies)[:, None])) ** 2
            freedom[at] = expected**2 / (blocks.copies @ (scale**2 * whole * (whole - 2 * absorbed)) + overlap)
        return Variances(variances, freedom)


def _smaller_product(matrix: np.ndarray) -> np.ndarray:
    """Both products of a matrix with its transpose have the same norm."""
    return matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix
