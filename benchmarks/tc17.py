"""TC17's speed and memory, against the stock baseline and against itself. docs/performance.md has the method.

Run it with `make bench`. `--quick` shortens every run; `--only speed` picks parts.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path
from statistics import median
from unittest import mock

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from stock import stock_ms
from targets import at_least, at_most, finish, peak_mb

import aggbench
from aggbench.formats.grids import quiet_pandapower
from aggbench.formats.runfile.reader import RunFile
from aggbench.simulators.base import Simulator

SPEED_UP = {60: 30, 600: 20, 6000: 20}


def ours_ms(folder, seconds, **settings):
    """Return the milliseconds that `tc17-ts2`'s simulation loop takes per simulated second."""
    overrides = {key.replace("__", "."): value for key, value in settings.items()}
    overrides |= {"duration_s": seconds, "faults.main.at_s": seconds // 3, "dso.start_s": min(60, seconds // 6)}
    run = aggbench.run("tc17-ts2", overrides, out=folder, force=True)
    return run.wall_s / run.simulated_s * 1000


def with_steps(wrap):
    """Pass each simulator's `step` and `get_data` through `wrap`, as it is started."""
    init = Simulator.init

    def wrapping_init(self, sid, time_resolution=0.001, **params):
        self.step, self.get_data = wrap(sid, self.step, self.get_data)
        return init(self, sid, time_resolution, **params)

    return mock.patch.object(Simulator, "init", wrapping_init)


def breakdown(folder, seconds, units):
    """Return each simulator's own time, and the floor: the same steps and wiring with nothing computed."""
    spent, next_steps, outputs, marks = Counter(), defaultdict(list), defaultdict(list), []

    def timed(sid, step, get_data):
        def timed_step(*args):
            started = time.perf_counter()
            next_steps[sid].append(step(*args))
            spent[sid] += time.perf_counter() - started
            return next_steps[sid][-1]

        def noted_data(asked):
            data = get_data(asked)
            outputs[sid].append({entity: dict.fromkeys(values) for entity, values in data.items()})
            return data

        return timed_step, noted_data

    def empty(sid, *_):
        steps, data = iter(next_steps[sid]), iter(outputs[sid])
        return lambda *_: marks.append(time.perf_counter()) or next(steps), lambda _: next(data)

    with with_steps(timed):
        ours_ms(folder, seconds, portfolio__units=units)
    with with_steps(empty), suppress(aggbench.RunError):  # an empty collector leaves the run file incomplete
        ours_ms(folder, seconds, portfolio__units=units)
    assert len(marks) == sum(map(len, next_steps.values())), "the floor did not take the same steps"
    shares = {"floor": marks[-1] - marks[0], **dict(spent.most_common())}
    return {name: spent_s / seconds * 1000 for name, spent_s in shares.items()}, len(marks) / seconds


def speed(folder, quick):
    seconds, stock_seconds, repeats = (180, 20, 1) if quick else (900, 100, 3)
    ours_ms(folder, 60)  # imports and the grid's set-up
    found = {}
    for units, target in SPEED_UP.items():
        pairs = [
            (stock_ms(units, stock_seconds), ours_ms(folder, seconds, portfolio__units=units)) for _ in range(repeats)
        ]
        stock, found[units] = map(median, zip(*pairs, strict=True))
        parts, steps = breakdown(folder, seconds, units)
        print(f"{units} units, ms per simulated second: stock {stock:.1f}, tc17-ts2 {found[units]:.2f}")
        print("  " + ", ".join(f"{name} {ms:.2f}" for name, ms in parts.items()) + f"; {steps:.1f} mosaik steps")
        at_least(f"speed-up at {units} units", stock / found[units], target)
    at_most("cost of 600 units over 60", found[600] / found[60], 12)
    at_most("cost of 6000 units over 600", found[6000] / found[600], 12)


def scaling(folder, quick):
    seconds = 90 if quick else 300
    ours_ms(folder, 60)
    costs = {n: ours_ms(folder, seconds, portfolio__units=600, portfolio__aggregators=n) for n in (3, 30, 300)}
    print("600 units, ms per simulated second: " + ", ".join(f"{n} aggregators {ms:.1f}" for n, ms in costs.items()))
    at_most("cost of 30 aggregators over 3", costs[30] / costs[3], 12)
    at_most("cost of 300 aggregators over 30", costs[300] / costs[30], 12)
    short, long = 3 * seconds, 30 * seconds
    at_most(f"cost of {long} s over {short} s", 10 * ours_ms(folder, long) / ours_ms(folder, short), 12)


def grid(folder, quick):
    import pandapower
    from pandapower.networks import lv_schutterwald

    with quiet_pandapower():
        net = lv_schutterwald()
        pandapower.to_json(net, str(folder / "large.json"))
        pandapower.runpp(net, numba=False)
        started = time.perf_counter()
        for _ in range(10):
            pandapower.runpp(net, numba=False)
    runpp_ms = (time.perf_counter() - started) * 100
    ms = ours_ms(folder, 90 if quick else 900, portfolio__units=600, grid__file=folder / "large.json")
    print(f"{len(net.bus)} buses and 600 units: {ms:.1f} ms per simulated second; one runpp takes {runpp_ms:.0f} ms")


def memory(folder, quick):
    peaks = {}
    for hours in (0.25, 1) if quick else (1, 24):
        out = folder / f"{hours}h"
        peaks[hours] = peak_mb("run", "tc17-ts2", f"--set=duration_s={hours * 3600}", "--out", out)
        sizes = {name: (out / name).stat().st_size / 1e6 for name in ("tc17-ts2.h5", "report.html")}
        files = ", ".join(f"{name} {mb:.1f} MB" for name, mb in sizes.items())
        print(f"{hours} h with its report: peak {peaks[hours]:.0f} MB; {files}; {_opening(out / 'report.html')}")
    (short, short_mb), (long, long_mb) = peaks.items()
    at_most("peak memory in MB", long_mb, 500)
    at_most(f"memory of {long} h over {short} h", long_mb / short_mb, 1.2)


def _opening(report):
    import shutil

    from playwright.sync_api import sync_playwright

    if not (program := shutil.which("chromium")):
        return "no Chromium to open it in"
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program).new_page()
        started = time.perf_counter()
        page.goto(report.as_uri())
        page.wait_for_function("[...document.querySelectorAll('.figure')].every(f => f.querySelector('svg'))")
        return f"drawn in {time.perf_counter() - started:.1f} s"


