"""PowerMax's metrics, from the run file alone."""

from typing import Annotated, TypedDict

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.contracts.periods import DAY_S
from aggbench.verification.indices import index_2014
from aggbench.verification.measures.grid import GridState
from aggbench.verification.measures.labels import Number
from aggbench.verification.measures.owners import owners_indices, owners_qos
from aggbench.verification.measures.summaries import (
    count_events,
    indices,
    number,
    of_kind,
    rms,
    unmet_kwh,
)
from aggbench.verification.services import powermax_due, powermax_qos


class Metrics(TypedDict, total=False):
    peak_kw: Annotated[Number, "Peak load (kW)"]
    peak_in_window_kw: Annotated[Number, "Peak load while the cap counts (kW)"]
    eta_2014: Annotated[Number, "2014 index, the DSO's and the owners' services together"]
    owners_share_2014: Annotated[Number, "The owners' share of the 2014 index's square"]
    """The share of that index's squared errors that are the owners'."""
    eta: Annotated[Number, "For the DSO: error, eta (0 is perfect)"]
    epsilon: Annotated[Number, "For the DSO: non-delivery index, epsilon"]
    ndc: Annotated[int | None, "For the DSO: steps past the tolerance"]
    passed: Annotated[bool | None, "Within the PowerMax contract"]
    eta_owners: Annotated[Number, "For the owners: error, eta (0 is perfect)"]
    epsilon_owners: Annotated[Number, "For the owners: epsilon"]
    rms_comfort_c: Annotated[Number, "RMS distance from the reference temperature (C)"]
    ev_unmet_kwh: Annotated[Number, "Charge that EVs lacked on leaving (kWh)"]
    slack_steps: Annotated[int, "Steps planned past a limit and its tolerance"]
    unsettled_steps: Annotated[int, "Steps in which the plans did not settle"]
    solver_failures: Annotated[int, "Solver failures"]


def feeder_load(run: RunFile) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each step's start, its mean load, and whether the cap counts in it."""
    service, load_kw = run.settings["service"], run.series("grid/grid_kw")
    start_s = run.time_s("grid")[: len(load_kw)]
    due = powermax_due(start_s, service["start_s"], service["duration_s"], service["dead_start_s"], 0, DAY_S)
    return start_s, load_kw[: len(start_s)], due


def collapsed(run: RunFile, rows: int) -> np.ndarray:
    """Tell in which steps the grid had no power flow. Those are past any cap."""
    grid = GridState.of(run)
    return np.isin(np.arange(rows), np.flatnonzero(grid.failed) if grid else [])


def measure(run: RunFile) -> Metrics:
    service, (_, load_kw, due) = run.settings["service"], feeder_load(run)
    qos = powermax_qos(load_kw, service["cap_kw"], service["tolerance"], due)
    owners, for_dso = list(owners_qos(run)), indices(qos)
    if failed := int((collapsed(run, len(due)) & due).sum()):
        for_dso["ndc"] = (for_dso["ndc"] or 0) + failed
    owners_error = sum(float(np.nansum(piece**2)) for piece in owners)
    all_error = owners_error + float(np.nansum(qos**2))
    heated = of_kind(run, "heating")
    reference_c = np.nan_to_num(np.array(run.facts["units"].get("reference_c", [None] * len(heated)), float), nan=22.0)
    return {
        "peak_kw": number(np.max, load_kw),
        "peak_in_window_kw": number(np.max, load_kw[due]),
        "eta_2014": index_2014([qos, *owners]) if owners else None,
        "owners_share_2014": owners_error / all_error if all_error else None,
        **for_dso,
        "passed": None if for_dso["ndc"] is None else for_dso["ndc"] <= service["max_ndc"],
        **owners_indices(run),
        "rms_comfort_c": rms(run.series("units/state").reshape(-1, len(heated))[:, heated] - reference_c[heated]),
        "ev_unmet_kwh": unmet_kwh(run),
        "slack_steps": count_events(run, "slack"),
        "unsettled_steps": count_events(run, "unsettled"),
        "solver_failures": count_events(run, "solver_failed"),
    }
