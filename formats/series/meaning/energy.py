"""Energy per row and running registers: telling them apart, and the energy of each step from either.

From nine rows on, two shapes settle it, with a warning. Rises within a fifth of each other, on a reading over 20 times
their size, are a register's. A column named for PV that rises from 0 within eight hours is energy per row.

Before that, a column is taken for a register if it rises and has a name such as `Zählerstand`, `cumulative` or `1.8.0`,
or if it rises for two days and never falls. Any other column that mostly rises is refused until `energy` says which it
is. A register that never moves looks like steady energy per row, and gives a warning.

In a register, a roll-over at a power of ten is made good. A reset, a reading that drops out, or absent rows leave a
gap. A step that is 20 times any other counts as energy, with a warning. The last reading gives no row.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError
from aggbench.formats.series.quantities import words_of
from aggbench.formats.series.readoptions import cure
from aggbench.formats.series.times.steps import EPSILON_S, row_lengths_s

Energy = Literal["step", "total"]
_REGISTER = re.compile(r"cumul|kumul|counter|lifetime|zählerstand|zaehlerstand|meterstand|\b[12] 8 [0-9]\b")
_READING = re.compile(r"reading|register|stand\b|\bstand|index|lukema|ställning")  # or an interval's
_SUN = re.compile(r"\bpv\b|solar|photovolt")
_SUM = re.compile(r"total|yield|day|daily|sum|meter|ertrag|tag|gesamt|zähler|totaal|dag|jour|reading|stand")
SHAPE_STEPS, EVEN, MORNING_S = 8, 0.2, 8 * 3600
SURE_S, SURE_RISES = 2 * 86400, 48  # no load rises for so long
LEAP = 20  # times any other step of a register


@dataclass(frozen=True)
class Steps:
    """The energy from each reading of a register to the next, and NaN where that is not known."""

    energy: np.ndarray
    doubts: list[str]


def energy_kind(path: Path, name: str, time_s: np.ndarray, values: np.ndarray) -> tuple[Energy, list[str]]:
    """Return it, and a warning if it rests on the values' shape alone. Refuse what could as well be either."""
    known = values[~np.isnan(values)]
    changes = np.diff(known)
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    resets = np.count_nonzero((changes < 0) & (known[1:] < known[:-1] / 2))
    named = bool(_REGISTER.search(words_of(name)))
    rising = len(known) > 2 and rises > 0 and rises >= (3 if resets == falls else 20) * falls
    # A register that counts down for export, or in coarse ticks, still moves by little against its size.
    share = np.abs(changes).max(initial=0) / max(np.abs(known).min(), 1e-100)
    creeping = 0 < share < 1e-3 and (rises >= 3 * falls or falls >= 3 * rises)
    named |= 0 < share < 1e-2 and not rising and bool(_READING.search(words_of(name)))
    if not (rising or creeping or named):
        return "step", []
    if rising and (named or _rises_for_days(time_s, changes)):
        return "total", []
    if len(changes) >= SHAPE_STEPS and not falls:
        # A register's rises are a load, which can be steady. A load's own rises are not, unless it is a made-up ramp.
        if 1e-6 < np.ptp(changes) / changes.max() < EVEN and known[0] > LEAP * changes.max():
            return "total", [f"{name} rises as evenly as a register; if it is none, {cure('energy', 'step')}"]
        words = words_of(name)
        if known[0] == 0 and time_s[-1] - time_s[0] <= MORNING_S and _SUN.search(words) and not _SUM.search(words):
            return "step", [f"{name} rises from 0 as PV does in a morning; if it adds up, {cure('energy', 'total')}"]
    how = "only rises" if rising and not falls else "mostly rises" if rising else "creeps" if creeping else "looks"
    span = f"{name} {how} as a meter's running total does, and runs from {known.min():g} to {known.max():g}"
    raise InputError(path, f"{span}; {cure('energy')} to total if it is one, or to step if each row has its own energy")


def check_no_register(path: Path, name: str, time_s: np.ndarray, values: np.ndarray) -> list[str]:
    """For a column with no unit that is about to be taken for power."""
    named = _REGISTER.search(words_of(name))
    if not named and time_s[-1] - time_s[0] < SURE_S:
        return []
    changes = np.diff(values[~np.isnan(values)])
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    said = f"{name} states no unit, and rises as a meter's running total does; {cure('unit')}, such as kWh"
    if named and rises > 3 * falls:
        raise InputError(path, said)
    return [said] if rises >= SURE_RISES and rises >= 100 * falls else []


def _rises_for_days(time_s: np.ndarray, changes: np.ndarray) -> bool:
    rises = np.count_nonzero(changes > 0)
    return bool(not (changes < 0).any() and rises >= SURE_RISES and time_s[-1] - time_s[0] >= SURE_S)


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
    comes_back = (after > before) & (before < level / 2) & (after >= level)
    next_change = pd.Series(comes_back, dtype=float).where(after != before).bfill()
    returns = known[:-1][next_change.to_numpy() == 1]  # with the steps that it stays out for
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
    return Steps(energy, doubts + _leap(name, readings, energy))


def _leap(name: str, readings: np.ndarray, energy: np.ndarray) -> list[str]:
    """A new meter looks the same as a real peak, which must not be hidden."""
    rises = np.flatnonzero(energy > 0)
    if len(rises) < 4:
        return []
    second, step = rises[np.argpartition(energy[rises], -2)[-2:]]
    if energy[step] < LEAP * energy[second]:
        return []
    leap = f"{name} leaps from {readings[step]:g} to {readings[step + 1]:g} in one step, which counts as energy"
    if readings[step] == 0:
        return [f"{leap}; if 0 stands for no reading, {cure('missing', '0')}"]
    return [f"{leap}; if the meter was replaced, list that step under excused"]


def _level_before_fall(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return, for each step, the reading that the latest change fell from; NaN if that change was a rise."""
    steps = np.arange(len(before))
    latest = np.maximum.accumulate(np.where(after != before, steps, 0))
    previous = np.append(0, latest[:-1])[: len(before)]
    return np.where((previous < steps) & (after[previous] < before[previous]), before[previous], np.nan)
