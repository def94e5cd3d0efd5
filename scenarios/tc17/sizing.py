"""Sizing TC17's limit, portfolio and offers to a grid, so that the cut matters.

Each aggregator offers a cheap and a dear block. At t2 the demand lies a third of the way into the first
aggregator's dear block. The others can fall to nothing, or rise to cover all of the demand.
"""

from dataclasses import dataclass

import numpy as np

from aggbench.formats.errors import InputError
from aggbench.formats.runfile.facts import OfferFacts, UnitTable
from aggbench.scenarios.parts.portfolio import at_rest, generate
from aggbench.scenarios.tc17.settings import Tc17Settings
from aggbench.simulators.buyers.schedule import Schedule
from aggbench.simulators.ders.weather import Conditions
from aggbench.simulators.grid.baseload import LoadSetup
from aggbench.simulators.grid.model import GridModel
from aggbench.simulators.grid.powerflow import PowerFlow

DEMAND_AT_CUT = 0.12  # of the base load, at least
START_OVERLOAD = 0.03  # of the base load, at least
# Blocks, as shares of the demand at t2.
FIRST_CHEAP, OTHERS_CHEAP, FIRST_DEAR = 0.15, 0.55, 0.9
DEEPEST_FALL = 0.45  # of the demand at t2: less than the others' cheap blocks, so they can offset it
RESERVE = 1.15  # the others' offers, over the greatest demand
CHEAPEST, DEAREST = 10.0, 320.0
HEADROOM = 1.2  # an aggregator's flexibility, over its offers


@dataclass
class Sizing:
    limit_kw: float
    units: UnitTable
    offers: list[OfferFacts]


def cut_time_s(settings: Tc17Settings) -> float:
    """Return t2. A fault that is switched off still counts, so that the run with it and without it can be compared."""
    return min(min((f.at_s for f in settings.faults.values()), default=settings.duration_s / 3), settings.duration_s)


def size(
    settings: Tc17Settings,
    grid: GridModel,
    baseload: LoadSetup,
    playback: Schedule | None,
    units: UnitTable | None,
    weather: Conditions,
) -> Sizing:
    """Fill in whichever of the limit, the units and the offers the user left out. The seed plays no part."""
    cut_s = cut_time_s(settings)
    before_s = cut_s - 0.001 * bool(settings.baseload.sudden)
    times_s = np.array([0.0, before_s, settings.duration_s, *(t for t in baseload.times_s if t < settings.duration_s)])
    loads_kw = np.interp(times_s, baseload.times_s, baseload.kw)
    points_kw = [loads_kw[0], loads_kw[1], loads_kw[times_s >= before_s].min(), loads_kw.max()]
    level_kw, margin = loads_kw[0], settings.dso.margin
    offers = [
        OfferFacts(aggregator=o.aggregator, volume_kw=o.volume_kw, price=o.price)
        for o in settings.dispatch.offers or ()
    ]
    own_units = units is not None
    if units is not None and not offers:
        offers = _one_offer_each(units, weather)

    cure = "lower baseload.level_kw" + (", or the units' rated_kw" if own_units else "")
    for sweep in range(1 if own_units else 3):  # the units' own load moves the flows that they are sized to
        start, cut, least, most = _neutral_flows(grid, units, weather, points_kw, cure)
        demand_kw = max(DEMAND_AT_CUT * level_kw, (cut - least) / DEEPEST_FALL)
        if own_units:
            demand_kw = min(demand_kw, 0.4 * sum(offer["volume_kw"] for offer in offers))
        overload_kw = min(START_OVERLOAD * level_kw, demand_kw / 4)
        aim_kw = min(cut - demand_kw, start - overload_kw - margin * abs(start - overload_kw))
        limit_kw = settings.grid.limit_kw or float(f"{aim_kw / (1 - np.sign(aim_kw) * min(margin, 0.99)):.5g}")
        if own_units or sweep == 2:
            break
        aim_kw = limit_kw - margin * abs(limit_kw)
        at_cut_kw, greatest_kw = (
            cut - aim_kw,
            most - aim_kw + 3 * min(settings.baseload.variability, 0.02) * level_kw,
        )
        if playback:
            at_cut_kw = playback.at(cut_s)
            greatest_kw = max(playback.kw)
        greatest_kw = greatest_kw if greatest_kw > 0 else 0.01 * level_kw
        names = [f"aggregator-{number + 1}" for number in range(settings.portfolio.aggregators)]
        blocks = _interleaved(names, at_cut_kw if at_cut_kw > 0 else greatest_kw / 2, greatest_kw)
        offers = offers if settings.dispatch.offers else blocks
        volumes = {name: _offered_kw(offers, name) or _offered_kw(blocks, name) for name in names}
        units = generate({n: HEADROOM * kw for n, kw in volumes.items()}, settings.portfolio.units, grid, weather)
        cure = _smaller_units(settings) or cure
    assert units is not None
    return Sizing(limit_kw, units, offers)


