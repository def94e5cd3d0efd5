"""Batches: two workers against one, set-up once per worker, the FRR dossier's time, and the client's memory."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import psutil
from targets import at_least, at_most, finish

import aggbench

PERIODS = '[factors]\n"dso.period_s" = [10, 60]'
TINY = """scenario = "frr"
[fixed]
duration_s = 120
service = { start_s = 0, duration_s = 60, volume_kw = 5 }
portfolio.units = 2
houses.history_days = 0.25
[factors]
"houses.noise" = [0.0, 0.3]
"""


def measure(folder, *arguments):
    """Run a command in a process of its own. Return the seconds, and that process's peak MB without its workers'."""
    command = [sys.executable, "-m", "aggbench", *map(str, arguments), "--out", tempfile.mkdtemp(dir=folder)]
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.1)
    if process.returncode > 1:
        sys.exit(process.stderr.read())
    return time.perf_counter() - start, peak / 1e6


def workers(folder, batch_s):
    aggbench.run("tc17-ts2", {"duration_s": 400}, out=folder / "cold")
    start = time.perf_counter()
    for period_s in (10, 60):
        run = aggbench.run("tc17-ts2", {"dso.period_s": period_s}, out=folder / f"warm-{period_s}")
        assert run.metrics and run.fingerprint
    pair_s = time.perf_counter() - start
    replicates = max(2, round(batch_s / pair_s))
    design = folder / "tc17.toml"
    design.write_text(f'scenario = "tc17-ts2"\nreplicates = {replicates}\n{PERIODS}')
    one_s, two_s = (measure(folder, "batch", design, "--workers", count)[0] for count in (1, 2))
    print(f"{2 * replicates} runs of TC17: {one_s:.0f} s on one worker, {two_s:.0f} s on two")
    at_least("two workers' speed over one's", one_s / two_s, 1.7)
    at_most("one worker's time over that of the same runs with nothing to set up", one_s / (replicates * pair_s), 1.25)


def dossier(folder, replicates):
    seconds, _ = measure(folder, "prequalify", "frr-houses", "--set", f"replicates={replicates}", "--workers", 2)
    what = f"frr-houses on two workers, scaled up from {49 * replicates} runs to 4,900 (minutes)"
    at_most(what, seconds * 100 / replicates / 60, 60)


def memory(folder, runs):
    (design := folder / "tiny.toml").write_text(TINY)
    few_mb, many_mb = (
        measure(folder, "batch", design, "--set", f"replicates={count // 2}", "--workers", 2)[1]
        for count in (runs // 10, runs)
    )
    at_most(f"the client's memory at {runs:,} runs over that at {runs // 10} ({few_mb:.0f} MB)", many_mb / few_mb, 1.05)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="batches so short that their start-up weighs heavily")
    quick = parser.parse_args().quick
    with tempfile.TemporaryDirectory() as scratch:
        workers(Path(scratch), 20 if quick else 120)
        dossier(Path(scratch), 2 if quick else 5)
        memory(Path(scratch), 200 if quick else 1500)
    finish()