def realtime(folder, quick):
    units, seconds = (100_000, 30) if quick else (1_000_000, 180)
    settings = {"portfolio.units": units, "realtime.speed": 1, "duration_s": seconds, "dso.start_s": seconds // 6}
    settings["faults.main.at_s"] = seconds // 3
    peak = peak_mb(
        "run", "tc17-ts2", *(f"--set={key}={value}" for key, value in settings.items()), "--out", folder / "paced"
    )
    _, lag_ms = RunFile(folder / "paced" / "tc17-ts2.h5").lags
    print(f"{units:,} units for {seconds} s on the wall clock: median lag {median(lag_ms):.0f} ms")
    at_most("greatest lag over a step's length", max(lag_ms) / 1000, 1)
    at_most("peak memory with the report, in GB", peak / 1000, 8)


def start(folder, quick):
    commands = {
        "aggbench --help": ["-m", "aggbench", "--help"],
        "aggbench list": ["-m", "aggbench", "list"],
        "the imports": ["-c", "import pandapower, mosaik"],
        "aggbench run": ["-m", "aggbench", "run", "tc17-ts1", "tc17-ts2", "--force", "--out", folder / "both"],
    }
    times = defaultdict(list)
    for _ in range(5):
        for name, arguments in commands.items():
            started = time.perf_counter()
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
            times[name].append(time.perf_counter() - started)
    seconds = {name: median(each) for name, each in times.items()}
    print(", ".join(f"{name} {each:.2f} s" for name, each in seconds.items()))
    at_most("both TC17 runs over importing pandapower and mosaik", seconds["aggbench run"] / seconds["the imports"], 2)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, scaling, grid, memory, realtime, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.only:
            parts[name](Path(scratch), options.quick)
    finish()
