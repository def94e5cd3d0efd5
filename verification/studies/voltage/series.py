"""The series that the voltage study's metrics and report are made from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.contracts.periods import DAY_S
from aggbench.verification.measures.summaries import of_kind


@dataclass
class FarEnd:
    """The load bus with the greatest impedance to the grid connection.

    `fallback` marks the steps in which most inverters of some zone had no order, once the hierarchy had had
    two periods to start.
    """

    time_s: np.ndarray
    vm_pu: np.ndarray
    deviation_pu: np.ndarray
    hybrid: bool
    fallback: np.ndarray

    @classmethod
    def of(cls, run: RunFile) -> "FarEnd":
        buses, control = run.columns("grid/vm_pu"), run.settings["control"]
        vm_pu = run.series("grid/vm_pu", buses.index(run.facts["far_bus"])) if buses else np.empty(0)
        series = run.time_s("grid"), vm_pu.astype(float), run.series("inverters/ordered")
        time_s, vm_pu, ordered = (values[: min(map(len, series))] for values in series)
        hybrid = control["scheme"] == "hybrid"
        alone = (ordered.reshape(-1, len(run.facts["zones"])) < 0.5).any(axis=1)
        fallback = alone & hybrid & (time_s > 2 * control["period_s"])
        return cls(time_s, vm_pu, vm_pu - run.settings["service"]["reference_pu"], hybrid, fallback)

    def same_hours(self) -> np.ndarray:
        """Mark the steps under orders that are at the same times of day as the fallback."""
        return np.isin(self.time_s % DAY_S, self.time_s[self.fallback] % DAY_S) & ~self.fallback


def metered_deviation_pu(run: RunFile, series: str) -> np.ndarray:
    """Return how far each zone's metered bus is from the reference, in `grid/vm_pu` or `alone/vm_pu`."""
    buses, meters = run.columns("grid/vm_pu"), [zone["meter"] for zone in run.facts["zones"]]
    blocks = [block[:, [buses.index(meter) for meter in meters]] for block in run.blocks(series)]
    return np.concatenate([np.empty((0, len(meters))), *blocks]) - run.settings["service"]["reference_pu"]


def zone_kvar(run: RunFile, each: Callable[[np.ndarray], np.ndarray] = np.asarray) -> np.ndarray:
    """Return the mean over each zone's inverters of a function of their reactive power: a column per zone."""
    zone_of = np.array(run.facts["units"]["aggregator"])[of_kind(run, "pv")]
    members = zone_of[:, None] == np.array(run.columns("inverters/ordered"), dtype=str)
    shares = members / np.maximum(members.sum(axis=0), 1)
    blocks = [
        np.where(members.any(axis=0), each(block) @ shares, np.nan) for block in run.blocks("inverters/reactive_kvar")
    ]
    return np.concatenate([np.empty((0, members.shape[1])), *blocks])
