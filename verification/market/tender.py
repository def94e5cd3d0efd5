"""A tender and its bids, from their files to the cleared market."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from aggbench.formats.errors import InputError, Problems
from aggbench.formats.runfile.facts import OfferFacts
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.settings import Table
from aggbench.formats.tables import read_table
from aggbench.verification.contracts.terms import Share
from aggbench.verification.market.clearing import cheapest_cover, covers
from aggbench.verification.market.formulas import WEIGHTS, capability, response_cover, settlement

MAX_BIDS = 2000
REQUIRED = ("name", "rise_s", "duration_s", "volume_mw", "price")
# Each column of numbers: the least and the greatest that it may hold, and how to say so.
RANGES = {
    "rise_s": (0, 1e9, "0 or more seconds"),
    "duration_s": (1e-9, np.inf, "a positive number of seconds"),
    "volume_mw": (1e-9, 1e9, "a positive volume"),
    "price": (0, 1e15, "a price of 0 or more"),  # at a negative one, every bid would be worth accepting
    "record": (0, 1, "a share from 0 to 1"),
    "eta": (0, 1, "an index from 0 to 1"),
    "epsilon": (0, 1e15, "0 or more"),
}


class Tender(Table):
    """What a buyer asks for, and the rules by which bids are chosen."""

    rise_s: float = Field(ge=1e-6, le=1e9)
    """The time in which the ideal response ramps to the volume."""
    duration_s: float = Field(ge=1e-6, le=1e9)
    """When it ends, counted from the start."""
    volume_mw: float = Field(ge=1e-6, le=1e9)
    """The volume that is wanted."""
    weights: list[Share] = Field(list(WEIGHTS), min_length=3, max_length=3)
    """The weights of rise time, duration and volume in a bid's capability. They sum to 1."""
    min_record: Share = 0.0
    """Bids with a lower record are left out."""
    min_reliable_share: float = Field(0.0, ge=0, le=100)
    """The accepted volumes, each times its record, must reach this share of the tender."""
    cover: Literal["response", "volume"] = "response"
    """What the accepted bids must cover: the ideal `response` at every instant, or the `volume` alone."""
    scale_by_volume: bool = False
    """Whether a bid's capability is multiplied by its share of the volume."""
    time_limit_s: float = Field(60, gt=0)
    """How long the search may take."""
    read: ReadOptions = ReadOptions()

    @field_validator("weights")
    @classmethod
    def _sum_to_one(cls, weights: list[float]) -> list[float]:
        if abs(sum(weights) - 1) > 1e-6:
            raise ValueError(f"sum to {sum(weights):g}; make them sum to 1")
        return weights

    @field_validator("duration_s")
    @classmethod
    def _outlasts_the_rise(cls, duration_s: float, info: Any) -> float:
        if duration_s < info.data.get("rise_s", 0):
            raise ValueError("is shorter than rise_s; both are in seconds, so 20 min is 1200")
        return duration_s


