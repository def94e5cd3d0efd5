"""A run as the tables that `export` writes and the Python API returns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from aggbench.formats.runfile.reader import RunFile

# Columns of the service table, and the series they come from.
SERVICE = {
    "requested_kw": "service/requested_kw",
    "delivered_kw": "units/delivered_kw",
    "grid_kw": "grid/grid_kw",
    "base_kw": "grid/base_kw",
}
# Tables that are one two-dimensional series each.
WIDE = {
    "units": "units/power_kw",
    "neutral": "units/neutral_kw",
    "states": "units/state",
    "reactive": "inverters/reactive_kvar",
    "aggregators": "units/fleet_kw",
    "voltages": "grid/vm_pu",
    "loadings": "grid/loading",
    "devices": "devices/power_kw",
    "models": "devices/model_kw",
}


def table_names(run: RunFile) -> list[str]:
    """Return the tables that this run has."""
    service = ["service"] if set(SERVICE.values()) & set(run.names) else []
    return [*service, *(table for table, name in WIDE.items() if name in run.names), "messages", "events"]


def service_table(run: RunFile) -> pd.DataFrame:
    """Return the service's series, and whatever else the study recorded under `service`, by time."""
    extra = {name[8:]: name for name in run.names if name.startswith("service/") and name != "service/time_ms"}
    extra |= {"flow_kw": "grid/flow_kw", "generation_kw": "grid/generation_kw"}
    columns = {
        column: pd.Series(values, index=run.time_s(name.partition("/")[0])[: len(values)])
        for column, name in (SERVICE | extra).items()
        if name in run.names and (values := run.series(name)).ndim == 1
    }
    table = pd.DataFrame(columns) if columns else pd.DataFrame({column: np.empty(0) for column in SERVICE})
    return table.rename_axis("time_s").reset_index()


def table_blocks(run: RunFile, table: str) -> Iterator[pd.DataFrame]:
    """Yield a table in pieces that fit in memory; at least one, which may be empty."""
    run = run.as_stored()
    if table == "service":
        yield service_table(run)
    elif table == "events":
        yield run.events
    elif table == "messages":
        yield run.messages(end_s=-1)
        yield from run.message_blocks()
    else:
        name = WIDE[table]
        columns = ["time_s", *run.columns(name)]
        time_s = run.time_s(name.partition("/")[0])
        if not len(time_s):
            yield pd.DataFrame(columns=columns)
        for block in run.blocks(name):
            piece = pd.DataFrame(block, columns=columns[1:])
            piece.insert(0, "time_s", time_s[: len(block)], allow_duplicates=True)
            time_s = time_s[len(block) :]
            yield piece
