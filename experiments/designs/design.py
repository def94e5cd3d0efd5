"""A design: a scenario, its factors and the cells to run. Each run's settings and seed follow from its number."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from aggbench.formats.tomlfile import flatten, merge
from aggbench.scenarios.engine.loading import Draft
from aggbench.scenarios.engine.template import toml_value
from aggbench.simulators.streams import stream, stream_key


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def as_written(value: Any) -> Any:
    """Return a level as it stands in a table: lists and tables become their TOML."""
    return toml_value(value) if isinstance(value, list | dict) else value


@dataclass(frozen=True)
class Factor:
    """`levels` are as the user wrote them, and paths among them are relative to `folder`."""

    key: str
    levels: list[Any]
    folder: Path = Path()
    whole: bool = False  # the setting takes whole numbers only

    @property
    def has_range(self) -> bool:
        return all(is_number(level) and np.isfinite(level) for level in self.levels)

    def between(self, share: float) -> float:
        """Return the value at a share of the way from the first level to the last."""
        value = self.levels[0] + share * (self.levels[-1] - self.levels[0])
        return round(value) if self.whole else float(f"{value:.6g}")


@dataclass(frozen=True)
class Drawn:
    """A setting that is drawn anew for each replicate, and is the same in all of that replicate's cells."""

    factor: Factor
    distribution: str  # uniform, triangular or choice

    def value(self, seed: int) -> Any:
        random, levels = stream(seed, "drawn", self.factor.key), self.factor.levels
        if self.distribution == "choice":
            return levels[random.integers(len(levels))]
        if self.distribution == "triangular":
            return self.factor.between(random.triangular(0, (levels[1] - levels[0]) / (levels[2] - levels[0]), 1))
        return (
            int(random.integers(levels[0], levels[1] + 1))
            if self.factor.whole
            else self.factor.between(random.random())
        )


@dataclass(frozen=True)
class Layout:
    """`matrix` has a row of coded levels for each of `cells`, which holds the levels themselves."""

    kind: str
    matrix: np.ndarray
    cells: list[Sequence[Any]]
    resolution: int | None = None
    generators: list[str] = field(default_factory=list)
    centre_points: int = 0  # the last so many cells


@dataclass(frozen=True)
class Run:
    """Its number, cell and replicate count from 1. `levels` maps each factor and drawn setting to its value."""

    number: int
    cell: int
    replicate: int
    seed: int
    levels: dict[str, Any]


@dataclass(frozen=True)
class Design:
    """`fixed` is laid over `base`, with its paths absolute."""

    name: str
    base: Draft
    fixed: dict[str, Any]
    factors: list[Factor]
    drawn: list[Drawn]
    layout: Layout
    replicates: int
    seed: int
    responses: list[str]
    timeout_s: float
    send: list[Path]

    @property
    def total(self) -> int:
        return len(self.layout.cells) * self.replicates

    @cached_property
    def varied(self) -> dict[str, Factor]:
        return {factor.key: factor for factor in (*self.factors, *(drawn.factor for drawn in self.drawn))}

    def run(self, number: int) -> Run:
        """All cells of one replicate come before the next, so that a batch cut short is still balanced."""
        replicate, cell = divmod(number - 1, len(self.layout.cells))
        seed = stream_key(self.seed, "replicates") % 10**9 + replicate
        levels = dict(zip((factor.key for factor in self.factors), self.layout.cells[cell], strict=True))
        levels |= {drawn.factor.key: drawn.value(seed) for drawn in self.drawn}
        return Run(number, cell + 1, replicate + 1, seed, levels)

    def changes(self, levels: Mapping[str, Any]) -> dict[str, Any]:
        """Return all that is laid over the scenario at these levels."""
        changed = Draft("", "", "", self.fixed)
        for key, level in levels.items():
            changed = changed.changed({key: level}, self.varied[key].folder)
        return changed.data

    def at_each_level(self) -> Iterator[dict[str, Any]]:
        """Yield the scenario's settings with each level of each factor and drawn setting, one at a time."""
        for key, factor in self.varied.items():
            yield from (merge(self.base.data, self.changes({key: level})) for level in factor.levels)

    def draft(self, run: Run) -> Draft:
        data = merge(self.base.data, self.changes(run.levels) | {"seed": run.seed})
        return Draft(self.base.name, self.base.source, self.base.study, data)

    def command(self, run: Run) -> str:
        """Return the command that repeats a run."""
        pairs = [("--set", f"{key}={toml_value(value)}") for key, value in flatten(self.changes(run.levels))]
        words = ["aggbench", "run", self.base.source, *(word for pair in pairs for word in pair)]
        return shlex.join([*words, "--seed", str(run.seed)])
