"""Merit-order dispatch."""

from collections.abc import Iterable, Mapping
from typing import TypedDict


class Offer(TypedDict):
    aggregator: str
    volume_kw: float
    price: float


def merit_order(offers: Iterable[Offer], demand_kw: float, limits_kw: Mapping[str, float]) -> dict[str, float]:
    """Fill the demand from the cheapest offers up, using only the aggregators in `limits_kw`."""
    shares = dict.fromkeys(limits_kw, 0.0)
    left_kw = max(demand_kw, 0.0)
    for offer in sorted(offers, key=lambda offer: offer["price"]):
        name = offer["aggregator"]
        if name in shares:
            taken_kw = max(0.0, min(left_kw, offer["volume_kw"], limits_kw[name] - shares[name]))
            shares[name] += taken_kw
            left_kw -= taken_kw
    return shares
