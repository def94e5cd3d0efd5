"""Energy per row and running registers: telling them apart, and the energy of each step from either."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from aggbench.formats.errors import InputError
from aggbench.formats.series.quantities import words_of
from aggbench.formats.series.readoptions import cure
from aggbench.formats.series.times.steps import EPSILON_S, row_lengths_s

Energy = Literal["step", "total"]
_REGISTER = re.compile(r"cumul|kumul|counter|lifetime|zählerstand|zaehlerstand|meterstand|\b[12] 8 [0-9]\b")
SURE_S, SURE_RISES = 2 * 86400, 48  # no load rises for so long


@dataclass(frozen=True)
class Steps:
    """The energy from each reading of a register to the next, and NaN where that is not known."""

    energy: np.ndarray
    doubts: list[str]


def energy_kind(path: Path, name: str, time_s: np.ndarray, values: np.ndarray) -> Energy:
    """Refuse what could be either: a morning of PV rises just as a register does."""
    known = values[~np.isnan(values)]
    changes = np.diff(known)
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    resets = np.count_nonzero((changes < 0) & (known[1:] < known[:-1] / 2))
    named = bool(_REGISTER.search(words_of(name)))
    rising = len(known) > 2 and rises > 0 and rises >= (3 if resets == falls else 20) * falls
    # A register that counts down for export, or in coarse ticks, still moves by little against its size.
    creeping = rises > 0 and np.abs(changes).max() < 1e-3 * np.abs(known).min() and rises >= 3 * falls
    if not (rising or creeping or named):
        return "step"
    if rising and (named or (not falls and rises >= SURE_RISES and time_s[-1] - time_s[0] >= SURE_S)):
        return "total"
    how = "only rises" if rising and not falls else "mostly rises" if rising or creeping else "is named"
    span = f"{name} {how} as a meter's running total does, and runs from {known[0]:g} to {known[-1]:g}"
    raise InputError(path, f"{span}; {cure('energy')} to total if it is one, or to step if each row has its own energy")


def register_steps(path: Path, name: str, time_s: np.ndarray, readings: np.ndarray) -> Steps:
    energy, doubts = np.diff(readings), []
    falls = np.flatnonzero(energy < 0)
    if len(falls) > max(1, np.count_nonzero(energy > 0) / 2):
        often = f"{name} falls in {len(falls):,} of {len(energy):,} steps, which no running total does"
        advice = f"give import and export apart, or if each row has its own energy, {cure('energy', 'step')}"
        raise InputError(path, f"{often}; {advice}")
    # A reading that drops out and comes back is no reset, and its return is no energy.
    known = np.flatnonzero(~np.isnan(readings))
    before, after = readings[known[:-1]], readings[known[1:]]
    level = _level_before_fall(before, after)
    returns = known[:-1][(after > before) & (before < level / 2) & (after >= level)]
    energy[returns] = np.nan
    largest = np.nanmax(energy, initial=0.0)
    wraps = 10 ** np.ceil(np.log10(np.maximum(readings[falls], 1)))
    rolled = (wraps >= 100 * largest) & (energy[falls] + wraps <= 2 * largest) & (readings[falls + 1] >= 0)
    energy[falls] = np.where(rolled, energy[falls] + wraps, np.nan)
    if rolled.any():
        doubts.append(f"{name} is taken to roll over at {wraps[rolled][0]:,.0f}")
    if unknown := np.count_nonzero(~rolled) + len(returns):
        doubts.append(f"{name} is reset or set back, so {unknown:,} of its steps count as gaps")
    energy[np.diff(time_s) > row_lengths_s(time_s)[:-1] + EPSILON_S] = np.nan  # a mean over a gap would hide its peak
    return Steps(energy, doubts)


def _level_before_fall(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return, for each step, the reading that the latest change fell from; NaN if that change was a rise."""
    steps = np.arange(len(before))
    latest = np.maximum.accumulate(np.where(after != before, steps, 0))
    previous = np.append(0, latest[:-1])[: len(before)]
    return np.where((previous < steps) & (after[previous] < before[previous]), before[previous], np.nan)
