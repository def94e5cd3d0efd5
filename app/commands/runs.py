"""`run`, `report` and `export`."""

import shlex
import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from aggbench.commands.options import INTERRUPTED, NOT_MET, Force, Json, NoReport, Out, Set, Strict
from aggbench.formats.errors import InputError, RunError
from aggbench.formats.files import REPORT, drop_report_of, file_stem, output_folder
from aggbench.formats.tomlfile import parse_overrides
from aggbench.terminal.live import live_view
from aggbench.terminal.output import print_findings, print_json, print_table, progress_bar, warn

if TYPE_CHECKING:
    from aggbench.scenarios.engine.loading import Scenario
    from aggbench.scenarios.engine.sidebyside import Failure


def register(app: typer.Typer) -> None:
    for command in (run, report, export):
        app.command()(command)


def run(
    scenarios: Annotated[list[str], typer.Argument(metavar="SCENARIO...", help="Shipped names or TOML files.")],
    overrides: Set = None,
    seed: Annotated[int | None, typer.Option(help="In place of the scenario's.")] = None,
    out: Out = None,
    no_report: NoReport = False,
    strict: Strict = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run scenarios, print their verdicts and metrics, and write one report."""
    from aggbench.scenarios.engine.runner import Interrupted

    with redirect_stdout(sys.stderr):  # what a user's controller prints is no part of our output
        checked = _check_all(scenarios, parse_overrides(overrides or []) | ({} if seed is None else {"seed": seed}))
        names = _file_names([scenario.draft.name for scenario in checked])
        folder = output_folder(out, checked[0].draft.name, names if no_report else [*names, REPORT], force)
    runs = {folder / name: scenario for name, scenario in zip(names, checked, strict=True)}
    drop_report_of(runs)
    try:
        with redirect_stdout(sys.stderr):
            outcomes = _run_all(runs)
    except Interrupted as stopped:
        warn(f"Interrupted. The run so far is kept: aggbench report {shlex.join(map(str, stopped.files))}")
        raise typer.Exit(INTERRUPTED) from None
    failures = [failure for failure in outcomes.values() if failure]
    if len(failures) < len(outcomes):
        files = [file for file, failure in outcomes.items() if not failure or _is_cut_short(file)]
        _present(files, None if no_report else folder / REPORT, as_json, strict and not failures)
    if left := [scenario.draft.name for file, scenario in runs.items() if file not in outcomes]:
        warn(f"Not run, since a run with devices failed: {', '.join(left)}")
    if failures:
        _raise_last(failures)


def report(
    files: Annotated[list[Path], typer.Argument(metavar="RUN.h5...", help="Run files.")],
    out: Out = None,
    strict: Strict = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Work out the verdict, the metrics and the report again, from run files alone."""
    from aggbench.formats.runfile.reader import RunFile

    runs = [RunFile(file) for file in files]
    _present(files, output_folder(out, f"{runs[0].scenario}-report", [REPORT], force) / REPORT, as_json, strict)


def export(
    file: Annotated[Path, typer.Argument(metavar="RUN.h5", help="A run file.")],
    out: Out = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a run's series, messages and events as CSV files."""
    from aggbench.api import open_run

    written = open_run(file).export(out, force)
    if as_json:
        print_json({"files": written})
    else:
        print("\n".join(map(str, written)))


def _run_all(runs: dict[Path, "Scenario"]) -> dict[Path, "Failure | None"]:
    """Return what stopped each run, if anything. Once one with devices has failed, no further run starts."""
    from aggbench.scenarios.engine.sidebyside import can_run_side_by_side, run_side_by_side

    scenarios = list(runs.values())
    if can_run_side_by_side(scenarios):
        total_s = sum(scenario.settings.duration_s for scenario in scenarios)
        with progress_bar(f"{len(scenarios)} scenarios", total_s, threaded=False) as progress:
            return run_side_by_side(runs, progress)
    outcomes: dict[Path, Failure | None] = {}
    for file, scenario in runs.items():
        try:
            _run_in_view(scenario, file)
            outcomes[file] = None
        except (InputError, RunError) as failure:
            outcomes[file] = failure
            if scenario.settings.devices:
                break
    return outcomes


def _is_cut_short(file: Path) -> bool:
    """A failed run may have left no file, a broken one, or that of an earlier run."""
    from aggbench.formats.runfile.reader import RunFile

    try:
        return not RunFile(file).complete
    except InputError:
        return False


def _raise_last(failures: Iterable["Failure"]) -> NoReturn:
    *others, last = failures
    for other in others:
        warn(str(other))
    raise last


def _run_in_view(scenario: "Scenario", file: Path) -> None:
    from aggbench.scenarios.engine.runner import run_scenario

    if scenario.settings.speed() and sys.stderr.isatty():
        with live_view(scenario) as watch:
            run_scenario(scenario, file, watch=watch)
    else:
        with progress_bar(scenario.draft.name, scenario.settings.duration_s) as progress:
            run_scenario(scenario, file, progress)


def _check_all(names: list[str], overrides: Mapping[str, object]) -> list["Scenario"]:
    """Nothing runs unless every scenario is good."""
    from aggbench.scenarios.engine.loading import load_scenario

    checked = []
    errors: dict[tuple[str, ...], InputError] = {}
    for name in names:
        try:
            checked.append(load_scenario(name, overrides))
        except InputError as error:
            errors.setdefault(error.problems, error)
    if errors:
        _raise_last(errors.values())
    return checked


def _file_names(scenarios: list[str]) -> list[str]:
    used: Counter[str] = Counter()
    names = []
    for stem in map(file_stem, scenarios):
        used[stem.casefold()] += 1
        names.append(f"{stem}.h5" if used[stem.casefold()] == 1 else f"{stem}~{used[stem.casefold()]}.h5")
    return names


def _present(files: list[Path], report_file: Path | None, as_json: bool, strict: bool = False) -> None:
    from aggbench.formats.runfile.reader import RunFile
    from aggbench.verification.report.runreport import (
        by_name,
        metrics_of,
        metrics_table,
        study_page,
        verdict_of,
        write_report,
    )

    runs = by_name([RunFile(file) for file in files])
    results = {name: metrics_of(run) for name, run in runs.items()}
    verdicts = {name: verdict_of(run, results[name]) for name, run in runs.items()}
    page = study_page(runs, results, verdicts) if report_file or not as_json else None
    if report_file:
        write_report(runs, results, report_file, page)
    if as_json:
        for name, run in runs.items():
            about = {"scenario": run.scenario, "seed": run.seed, "file": run.path, "report": report_file}
            state = {"complete": run.complete, "simulated_s": run.simulated_s, "wall_s": run.wall_s}
            found = {"fingerprint": run.fingerprint, "verdict": verdicts[name].data(), "metrics": results[name]}
            print_json({**about, **state, **found})
    elif page:
        table = metrics_table(runs, results)
        print_table(table.header, table.rows)
        for findings in (page.findings[len(runs) :], page.findings[: len(runs)]):  # the verdicts come last
            print()
            print_findings(findings)
        print(f"\nRun files: {', '.join(map(str, files))}" + (f"\nReport: {report_file}" if report_file else ""))
    if strict and any(verdict.result != "passed" for verdict in verdicts.values()):
        raise typer.Exit(NOT_MET)
