"""From a design's settings to its cells."""

from collections.abc import Sequence
from itertools import product
from math import prod
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from aggbench.experiments.designs import fractions
from aggbench.experiments.designs.design import Factor, Layout
from aggbench.experiments.designs.fractions import Impossible
from aggbench.formats.errors import Problems
from aggbench.formats.settings import Table
from aggbench.simulators.streams import stream

SIZES = ("resolution", "runs", "generators")
MAX_CELLS = 10_000
SPREAD_UP_TO_RUNS = 1000


class LayoutSettings(Table):
    design: Literal["full", "fractional", "plackett-burman", "latin-hypercube"] | None = None
    """`full`, `fractional`, `plackett-burman` or `latin-hypercube`. By default `full`, or `fractional` if one of the
    next three keys is given."""
    resolution: int | None = None
    """The resolution that a fraction must reach."""
    runs: Annotated[int, Field(ge=2)] | None = None
    """Or the number of runs in each replicate."""
    generators: list[str] | None = None
    """Or a fraction's own generators, such as `["E=ABC"]`."""
    centre_points: bool | Annotated[int, Field(ge=0)] = 0
    """1 adds a cell half way between the levels, for each combination of the factors that have no middle. It is
    repeated with the replicates."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Decides the replicates' seeds, and a Latin hypercube."""


def lay_out(settings: LayoutSettings, factors: Sequence[Factor], problems: Problems) -> Layout:
    """Return the cells, or raise `problems` if there can be none."""
    given = [key for key in SIZES if getattr(settings, key) is not None]
    kind = settings.design or ("fractional" if given else "full")
    known = len(problems.found)
    for key in given:
        if kind != "fractional" and (key != "runs" or kind == "full"):
            problems.add(key, f'has no use in a {kind} design; remove it, or set design = "fractional"')
    for factor in factors:
        if kind in ("fractional", "plackett-burman") and len(factor.levels) != 2:
            problems.add(factor.key, f'has {len(factor.levels)} levels; give two, or set design = "full"')
    _check_centre(settings, kind, factors, problems)
    if len(problems.found) > known:
        problems.raise_any()
    try:
        if kind == "latin-hypercube":
            return _latin_hypercube(settings, factors)
        layout = _full(factors) if kind == "full" else _two_level(settings, kind, factors)
        return _with_centre(layout, factors) if settings.centre_points else layout
    except Impossible as error:
        problems.add(", ".join(given) or "design", str(error))
        problems.raise_any()
        raise


def _check_centre(settings: LayoutSettings, kind: str, factors: Sequence[Factor], problems: Problems) -> None:
    if not settings.centre_points:
        return
    if settings.centre_points > 1:
        same = "runs of one replicate share a seed, so these would all give the same result"
        problems.add("centre_points", f"{same}; set it to 1, and raise replicates")
    if kind == "latin-hypercube" or any(len(factor.levels) != 2 for factor in factors):
        problems.add("centre_points", "are for designs with two levels of each factor; remove the key")
    elif not any(map(_has_middle, factors)):
        problems.add("centre_points", "no factor has a value half way between its levels; remove the key")


def _has_middle(factor: Factor) -> bool:
    return factor.has_range and factor.between(0.5) not in factor.levels


def _within_limit(cells: int, cure: str) -> None:
    if cells > MAX_CELLS:
        raise Impossible(f"gives {cells:,} runs per replicate, and the limit is {MAX_CELLS:,}; {cure}")


def _full(factors: Sequence[Factor]) -> Layout:
    sizes = [len(factor.levels) for factor in factors]
    _within_limit(prod(sizes), 'use fewer levels, or design = "fractional"')
    positions = np.indices(sizes[::-1]).reshape(len(sizes), -1)[::-1].T  # the first factor changes fastest
    cells = [[factor.levels[at] for factor, at in zip(factors, row, strict=True)] for row in positions]
    return Layout("full", (2 * positions + 1 - sizes) / np.maximum(np.array(sizes) - 1, 1), list(cells))


def _two_level(settings: LayoutSettings, kind: str, factors: Sequence[Factor]) -> Layout:
    matrix = _fraction(settings, len(factors)) if kind == "fractional" else _plackett_burman(settings, len(factors))
    cells = [[factor.levels[code > 0] for factor, code in zip(factors, row, strict=True)] for row in matrix.tolist()]
    generators = fractions.generators_of(matrix) if kind == "fractional" else []
    return Layout(kind, matrix, list(cells), fractions.resolution_of(matrix), generators)


