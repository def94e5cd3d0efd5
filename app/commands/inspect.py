"""`inspect`: how a time series, a grid or a run file is read."""

from pathlib import Path
from typing import Annotated, Any

import typer

from aggbench.commands import reading
from aggbench.commands.options import Json
from aggbench.formats.errors import InputError, Problems
from aggbench.formats.files import check_file
from aggbench.terminal.output import print_json, print_table, warn

MAX_SHOWN, SIDE_BY_SIDE = 24, 3


def register(app: typer.Typer) -> None:
    app.command()(inspect)


def inspect(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A time series, a pandapower grid or a run file.")],
    column: Annotated[
        str | None, typer.Option(help="A series' column, by name or by number from 1. By default, each.")
    ] = None,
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
    as_json: Json = False,
) -> None:
    """Show how a time series, a grid or a run file is read."""
    from aggbench.formats.grids import is_grid
    from aggbench.formats.runfile.reader import is_hdf5

    check_file(file, limit_mb=1e6)
    is_run = is_hdf5(file) or file.suffix == ".h5"
    if is_run or is_grid(file):
        found = [_run(file) if is_run else _grid(file)]
        if column or reading.as_overrides(context):
            kind = "a run file" if is_run else "a grid"
            warn(f"{file}: is {kind}; --column and the reading options are for time series, and have no effect here")
    else:
        found = _series(file, column, context)
    if as_json:
        for one in found:
            print_json(one)
        return
    for start in range(0, len(found), SIDE_BY_SIDE):
        group = found[start : start + SIDE_BY_SIDE]
        print_table([""] * (len(group) + 1), [[key, *(one[key] for one in group)] for key in group[0]], left=9)


def _run(file: Path) -> dict[str, Any]:
    from aggbench.formats.runfile.reader import RunFile

    run = RunFile(file)
    about = {key: getattr(run, key) for key in ("scenario", "seed", "complete", "simulated_s", "fingerprint")}
    messages = sum(int(block["count"].sum()) for block in run.message_blocks())
    return {
        **about,
        "failure": run.failure or None,
        "messages": messages,
        "events": len(run.events),
        "series": run.names,
    }


def _grid(file: Path) -> dict[str, Any]:
    import numpy as np

    from aggbench.simulators.grid.model import grid_model

    model = grid_model(str(file))
    for note in model.notes:
        warn(f"{file}: {note}")
    loading = np.nan_to_num(model.as_saved.loading, posinf=0.0)
    return {
        "buses": len(model.buses),
        "unsupplied_buses": int((~model.supplied).sum()),
        "load_kw": model.load_kw,
        "min_vm_pu": float(np.nanmin(model.as_saved.vm_pu)),
        "import_kw": model.as_saved.import_kw,
        "max_loading": float(loading.max()) if loading.any() else None,
        "worst_branch": model.branches[loading.argmax()] if loading.any() else None,
        "fast_power_flow": model.matrices is not None,
    }


def _series(file: Path, column: str | None, context: typer.Context) -> list[dict[str, Any]]:
    from aggbench.formats.series.reader import SeriesFile

    data = SeriesFile(file, reading.read_options(context), [column] if column else [])
    columns: list[Any] = [column] if column or len(data.columns) < 2 else [*data.columns[:MAX_SHOWN]]
    if not column and len(data.columns) > MAX_SHOWN:
        warn(f"{file}: these are the first {MAX_SHOWN} of {len(data.columns)} columns; name another with --column")
    found, problems, doubts = [], Problems(file), dict[str, None]()
    for one in columns:
        try:
            series = data.series(one)
        except InputError as error:
            problems.found += error.problems
            continue
        found.append(series.summary())
        doubts |= dict.fromkeys(series.doubts)
    if not found:
        problems.raise_any()
    for doubt in (*doubts, *dict.fromkeys(problems.found)):
        warn(f"{file}: {doubt}")
    return found
