"""Exact clearing at a single price: the set of bids that covers the need at the least `price * sum(kappa)`."""

import ctypes
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from aggbench.verification.indices import FloatArray

SLACK = 1e-9  # of the need: 0.1 + 0.2 covers 0.3
_SCALE = 1e4  # puts the solver's absolute tolerances far below any difference that matters


@dataclass
class Choice:
    """No set costs less than `bound`. That is the chosen set's cost, unless time ran out."""

    accepted: np.ndarray
    cost: float
    bound: float


def covers(supply: FloatArray, need: FloatArray, accepted: np.ndarray) -> bool:
    return bool((supply @ accepted >= need * (1 - SLACK)).all())


def cheapest_cover(
    prices: FloatArray, kappa: FloatArray, supply: FloatArray, need: FloatArray, limit_s: float
) -> Choice:
    """`supply` has a row per need and a column per bid, and all bids together must cover it.

    Each bid's price is a candidate, with a MILP over the bids up to it. They are tried in the order of
    their linear relaxations, and most need no solving, since that bound is already dearer than the best.
    """
    search = _Search(prices, kappa, supply, need, time.monotonic() + limit_s)
    candidates = [price for price in np.unique(prices).tolist() if covers(supply, need, prices <= price)]
    best = _pruned(prices <= candidates[0], kappa, supply, need)
    least_kappa, bounds = search.relaxed(candidates[-1], must_set_price=False), {}
    for price in candidates:
        if price * least_kappa > search.cost(best):
            break
        bounds[price] = price * (search.relaxed(price) if search.left_s() else least_kappa)
    open_bounds = []
    for price in sorted(bounds, key=bounds.__getitem__):
        if bounds[price] >= search.cost(best) * (1 - SLACK) and price:
            break
        found, bound = search.solve(price, search.cost(best) / price if price else np.inf)
        if found is not None and (search.cost(found), kappa @ found) < (search.cost(best), kappa @ best):
            best = found
        if bound is not None:
            open_bounds.append(max(bound * price, bounds[price]))
    best = _pruned(best, kappa, supply, need)
    return Choice(best, search.cost(best), min([search.cost(best), *open_bounds]))


def _pruned(accepted: np.ndarray, kappa: FloatArray, supply: FloatArray, need: FloatArray) -> np.ndarray:
    """Drop the bids that the cover can do without, those that give least for their kappa first."""
    accepted, spare = accepted.copy(), supply @ accepted - need * (1 - SLACK)
    for bid in np.argsort(supply.sum(0) / np.maximum(kappa, 1e-12), kind="stable"):
        if accepted[bid] and (supply[:, bid] <= spare).all():
            accepted[bid], spare = False, spare - supply[:, bid]
    return accepted


@contextmanager
def _silenced() -> Iterator[None]:
    """HiGHS now and then prints a debugging line from C, whatever its options, which would spoil `--json`."""
    sys.stdout.flush()
    kept = os.dup(1)
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


class _Search:
    def __init__(
        self, prices: FloatArray, kappa: FloatArray, supply: FloatArray, need: FloatArray, until: float
    ) -> None:
        self.prices, self.kappa, self.supply, self.need, self.until = prices, kappa, supply, need, until
        self.shares = np.minimum(supply / need[:, None], 1.0)  # more than the whole need is of no use

    def left_s(self) -> float:
        return max(self.until - time.monotonic(), 0.0)

    def cost(self, accepted: np.ndarray) -> float:
        return float(self.prices[accepted].max() * self.kappa[accepted].sum())

    def relaxed(self, price: float, must_set_price: bool = True) -> float:
        """Return the least sum of kappa if parts of bids could be taken."""
        within = self.prices <= price
        rows = self._constraints(price)[: 2 if must_set_price else 1]
        result = milp(self.kappa[within], constraints=rows, bounds=Bounds(0, 1), options={"presolve": False})
        return result.fun * (1 - 1e-6) if result.success else 0.0

    def solve(self, price: float, most_kappa: float) -> tuple[np.ndarray | None, float | None]:
        """Return the best set at this price within `most_kappa`, if any, and a bound on its kappa if time ran out."""
        within = self.prices <= price
        costs = _SCALE * self.kappa[within]
        rows = [*self._constraints(price), LinearConstraint(costs, ub=_SCALE * most_kappa)]
        while self.left_s():
            options = {"mip_rel_gap": 0.0, "time_limit": self.left_s()}
            with _silenced():
                result = milp(costs, constraints=rows, bounds=Bounds(0, 1), integrality=1, options=options)
            proven = result.status in (0, 2)  # the best, or that there is none
            bound = None if proven else (result.get("mip_dual_bound") or 0.0) / _SCALE
            if result.x is None:
                return None, bound
            accepted = within.copy()
            accepted[within] = result.x > 0.5
            if covers(self.supply, self.need, accepted):
                return accepted, bound
            # It covered only within the solver's tolerance, so some other bid must join.
            rows.append(LinearConstraint(~accepted[within], lb=1))
        return None, 0.0

    def _constraints(self, price: float) -> list[LinearConstraint]:
        within = self.prices <= price
        cover = LinearConstraint(self.shares[:, within], lb=1 - SLACK)
        return [cover, LinearConstraint(self.prices[within] == price, lb=1)]
