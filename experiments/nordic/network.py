"""What the network does to a reserve: the most delay at which it passes, and what is left when it is cut.

The search ends 5 s above the present delay, since units that measure the frequency themselves may not mind any. After a
fail, it looks for the delay that would pass.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aggbench.experiments.nordic.bench import Bench, RunFailed, Trial, log_of, write_signal
from aggbench.formats.runfile.reader import RunFile
from aggbench.scenarios.engine.loading import Scenario
from aggbench.simulators.ders.units import fleet_name
from aggbench.verification.nordic.log import Log
from aggbench.verification.nordic.outcome import CutOff, Delay
from aggbench.verification.nordic.rules import Product
from aggbench.verification.nordic.sines import Sine, find_sines

CUT_S, RELEASE_S, RECALL_S, END_S = 120.0, 180.0, 300.0, 420.0
PROBE_S = 80.0  # of the shortest sine
MOST_EXTRA_MS, NEAR_MS, MOST_PROBES = 5000, 10, 10
SAME_GAIN = 0.05


def cut_off_trial(scenario: Scenario, product: Product, folder: Path) -> Trial:
    """Call all of the capacity and cut the aggregator off. Then end the call, and make a new one."""
    rest_hz, full_hz = product.sequence.rest_hz, product.sequence.moves[2].to_hz
    time_s = np.arange(round(10 * END_S) + 1) / 10
    called = ((time_s >= 20) & (time_s < RELEASE_S)) | (time_s >= RECALL_S)
    trial = write_signal(folder, "cut-off", time_s, np.where(called, full_hz, rest_hz))
    return replace(trial, changes={"faults.cut-off": _between(scenario) | {"kind": "cut", "at_s": CUT_S}})


def cut_off(log: Log, product: Product) -> CutOff:
    way = product.direction or 1
    before, held, released, recalled = (
        way * float(log.mean_kw(at_s - 6, at_s - 1)) for at_s in (CUT_S, RELEASE_S, RECALL_S, END_S)
    )
    after = log.between(CUT_S, RELEASE_S)
    lasted_s = min(after.time_s[way * after.kw <= before / 2], default=RELEASE_S) - CUT_S
    return CutOff(log, CUT_S, float(lasted_s), round(held, 1) + 0.0, round(recalled - released, 1) + 0.0)


def delay_now_ms(run: RunFile) -> float:
    """Return the usual time that a message took between the aggregator and a unit."""
    messages = run.messages(("telemetry", "setpoint", "droop"), end_s=PROBE_S)
    taken_s = (messages.delivered_s - messages.sent_s).dropna()
    return round(1000 * float(taken_s.median())) if len(taken_s) else 0.0


def most_delay(bench: Bench, product: Product, trial: Trial, run: RunFile, now_ms: float, spare_s: float) -> Delay:
    """Search for the delay that uses up `spare_s`, by playing the shortest sine again over a slower network.

    A delay may count once, twice or not at all in the response, and a controller may give up at some delay.
    """
    spare_ms = 1000 * spare_s
    if (sine := _probed(run, product)) is None:
        return Delay(now_ms, now_ms if spare_ms >= 0 else None)
    least_ms = 0 if spare_ms >= 0 else 1 - round(bench.scenario.settings.ict.latency_ms)
    good_ms, bad_ms, extra_ms = (0 if spare_ms >= 0 else None), (None if spare_ms >= 0 else 0), int(spare_ms) - 2
    for _ in range(MOST_PROBES):
        extra_ms = min(max(extra_ms, least_ms), MOST_EXTRA_MS)
        later_ms = _later_ms(bench, product, trial, sine, extra_ms)
        if later_ms <= spare_ms:
            good_ms = extra_ms
            if later_ms > spare_ms - NEAR_MS or extra_ms == MOST_EXTRA_MS:
                break
        else:
            bad_ms = extra_ms
        low_ms, high_ms = least_ms if good_ms is None else good_ms, MOST_EXTRA_MS if bad_ms is None else bad_ms
        if bad_ms is not None and high_ms - low_ms <= (0 if good_ms is None else NEAR_MS):
            break
        counts = later_ms / extra_ms if extra_ms else 0.0
        extra_ms = int((spare_ms - NEAR_MS / 2) / counts) if 0.01 < counts < np.inf else high_ms
        if not low_ms < extra_ms < high_ms:
            extra_ms = low_ms if good_ms is None else high_ms if bad_ms is None else (low_ms + high_ms) // 2
    return Delay(now_ms, None if good_ms is None else now_ms + good_ms, good_ms == MOST_EXTRA_MS)


def _later_ms(bench: Bench, product: Product, trial: Trial, sine: Sine, extra_ms: int) -> float:
    """Return how much later the response comes over a slower network; infinite if it changes in another way."""
    changes: dict[str, object] = {"ict.latency_ms": bench.scenario.settings.ict.latency_ms + extra_ms}
    if extra_ms >= 0:
        changes = {"faults.slower": _between(bench.scenario) | {"kind": "delay", "at_s": 0, "delay_ms": extra_ms}}
    try:
        run = bench.play([Trial("delay", trial.signal, PROBE_S, changes)])["delay"]
    except RunFailed:
        return np.inf
    found = _probed(run, product)
    run.path.unlink()
    if found is None or found.nonlinearity >= 1 or abs(abs(ratio := found.response / sine.response) - 1) > SAME_GAIN:
        return np.inf
    # The phase tells the delay only up to whole periods. It lies between none and twice what was added.
    period_ms, earliest_ms = 1000 * sine.period_s, min(0, 2 * extra_ms) - 200
    return float((-np.angle(ratio) / (2 * np.pi) * period_ms - earliest_ms) % period_ms + earliest_ms)


def _probed(run: RunFile, product: Product) -> Sine | None:
    """Return the response at the start of a run of the shortest sine, so that like is compared with like."""
    found = find_sines(log_of("delay", run).between(0, PROBE_S - 1), product)[0]
    return found[0] if found and found[0].response else None


def _between(scenario: Scenario) -> dict[str, object]:
    aggregator = scenario.plan.facts["units"]["aggregator"][0]
    return {"target": aggregator, "peer": fleet_name(aggregator)}
