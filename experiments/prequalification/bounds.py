"""Judging a requirement by its confidence bound, over all cells and in each."""

from dataclasses import dataclass
from typing import get_type_hints

import numpy as np

from aggbench.experiments.batches.batch import Batch
from aggbench.experiments.batches.folder import RESULTS_REVISION
from aggbench.experiments.prequalification import confidence
from aggbench.experiments.prequalification.dossier import Dossier, Requirement
from aggbench.formats.errors import InputError
from aggbench.verification.studies import study_named

UNITS = ("_s", "_ms", "_kw", "_kwh", "_kvar", "_pu", "_hz", "_c")


@dataclass(frozen=True)
class Figures:
    """Of all cells or of one. `never_bound` is of the share of runs without a value. NaN is what is not known."""

    mean: float
    bound: float
    spread: float
    spread_bound: float
    never: int
    never_bound: float
    runs: int
    failed: int
    binary: bool  # every value is 0 or 1
    unseen: float  # the bound of the share of runs with an outcome that none of these had


@dataclass(frozen=True)
class Verdict:
    """`reasons` say why it is not met. `failing` has an entry for each of `cells`."""

    requirement: Requirement
    overall: Figures
    cells: list[Figures]
    failing: np.ndarray
    reasons: list[str]

    @property
    def passed(self) -> bool:
        return not self.reasons


def direction(requirement: Requirement) -> tuple[int, float]:
    """Return 1 for an upper limit or -1 for a lower, and the limit."""
    return (1, requirement.max) if requirement.max is not None else (-1, requirement.min or 0.0)


def scale_of(study: str, metric: str) -> confidence.Scale:
    if metric.endswith(UNITS):
        return "measured"
    found = study_named(study)
    assert found
    return "yes or no" if get_type_hints(found.Metrics).get(metric) in (bool, bool | None) else "plain"


def judge(
    requirement: Requirement, values: np.ndarray, done: np.ndarray, level: float, scale: confidence.Scale = "yes or no"
) -> Verdict:
    """Judge values by replicate and cell, at a level of confidence."""
    sign, _ = direction(requirement)
    (overall,) = _figures(values[:, :, None], done[:, :, None], level, sign, scale)
    cells = _figures(values[:, None], done[:, None], level, sign, scale)
    failing = np.array([bool(_reasons(requirement, cell)) for cell in cells])
    reasons = _reasons(requirement, overall)
    if requirement.every_cell and failing.any():
        reasons.append("every cell must pass")
    return Verdict(requirement, overall, cells, failing, reasons)


def asks_for_none_seen(requirement: Requirement, figures: Figures) -> bool:
    """No number of runs proves a share of 0 or 1, so such a limit is met if no run went against it."""
    return figures.binary and direction(requirement) in ((1, 0), (-1, 1))


def _figures(values: np.ndarray, done: np.ndarray, level: float, sign: int, scale: confidence.Scale) -> list[Figures]:
    """Return the figures of each group, which is the last axis."""
    seen = done & np.isfinite(values)
    values, never = np.where(seen, values, np.nan), done & ~seen
    mean, spread = confidence.mean(values, level, sign, scale), confidence.spread(values, level, scale)
    never_bound = confidence.share(np.where(done, never, np.nan), level).bound
    unseen = confidence.share(np.where(seen, 0.0, np.nan), level).bound
    binary = confidence.zeros_and_ones(values) & seen.any((0, 1))
    return [
        Figures(
            mean=float(mean.value[at]),
            bound=float(mean.bound[at]),
            spread=float(spread.value[at]),
            spread_bound=float(spread.bound[at]),
            never=int(never[..., at].sum()),
            never_bound=float(never_bound[at]),
            runs=done[..., at].size,
            failed=int((~done[..., at]).sum()),
            binary=bool(binary[at]),
            unseen=float(unseen[at]),
        )
        for at in range(values.shape[-1])
    ]


def _reasons(requirement: Requirement, figures: Figures) -> list[str]:
    sign, limit = direction(requirement)
    reasons = []
    if figures.failed:
        reasons.append(f"{figures.failed:,} runs failed")
    if figures.never > requirement.max_never * figures.runs:
        reasons.append(f"it never happened in {figures.never:,} runs")
    elif 0 < requirement.max_never < figures.never_bound:
        reasons.append("the bound of the share in which it never happens is past max_never")
    if np.isnan(figures.bound):
        reasons.append("too few replicates have a value")
    elif sign * (figures.mean if asks_for_none_seen(requirement, figures) else figures.bound) > sign * limit:
        reasons.append("the bound is past the limit")
    widest = requirement.max_spread
    if widest is not None and (figures.spread_bound if widest else figures.spread) > widest:
        reasons.append("the spread is too wide")
    return reasons


def _is_unmeasured(batch: Batch, metric: str) -> bool:
    """An earlier version's runs may lack a metric. That is not the same as an event that never happened."""
    if batch.folder.revision == RESULTS_REVISION or not batch.done.any():
        return False
    return not any(metric in record.get("metrics", {}) for record in batch.folder.records())


class Outcome:
    """A dossier with its batch, and the verdicts."""

    def __init__(self, dossier: Dossier, batch: Batch) -> None:
        self.dossier, self.batch, self.verdicts = dossier, batch, dict[str, Verdict]()
        for name, requirement in dossier.settings.requirements.items():
            if (values := batch.values(requirement.metric)) is None:
                cure = f"choose another, and repeat the command with --out {batch.folder.path} to reuse the runs"
                raise InputError(f"requirements.{name}.metric", f"{requirement.metric} is not a number; {cure}")
            if _is_unmeasured(batch, requirement.metric):
                made = f"aggbench {batch.folder.made_by} made the runs in {batch.folder.path}"
                cure = "add --force to make them again"
                raise InputError(f"requirements.{name}.metric", f"{made}, and had no {requirement.metric}; {cure}")
            scale = scale_of(batch.design.base.study, requirement.metric)
            self.verdicts[name] = judge(requirement, values, batch.done, dossier.settings.confidence, scale)

    @property
    def passed(self) -> bool:
        return not self.dossier.missing and all(verdict.passed for verdict in self.verdicts.values())

    @property
    def summary(self) -> dict[str, object]:
        requirements = {name: self._summary(verdict) for name, verdict in self.verdicts.items()}
        about = {"passed": self.passed, "missing_functions": self.dossier.missing, "requirements": requirements}
        return about | self.batch.summary

    def _summary(self, verdict: Verdict) -> dict[str, object]:
        design = self.batch.design
        cells = [
            {
                "cell": at + 1,
                "levels": dict(zip(design.varied, design.layout.cells[at], strict=False)),
                **_reported(verdict.cells[at]),
            }
            for at in np.flatnonzero(verdict.failing).tolist()
        ]
        figures = _reported(verdict.overall) | {"reasons": verdict.reasons}
        asked = verdict.requirement.model_dump(include={"metric", "max", "min", "max_spread", "max_never"})
        return {"passed": verdict.passed, **asked, **figures, "failing_cells": cells}


def _reported(figures: Figures) -> dict[str, object]:
    return {key: getattr(figures, key) for key in ("mean", "bound", "spread", "spread_bound", "never", "never_bound")}
