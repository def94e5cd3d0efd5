"""Generated units that relieve a branch or the export, and add a chosen power to its flow while they are neutral."""

from collections.abc import Mapping

import numpy as np

from aggbench.formats.errors import InputError
from aggbench.formats.runfile.facts import UnitTable
from aggbench.scenarios.parts.portfolio import Sites, at_rest, drawn_units
from aggbench.simulators.ders.weather import Conditions

# In each, the first adds to the flow, the second is idle, and the third takes from the flow.
MIXES = {
    "import": ("load", "battery", "pv", "heating", "ev", "battery", "load"),
    "export": ("pv", "battery", "heating", "pv", "battery"),
}
LEAST_UNITS = 2  # to an aggregator
# Shares of an aggregator's flexibility.
OFFSET = 0.15  # what its units take from the flow, so that others can add as much even where the point has no room
LEAST_ADDING, LEAST_IDLE = 0.02, 0.25
SOC = {"import": 0.8, "export": 0.3}
USABLE_SOC, LEAST_HOURS = 0.55, 2.0


def relieving_units(
    flexibility_kw: Mapping[str, float], added_kw: float, count: int, sites: Sites, weather: Conditions, run_s: float
) -> UnitTable:
    """Return `count` units. Both powers are at the congestion point, and each aggregator has at least its own."""
    direction = "import" if sites.effects[0] > 0 else "export"
    units, owner = drawn_units(list(flexibility_kw), count, MIXES[direction], sites)
    effect_at = dict(zip(sites.buses.tolist(), sites.effects.tolist(), strict=True))
    units["effect"] = [effect_at[bus] for bus in units["bus"]]
    adds_kw = at_rest(units, weather)[0] * units["effect"]
    if not (adds_kw > 0).any() and added_kw:
        raise InputError(
            "weather.sun", "is 0 at the start, so generated PV cannot bring the export to its limit; raise it"
        )
    # Without sun or cold some kinds do nothing, and without PV nothing would make up for the heating.
    idle = adds_kw == 0 if (adds_kw > 0).any() else np.ones(count, dtype=bool)
    units["kind"] = np.where(idle, "battery", units["kind"]).tolist()
    units["name"] = [f"{kind}-{number}" for number, kind in enumerate(units["kind"], 1)]
    units["soc"] = np.where(idle, SOC[direction], np.nan).tolist()
    room_kw, wanted_kw = at_rest(units, weather)[1], np.array(list(flexibility_kw.values()))

    def scale_of(chosen: np.ndarray, each_kw: np.ndarray, total_kw: np.ndarray) -> np.ndarray:
        own_kw = np.bincount(owner, abs(each_kw) * chosen)[owner]
        return np.divide(total_kw[owner], own_kw, out=np.zeros(count), where=chosen)

    scale = scale_of(~idle & (adds_kw < 0), adds_kw, OFFSET * wanted_kw)
    adding_kw = added_kw * wanted_kw / wanted_kw.sum() - np.bincount(owner, scale * adds_kw)
    scale += scale_of(~idle & (adds_kw > 0), adds_kw, np.maximum(adding_kw, LEAST_ADDING * wanted_kw))
    lacking_kw = wanted_kw - np.bincount(owner, scale * room_kw)
    scale += scale_of(idle, room_kw, np.maximum(lacking_kw, LEAST_IDLE * wanted_kw))
    units["rated_kw"] = [float(f"{kw:.4g}") for kw in scale * units["rated_kw"]]
    hours = max(LEAST_HOURS, run_s / 3600 / USABLE_SOC)  # they last the run
    units["capacity_kwh"] = np.where(idle, np.multiply(units["rated_kw"], hours), np.nan).tolist()
    return units
