"""A TC17 scenario whose merit-order list is a cleared market's accepted bids."""

import os
from pathlib import Path

from aggbench.formats.runfile.facts import OfferFacts
from aggbench.scenarios.engine.loading import load_scenario
from aggbench.scenarios.engine.template import toml_value

BASE = "tc17-ts2"
MIN_UNITS, UNITS_EACH = 60, 7


def scenario_text(offers: list[OfferFacts], folder: Path, portfolio: Path | None) -> str:
    """Return a scenario that is checked to run from `folder`. Its fault strikes the cheapest bid's aggregator.

    With a portfolio file the bids stay as they are. Without one the bidders become generated aggregators,
    and the volumes are scaled to the benchmark grid, which could not carry a tender's megawatts.
    """
    lines = ["# A cleared market's accepted bids, as the merit-order list of TC17.", f'base = "{BASE}"']
    bidders = [offer["aggregator"] for offer in offers]
    settings: dict[str, object]
    if portfolio:
        settings = {"portfolio.file": str(portfolio.absolute()), "faults.main.target": bidders[0]}
    else:
        names = {bidder: f"aggregator-{number}" for number, bidder in enumerate(dict.fromkeys(bidders), 1)}
        usual = load_scenario(BASE).plan.facts["offers"]
        scale = sum(offer["volume_kw"] for offer in usual) / sum(offer["volume_kw"] for offer in offers)
        offers = [
            {**offer, "aggregator": names[bidder], "volume_kw": float(f"{offer['volume_kw'] * scale:.4g}")}
            for bidder, offer in zip(bidders, offers, strict=True)
        ]
        settings = {
            "portfolio.aggregators": max(len(names), 2),
            "portfolio.units": max(UNITS_EACH * len(names), MIN_UNITS),
        }
        lines.insert(1, f"# The volumes are the bids' times {scale:.4g}, to fit the benchmark grid.")
    load_scenario(BASE, settings | {"dispatch.offers": offers})
    if portfolio and portfolio.absolute().anchor == folder.absolute().anchor:
        settings["portfolio.file"] = Path(os.path.relpath(portfolio.resolve(), folder.resolve())).as_posix()
    lines += [f"{key} = {toml_value(value)}" for key, value in settings.items()]
    rows = [f"    {toml_value(offer)},  # {toml_value(bidder)}" for bidder, offer in zip(bidders, offers, strict=True)]
    return "\n".join([*lines, "dispatch.offers = [", *rows, "]", ""])
