"""Verifying a month of 1 s data against pandas reading it, and clearing 200 bids. Times are CPU times."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from targets import at_most, finish, peak_mb

import aggbench
from aggbench.verification.contracts.page import verdict_page
from aggbench.verification.report.page import write_page

MONTH_ROWS = 30 * 86400
CONTRACTS = {
    "tracking": 'kind = "tracking"\nreference = "request"\ntolerance = 20',
    "fcr": 'kind = "fcr"\nfrequency = "frequency"\nbid = 1000',
    "pjm": 'kind = "pjm"\nreference = "request"',
}
PEAK_KW = 4321.125


def cpu_s(work, *arguments, repeats=2, **options):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work(*arguments, **options)
        times.append(time.process_time() - start)
    return min(times)


def write_meter(path, rows):
    """A reserve unit that follows a wandering frequency a little late, with one spike and a few missing values."""
    draw = np.random.default_rng(0)
    frequency_hz = 50 + pd.Series(draw.normal(0, 0.6, rows)).ewm(alpha=0.01).mean().round(3)
    request_kw = np.interp(frequency_hz, [49.8, 49.98, 50.02, 50.2], [1000, 0, 0, -1000])
    power_kw = np.roll(request_kw, 2) + draw.normal(0, 3, rows)
    power_kw[draw.integers(rows, size=rows // 10_000)], power_kw[rows // 3] = np.nan, PEAK_KW
    columns = {"frequency [Hz]": frequency_hz.to_numpy(), "request [kW]": request_kw, "power [kW]": power_kw}
    times = pd.date_range("2025-05-01", periods=rows, freq="1s", name="time")
    pd.DataFrame(columns, index=times).round(3).to_csv(path)


def verify(contract, meter):
    write_page(verdict_page(aggbench.verify(contract, meter), "Benchmark"), meter.with_suffix(".html"))


def verification(folder, rows):
    long, short = folder / "long.csv", folder / "short.csv"
    write_meter(long, rows)
    write_meter(short, rows // 10)
    pandas_s = cpu_s(pd.read_csv, long, parse_dates=["time"])
    print(f"{rows:,} rows, {long.stat().st_size / 1e6:.0f} MB: pandas reads them in {pandas_s:.2f} s")
    for kind, terms in CONTRACTS.items():
        contract = folder / f"{kind}.toml"
        contract.write_text(f'[services.{kind}]\nmeasured = "power"\n{terms}')
        short_s, long_s = cpu_s(verify, contract, short), cpu_s(verify, contract, long)
        at_most(f"{kind}: verifying and reporting ({long_s:.2f} s), over pandas' reading", long_s / pandas_s, 3)
        at_most(f"{kind}: time for ten times the rows", long_s / short_s, 12)
        at_most(f"{kind}: peak memory (MB)", peak_mb("verify", contract, long, "--out", folder / kind), 1000)
        report = folder / kind / "report.html"
        at_most(f"{kind}: report (MB)", report.stat().st_size / 1e6, 10)
        at_most(f"{kind}: spikes left out of it", f",{PEAK_KW}," not in report.read_text(encoding="utf-8"), 0)


def clearing(folder, markets):
    times_s, inexact = [], 0
    for seed in range(markets):
        draw = np.random.default_rng(seed)
        bids = {
            "name": range(200),
            "rise_s": draw.uniform(1, 120, 200),
            "duration_s": draw.uniform(120, 2400, 200),
            "volume_mw": draw.uniform(0.5, (5, 10, 30)[seed % 3], 200),
            "price": draw.uniform(5, 100, 200),
        }
        pd.DataFrame(bids).round(2).to_csv(folder / "bids.csv", index=False)
        start = time.process_time()
        market = aggbench.clear("reserve", folder / "bids.csv")
        times_s.append(time.process_time() - start)
        inexact += not (market.cleared and market.exact)
    at_most(f"200 bids, the slowest of {markets} markets (s; median {np.median(times_s):.2f})", max(times_s), 5)
    at_most("markets not cleared exactly", inexact, 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a week of data, and three markets")
    quick = parser.parse_args().quick
    with tempfile.TemporaryDirectory() as scratch:
        verification(Path(scratch), 7 * 86400 if quick else MONTH_ROWS)
        clearing(Path(scratch), 3 if quick else 12)
    finish()
