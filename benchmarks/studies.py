"""The control studies' speed: voltage control against bare `runpp` calls, and the MPCs against the clock and size.

Times are CPU seconds of a whole run, from its settings to its file. `--quick` runs a part, and scales it up.
"""

import sys
import tempfile
import time

import pandapower
from targets import at_most, finish

import aggbench
from aggbench.formats.grids import quiet_pandapower
from aggbench.simulators.grid.danishfeeder import danish_feeder

DAY_S = 86400
RUNPP_CALLS = 7200


def run_s(scenario, days, overrides=None):
    with tempfile.TemporaryDirectory() as folder:
        started = time.process_time()
        run = aggbench.run(scenario, {"duration_s": days * DAY_S, **(overrides or {})}, out=folder)
        took_s = time.process_time() - started
        if run.metrics["solver_failures"]:
            sys.exit(f"{scenario}: the solver failed, so its time means nothing")
    return took_s


def runpp_s(calls):
    """Return the time of one call."""
    net = danish_feeder()
    with quiet_pandapower():
        pandapower.runpp(net, numba=False)
        started = time.process_time()
        for _ in range(calls):
            pandapower.runpp(net, numba=False)
        return (time.process_time() - started) / calls


def feeder_of(times):
    """The shipped PowerMax case, with everything so many times as large."""
    sizes = {"portfolio.buildings": 40, "portfolio.large_evs": 20, "portfolio.small_evs": 10, "portfolio.pvs": 5}
    sizes |= {"service.cap_kw": 90, "feeder.import_kw": 140, "feeder.export_kw": 10}
    return {key: round(size * times) for key, size in sizes.items()}


def main(quick):
    calls, days = (50, 1) if quick else (500, 5)
    bare_s, hybrid_s = runpp_s(calls) * RUNPP_CALLS, run_s("voltage-hybrid", days) * 5 / days
    print(f"voltage-hybrid, five days: {hybrid_s:.1f} s; {RUNPP_CALLS:,} runpp calls, from {calls}: {bare_s:.0f} s")
    at_most("voltage-hybrid over bare runpp", hybrid_s / bare_s, 0.2)

    days = 0.25 if quick else 3
    for scheme in ("central", "distributed"):
        at_most(f"powermax-{scheme}, three days (s)", run_s(f"powermax-{scheme}", days) * 3 / days, 120)

    days = 0.25 if quick else 1
    small_s, large_s = (run_s("powermax-central", days, feeder_of(times)) for times in (1, 4))
    print(f"powermax-central, {days:g} day: {small_s:.1f} s with 75 units, {large_s:.1f} s with 300")
    at_most("its cost per unit, at 300 units over 75", large_s / small_s / 4, 1.5)
    finish()


if __name__ == "__main__":
    main("--quick" in sys.argv[1:])
