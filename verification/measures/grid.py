"""The grid's loadings and voltages against their limits. A step without a power flow is past both."""

from dataclasses import dataclass
from typing import Annotated, TypedDict

import numpy as np

from aggbench.formats.runfile.facts import PointFacts
from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.labels import Number
from aggbench.verification.measures.summaries import number

LIMITS = {"max_loading": 1.0, "min_vm_pu": 0.9, "max_vm_pu": 1.1}  # for files that do not state them


class GridMetrics(TypedDict, total=False):
    max_loading: Annotated[Number, "Highest loading of a branch"]
    """The highest loading of any line or transformer, as a share of its rating. It is null if a device or someone
    else's simulator takes the grid's place."""
    worst_branch: Annotated[str | None, "That branch"]
    """That branch's name."""
    branch_overload_s: Annotated[Number, "A branch over its rating (s)"]
    """The time with any branch over `grid.max_loading`."""
    grid_min_vm_pu: Annotated[Number, "Lowest voltage in the grid (pu)"]
    grid_max_vm_pu: Annotated[Number, "Highest voltage in the grid (pu)"]
    voltage_violation_s: Annotated[Number, "A voltage outside its limits (s)"]
    """The time with any bus outside `grid.min_vm_pu` to `grid.max_vm_pu`."""
    failed_power_flows: Annotated[int, "Failed power flows"]
    """The steps without a solution."""


@dataclass(frozen=True)
class GridState:
    """The extremes over the grid at each step. What a device or someone else's grid does not give is NaN."""

    time_s: np.ndarray
    failed: np.ndarray
    loading: np.ndarray
    branch: np.ndarray  # the name of the most loaded one
    min_pu: np.ndarray
    max_pu: np.ndarray
    limits: dict[str, float]

    @classmethod
    def of(cls, run: RunFile, without: int | None = None) -> "GridState | None":
        """`without` is a branch to leave out."""
        if "grid/min_vm_pu" not in run.names:
            return None
        series = [run.time_s("grid"), run.series("grid/grid_kw"), run.series("grid/min_vm_pu")]
        rows = min(map(len, series))
        time_s, grid_kw, min_pu = (values[:rows] for values in series)
        loading, worst = _greatest(run, "grid/loading", rows, without)
        max_pu, _ = _greatest(run, "grid/vm_pu", rows)
        branches = np.array(run.columns("grid/loading") or [""], dtype=object)
        limits = {key: run.settings.get("grid", {}).get(key, usual) for key, usual in LIMITS.items()}
        failed = np.isnan(grid_kw) & ("grid_device/power_kw" not in run.names)  # a device's gap is no collapse
        return cls(time_s, failed, loading, branches[worst], min_pu, max_pu, limits)

    @property
    def overloaded(self) -> np.ndarray:
        return self.failed | (self.loading > self.limits["max_loading"])

    @property
    def off_voltage(self) -> np.ndarray:
        return self.failed | (self.min_pu < self.limits["min_vm_pu"]) | (self.max_pu > self.limits["max_vm_pu"])


def measure(run: RunFile) -> GridMetrics:
    if not (grid := GridState.of(run)):
        return {}
    step_s, max_loading, min_pu = run.settings["step_s"], number(np.max, grid.loading), number(np.min, grid.min_pu)
    known = "grid/loading" in run.names
    return {
        "max_loading": max_loading,
        "worst_branch": None if max_loading is None else grid.branch[np.nanargmax(grid.loading)],
        "branch_overload_s": round(float(grid.overloaded.sum() * step_s), 3) if known else None,
        "grid_min_vm_pu": min_pu,
        "grid_max_vm_pu": number(np.max, grid.max_pu),
        "voltage_violation_s": round(float(grid.off_voltage.sum() * step_s), 3) if known or min_pu else None,
        "failed_power_flows": int(grid.failed.sum()),
    }


def point_of(run: RunFile) -> PointFacts:
    return run.facts.get("point") or {"name": "the import", "direction": "import", "branch": None}


def over_limit(run: RunFile) -> np.ndarray:
    """Tell when the congestion point was over its limit. So is a step with no power flow, but not a device's gap."""
    point, grid_kw = point_of(run), run.series("grid/grid_kw")
    failed = np.isnan(grid_kw) & ("grid_device/power_kw" not in run.names)
    if point["branch"] is None:
        return failed | ((grid_kw if point["direction"] == "import" else -grid_kw) > run.facts.get("limit_kw", np.inf))
    loading = run.series("grid/loading", point["branch"])[: len(failed)].round(6)
    return failed[: len(loading)] | (loading > run.settings["grid"]["max_loading"])


def _greatest(run: RunFile, name: str, rows: int, without: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's greatest value, and its column."""
    values, columns, first = np.full(rows, np.nan), np.zeros(rows, dtype=int), 0
    for block in run.blocks(name):
        block = block[: max(rows - first, 0)]
        if without is not None:
            block[:, without] = np.nan
        if block.size:
            values[first : first + len(block)] = np.fmax.reduce(block, axis=1)
            columns[first : first + len(block)] = np.nan_to_num(block, nan=-1.0).argmax(axis=1)
        first += len(block)
    return values.round(6), columns
