"""The prequalification report."""

import numpy as np

from aggbench.experiments.batches.report import cells_of, with_runs
from aggbench.experiments.designs.design import as_written
from aggbench.experiments.designs.designfile import labels_of
from aggbench.experiments.effects.analysis import Response
from aggbench.experiments.effects.figures import finest_pairs, heat_map, main_effects
from aggbench.experiments.prequalification.bounds import Outcome, Verdict, direction
from aggbench.experiments.prequalification.dossier import FUNCTIONS, OPTIONAL_FUNCTION, Reference
from aggbench.verification.report.page import Finding, Page, Section, Table, show

MOST_CELLS = 100


def verdict_page(outcome: Outcome) -> Page:
    dossier = outcome.dossier
    findings = [_overall(outcome), *(_finding(outcome, name, verdict) for name, verdict in outcome.verdicts.items())]
    about = (
        f"Each bound is one-sided, at {100 * dossier.settings.confidence:g} % confidence, for the mean over all cells. "
        "The spread is the standard deviation of single runs."
    )
    checklist = [
        [f"{letter} {FUNCTIONS[letter]}", how or ("not needed" if letter == OPTIONAL_FUNCTION else "MISSING")]
        for letter, how in dossier.checklist.items()
    ]
    sections = [
        Section("Requirements", about, tables=[verdicts_table(outcome)]),
        *(_section(outcome, name, verdict) for name, verdict in outcome.verdicts.items()),
        Section("Checklist", "As declared; the runs do not test it.", tables=[Table(["Function", "How"], checklist)]),
    ]
    title = f"Prequalification of {dossier.settings.name or dossier.design.name}"
    return with_runs(Page(title, findings, sections), outcome.batch)


def verdicts_table(outcome: Outcome) -> Table:
    rows = [
        [
            *(name, v.requirement.metric, _limit(v), v.mean, v.bound, v.spread, v.never),
            f"{v.failing.sum()} of {len(v.failing)}",
            "met" if v.passed else "NOT MET",
        ]
        for name, v in outcome.verdicts.items()
    ]
    return Table(
        ["Requirement", "Metric", "Limit", "Mean", "Bound", "Spread", "Never", "Failing cells", "Verdict"], rows
    )


def _limit(verdict: Verdict) -> str:
    sign, limit = direction(verdict.requirement)
    spread = verdict.requirement.max_spread
    return f"at {'most' if sign > 0 else 'least'} {show(limit)}" + f", spread {show(spread)}" * (spread is not None)


def _overall(outcome: Outcome) -> Finding:
    if outcome.passed:
        return Finding("Prequalified", "Every requirement is met, and every needed function is declared.", True)
    unmet = ", ".join(name for name, verdict in outcome.verdicts.items() if not verdict.passed)
    missing = ", ".join(f"{letter} ({FUNCTIONS[letter]})" for letter in outcome.dossier.missing)
    parts = [f"Not met: {unmet}." * bool(unmet), f"Missing functions: {missing}." * bool(missing)]
    return Finding("Not prequalified", " ".join(filter(None, parts)), False)


def _finding(outcome: Outcome, name: str, verdict: Verdict) -> Finding:
    parts = ["Met." if verdict.passed else f"Not met: {'; '.join(verdict.reasons)}."]
    if not np.isnan(verdict.bound):
        bound = f"its {100 * outcome.dossier.settings.confidence:g} % bound is {verdict.bound:.4g}"
        parts.append(f"The mean of {verdict.requirement.metric} is {verdict.mean:.4g} and {bound} ({_limit(verdict)}).")
    if verdict.never and verdict.passed:
        parts.append(f"It never happened in {verdict.never:,} runs, which max_never allows.")
    parts.append(f"Cells that fail on their own: {verdict.failing.sum()} of {len(verdict.failing)}.")
    return Finding(name, " ".join(parts), verdict.passed)


def _section(outcome: Outcome, name: str, verdict: Verdict) -> Section:
    batch, metric, cells = outcome.batch, verdict.requirement.metric, cells_of(outcome.batch)
    response = Response(metric, np.asarray(batch.values(metric)).ravel(), batch.done.ravel())
    marked = np.tile(verdict.failing, batch.design.replicates)
    figures = [heat_map(cells, response, pair, metric, marked) for pair in finest_pairs(cells) if cells.full_grid]
    figures.append(main_effects(cells, response, "Mean at each level", metric))
    tables = [_beside(verdict, reference)] if (reference := verdict.requirement.reference) else []
    failing = [
        [at + 1, *map(as_written, batch.design.layout.cells[at])]
        + [column[at].item() for column in (verdict.cell_means, verdict.cell_bounds, verdict.cell_never)]
        for at in np.flatnonzero(verdict.failing)[:MOST_CELLS].tolist()
    ]
    if failing:
        tables.append(Table(["Failing cell", *(c.name for c in cells.columns), "Mean", "Bound", "Never"], failing))
    about = (
        f"{labels_of(batch.design.base.study)[metric]}. A cell fails if its own bound is past the limit, or too many "
        "of its runs have no value. In a heat map, a red frame marks each square that holds such a cell."
    )
    return Section(name, about, figures, tables)


def _beside(verdict: Verdict, reference: Reference) -> Table:
    sign, limit = direction(verdict.requirement)
    means = sorted(verdict.cell_means[~np.isnan(verdict.cell_means)].tolist(), reverse=sign < 0) or [np.nan]
    rows = [
        ["Mean of all cells", verdict.mean, reference.mean],
        ["Best cell", means[0], reference.best_cell],
        ["Worst cell", means[-1], reference.worst_cell],
        ["Cells whose mean is past the limit", sum(sign * m > sign * limit for m in means), reference.cells_past_limit],
    ]
    return Table(["", "This test", reference.source], rows)
