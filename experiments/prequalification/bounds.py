"""Judging a requirement by its confidence bound, over all cells and in each."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from aggbench.experiments.batches.batch import Batch
from aggbench.experiments.prequalification.dossier import Dossier, Requirement
from aggbench.formats.errors import InputError


@dataclass(frozen=True)
class Verdict:
    """`reasons` say why it is not met. The arrays have an entry for each cell, and NaN is what is not known."""

    requirement: Requirement
    mean: float
    bound: float
    spread: float
    spread_bound: float
    never: int
    cell_means: np.ndarray
    cell_bounds: np.ndarray
    cell_never: np.ndarray
    failing: np.ndarray
    reasons: list[str]

    @property
    def passed(self) -> bool:
        return not self.reasons


def direction(requirement: Requirement) -> tuple[int, float]:
    """Return 1 for an upper limit or -1 for a lower, and the limit."""
    return (1, requirement.max) if requirement.max is not None else (-1, requirement.min or 0.0)


def judge(requirement: Requirement, values: np.ndarray, done: np.ndarray, confidence: float) -> Verdict:
    """Judge values by replicate and cell. A replicate's cells share a seed, so each replicate counts once."""
    sign, limit = direction(requirement)
    seen = done & np.isfinite(values)
    values, never = np.where(seen, values, np.nan), (done & ~seen).sum(0)
    mean, margin = map(float, _mean_and_margin(values, confidence))
    variance, variance_margin = map(float, _mean_and_margin((values - mean) ** 2, confidence))
    cell_means, cell_margins = _mean_and_margin(values[:, None], confidence)
    bound, cell_bounds = mean + sign * margin, cell_means + sign * cell_margins
    # The mean is itself uncertain, and deviations from it understate the spread by as much.
    spread_bound = math.sqrt(variance + variance_margin + margin**2)
    failing = ~(sign * cell_bounds <= sign * limit) | (never > requirement.max_never * len(values)) | ~done.all(0)
    reasons = {
        f"{(~done).sum():,} runs failed": not done.all(),
        f"it never happened in {never.sum():,} runs": never.sum() > requirement.max_never * values.size,
        "too few replicates have a value": math.isnan(bound),
        "the bound is past the limit": sign * bound > sign * limit,
        "the spread is too wide": requirement.max_spread is not None and spread_bound > requirement.max_spread,
        "every cell must pass": requirement.every_cell and failing.any(),
    }
    overall = (mean, bound, math.sqrt(variance), spread_bound, int(never.sum()))
    return Verdict(requirement, *overall, cell_means, cell_bounds, never, failing, [r for r in reasons if reasons[r]])


def _mean_and_margin(values: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean over the first two axes, and its one-sided margin by Student's t over the first."""
    counts, sums = (~np.isnan(values)).sum(1), np.nansum(values, 1)
    replicates = (counts > 0).sum(0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = sums.sum(0) / counts.sum(0)
        variance = ((sums - counts * mean) ** 2).sum(0) / counts.sum(0) ** 2 * replicates / (replicates - 1)
        return mean, stdtrit(np.where(replicates > 1, replicates - 1, np.nan), confidence) * np.sqrt(variance)


class Outcome:
    """A dossier with its batch, and the verdicts."""

    def __init__(self, dossier: Dossier, batch: Batch) -> None:
        self.dossier, self.batch, self.verdicts = dossier, batch, dict[str, Verdict]()
        for name, requirement in dossier.settings.requirements.items():
            if (values := batch.values(requirement.metric)) is None:
                cure = f"choose another, and repeat the command with --out {batch.folder.path} to reuse the runs"
                raise InputError(f"requirements.{name}.metric", f"{requirement.metric} is not a number; {cure}")
            self.verdicts[name] = judge(requirement, values, batch.done, dossier.settings.confidence)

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
                "mean": verdict.cell_means[at],
                "bound": verdict.cell_bounds[at],
                "never": verdict.cell_never[at],
            }
            for at in np.flatnonzero(verdict.failing).tolist()
        ]
        figures = {
            key: getattr(verdict, key) for key in ("mean", "bound", "spread", "spread_bound", "never", "reasons")
        }
        asked = verdict.requirement.model_dump(include={"metric", "max", "min", "max_spread"})
        return {"passed": verdict.passed, **asked, **figures, "failing_cells": cells}
