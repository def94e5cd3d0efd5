"""How well a real-time run kept to the wall clock.

A measured time's uncertainty grows by the greatest lag since the fault, times the speed, and by `poll_s` where samples
decide that time.
"""

from collections.abc import Mapping
from typing import Annotated, TypedDict

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.labels import Number
from aggbench.verification.report.figures import RED, figure, line
from aggbench.verification.report.page import Section


class LagMetrics(TypedDict, total=False):
    lag_p99_ms: Annotated[Number, "Lag, 99th percentile (ms)"]
    lag_max_ms: Annotated[Number, "Greatest lag (ms)"]
    overruns: Annotated[int, "Overruns"]


def measure(run: RunFile) -> LagMetrics:
    """Lag is on the wall clock. A run that was not paced has none of these."""
    _, lag_ms = run.lags
    if not len(lag_ms):
        return {}
    return {
        "lag_p99_ms": round(float(np.percentile(lag_ms, 99)), 3),
        "lag_max_ms": round(float(lag_ms.max()), 3),
        "overruns": int((lag_ms > _max_lag_ms(run)).sum()),
    }


def lag_s(run: RunFile, start_s: float, end_s: float | None) -> float:
    """Return the greatest lag of the steps that span a period, in simulated seconds."""
    time_s, lag_ms = run.lags
    if end_s is None or not len(lag_ms):
        return 0.0
    step_s = run.settings["step_s"]
    return float(lag_ms[(time_s > start_s - step_s) & (time_s < end_s + step_s)].max(initial=0)) * _speed(run) / 1000


def reading_age_s(run: RunFile) -> float:
    """Return how long before its step a device's reading can have arrived."""
    specs = run.facts["hardware"]["devices"] if "hardware" in run.facts else []
    return max((spec["poll_s"] for spec in specs if spec["protocol"] != "mosaik"), default=0.0)


def sections(runs: Mapping[str, RunFile]) -> list[Section]:
    figures, said = [], []
    for name, run in runs.items():
        if found := measure(run):
            traces, overruns, most_ms = [line("lag", *run.lags)], found["overruns"], _max_lag_ms(run)
            if overruns:
                traces.append(line("overrun", [0, run.simulated_s], [most_ms] * 2, RED, dash="dash"))
            figures.append(figure(name, traces, "Lag (ms)", height=280))
            late = f"{overruns or 'none'} of its {len(run.lags[0])} steps came over {most_ms:g} ms late"
            said.append(f"{name} ran at {_speed(run):g} times real time, and {late}.")
    text = "How late each step came on the wall clock. This enters the uncertainty of measured times. "
    return [Section("Real time", text + " ".join(said), figures)] if figures else []


def _speed(run: RunFile) -> float:
    return run.settings["realtime"]["speed"] or 1.0


def _max_lag_ms(run: RunFile) -> float:
    return run.settings["realtime"]["max_lag_ms"] or 1000 * run.settings["step_s"] / _speed(run)
