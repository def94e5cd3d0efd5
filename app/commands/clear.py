"""`clear`: a tender's price, accepted bids and pay."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aggbench.commands import reading
from aggbench.commands.options import NOT_MET, Force, Json, Set
from aggbench.formats.errors import InputError
from aggbench.formats.files import check_free, output_folder
from aggbench.formats.runfile.facts import OfferFacts
from aggbench.formats.tomlfile import parse_overrides
from aggbench.terminal.output import print_json, print_table, warn

if TYPE_CHECKING:
    from aggbench.verification.market.tender import Market

COLUMNS = {
    "price": "Price",
    "volume_mw": "Volume (MW)",
    "rise_s": "Rise (s)",
    "duration_s": "Duration (s)",
    "kappa": "Kappa",
    "pay": "Pay",
}


def register(app: typer.Typer) -> None:
    app.command()(clear)


def clear(
    context: typer.Context,
    tender: Annotated[str, typer.Argument(help="A TOML file, or a tender from `aggbench list`.")],
    bids: Annotated[Path, typer.Argument(help="A CSV or xlsx file, a row per bid.")],
    overrides: Set = None,
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a TC17 scenario with the accepted bids as its offers.")
    ] = None,
    portfolio: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The bidders' units, for that scenario. By default, generated.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
    decimal: reading.Decimal = None,
    sheet: reading.SheetName = None,
    header_line: reading.HeaderLine = None,
    delimiter: reading.Delimiter = None,
    encoding: reading.Encoding = None,
    missing: reading.Missing = None,
) -> None:
    """Clear a tender at a single price, and settle it. The exit status is 1 if the bids cannot meet it."""
    from aggbench import offline

    if portfolio and not scenario:
        raise InputError("--portfolio", "serves only the scenario; add --scenario FILE")
    if scenario:
        check_free(scenario, force)
    market = offline.clear(tender, bids, parse_overrides(overrides or []) | reading.as_overrides(context))
    for warning in market.warnings:
        warn(warning)
    written = scenario if market.cleared else None
    if written:
        _write_scenario(market.offers, written, portfolio)
    if as_json:
        print_json({**market.summary(), "scenario": written})
    else:
        _show(market)
        if written:
            print(f"Scenario: {written}")
    if not market.cleared:
        raise typer.Exit(NOT_MET)


def _show(market: "Market") -> None:
    from aggbench.verification.report.page import show

    rows = [
        [name, "accepted" if bid["accepted"] else "" if bid["eligible"] else "record too low", *map(bid.get, COLUMNS)]
        for name, bid in market.bids.sort_values("price", kind="stable").to_dict("index").items()
    ]
    print_table(["Bid", "", *COLUMNS.values()], rows, left=2)
    if market.cleared:
        paid = f"Pay comes to {show(float(market.bids.pay.sum()))}."
        print(f"\nCleared at a price of {show(market.price)}, for a cost of {show(market.cost)}. {paid}")
        return
    lack = market.shortfall
    when = "" if lack["shortfall_at_s"] is None else f" at {lack['shortfall_at_s']:g} s"
    reasons = {"shortfall_mw": f"short{when}", "reliable_shortfall_mw": "short when weighted by record"}
    short = " and ".join(f"{show(lack[key])} MW {reason}" for key, reason in reasons.items() if lack[key])
    print(f"\nThe tender cannot be met: all eligible bids together fall {short or 'just short'}.")


def _write_scenario(offers: list[OfferFacts], file: Path, portfolio: Path | None) -> None:
    from aggbench.scenarios.tc17.cleared import scenario_text

    output_folder(file.parent, file.stem)
    file.write_text(scenario_text(offers, file.parent, portfolio), encoding="utf-8")
