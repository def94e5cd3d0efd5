"""`election-sweep`."""

from typing import Annotated

import typer

from aggbench.commands.options import INTERRUPTED, Force, Json, Out, Set
from aggbench.formats.files import REPORT, drop_report_of, output_folder
from aggbench.formats.tomlfile import parse_overrides
from aggbench.terminal.output import print_findings, print_json, print_table, progress_bar, warn

TABLE = "sweep.csv"


def register(app: typer.Typer) -> None:
    app.command("election-sweep")(election_sweep)


def election_sweep(
    nodes: Annotated[str, typer.Option(metavar="LIST", help="The numbers of nodes.")] = "2-21,32,64,125,250,500,1000",
    one_level_up_to: Annotated[int, typer.Option(min=0, help="Larger sizes run in two levels only.")] = 250,
    overrides: Set = None,
    out: Out = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Count an election's messages and time against the number of nodes, in one level and in two."""
    import pandas as pd

    from aggbench.experiments.electionsweep import plan_sweep, read_sizes, run_sweep
    from aggbench.formats.csvfile import write_csv
    from aggbench.verification.report.page import write_page
    from aggbench.verification.studies.election.sweep_page import sweep_page

    scenarios = plan_sweep(read_sizes(nodes), one_level_up_to, parse_overrides(overrides or []))
    folder = output_folder(out, "election-sweep", [TABLE, REPORT], force)
    drop_report_of([folder / TABLE])
    rows: list[dict[str, object]] = []
    with progress_bar("election-sweep", len(scenarios)) as progress:

        def keep(row: dict[str, object]) -> None:
            rows.append(row)
            write_csv(folder / TABLE, pd.DataFrame(rows))
            progress(len(rows))

        try:
            run_sweep(scenarios, keep)
        except KeyboardInterrupt:
            warn(f"Interrupted. The {len(rows)} finished runs are in {folder / TABLE}" if rows else "Interrupted.")
            raise typer.Exit(INTERRUPTED) from None
    page = sweep_page(pd.DataFrame(rows), scenarios[0].settings.ict.processing_ms)
    write_page(page, folder / REPORT)
    if as_json:
        print_json({"runs": rows, "table": folder / TABLE, "report": folder / REPORT})
        return
    print_table(list(rows[0]), [list(row.values()) for row in rows], left=0)
    print()
    print_findings(page.findings)
    print(f"\nTable: {folder / TABLE}\nReport: {folder / REPORT}")
