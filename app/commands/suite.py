"""`test` and `hunt`."""

import shlex
import sys
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from aggbench.commands.options import NOT_MET, Force, Json, Out, Scheduler, Set, Workers
from aggbench.formats.files import check_free, output_folder
from aggbench.formats.tomlfile import parse_overrides
from aggbench.terminal.output import print_findings, print_json, print_table, progress_bar, warn
from aggbench.terminal.signals import interruptible


def register(app: typer.Typer) -> None:
    app.command("test")(run_the_suite)
    app.command()(hunt)


def run_the_suite(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help="A shipped name or a TOML file.")],
    overrides: Set = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="How many seeds each case is run with.")] = 3,
    junit: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write JUnit XML, for your CI.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run the standard fault suite on a scenario's set-up. The exit status is 1 unless it passed."""
    from aggbench.experiments.batches.batch import Watcher, Where
    from aggbench.experiments.suite import report
    from aggbench.experiments.suite.running import run_suite
    from aggbench.scenarios.engine.loading import load_scenario
    from aggbench.verification.report.page import Finding

    with redirect_stdout(sys.stderr), interruptible():  # what a user's controller prints is no part of our output
        checked = load_scenario(scenario, parse_overrides(overrides or []))
        if junit:
            check_free(junit, force)
            output_folder(junit.parent, junit.stem)
            junit.unlink(missing_ok=True)  # a CI must not find an earlier verdict there
        where = Where(out, workers, scheduler, force=force)
        suite = run_suite(checked, seeds, where, Watcher(partial(progress_bar, checked.draft.name), warn))
    if junit:
        report.write_junit(suite, junit)
    if as_json:
        for mistake in suite.mistakes:
            warn(mistake)
        print_json(
            {"result": suite.result, "report": suite.report, "cases": suite.cases, "cautions": [*suite.cautions]}
        )
    else:
        table = report.matrix(suite)
        print_table(table.header, table.rows, left=len(table.header))
        print()
        print_findings(Finding(o.case.name, o.reason) for o in suite.outcomes if o.reason)
        print_findings(reversed(report.findings(suite)))
        print(f"\nReport: {suite.report}")
    if suite.result != "passed":
        raise typer.Exit(NOT_MET)


def hunt(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help="A shipped name or a TOML file.")],
    overrides: Set = None,
    runs: Annotated[int, typer.Option(metavar="N", help="The most runs to try, apart from shrinking.")] = 200,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Decides the hunt; by default the scenario's.")] = None,
    every: Annotated[bool, typer.Option("--all", help="Go on, and keep one of each distinct failure.")] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Search for faults that break a controller, and shrink them. The exit status is 1 if any are found."""
    from aggbench.experiments.batches.batch import Watcher, Where
    from aggbench.experiments.hunt import report
    from aggbench.experiments.hunt.outcome import UNSTEADY
    from aggbench.experiments.hunt.running import Quest, run_hunt
    from aggbench.scenarios.engine.loading import load_scenario

    with redirect_stdout(sys.stderr), interruptible():
        checked = load_scenario(scenario, parse_overrides(overrides or []))
        watcher = Watcher(partial(progress_bar, checked.draft.name), warn)
        outcome = run_hunt(checked, Quest(runs, seed, every), Where(out, workers, scheduler, force=force), watcher)
    if as_json:
        for text in sorted(outcome.mistakes):
            warn(text)
        if not outcome.repeats:
            warn(UNSTEADY)
        print_json({key: getattr(outcome, key) for key in ("runs", "report", "found", "tried", "repeats")})
    else:
        if not outcome.findings:
            table = report.tried_table(outcome)
            print_table(table.header, table.rows)
            print()
        print_findings(report.findings(outcome))
        print()
        for found in outcome.findings:
            print(f"Repeat it: aggbench run {shlex.quote(str(found.scenario))}")
        print(f"Report: {outcome.report}")
    if outcome.findings:
        raise typer.Exit(NOT_MET)
