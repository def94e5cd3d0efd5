"""What a design will run and what it can tell apart, shown before anything runs."""

from functools import cached_property
from typing import Any

import numpy as np

from aggbench.experiments.designs.design import Design, as_written
from aggbench.experiments.designs.fractions import LETTERS
from aggbench.experiments.effects.blocks import Blocks
from aggbench.experiments.effects.terms import Alias, Cells, columns_of, in_brief
from aggbench.formats.phrases import counted
from aggbench.scenarios.engine.template import toml_value
from aggbench.verification.report.page import Table

MOST_ROWS = 64
KINDS = {
    "full": "full factorial",
    "fractional": "fractional factorial",
    "plackett-burman": "Plackett-Burman design",
    "latin-hypercube": "Latin hypercube",
}


class Plan:
    """Factors go by their letters here, as they do in generators."""

    def __init__(self, design: Design) -> None:
        self.design, self.layout = design, design.layout
        self.factors = dict(zip(LETTERS, design.factors, strict=False))

    @cached_property
    def aliases(self) -> dict[str, list[Alias]]:
        """Each term that will be estimated, with those that it cannot be told from."""
        cells = Cells(columns_of(self.design, LETTERS))
        return cells.fit(Blocks(np.arange(len(cells.at)))).aliases

    @property
    def summary(self) -> dict[str, object]:
        matrix = self.layout.matrix
        return {
            "design": self.layout.kind,
            "runs": len(matrix),
            "replicates": self.design.replicates,
            "total": self.design.total,
            "resolution": self.layout.resolution,
            "generators": self.layout.generators,
            "aliases": {name: [*map(str, aliases)] for name, aliases in self.aliases.items() if aliases},
            "factors": {letter: factor.key for letter, factor in self.factors.items()},
            "matrix": matrix.astype(int) if (matrix == matrix.round()).all() else matrix.round(6),
            "cells": self.layout.cells,
        }

    @property
    def text(self) -> str:
        design, layout = self.design, self.layout
        details = [
            f" of resolution {layout.resolution}" if layout.resolution else "",
            f" ({', '.join(layout.generators)})" if layout.generators else "",
            f", with {layout.centre_points} at the centre" if layout.centre_points else "",
        ]
        runs = f"{len(layout.cells):,} cells x {counted(design.replicates, 'replicate')}"
        clear = "" if any(self.aliases.values()) else " No estimate has an alias."
        return f"A {KINDS[layout.kind]}{''.join(details)} on {design.base.name}: {runs} = {design.total:,} runs.{clear}"

    @property
    def tables(self) -> list[Table]:
        """The factors, and the aliases if there are any."""
        factors = [[letter, f.key, toml_value(f.levels)] for letter, f in self.factors.items()]
        factors += [["", d.factor.key, f"{d.distribution} {toml_value(d.factor.levels)}"] for d in self.design.drawn]
        aliases = [[name, in_brief(found, 8)] for name, found in self.aliases.items() if found]
        tables = [Table(["", "Factor", "Levels"], factors), Table(["Term", "Cannot be told from"], _first(aliases))]
        return [table for table in tables if table.rows]

    @property
    def cells(self) -> Table:
        rows = [[number, *map(as_written, cell)] for number, cell in enumerate(self.layout.cells, 1)]
        return Table(["Cell", *self.factors], _first(rows))


def _first(rows: list[list[Any]]) -> list[list[Any]]:
    if len(rows) <= MOST_ROWS:
        return rows
    return [*rows[:MOST_ROWS], [f"{len(rows) - MOST_ROWS:,} more", *[""] * (len(rows[0]) - 1)]]
