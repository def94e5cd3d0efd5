"""Whatever a contract or a tender holds, the answer is a result or our own error."""

import json
import math
import random
from contextlib import suppress
from datetime import UTC, date, datetime, time

import numpy as np
import pandas as pd
import pytest

import aggbench
from aggbench import InputError
from aggbench.verification.contracts.page import verdict_page
from aggbench.verification.contracts.terms import KEYS, Service, Signal
from aggbench.verification.market.tender import Tender

NUMBERS = [0, 1, 2, 0.5, -1, 50, 600, 1e-300, 1e300, 10**30, math.inf, math.nan]
MOMENTS = [
    0,
    30,
    1e9,
    "00:05",
    "24:00",
    "25:00",
    time(2, 30),
    date(2025, 10, 26),
    datetime(2025, 10, 26, 0, 5, tzinfo=UTC),
]
WORDS = ["x", "f", "blank", "2", "", "kW", "MWh", "owner", "mean", "linear", "other.csv", "volume", True, [], {}, [1]]
COLUMNS = {"measured": "x", "reference": "f", "low": 0, "high": 1, "max": 1, "frequency": "f", "bid": 5}


def value(draw, key):
    if key in ("due", "excused") and draw.random() < 0.9:
        return [{end: draw.choice(MOMENTS) for end in ("start", "end") if draw.random() < 0.6}]
    if draw.random() < 0.25:
        keys = draw.sample(list(Signal.model_fields), 1)
        return {"column": "x", **draw.choice([{}, {"file": "other.csv"}]), **{k: value(draw, k) for k in keys}}
    return draw.choice(draw.choice([NUMBERS, NUMBERS, WORDS]))


def rows(draw):
    size, noise = draw.choice([1, 2, 3, 400, 400]), np.random.default_rng(draw.randrange(99))
    seconds = np.cumsum(noise.choice(draw.choice([[1], [10], [1, 1, 1, 900], [0.001, 7]]), size))
    start = draw.choice([None, "2025-10-26", "2025-10-26 00:00Z"])
    index = pd.Timestamp(start) + pd.to_timedelta(seconds, "s") if start else pd.Index(seconds)
    x = np.where(noise.random(size) < draw.choice([0, 0.5]), np.nan, noise.integers(0, 3, size))
    return pd.DataFrame({"x [kW]": x, "f": noise.normal(50, 0.1, size), "blank": np.nan}, index=index)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seeds", [range(300), pytest.param(range(300, 15_000), marks=pytest.mark.slow)])
def test_any_contract_gives_a_verdict_or_an_input_error(tmp_path, monkeypatch, seeds):
    monkeypatch.chdir(tmp_path)
    judged = 0
    for seed in seeds:
        draw = random.Random(seed)
        kind, data = draw.choice(list(KEYS)), rows(draw)
        data.iloc[:: draw.choice([1, 3])].to_csv("other.csv", index_label="time")
        service = {"kind": kind, **{key: COLUMNS[key] for key in ("measured", *(KEYS[kind][0] or ["max"]))}}
        for key in draw.sample(
            draw.choice([[*service, "due", "excused"], KEYS[kind][1], list(Service.model_fields)]), 2
        ):
            service |= {key: value(draw, key)} if draw.random() < 0.6 else {}
        with suppress(InputError):
            verdict = aggbench.verify({"services": {"s": service}, "zone": "Europe/Oslo"}, data)
            json.dumps(
                [verdict.services, verdict.totals, verdict_page(verdict, "").sections[0].figures], allow_nan=False
            )
            assert 0 <= verdict.services["s"]["coverage"] <= 1, seed
            judged += 1
    assert judged > len(seeds) / 10


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seeds", [range(100), pytest.param(range(100, 5000), marks=pytest.mark.slow)])
def test_any_tender_is_cleared_short_or_refused(tmp_path, seeds):
    cleared = 0
    for seed in seeds:
        draw = random.Random(seed)
        bids = [[name, 10, 2000, 40, draw.randrange(3), 0.9] for name in "abcd"]
        draw.choice(bids)[draw.randrange(6)] = draw.choice([*NUMBERS, 1e-9, 1e9, ""])
        lines = ["name,rise_s,duration_s,volume_mw,price,record", *(",".join(map(str, bid)) for bid in bids)]
        (tmp_path / "bids.csv").write_text("\n".join(lines))
        key = draw.choice(list(Tender.model_fields))
        changes = {key: [0, 0, 1] if key == "weights" else draw.choice([*NUMBERS, 1e-6, True, "volume"])}
        with suppress(InputError):
            market = aggbench.clear("reserve", tmp_path / "bids.csv", draw.choice([changes, {}]))
            assert market.cleared != any(market.shortfall.values()), seed
            cleared += market.cleared
    assert cleared > len(seeds) / 10
