"""The voltage study's requirements. docs/reference/verdicts.md states each."""

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.contracts.periods import DAY_S
from aggbench.verification.measures.grid import GridState
from aggbench.verification.measures.summaries import rms
from aggbench.verification.studies.voltage.metrics import Metrics
from aggbench.verification.studies.voltage.series import FarEnd, metered_deviation_pu
from aggbench.verification.verdicts import common
from aggbench.verification.verdicts.cautions import grid_cautions
from aggbench.verification.verdicts.outages import Service
from aggbench.verification.verdicts.verdict import Check, Verdict, against, inconclusive, limit, skipped

OUTAGE_S = 600.0
FAR = 0.25  # a margin at which the controllers may have had nothing to do
HARM_PU = 0.001
LEAST_GAIN = 0.001  # of the deviation with no hierarchy


def judge(run: RunFile, found: Metrics) -> Verdict:
    checks = {"voltage": voltage(run), "helps": helps(run), "owners": common.owners(run)}
    return Verdict(checks, lost_orders(run) | grid_cautions(run))


def helps(run: RunFile) -> Check:
    """The hierarchy brings the zones' meters nearer to the reference than the units' own controllers do alone."""
    if run.settings["control"]["scheme"] != "hybrid":
        return skipped("There is no hierarchy")
    if "alone/vm_pu" not in run.names:
        return skipped("The feeder was not also simulated without the hierarchy, as with devices or in an older file")
    both = metered_deviation_pu(run, "grid/vm_pu"), metered_deviation_pu(run, "alone/vm_pu")
    steered, alone = (deviation[: min(map(len, both))] for deviation in both)
    solved = ~np.isnan(steered + alone)
    steered_pu, alone_pu = rms(steered[solved]), rms(alone[solved])
    if steered_pu is None or alone_pu is None:
        return inconclusive("No voltage was recorded")
    said = f"The RMS deviation at the zones' meters was {steered_pu:.4f} pu, and {alone_pu:.4f} pu with no hierarchy"
    check = against(alone_pu + limit(run, "harm_pu", HARM_PU), steered_pu, None, said)
    if check.result == "passed" and steered_pu > (1 - LEAST_GAIN) * alone_pu:
        return inconclusive(f"{said}, so it was not shown to help")
    return check


def lost_orders(run: RunFile) -> dict[str, str]:
    """The units' own controllers may keep the voltage while the hierarchy, which is under test, does nothing."""
    far = FarEnd.of(run)
    orders = Service(far.time_s, run.settings["step_s"], far.fallback, ~far.fallback, np.ones_like(far.fallback))
    out_s, at_s = orders.longest()
    if out_s <= limit(run, "outage_s", OUTAGE_S):
        return {}
    return {"service_lost": f"a zone's units had no orders for {out_s:g} s, from {at_s:g} s"}


def voltage(run: RunFile) -> Check:
    """Every bus stays within the grid's limits and those of the units' controllers."""
    grid, tuning = GridState.of(run), run.settings["autonomous"]
    if grid is None or not len(grid.time_s):
        return inconclusive("No voltage was recorded")
    if grid.failed.any():
        at_s = float(grid.time_s[grid.failed][0])
        return Check("failed", f"The grid had no power flow in {grid.failed.sum()} steps, from {at_s:g} s", -1.0, at_s)
    low, high = max(grid.limits["min_vm_pu"], tuning["min_pu"]), min(grid.limits["max_vm_pu"], tuning["max_pu"])
    middle = (low + high) / 2
    off_pu = np.maximum(middle - grid.min_pu, grid.max_pu - middle)
    said = (
        f"The voltages lay from {grid.min_pu.min():.3f} to {grid.max_pu.max():.3f} pu; {low:g} to {high:g} are allowed"
    )
    check = against(max(high - middle, 0.0), float(off_pu.max()), grid.time_s[off_pu.argmax()], said)
    doubt = common.unshown(run, grid.time_s)
    if run.simulated_s < DAY_S and (check.margin or 0.0) > FAR:
        doubt = f"{said}. That is far from the limits, and a day's peaks of load and sun were not run; make it longer"
    return inconclusive(doubt) if doubt and check.result == "passed" else check