def _smaller_units(settings: Tc17Settings) -> str:
    """Return how to shrink the generated units, if one of the user's settings decides their size."""
    if settings.dispatch.offers:
        return "the units are sized to the offers, so lower volume_kw in dispatch.offers"
    if settings.dso.file:
        return "the units are sized to the requests, so lower those in dso.file"
    return "the units are sized to the overload, so raise grid.limit_kw" if settings.grid.limit_kw else ""


def _offered_kw(offers: list[OfferFacts], name: str) -> float:
    return sum(offer["volume_kw"] for offer in offers if offer["aggregator"] == name)


def _interleaved(names: list[str], at_cut_kw: float, greatest_kw: float) -> list[OfferFacts]:
    others = len(names) - 1
    others_dear_kw = RESERVE * max(greatest_kw, at_cut_kw) - OTHERS_CHEAP * at_cut_kw
    cheap = [FIRST_CHEAP * at_cut_kw] + [OTHERS_CHEAP * at_cut_kw / others] * others
    dear = [FIRST_DEAR * at_cut_kw] + [others_dear_kw / others] * others
    return [
        {"aggregator": name, "volume_kw": float(f"{volume_kw:.4g}"), "price": price}
        for name, volume_kw, price in zip(names * 2, cheap + dear, _prices(2 * len(names)), strict=True)
    ]


def _one_offer_each(units: UnitTable, weather: Conditions) -> list[OfferFacts]:
    volumes = dict.fromkeys(units["aggregator"], 0.0)
    for name, flexibility_kw in zip(units["aggregator"], at_rest(units, weather)[1].tolist(), strict=True):
        volumes[name] += flexibility_kw
    prices = _prices(len(volumes))
    return [{"aggregator": n, "volume_kw": kw, "price": p} for (n, kw), p in zip(volumes.items(), prices, strict=True)]


def _prices(count: int) -> list[float]:
    """Each is twice the one before, as far as the dearest allows: ignoring the order then has a cost that shows."""
    return np.geomspace(CHEAPEST, min(DEAREST, CHEAPEST * 2 ** min(count - 1, 10)), count).round(4).tolist()


def _neutral_flows(
    grid: GridModel, units: UnitTable | None, weather: Conditions, loads_kw: list[float], cure: str
) -> list[float]:
    """Return the import at each base load. Past the grid's collapse it is extrapolated from the first."""
    flow = PowerFlow(grid, units["bus"] if units else [], verify=False)
    neutral_kw = at_rest(units, weather)[0] if units else np.zeros(0)
    flows = [flow.solve(load_kw, neutral_kw, detail=False) for load_kw in loads_kw]
    if flows[0] is None:
        load = f"{loads_kw[0]:,.0f} kW of base load and {neutral_kw.sum():,.0f} kW of units"
        raise InputError(grid.source, f"has no power flow solution with {load}; {cure}")
    spare_kw = flows[0].import_kw - loads_kw[0]
    return [f.import_kw if f else load_kw + spare_kw for f, load_kw in zip(flows, loads_kw, strict=True)]
