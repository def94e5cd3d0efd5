"""`inspect`: how a time series, a grid or a run file is read."""

from pathlib import Path
from typing import Annotated, Any

import typer

from aggbench.commands.options import Json
from aggbench.commands.terminal import print_json, print_table
from aggbench.formats.files import check_file


def register(app: typer.Typer) -> None:
    app.command()(inspect)


def inspect(
    file: Annotated[Path, typer.Argument(help="A time series, a pandapower grid or a run file.")],
    column: Annotated[str | None, typer.Option(help="A series' column, by name or by number from 1.")] = None,
    as_json: Json = False,
) -> None:
    """Show how a time series, a grid or a run file is read."""
    from aggbench.formats.grids import is_grid
    from aggbench.formats.runfile import is_hdf5

    check_file(file, limit_mb=1e6)
    found = (
        _run(file) if is_hdf5(file) or file.suffix == ".h5" else _grid(file) if is_grid(file) else _series(file, column)
    )
    if as_json:
        print_json(found)
    else:
        print_table(["", ""], found.items(), left=2)


def _run(file: Path) -> dict[str, Any]:
    from aggbench.formats.runfile import RunFile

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

    from aggbench.simulators.gridmodel import grid_model

    model = grid_model(str(file))
    return {
        "buses": len(model.buses),
        "unsupplied_buses": int((~model.supplied).sum()),
        "load_kw": model.load_kw,
        "min_vm_pu": float(np.nanmin(model.as_saved.vm_pu)),
        "import_kw": model.as_saved.import_kw,
        "fast_power_flow": model.matrices is not None,
    }


def _series(file: Path, column: str | None) -> dict[str, Any]:
    from aggbench.formats.series import read_series

    return read_series(file, column).summary()
