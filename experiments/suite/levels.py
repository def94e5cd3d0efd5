"""Whom a case strikes and how much the DSO asks for, chosen on the user's own offers so that the fault bites."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from aggbench.controllers.dispatch.merit import Offer, merit_order

USED = 0.85  # of what can be given: the rest is room for flexibility that wanes
NEEDS_ALL = 0.92
LEVELS, CANDIDATES = 30, 8
LEAST_BITE, AMPLE_BITE = 2.2, 5.0  # in tolerances
LEAST_MOVE = 0.2  # of the higher level


@dataclass(frozen=True)
class Market:
    offers: Sequence[Offer]
    most_kw: dict[str, float]  # what each aggregator has offered and can give, the cheapest first
    tolerance: float
    min_tolerance_kw: float

    def tolerance_kw(self, demand_kw: float) -> float:
        return max(self.tolerance * demand_kw, self.min_tolerance_kw)

    def share_kw(self, names: Collection[str], demand_kw: float) -> float:
        shares = merit_order(self.offers, demand_kw, self.most_kw)
        return sum(shares[name] for name in names)


@dataclass(frozen=True)
class Aim:
    struck: list[str]
    levels_kw: dict[str, float]


def aim(market: Market, count: int, lost: bool, first: str, second: str | None, whom: str | None = None) -> Aim | None:
    """Choose `count` aggregators and the levels, for a demand that is at `first` as they are struck and then `second`.

    If their delivery is `lost`, the others must cover all of it; otherwise it stays as it was. The demand is always one
    that the others can meet. None if there is no such demand at which the fault would bite. `whom` fixes the first.
    """
    names, total_kw = list(market.most_kw), sum(market.most_kw.values())
    best: tuple[tuple[float, float], Aim] | None = None
    names.sort(key=lambda name: name != whom)
    for start in range(min(len(names) - count + 1, CANDIDATES) if count and not whom else 1):
        struck = names[start : start + count]
        others_kw = USED * (total_kw - sum(market.most_kw[name] for name in struck))
        shares_kw = {kw: market.share_kw(struck, kw) for kw in _levels_kw(market, struck, others_kw)}
        for low_kw, high_kw in permutations(shares_kw, 2):
            levels_kw = {"low": low_kw, "high": high_kw, "all": float(f"{NEEDS_ALL * total_kw:.4g}")}
            if high_kw - low_kw < LEAST_MOVE * high_kw or high_kw > USED * total_kw:
                continue
            before_kw, after_kw = levels_kw[first], levels_kw[second or first]
            held_kw, due_kw = (shares_kw.get(kw) or market.share_kw(struck, kw) for kw in (before_kw, after_kw))
            stranded_kw = 0.0 if lost else held_kw
            if (
                count
                and "all" not in (first, second)
                and not stranded_kw <= low_kw <= high_kw <= stranded_kw + others_kw
            ):
                continue
            # It must have a share to lose, a share that would change, and a demand that moves.
            bites_kw = [held_kw, abs(due_kw - stranded_kw)] if count else [low_kw]
            bite = min(*bites_kw, high_kw - low_kw) / market.tolerance_kw(max(before_kw, after_kw))
            score = (min(bite, AMPLE_BITE), high_kw - low_kw)
            if bite >= LEAST_BITE and (best is None or score > best[0]):
                best = score, Aim(struck, levels_kw)
    return best[1] if best else None


def _levels_kw(market: Market, struck: Collection[str], others_kw: float) -> list[float]:
    """Return levels over the whole range, and more where the others alone, or the struck alone, could meet them."""
    all_kw, struck_kw = sum(market.most_kw.values()), sum(market.most_kw[name] for name in struck)
    ranges = ((all_kw, LEVELS), (others_kw, LEVELS // 2), (struck_kw, LEVELS // 2))
    levels_kw = np.concatenate([np.linspace(0, top_kw, count + 1)[1:] for top_kw, count in ranges])
    return sorted({float(f"{kw:.4g}") for kw in levels_kw if kw > 4 * market.min_tolerance_kw})
