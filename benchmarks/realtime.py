"""Ten minutes of TS2 in real time, with 20 devices, one of them slow: the lag, its drift, and the share of a core.

The emulator stands for the lab's equipment, so its own process is shown apart.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from targets import at_most, finish

from aggbench import open_run
from aggbench.formats.runfile.reader import RunFile
from aggbench.scenarios.engine.loading import load_scenario, read_scenario
from aggbench.scenarios.engine.runner import run_scenario

DEVICES = 20
SLOW, SLOW_S = "device-5", 0.8  # a SunSpec device, and what it takes over each request
# A process that does nothing but sleep to deadlines shows how late this machine wakes anyone.
SLEEPER = """
import sys, time
start = time.perf_counter()
for step in range(1, 10 * int(sys.argv[1])):
    time.sleep(max(0, start + step / 10 - time.perf_counter()))
    print(1000 * (time.perf_counter() - start - step / 10))
"""


def scenario(duration_s):
    """All of aggregator 2's units are devices, and the four protocols take turns."""
    kinds = list(read_scenario("tc17-hil").data["devices"].values())
    devices = {
        f"device-{unit}": {k: v for k, v in kinds[unit % 4].items() if k != "baseline_kw"}
        | {"unit": unit, "min_kw": -100}
        for unit in range(1, DEVICES + 1)
    }
    devices[SLOW] |= {"habits": {"delay_s": SLOW_S}, "timeout_s": 2 * SLOW_S, "revert_s": 30}
    times = {"duration_s": duration_s, "dso.start_s": duration_s // 10, "faults.main.at_s": duration_s // 3}
    return load_scenario("tc17-ts2", times | {"devices": devices})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="half a minute")
    duration_s = 30 if parser.parse_args().quick else 600
    marks = []

    def watch(time_s, latest, lab):
        if time_s in (1, duration_s - 1):
            emulator_s = sum(
                sum(child.cpu_times()[:2]) for child in psutil.Process().children() if child.pid != sleeper.pid
            )
            marks.append((time.perf_counter(), time.process_time(), emulator_s))

    command = [sys.executable, "-c", SLEEPER, str(duration_s)]
    with tempfile.TemporaryDirectory() as folder, Path(folder, "bare").open("w") as bare:
        sleeper = subprocess.Popen(command, stdout=bare)
        file = Path(folder, "run.h5")
        run_scenario(scenario(duration_s), file, watch=watch)
        metrics, (_, lag_ms) = open_run(file).metrics, RunFile(file).lags
        sleeper.wait()
        bare_ms = np.percentile(np.loadtxt(bare.name), 99)
    wall_s, bench_s, emulator_s = np.diff(marks, axis=0)[0]
    tenths = np.array_split(lag_ms, 10)
    print(f"{duration_s} s of real time with {DEVICES} devices, of which one takes {SLOW_S:g} s over each request")
    at_most("Lag, 99th percentile (ms)", metrics["lag_p99_ms"], 10)
    at_most(
        "Drift, as the rise in the least lag from the first tenth to the last (ms)",
        tenths[-1].min() - tenths[0].min(),
        1,
    )
    at_most("Share of a core", bench_s / wall_s, 0.25)
    missing = {name: device["missing"] for name, device in metrics["devices"].items()}
    slow, others = missing.pop(SLOW), sum(missing.values())
    at_most("Share of the other devices' readings that is missing", others / (len(missing) * duration_s), 0.01)
    print(f"Greatest lag {metrics['lag_max_ms']:.1f} ms; the slow device missed {slow} of {duration_s} steps")
    print(f"The emulator's process took {emulator_s / wall_s:.3f} of a core")
    print(f"A bare sleeping process meanwhile had a 99th percentile of {bare_ms:.1f} ms")
    finish()


if __name__ == "__main__":
    main()
