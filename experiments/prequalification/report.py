"""The prequalification report."""

import numpy as np

from aggbench.experiments.batches.report import cells_of, with_runs
from aggbench.experiments.designs.design import as_written
from aggbench.experiments.designs.designfile import labels_of
from aggbench.experiments.effects.analysis import Response
from aggbench.experiments.effects.figures import finest_pairs, heat_map, main_effects
from aggbench.experiments.prequalification.bounds import Outcome, Verdict, asks_for_none_seen, direction
from aggbench.experiments.prequalification.dossier import FUNCTIONS, OPTIONAL_FUNCTION, Reference
from aggbench.verification.report.page import Finding, Page, Section, Table, show

MOST_CELLS = 100


def verdict_page(outcome: Outcome) -> Page:
    dossier = outcome.dossier
    findings = [_overall(outcome), *(_finding(outcome, name, verdict) for name, verdict in outcome.verdicts.items())]
    about = (
        f"Each bound is one-sided, at {100 * dossier.settings.confidence:g} % confidence, for the mean over all cells. "
        "The spread is the standard deviation of single runs. The bounds of a mean and a spread are approximate: "
        "few replicates may miss a long tail or a rare event."
    )
    checklist = [
        [f"{letter} {FUNCTIONS[letter]}", how or ("not needed" if letter == OPTIONAL_FUNCTION else "MISSING")]
        for letter, how in dossier.checklist.items()
    ]
    sections = [
        Section("Requirements", about, tables=[verdicts_table(outcome)]),
        *(_section(outcome, name, verdict) for name, verdict in outcome.verdicts.items()),
        Section(
            "Checklist",
            "As declared; the runs do not test it.",
            tables=[Table(["Function", "How"], checklist, prose=True)],
        ),
    ]
    title = f"Prequalification of {dossier.settings.name or dossier.design.name}"
    return with_runs(Page(title, findings, sections), outcome.batch)


def verdicts_table(outcome: Outcome) -> Table:
    rows = [
        [
            name,
            v.requirement.metric,
            _limit(v),
            v.overall.mean,
            None if asks_for_none_seen(v.requirement, v.overall) else v.overall.bound,
            v.overall.spread,
            v.overall.never,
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
    text = f"at {'most' if sign > 0 else 'least'} {show(limit)}"
    return text if spread is None else f"{text}, spread {show(spread)}"


def _overall(outcome: Outcome) -> Finding:
    if outcome.passed:
        return Finding("Prequalified", "Every requirement is met, and every needed function is declared.", True)
    unmet = ", ".join(name for name, verdict in outcome.verdicts.items() if not verdict.passed)
    missing = ", ".join(f"{letter} ({FUNCTIONS[letter]})" for letter in outcome.dossier.missing)
    parts = []
    if unmet:
        parts.append(f"Not met: {unmet}.")
    if missing:
        parts.append(f"Missing functions: {missing}.")
    return Finding("Not prequalified", " ".join(parts), False)


def _finding(outcome: Outcome, name: str, verdict: Verdict) -> Finding:
    parts = ["Met." if verdict.passed else f"Not met: {'; '.join(verdict.reasons)}."]
    asked, found = verdict.requirement, verdict.overall
    bound = f"its {100 * outcome.dossier.settings.confidence:g} % bound is"
    if asks_for_none_seen(asked, found):
        parts.append(
            f"The limit on {asked.metric} ({_limit(verdict)}) asks that no run went against it, and the mean is "
            f"{found.mean:.4g}."
        )
    elif not np.isnan(found.bound):
        parts.append(
            f"The mean of {asked.metric} is {found.mean:.4g} and {bound} {found.bound:.4g} ({_limit(verdict)})."
        )
    if found.spread == 0 and not np.isnan(found.bound):
        parts.append(f"All runs gave the same, but up to {found.unseen:.0%} of further runs might differ.")
    if asked.max_spread is not None and not np.isnan(found.bound):
        parts.append(f"The spread is {found.spread:.4g} and {bound} {found.spread_bound:.4g}.")
    if asked.max_never and not np.isnan(found.never_bound):
        share = f"{bound} a share of {found.never_bound:.3g} (at most {show(asked.max_never)})"
        parts.append(f"It never happened in {found.never:,} of {found.runs - found.failed:,} runs, and {share}.")
    parts.append(f"Cells that fail on their own: {verdict.failing.sum()} of {len(verdict.failing)}.")
    return Finding(name, " ".join(parts), verdict.passed)


def _section(outcome: Outcome, name: str, verdict: Verdict) -> Section:
    batch, metric, cells = outcome.batch, verdict.requirement.metric, cells_of(outcome.batch)
    response = Response(metric, np.asarray(batch.values(metric)).ravel(), batch.done.ravel())
    marked = np.tile(verdict.failing, batch.design.replicates)
    figures = [heat_map(cells, response, pair, metric, marked) for pair in finest_pairs(cells) if cells.full_grid]
    figures.append(main_effects(cells, response, "Mean at each level", metric))
    if verdict.overall.spread == 0 and verdict.passed:  # every run gave the same, which the finding says
        figures = []
    tables = [_beside(verdict, reference)] if (reference := verdict.requirement.reference) else []
    failing = []
    for at in np.flatnonzero(verdict.failing)[:MOST_CELLS].tolist():
        cell, levels = verdict.cells[at], map(as_written, batch.design.layout.cells[at])
        failing.append([at + 1, *levels, cell.mean, cell.bound, cell.spread_bound, cell.never, cell.never_bound])
    if failing:
        header = ["Mean", "Bound", "Bound of the spread", "Never", "Bound of that share"]
        tables.append(Table(["Failing cell", *(column.name for column in cells.columns), *header], failing))
    about = f"{labels_of(batch.design.base.study)[metric]}. "
    if figures:
        about += "A cell fails if its own runs do not meet the requirement. "
        about += "In a heat map, a red frame marks each square that holds such a cell."
    else:
        about += f"It was {show(verdict.overall.mean)} in every run that had it."
    if reference:
        about += f" The figures from elsewhere compare only if they are of the same {len(verdict.cells):,} cells."
    return Section(name, about, figures, tables)


def _beside(verdict: Verdict, reference: Reference) -> Table:
    sign, limit = direction(verdict.requirement)
    means = sorted((cell.mean for cell in verdict.cells if not np.isnan(cell.mean)), reverse=sign < 0) or [np.nan]
    rows = [
        ["Mean of all cells", verdict.overall.mean, reference.mean],
        ["Best cell", means[0], reference.best_cell],
        ["Worst cell", means[-1], reference.worst_cell],
        ["Cells whose mean is past the limit", sum(sign * m > sign * limit for m in means), reference.cells_past_limit],
    ]
    return Table(["", "This test", reference.source], rows)
