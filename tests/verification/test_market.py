"""`aggbench clear`, against brute force and sums done by hand."""

import tomllib
from itertools import product

import numpy as np
import pandas as pd
import pytest

import aggbench
from aggbench import InputError
from aggbench.verification.market.formulas import capability

TENDER = {"rise_s": 30, "duration_s": 120, "volume_mw": 90}
BIDS = """name,rise_s,duration_s,volume_mw,price,record,eta,epsilon
battery,5,600,60,12,0.99,0.1,0
<b>hydro,60,3600,90,10,0.95,0.5,0.4
"=heat ""pumps\"\"",30,1200,30,8,0.6,0,0
diesel,30,7200,90,40,0.9,,
"""


@pytest.fixture
def bids(tmp_path):
    (tmp_path / "bids.csv").write_text(BIDS)
    return tmp_path / "bids.csv"


def brute_force(tender, bids):
    """Return the least cost over all subsets, with the cover looked at every half second and just after."""
    time_s = np.concatenate([np.arange(0.5, 120.1, 0.5), np.arange(0, 120, 0.5) + 1e-7])
    sets = np.array(list(product([0, 1], repeat=len(bids))))[1:]
    responses = [
        np.interp(time_s, [0, b.rise_s], [0, b.volume_mw]) * (time_s <= b.duration_s) for b in bids.itertuples()
    ]
    good = (sets @ responses >= np.interp(time_s, [0, 30], [0, 90]) - 1e-9).all(1)
    if tender["cover"] == "volume":
        good = sets @ bids.volume_mw.to_numpy() >= 90
    good &= sets @ (bids.record < tender["min_record"]).to_numpy() == 0
    good &= sets @ (bids.record * bids.volume_mw).to_numpy() >= 90 * tender["min_reliable_share"] - 1e-9
    kappa = [
        (0.4 * 30 / max(30, b.rise_s) + 0.4 * min(120, b.duration_s) / 120 + 0.2 * min(1, b.volume_mw / 90))
        * (min(1, b.volume_mw / 90) if tender["scale_by_volume"] else 1)
        for b in bids.itertuples()
    ]
    costs = (sets * bids.price.to_numpy()).max(1) * (sets @ kappa)
    return {
        tuple(bids.name[chosen == 1]): cost
        for chosen, cost in zip(sets[good], costs[good], strict=True)
        if cost <= costs[good].min() + 1e-9
    }


@pytest.mark.parametrize("seeds", [range(80), pytest.param(range(80, 1500), marks=pytest.mark.slow)])
def test_clearing_equals_brute_force(tmp_path, seeds):
    cleared = 0
    for seed in seeds:
        draw = np.random.default_rng(seed)
        size = draw.choice([1, 3, 6, 9, 11, 12, 12])
        ranges = {"rise_s": (1, 70), "duration_s": (20, 400), "volume_mw": (5, 100 - 4 * size), "price": (0, 25)}
        bids = pd.DataFrame({key: draw.integers(*span, size) for key, span in ranges.items()})
        bids = bids.assign(name=[f"b{number}" for number in range(size)], record=draw.integers(50, 101, size) / 100)
        bids.to_csv(tmp_path / "bids.csv", index=False)
        tender = TENDER | {
            "cover": str(draw.choice(["response", "response", "volume"])),
            "min_record": float(draw.choice([0, 0.6])),
            "min_reliable_share": float(draw.choice([0, 0.9])),
            "scale_by_volume": bool(draw.random() < 0.3),
        }
        found, best = aggbench.clear(tender, tmp_path / "bids.csv").summary(), brute_force(tender, bids)
        assert found["cleared"] == bool(best), seed
        if best:
            accepted = tuple(bids.name[bids.name.isin(found["accepted"])])
            assert found["cost"] == pytest.approx(best.get(accepted)), seed
            cleared += 1
    assert len(seeds) / 3 < cleared < len(seeds)


def test_a_tender_is_cleared_and_settled_by_performance(cli, bids):
    (found,) = cli("clear", "reserve", bids, "--set", "min_record=0.9", "--json").json
    battery, hydro = 0.4 + 0.2 + 0.2 * 60 / 90, 0.2 + 0.4 + 0.2
    assert (found["price"], found["accepted"], found["ineligible"]) == (12, ["<b>hydro", "battery"], ['=heat "pumps"'])
    assert found["cost"] == pytest.approx(12 * (battery + hydro))
    assert found["pay"] == pytest.approx(
        {"battery": 12 * 0.9 * battery, "<b>hydro": 12 * (0.5 * hydro - 0.4)}, abs=1e-12
    )
    assert "record too low" in cli("clear", "reserve", bids, "--set", "min_record=0.9").out