def _fraction(settings: LayoutSettings, factors: int) -> np.ndarray:
    wanted, runs = settings.resolution, settings.runs
    if wanted is not None and wanted < 3:
        raise Impossible(f"{wanted} would not tell the factors apart; the nearest that is possible is 3")
    if settings.generators is not None:
        matrix = fractions.by_generators(factors, settings.generators)
        if runs not in (None, len(matrix)):
            raise Impossible(f"these generators give {len(matrix)} runs, not {runs}; remove runs")
    elif runs is not None:
        matrix = fractions.by_runs(factors, runs)
    elif wanted is not None:
        matrix = fractions.by_resolution(factors, wanted)
    else:
        raise Impossible('a fraction needs resolution = 4, runs = 16 or generators = ["D=ABC"]; add one')
    if wanted is not None and (reached := fractions.resolution_of(matrix) or wanted) < wanted:
        needed = len(fractions.by_resolution(factors, wanted))
        raise Impossible(
            f"{factors} factors in these {len(matrix)} runs reach resolution {reached}, not {wanted}; "
            f"ask for resolution = {reached}, or for {wanted} alone, which takes {needed:,} runs"
        )
    return matrix


def _plackett_burman(settings: LayoutSettings, factors: int) -> np.ndarray:
    import pydoe

    least = 4 * (factors // 4 + 1)
    runs = settings.runs or least
    if runs % 4 or not least <= runs <= 112:
        nearest = min(max(4 * round(runs / 4), least), 112)
        raise Impossible(f"{factors} factors take a multiple of 4 from {least} to 112 runs; the nearest is {nearest}")
    matrix = np.column_stack([np.ones(runs), pydoe.pbdesign(runs - 1)]).astype(int)
    if not np.array_equal(matrix.T @ matrix, runs * np.eye(runs)):
        raise Impossible(f"pydoe's design of {runs} runs is not orthogonal; choose another size, or upgrade pydoe")
    return matrix[:, 1 : factors + 1]


def _latin_hypercube(settings: LayoutSettings, factors: Sequence[Factor]) -> Layout:
    """Two numbers are a range. Any other levels share the runs equally."""
    import pydoe

    if settings.runs is None:
        raise Impossible(f"a Latin hypercube needs a size; add one, such as runs = {10 * len(factors)}")
    _within_limit(settings.runs, "lower it")
    criterion = "centermaximin" if settings.runs <= SPREAD_UP_TO_RUNS else "center"
    shares = pydoe.lhs(len(factors), settings.runs, criterion, seed=stream(settings.seed, "latin-hypercube"))
    columns, coded = [], 2 * shares - 1
    for number, (factor, column) in enumerate(zip(factors, shares.T.tolist(), strict=True)):
        if factor.has_range and len(factor.levels) == 2:
            # Whole numbers each get an equal stretch of the range, its ends too.
            extra = 1 / abs(factor.levels[1] - factor.levels[0]) if factor.whole else 0
            columns.append([factor.between(share * (1 + extra) - extra / 2) for share in column])
        else:
            positions = (np.array(column) * len(factor.levels)).astype(int)
            columns.append([factor.levels[at] for at in positions])
            coded[:, number] = 2 * positions / (len(factor.levels) - 1) - 1
    return Layout("latin-hypercube", coded, list(zip(*columns, strict=True)))


def _with_centre(layout: Layout, factors: Sequence[Factor]) -> Layout:
    """Factors without a middle keep their two levels, and each of their combinations gets a centre point."""
    middle = np.array([_has_middle(factor) for factor in factors])
    _within_limit(len(layout.cells) + 2 ** int((~middle).sum()), "remove centre_points")
    rows = list(product(*((0,) if has else (-1, 1) for has in middle)))
    cells = [
        [f.levels[code > 0] if code else f.between(0.5) for f, code in zip(factors, row, strict=True)] for row in rows
    ]
    matrix = np.vstack([layout.matrix, rows])
    return Layout(layout.kind, matrix, [*layout.cells, *cells], layout.resolution, layout.generators, len(rows))
