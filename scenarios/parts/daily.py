"""Seeded days for the long studies: households' load, and EVs' trips. A run starts at midnight.

A shorter run sees the same days as the start of a longer one.
"""

import numpy as np

from aggbench.controllers.base import DAY_S
from aggbench.formats.runfile.facts import UnitTable
from aggbench.simulators.ders.kinds import filled
from aggbench.simulators.streams import stream

Trip = tuple[float, float, float]  # when it leaves and returns, in seconds, and the kWh that it uses


def wander(random: np.random.Generator, length: int, correlation_steps: float) -> np.ndarray:
    """Return a standard normal series that takes so many steps to forget."""
    from scipy.signal import lfilter  # slow to import, and only the long studies need it

    memory = np.exp(-1 / correlation_steps)
    draws = random.standard_normal(length)
    draws[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], draws)


def add_commutes(units: UnitTable, seed: int, until_s: float, step_s: float) -> None:
    """Give the table a column of `trips`. It is empty for all but the EVs, and one with a `departure_s` leaves once."""
    units |= {key: filled(units, key, "ev") for key in ("capacity_kwh", "max_soc")}
    units["trips"] = [[] for _ in units["name"]]
    departures_s = np.array(units.get("departure_s", [None] * len(units["name"])), dtype=float)
    for unit in np.flatnonzero(np.array(units["kind"]) == "ev"):
        if np.isnan(departures_s[unit]):
            units["trips"][unit] = _commutes(seed, units["name"][unit], units["capacity_kwh"][unit], until_s, step_s)
        else:
            units["trips"][unit] = [(float(departures_s[unit]), max(until_s, departures_s[unit]) + DAY_S, 0.0)]


def _commutes(seed: int, name: str, capacity_kwh: float, until_s: float, step_s: float) -> list[Trip]:
    """Return an EV's trips: out between 06:00 and 08:00, back between 16:00 and 18:00, with 20 to 45 % used."""
    days = int(until_s // DAY_S) + 2
    leaves, returns, used = stream(seed, "trips", name).random((days, 3)).T
    leaves_s, returns_s = (
        np.round((np.arange(days) * DAY_S + (hour + 2 * share) * 3600) / step_s) * step_s
        for hour, share in ((6, leaves), (16, returns))
    )
    return list(zip(leaves_s.tolist(), returns_s.tolist(), ((0.2 + 0.25 * used) * capacity_kwh).tolist(), strict=True))


def household_shape(time_s: np.ndarray) -> np.ndarray:
    """Return households' expected load as a share of its peak: low at night, a rise at 07:30, the peak at 18:30."""
    hours = time_s / 3600 % 24
    return np.interp(hours, [0, 3, 5.5, 7.5, 10, 15, 18.5, 21, 24], [0.35, 0.25, 0.27, 0.6, 0.45, 0.48, 1, 0.75, 0.35])