def test_covering_the_volume_alone_takes_the_least_capable_and_says_so(cli, bids):
    outcome = cli("clear", "reserve", bids, "--set", "cover=volume", "--json")
    assert outcome.json[0]["accepted"] == ["<b>hydro"] and "favours the least capable" in outcome.err


def test_a_tender_that_cannot_be_met_says_by_how_much(cli, bids):
    outcome = cli("clear", "reserve", bids, "--set", "volume_mw=240", "--set", "min_reliable_share=1", "--json")
    keys = ("price", "accepted", "shortfall_mw", "shortfall_at_s", "reliable_shortfall_mw")
    assert (outcome.status, [outcome.json[0][key] for key in keys]) == (1, [None, [], 30, 600, 0])
    assert "30 MW short at 600 s" in cli("clear", "reserve", bids, "--set", "volume_mw=240").out


def test_a_cover_that_misses_by_a_watt_is_not_accepted(bids):
    bids.write_text("name,rise_s,duration_s,volume_mw,price\na,1,200,45,1\nb,1,200,44.999999,1\nc,1,200,45,9\n")
    assert aggbench.clear(TENDER, bids).summary()["accepted"] == ["a", "c"]


def test_a_search_that_runs_out_of_time_gives_a_cover_and_says_that_it_may_not_be_the_best(bids):
    market = aggbench.clear("reserve", bids, {"time_limit_s": 1e-9})
    assert market.cleared and not market.exact and "raise time_limit_s" in market.warnings[0]


def test_splitting_a_bid_multiplies_its_pay_unless_kappa_is_scaled():
    assert 3 * capability(30, 120, 30, (30, 120, 90)) == pytest.approx(2.6)
    assert 3 * capability(30, 120, 30, (30, 120, 90), scale_by_volume=True) == pytest.approx(2.6 / 3)


def test_the_accepted_bids_run_as_the_merit_order_of_tc17(cli, bids, tmp_path):
    assert cli("clear", "reserve", bids, "--scenario", "new/cleared.toml").status == 0
    offers = tomllib.loads((tmp_path / "new/cleared.toml").read_text())["dispatch"]["offers"]
    assert [offer["price"] for offer in offers] == [10, 12]
    assert offers[0]["volume_kw"] == pytest.approx(1.5 * offers[1]["volume_kw"], rel=1e-3)
    run = aggbench.run("new/cleared.toml", {"duration_s": 100, "faults.main.kind": "none"})
    assert run.settings["dispatch"]["offers"] == offers and run.metrics["out_of_band_s"] == 0
    assert cli("clear", "reserve", bids, "--scenario", "new/cleared.toml").status == 2


def test_with_a_portfolio_the_offers_keep_their_names_and_volumes(cli, bids, tmp_path):
    bids.write_text("name,aggregator,rise_s,duration_s,volume [kW],price\na,Nord,1,2000,30,5\nb,Syd,1,2000,20,6\n")
    (tmp_path / "u.csv").write_text("name,aggregator,bus,kind,rated_kw\nu,Nord,Bus R1,load,30\nv,Syd,Bus R1,load,20\n")
    cli("clear", "reserve", bids, "--set", "volume_mw=0.05", "--scenario", "new/own.toml", "--portfolio", "u.csv")
    written = tomllib.loads((tmp_path / "new/own.toml").read_text())
    assert written["portfolio"]["file"] == "../u.csv"
    assert written["dispatch"]["offers"][1] == {"aggregator": "Syd", "volume_kw": 20, "price": 6}


@pytest.mark.parametrize(
    ("old", "new", "changes", "message"),
    [
        ("diesel", "battery", {}, "line 5: the name 'battery' is empty or taken"),
        (",12,0.99", ",-12,99", {}, "(?s)line 2: price is -12.*line 2: record is 99"),
        (",600,", ",,", {}, "line 2: duration_s is empty"),
        ("record", "note", {"min_record": 0.5}, "no column record"),
        ("", "", {"weights": [0.5, 0.4, 0.2]}, "weights: sum to 1.1"),
        ("", "", {"duration_s": 20}, "duration_s: is shorter than rise_s"),
    ],
)
def test_bad_input_is_named(bids, old, new, changes, message):
    bids.write_text(BIDS.replace(old, new))
    with pytest.raises(InputError, match=message):
        aggbench.clear("reserve", bids, changes)
