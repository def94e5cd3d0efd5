"""Merit-order dispatch."""

import math
from collections.abc import Iterable, Mapping
from typing import TypedDict


class Offer(TypedDict):
    aggregator: str
    volume_kw: float
    price: float


def merit_order(
    offers: Iterable[Offer],
    demand_kw: float,
    limits_kw: Mapping[str, float],
    firm_kw: Mapping[str, float] | None = None,
) -> dict[str, float]:
    """Fill the demand from the cheapest offers up, using only the aggregators in `limits_kw`.

    What lies beyond an aggregator's `firm_kw` is taken only when all that is firm has been.
    """
    shares, left_kw = dict.fromkeys(limits_kw, 0.0), max(demand_kw, 0.0)
    ranked = sorted((offer for offer in offers if offer["aggregator"] in shares), key=lambda offer: offer["price"])
    unsold_kw = [offer["volume_kw"] for offer in ranked]
    for bounds_kw in (firm_kw, limits_kw) if firm_kw else (limits_kw,):
        for rank, offer in enumerate(ranked):
            name = offer["aggregator"]
            most_kw = min(limits_kw[name], bounds_kw.get(name, math.inf))
            taken_kw = max(0.0, min(left_kw, unsold_kw[rank], most_kw - shares[name]))
            shares[name] += taken_kw
            unsold_kw[rank] -= taken_kw
            left_kw -= taken_kw
    return shares
