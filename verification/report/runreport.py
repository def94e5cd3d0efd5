"""Metrics and a report for runs of any study."""

import importlib
import pkgutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from aggbench.formats.errors import InputError
from aggbench.formats.runfile.reader import RunFile
from aggbench.formats.tomlfile import flatten
from aggbench.verification import studies
from aggbench.verification.measures import hardware, realtime
from aggbench.verification.report.page import Finding, Page, Section, Table, write_page

Results = Mapping[str, Mapping[str, Any]]


def study_of(run: RunFile) -> ModuleType:
    """Return the module with the study's `metrics(run)`, `page(runs, results)` and its metrics' `LABELS`."""
    if run.study not in {module.name for module in pkgutil.iter_modules(studies.__path__)}:
        raise InputError(run.path, f"is a run of the study {run.study!r}, which this aggbench lacks; upgrade it")
    return importlib.import_module(f"{studies.__name__}.{run.study}.metrics")


def metrics_of(run: RunFile) -> dict[str, Any]:
    return study_of(run).metrics(run) | realtime.metrics(run) | hardware.metrics(run)


def by_name(runs: Sequence[RunFile]) -> dict[str, RunFile]:
    """Name runs by their scenario, and by their seed or place where that does not tell them apart."""
    names = [run.scenario for run in runs]
    if len(set(names)) < len(runs):
        names = [f"{run.scenario}, seed {run.seed}" for run in runs]
    if len(set(names)) < len(runs):
        names = [f"{run.scenario} ({number})" for number, run in enumerate(runs, 1)]
    return dict(zip(names, runs, strict=True))


def metrics_table(runs: Mapping[str, RunFile], results: Results) -> Table:
    """Return the runs' labelled metrics side by side."""
    labels: dict[str, str] = {}
    for run in runs.values():
        labels = labels | study_of(run).LABELS | labels
    labels |= realtime.LABELS
    keys = [key for key in labels if any(key in found for found in results.values())]
    return Table(["", *runs], [[labels[key], *(found.get(key) for found in results.values())] for key in keys])


def study_page(runs: Mapping[str, RunFile], results: Results) -> Page:
    """Return the findings and figures. Runs whose studies share a `page` are drawn together."""
    groups: dict[Any, list[str]] = {}
    for name, run in runs.items():
        groups.setdefault(study_of(run).page, []).append(name)
    pages = [draw({n: runs[n] for n in names}, {n: results[n] for n in names}) for draw, names in groups.items()]
    cut_short = [
        Finding(
            name,
            f"Incomplete: it holds the first {run.simulated_s:g} s ({run.failure or 'killed, or still going'}).",
            False,
        )
        for name, run in runs.items()
        if not run.complete
    ]
    return Page(
        "; ".join(page.title for page in pages),
        cut_short + [finding for page in pages for finding in page.findings] + hardware.findings(runs, results),
        [section for page in pages for section in page.sections],
    )


def write_report(runs: Mapping[str, RunFile], results: Results, path: Path, drawn: Page | None = None) -> None:
    """Write the whole report. `drawn` is the runs' `study_page`, if the caller has made it already."""
    page = drawn or study_page(runs, results)
    page.sections.insert(1, Section("Metrics", "A dash is what did not happen.", tables=[metrics_table(runs, results)]))
    page.sections[2:2] = [*hardware.sections(runs, results), *realtime.sections(runs, results)]
    records = [_record(run) for run in runs.values()]
    settings = [{k: _setting(v) for k, v in flatten(run.settings)} for run in runs.values()]
    tables = [_side_by_side("Run", list(runs), records), _side_by_side("Setting", list(runs), settings)]
    page.sections.append(
        Section("Settings, seed and versions", "A dash is a setting left to be derived.", tables=tables)
    )
    write_page(page, path)


def _record(run: RunFile) -> dict[str, Any]:
    numbers = {key: value for key, value in run.facts.items() if isinstance(value, int | float)}
    about = {
        "file": run.path.name,
        "complete": run.complete,
        "simulated_s": run.simulated_s,
        "seed": run.seed,
    }
    return {**about, "fingerprint": run.fingerprint, **numbers, **run.versions}


def _setting(value: Any) -> Any:
    return f"{len(value)} entries" if isinstance(value, list) and any(isinstance(v, dict) for v in value) else value


def _side_by_side(title: str, names: list[str], columns: list[dict[str, Any]]) -> Table:
    keys = dict.fromkeys(key for column in columns for key in column)
    return Table([title, *names], [[key, *(column.get(key) for column in columns)] for key in keys])
