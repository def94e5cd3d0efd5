"""`verify` and `size-powermax`."""

from pathlib import Path
from typing import Annotated

import typer

from aggbench.commands import reading
from aggbench.commands.options import NOT_MET, Force, Json, NoReport, Out, Set
from aggbench.formats.errors import InputError
from aggbench.formats.files import REPORT, output_folder
from aggbench.formats.tomlfile import parse_overrides
from aggbench.terminal.output import print_findings, print_json, print_table, warn


def register(app: typer.Typer) -> None:
    app.command()(verify)
    app.command()(size_powermax)


def verify(
    context: typer.Context,
    contract: Annotated[str, typer.Argument(help="A TOML file, or a contract from `aggbench list`.")],
    data: Annotated[Path, typer.Argument(help="A CSV, xlsx or Parquet file, or a run file.")],
    overrides: Set = None,
    out: Out = None,
    no_report: NoReport = False,
    force: Force = False,
    as_json: Json = False,
    date_order: reading.DateOrder = None,
    decimal: reading.Decimal = None,
    zone: reading.Zone = None,
    sheet: reading.SheetName = None,
    time_column: reading.TimeColumn = None,
    header_line: reading.HeaderLine = None,
    delimiter: reading.Delimiter = None,
    encoding: reading.Encoding = None,
    missing: reading.Missing = None,
    repeated: reading.Repeated = None,
    where: reading.Where = None,
    stamps: reading.Stamps = None,
    energy: reading.Energy = None,
    unit: reading.UnitName = None,
) -> None:
    """Judge measurements or a run by a contract. The exit status is 1 if it was not met."""
    from aggbench import offline
    from aggbench.verification.contracts.page import findings, readings_table, results_table, verdict_page
    from aggbench.verification.report.page import write_page

    verdict = offline.verify(contract, data, parse_overrides(overrides or []) | reading.as_overrides(context))
    report = None if no_report else output_folder(out, f"{Path(contract).stem}-verify", [REPORT], force) / REPORT
    if report:
        write_page(verdict_page(verdict, f"Verification of {data.name} by {Path(contract).name}"), report)
    for warning in verdict.warnings:
        warn(warning)
    if as_json:
        found = {"passed": verdict.passed, **verdict.totals, "services": verdict.services}
        print_json({**found, "warnings": verdict.warnings, "report": report})
    else:
        table = results_table(verdict)
        print_table(table.header, table.rows)
        print()
        read = readings_table(verdict.services)
        print_table(read.header, read.rows, left=len(read.header))
        print()
        print_findings(findings(verdict))
        if report:
            print(f"\nReport: {report}")
    if not verdict.passed:
        raise typer.Exit(NOT_MET)


def size_powermax(
    peak_base_kw: Annotated[float, typer.Option(min=0, max=1e9, help="The peak of the load that is not controlled.")],
    peak_controllable_kw: Annotated[float, typer.Option(min=0, max=1e9, help="The peak of the load that is.")],
    grid_limit_kw: Annotated[float, typer.Option(min=0, max=1e9, help="The most that the grid may carry.")],
    risk_margin_kw: Annotated[float, typer.Option(min=0, max=1e9, help="How far to stay below that.")] = 0.0,
    as_json: Json = False,
) -> None:
    """Work out the reduction and the cap for a PowerMax tender."""
    from aggbench.verification import services

    reduction_kw, cap_kw = services.size_powermax(peak_base_kw, peak_controllable_kw, risk_margin_kw, grid_limit_kw)
    if not cap_kw >= 0:
        alone = f"the base load and the margin alone are {-cap_kw:g} kW over the grid's limit"
        raise InputError("the command line", f"{alone}, so no cap on the controllable load can keep it")
    if reduction_kw <= 0:
        warn(f"No reduction is needed: the peaks and the margin stay {abs(reduction_kw):g} kW below the limit.")
    if as_json:
        print_json({"reduction_kw": max(reduction_kw, 0.0), "cap_kw": cap_kw})
    else:
        print_table(["", ""], [["Reduction to tender for (kW)", max(reduction_kw, 0.0)], ["Cap (kW)", cap_kw]])
