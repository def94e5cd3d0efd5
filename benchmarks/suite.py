"""`aggbench test` as a whole, beside its runs made one after another. docs/performance.md has the method."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from targets import at_most, finish

import aggbench

SEEDS, WORKERS = 3, 2

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        started = time.perf_counter()
        options = ["--seeds", str(SEEDS), "--workers", str(WORKERS), "--out", scratch, "--json"]
        subprocess.run(
            [sys.executable, "-m", "aggbench", "test", "tc17-ts2", *options], check=True, capture_output=True
        )
        suite_s = time.perf_counter() - started

        cases = sorted(Path(scratch, "cases").glob("*.toml"))
        aggbench.run(cases[0], out=scratch, force=True)  # imports and the grid's set-up
        started = time.perf_counter()
        results = [aggbench.run(case, out=scratch, force=True).verdict["result"] for case in cases]
        serial_s = SEEDS * (time.perf_counter() - started)
    print(f"{len(results)} cases, {SEEDS} seeds: {suite_s:.0f} s on {WORKERS} workers, {serial_s:.0f} s in one process")
    at_most("the suite's time over that of its runs in one process", suite_s / serial_s, 1.0)
    at_most("the suite's time in seconds", suite_s, 120)
    finish()