@dataclass
class Market:
    """`bids` is indexed by name, and has gained `kappa`, `eligible`, `accepted` and `pay`."""

    bids: pd.DataFrame
    price: float | None = None
    cost: float | None = None
    exact: bool = True
    shortfall: dict[str, float | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def cleared(self) -> bool:
        return self.price is not None

    @property
    def accepted(self) -> pd.DataFrame:
        """The accepted bids, in merit order."""
        return self.bids[self.bids.accepted].sort_values("price", kind="stable")

    @property
    def offers(self) -> list[OfferFacts]:
        """The accepted bids as TC17's `dispatch.offers`."""
        return [
            {"aggregator": bid["aggregator"], "volume_kw": round(1000 * bid["volume_mw"], 9), "price": bid["price"]}
            for bid in self.accepted.to_dict("records")
        ]

    def summary(self) -> dict[str, object]:
        return {
            "cleared": self.cleared,
            "price": self.price,
            "cost": self.cost,
            "accepted": self.accepted.index.tolist(),
            "kappa": self.bids.kappa.to_dict(),
            "pay": self.accepted.pay.to_dict(),
            "ineligible": self.bids.index[~self.bids.eligible].tolist(),
            "exact": self.exact,
            **dict.fromkeys(("shortfall_mw", "shortfall_at_s", "reliable_shortfall_mw")),
            **self.shortfall,
            "offers": self.offers,
            "warnings": self.warnings,
        }


def read_bids(path: Path, tender: Tender) -> pd.DataFrame:
    """Return the checked bids by name."""
    by_record = ("record",) if tender.min_record or tender.min_reliable_share else ()
    optional = [name for name in ("aggregator", *RANGES) if name not in REQUIRED + by_record]
    bids = read_table(path, REQUIRED + by_record, optional, RANGES, tender.read)
    if not 0 < len(bids) <= MAX_BIDS:
        raise InputError(path, f"has {len(bids):,} bids; give from 1 to {MAX_BIDS:,}, a row each")
    problems, names = Problems(path), set()
    for line, bid in zip(bids.index, bids.to_dict("records"), strict=True):
        if not bid["name"] or bid["name"] in names:
            problems.add(f"line {line}", f"the name {bid['name']!r} is empty or taken; give each bid its own")
        names.add(bid["name"])
        for key, (least, most, wanted) in RANGES.items():
            value = bid.get(key, np.nan)
            if np.isnan(value):
                if key in REQUIRED + by_record:
                    problems.add(f"line {line}", f"{key} is empty; give {wanted}")
            elif not least <= value <= most:
                problems.add(f"line {line}", f"{key} is {value:g}; give {wanted}")
    problems.raise_any()
    owners = bids.get("aggregator", bids["name"])
    bids["aggregator"] = owners.where(owners != "", bids["name"])
    bids.attrs["doubts"] = [f"{path}: {doubt}" for doubt in bids.attrs["doubts"]]
    return bids.set_index("name")


def clear_market(tender: Tender, bids: pd.DataFrame) -> Market:
    ideal = tender.rise_s, tender.duration_s, tender.volume_mw
    rise_s, duration_s, volume_mw = (bids[key].to_numpy(float) for key in ("rise_s", "duration_s", "volume_mw"))
    record = bids["record"].to_numpy(float) if "record" in bids else np.ones(len(bids))
    kappa = capability(rise_s, duration_s, volume_mw, ideal, tender.weights, tender.scale_by_volume)
    eligible = ~(record < tender.min_record)
    market = Market(bids.assign(kappa=kappa, eligible=eligible, accepted=False, pay=np.nan))
    market.warnings += bids.attrs.get("doubts", [])
    if tender.cover == "volume":
        market.warnings.append('cover = "volume" favours the least capable bids: the response may be slow or short')
        time_s, supply, need = np.array([np.nan]), volume_mw[None, :], np.array([tender.volume_mw])
    else:
        time_s, supply, need = response_cover(rise_s, duration_s, volume_mw, ideal)
    if tender.min_reliable_share:
        supply, need = np.vstack([supply, record * volume_mw]), np.append(need, tender.min_reliable_share * ideal[2])
    if not covers(supply, need, eligible):
        market.shortfall = _shortfall(time_s, np.maximum(need - supply @ eligible, 0.0).round(9))
        return market
    prices = bids["price"].to_numpy(float)
    choice = cheapest_cover(prices[eligible], kappa[eligible], supply[:, eligible], need, tender.time_limit_s)
    accepted = eligible.copy()
    accepted[eligible] = choice.accepted
    market.price, market.cost = float(prices[accepted].max()), choice.cost
    if choice.bound < choice.cost * (1 - 1e-9):
        market.exact = False
        best = f"the cost is at most {100 * (1 - choice.bound / choice.cost):.2g} % above the least"
        market.warnings.append(f"the search ended after {tender.time_limit_s:g} s, and {best}; raise time_limit_s")
    pay = settlement(market.price, kappa, bids.get("eta", 0.0), bids.get("epsilon", 0.0))
    market.bids = market.bids.assign(accepted=accepted, pay=np.where(accepted, pay, np.nan))
    if unsettled := bids.index[accepted & np.isnan(pay)].tolist():
        market.warnings.append(f"no pay is worked out for {', '.join(unsettled)}: eta or epsilon is empty")
    return market


def _shortfall(time_s: np.ndarray, lack_mw: np.ndarray) -> dict[str, float | None]:
    """The rows of `lack_mw` are the instants, and then perhaps the volume weighted by record."""
    order = np.argsort(time_s, kind="stable")
    worst = order[lack_mw[order].argmax()]
    return {
        "shortfall_mw": float(lack_mw[worst]),
        "shortfall_at_s": float(time_s[worst]) if lack_mw[worst] and not np.isnan(time_s[worst]) else None,
        "reliable_shortfall_mw": float(lack_mw[-1]) if len(lack_mw) > len(time_s) else None,
    }
