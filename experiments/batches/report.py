"""A batch's report: what each response depends on, which runs failed, and the plan."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice

import numpy as np

from aggbench.experiments.batches.batch import Batch
from aggbench.experiments.designs.designfile import labels_of
from aggbench.experiments.designs.plan import Plan
from aggbench.experiments.effects import report as effectreport
from aggbench.experiments.effects.analysis import Analysis, Response, analyse
from aggbench.experiments.effects.terms import Cells, columns_of
from aggbench.formats.tomlfile import flatten
from aggbench.scenarios.engine.template import toml_value
from aggbench.verification.report.page import Finding, Page, Section, Table

MOST_FAILURES = 20
UNASKED_RESPONSES = 6  # of a design that names none


def cells_of(batch: Batch) -> Cells:
    """Return the factors with a row for each run, in the order of the runs."""
    return Cells([replace(c, at=np.tile(c.at, batch.design.replicates)) for c in columns_of(batch.design)])


def analyses_of(batch: Batch) -> dict[str, Analysis | None]:
    """Return each response's analysis, with each replicate as a block; or None for one that is not a number."""
    design, cells = batch.design, cells_of(batch)
    seeds = np.repeat(np.arange(design.replicates), len(design.layout.cells))
    if not batch.done.any():
        return {}
    analyses: dict[str, Analysis | None] = {}
    for name in design.responses or _varying(batch):
        if (values := batch.values(name)) is None:
            analyses[name] = None
        else:
            analyses[name] = analyse(cells, Response(name, values.ravel(), batch.done.ravel()), seeds)
    return analyses


def batch_page(batch: Batch, analyses: Mapping[str, Analysis | None]) -> Page:
    page, labels = Page(f"Batch {batch.design.name}"), labels_of(batch.design.base.study)
    for name, analysis in analyses.items():
        if analysis is None:
            page.findings.append(_tally(batch, name))
            continue
        page.findings.append(effectreport.finding(analysis))
        page.sections.append(effectreport.section(analysis, labels.get(name)))
    return with_runs(page, batch)


def with_runs(page: Page, batch: Batch) -> Page:
    """Add the runs that failed, and the plan, to a report."""
    design, plan = batch.design, Plan(batch.design)
    if failed := batch.folder.failed:
        rows = (row for row in batch.rows() if row["status"] != "done")
        header = ["run", "status", "reason", "command"]
        listed = [[row[key] for key in header] for row in islice(rows, MOST_FAILURES)]
        text = f"{failed:,} of {design.total:,} have no result. The first, run {listed[0][0]}: {listed[0][2]}"
        page.findings.insert(0, Finding("Failed runs", text, False))
        about = "Each command repeats its run. runs.csv lists all of them."
        page.sections.append(Section("Failed runs", about, tables=[Table([*map(str.title, header)], listed)]))
    fixed = [[key, toml_value(value)] for key, value in flatten(design.fixed)]
    fixed += [["seed of the design", str(design.seed)], ["aggbench", batch.folder.made_by]]
    page.sections.append(Section("The plan", plan.text, tables=[*plan.tables, Table(["Fixed", ""], fixed), plan.cells]))
    return page


def _varying(batch: Batch) -> list[str]:
    """Return the first few metrics that differ between runs, those that every run has before the others."""
    first, varying, lacking = None, set(), set()
    for record in batch.folder.records():
        if (metrics := record.get("metrics")) is not None:
            first = first or metrics
            varying |= {key for key, value in metrics.items() if value != first.get(key)}
            lacking |= {key for key, value in metrics.items() if value is None or isinstance(value, str)}
    names = [key for key in labels_of(batch.design.base.study) if key in varying]
    return sorted(names, key=lacking.__contains__)[:UNASKED_RESPONSES]


def _tally(batch: Batch, name: str) -> Finding:
    counts = Counter(record["metrics"].get(name) for record in batch.folder.records() if "metrics" in record)
    parts = [f"{'never' if value is None else value} in {count:,}" for value, count in counts.most_common(8)]
    return Finding(name, f"It is not a number, so it has no effects. It is {', '.join(parts)} of the runs.")
