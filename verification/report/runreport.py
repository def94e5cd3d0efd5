"""Metrics and a report for runs of any study."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aggbench.formats.errors import InputError
from aggbench.formats.runfile.reader import RunFile
from aggbench.formats.tomlfile import flatten
from aggbench.verification.measures import grid, hardware, realtime
from aggbench.verification.measures.labels import labels_of
from aggbench.verification.report.page import Finding, Page, Section, Table, write_page
from aggbench.verification.studies import Study, study_named

Results = Mapping[str, Mapping[str, object]]  # each run's metrics, by its name


def study_of(run: RunFile) -> Study:
    if not (study := study_named(run.study)):
        raise InputError(run.path, f"is a run of the study {run.study!r}, which this aggbench lacks; upgrade it")
    return study


def labels_for(study: Study) -> dict[str, str]:
    """Return the metrics that a run of a study can have, each with its label."""
    return labels_of(study.Metrics) | labels_of(grid.GridMetrics) | labels_of(realtime.LagMetrics)


def metrics_of(run: RunFile) -> dict[str, object]:
    """Return the study's metrics, and those of the grid, the lag and the devices if the run has them."""
    study, devices = study_of(run), hardware.measure(run)
    found = {
        **dict.fromkeys(labels_of(study.Metrics)),
        **study.measure(run),
        **grid.measure(run),
        **realtime.measure(run),
    }
    return found | {"devices": devices} if devices else found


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
        labels = labels | labels_for(study_of(run)) | labels
    keys = [key for key in labels if any(key in found for found in results.values())]
    return Table(["", *runs], [[labels[key], *(found.get(key) for found in results.values())] for key in keys])


def study_page(runs: Mapping[str, RunFile], results: Results) -> Page:
    """Return the findings and figures. Runs whose studies share a page are drawn together."""
    groups: dict[Any, list[str]] = {}
    for name, run in runs.items():
        groups.setdefault(study_of(run).draw, []).append(name)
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
        cut_short + [finding for page in pages for finding in page.findings] + hardware.findings(runs),
        [section for page in pages for section in page.sections],
    )


def write_report(runs: Mapping[str, RunFile], results: Results, path: Path, drawn: Page | None = None) -> None:
    """Write the whole report. `drawn` is the runs' `study_page`, if the caller has made it already."""
    page = drawn or study_page(runs, results)
    page.sections.insert(1, Section("Metrics", "A dash is what did not happen.", tables=[metrics_table(runs, results)]))
    page.sections[2:2] = [*hardware.sections(runs), *realtime.sections(runs)]
    records = [_record(run) for run in runs.values()]
    settings = [{k: _setting(v) for k, v in flatten(run.settings)} for run in runs.values()]
    tables = [_side_by_side("Run", list(runs), records), _side_by_side("Setting", list(runs), settings)]
    page.sections.append(
        Section("Settings, seed and versions", "A dash is a setting left to be derived.", tables=tables)
    )
    write_page(page, path)


def _record(run: RunFile) -> dict[str, object]:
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


def _side_by_side(title: str, names: list[str], columns: list[dict[str, object]]) -> Table:
    keys = dict.fromkeys(key for column in columns for key in column)
    return Table([title, *names], [[key, *(column.get(key) for column in columns)] for key in keys])
