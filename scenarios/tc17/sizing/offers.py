"""The merit-order list, where the user gives none.

Each generated aggregator offers a cheap and a dear block. At t2 the demand lies a third of the way into the first
aggregator's dear block. The others can fall to nothing, or rise to cover all of the demand.
"""

import numpy as np

from aggbench.formats.runfile.facts import OfferFacts, UnitTable

# Blocks, as shares of the demand at t2.
FIRST_CHEAP, OTHERS_CHEAP, FIRST_DEAR = 0.15, 0.55, 0.9
DEEPEST_FALL = 0.45  # of the demand at t2: less than the others' cheap blocks, so they can offset it
RESERVE = 1.15  # the others' offers, over the greatest demand
CHEAPEST, DEAREST = 10.0, 320.0


def offered_kw(offers: list[OfferFacts], name: str) -> float:
    return sum(offer["volume_kw"] for offer in offers if offer["aggregator"] == name)


def interleaved(names: list[str], at_cut_kw: float, greatest_kw: float, rise_kw: float = 0.0) -> list[OfferFacts]:
    """The first aggregator's dear block has room for the demand to rise by `rise_kw` after t2."""
    others = len(names) - 1
    others_dear_kw = RESERVE * max(greatest_kw, at_cut_kw) - OTHERS_CHEAP * at_cut_kw
    cheap = [FIRST_CHEAP * at_cut_kw] + [OTHERS_CHEAP * at_cut_kw / others] * others
    first_dear_kw = max(FIRST_DEAR * at_cut_kw, (1 - FIRST_CHEAP - OTHERS_CHEAP) * at_cut_kw + RESERVE * rise_kw)
    dear = [first_dear_kw] + [others_dear_kw / others] * others
    return [
        {"aggregator": name, "volume_kw": float(f"{volume_kw:.4g}"), "price": price}
        for name, volume_kw, price in zip(names * 2, cheap + dear, _prices(2 * len(names)), strict=True)
    ]


def one_offer_each(units: UnitTable, room_kw: np.ndarray) -> list[OfferFacts]:
    volumes = dict.fromkeys(units["aggregator"], 0.0)
    for name, flexibility_kw in zip(units["aggregator"], room_kw.tolist(), strict=True):
        volumes[name] += flexibility_kw
    prices = _prices(len(volumes))
    return [{"aggregator": n, "volume_kw": kw, "price": p} for (n, kw), p in zip(volumes.items(), prices, strict=True)]


def _prices(count: int) -> list[float]:
    """Each is twice the one before, as far as the dearest allows: ignoring the order then has a cost that shows."""
    return np.geomspace(CHEAPEST, min(DEAREST, CHEAPEST * 2 ** min(count - 1, 10)), count).round(4).tolist()
