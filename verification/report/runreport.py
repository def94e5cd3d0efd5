"""Metrics, a verdict and a report for runs of any study."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aggbench.formats.errors import InputError
from aggbench.formats.runfile.reader import RunFile
from aggbench.formats.tomlfile import flatten
from aggbench.verification.measures import bridge, grid, hardware, realtime
from aggbench.verification.measures.labels import labels_of
from aggbench.verification.report.gridfigures import grid_sections
from aggbench.verification.report.page import Finding, Page, Section, Table, write_page
from aggbench.verification.report.verdictparts import headline, verdict_section
from aggbench.verification.studies import Study, study_named
from aggbench.verification.verdicts import common
from aggbench.verification.verdicts.cautions import run_cautions
from aggbench.verification.verdicts.products import allowing_for_products
from aggbench.verification.verdicts.verdict import Verdict, skipped, waives_the_service

Results = Mapping[str, Mapping[str, object]]  # each run's metrics, by its name


def study_of(run: RunFile) -> Study:
    if not (study := study_named(run.study)):
        raise InputError(run.path, f"is a run of the study {run.study!r}, which this aggbench lacks; upgrade it")
    return study


def labels_for(study: Study) -> dict[str, str]:
    """Return the metrics that a run of a study can have, each with its label."""
    timing = labels_of(realtime.LagMetrics) | labels_of(bridge.BridgeMetrics)
    return labels_of(study.Metrics) | labels_of(grid.GridMetrics) | timing


def metrics_of(run: RunFile) -> dict[str, object]:
    """Return the study's metrics, and those of the grid, the lag and the devices if the run has them."""
    study, devices = study_of(run), hardware.measure(run)
    found = {
        **dict.fromkeys(labels_of(study.Metrics)),
        **study.measure(run),
        **grid.measure(run),
        **realtime.measure(run),
        **bridge.measure(run),
    }
    return found | {"devices": devices} if devices else found


def verdict_of(run: RunFile, metrics: Mapping[str, object]) -> Verdict:
    own, skip = study_of(run).judge(run, metrics), run.settings.get("require", {}).get("skip", ())
    checks = {"runs": common.runs(run), **own.requirements}
    checks |= {name: skipped("The scenario says that it does not apply (require.skip)") for name in skip}
    doubt = own.doubt if run.complete else "The run did not reach its end"
    if not any(check.result != "skipped" for name, check in checks.items() if name not in ("runs", "owners", "calm")):
        doubt = doubt or "No requirement on the service was judged"
    return allowing_for_products(run, Verdict(checks, own.cautions | run_cautions(run), doubt, skip))


def mistakes_in(run: RunFile) -> list[str]:
    made = run.events[run.events.event == "mistake"]
    return [f"Your {subject} {detail}" for subject, detail in zip(made.subject, made.detail, strict=True)]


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
        for key, label in labels_for(study_of(run)).items():
            labels.setdefault(key, label)
    keys = [key for key in labels if any(key in found for found in results.values())]
    return Table(["", *runs], [[labels[key], *(found.get(key) for found in results.values())] for key in keys])


def study_page(runs: Mapping[str, RunFile], results: Results, verdicts: Mapping[str, Verdict]) -> Page:
    """Return the verdicts, findings and figures. Runs whose studies share a page are drawn together."""
    groups: dict[Any, list[str]] = {}
    for name, run in runs.items():
        groups.setdefault(study_of(run).draw, []).append(name)
    pages = [draw({n: runs[n] for n in names}, {n: results[n] for n in names}) for draw, names in groups.items()]
    headlines = [
        headline(name, v.result, v.headline, bool(v.cautions) or waives_the_service(v.waived))
        for name, v in verdicts.items()
    ]
    told = [finding for page in pages for finding in page.findings] + hardware.findings(runs)
    told += [Finding(name, mistake) for name, run in runs.items() for mistake in mistakes_in(run)]
    told += [Finding(name, f"Note: {note}.") for name, run in runs.items() for note in run.facts.get("notes", ())]
    sections = [section for page in pages for section in page.sections]
    return Page("; ".join(page.title for page in pages), headlines + told, [verdict_section(verdicts), *sections])


def write_report(runs: Mapping[str, RunFile], results: Results, path: Path, drawn: Page | None = None) -> None:
    """Write the whole report. `drawn` is the runs' `study_page`, if the caller has made it already."""
    page = drawn or study_page(runs, results, {name: verdict_of(run, results[name]) for name, run in runs.items()})
    table = Section("Metrics", "A dash is what did not happen.", tables=[metrics_table(runs, results)])
    timing = [*realtime.sections(runs), *bridge.sections(runs)]
    page.sections[2:2] = [table, *hardware.sections(runs), *timing, *grid_sections(runs)]
    records = [_record(run) for run in runs.values()]
    settings = [_settings(run) for run in runs.values()]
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


def _settings(run: RunFile) -> dict[str, object]:
    """Reading options are many, and are listed only where they are set."""
    pairs = flatten(run.settings)
    return {key: _setting(value) for key, value in pairs if ".read." not in key or value not in (None, [])}


def _setting(value: Any) -> Any:
    return f"{len(value)} entries" if isinstance(value, list) and any(isinstance(v, dict) for v in value) else value


def _side_by_side(title: str, names: list[str], columns: list[dict[str, object]]) -> Table:
    keys = dict.fromkeys(key for column in columns for key in column)
    return Table([title, *names], [[key, *(column.get(key) for column in columns)] for key in keys])
