"""What a product sent in a rehearsal that looks like a wrong topic, path, `sign` or `scale` in its map."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from aggbench.controllers import Message
from aggbench.formats.runfile.reader import RunFile
from aggbench.simulators.lab.remote.mqtt.spec import Heard, ProductSpec

ANSWER_S = 3.0  # that it is given to act on a request or an order
FAR_OFF = 30  # times too much or too little: nearer to a wrong prefix than to the right one
OVERSHOOT = 1.5  # times too much. Unlike too little, that is no sign of being slow
NOISE = 0.05  # of what its units could give: less than this is as good as nothing


def map_mistakes(run: RunFile, spec: ProductSpec, heard: Sequence[Heard]) -> Iterator[str]:
    """Compare its answers with what it was asked for, and what an aggregator tells with what its units did."""
    sent = [each.action for each in heard if isinstance(each.action, Message)]
    if not (spec.inward or spec.outward) or run.simulated_s <= ANSWER_S:
        return
    log = run.messages(("request", "activate")).dropna(subset=["kw", "delivered_s"])
    given = log[log.receiver == spec.name]
    problems = [*_never_sent(spec, sent)]
    if spec.units:
        problems += [*_of_set_points(run, spec.name, given, sent), *_of_heartbeats(run, spec.name, sent)]
    elif (asked_kw := _asked_kw(run, given)) > 1 and len(orders := log[log.sender == spec.name]):
        done_kw = orders.groupby("receiver", observed=True).kw.last().sum()
        if not _is_near(done_kw, asked_kw):
            problems.append(f"it was asked for {asked_kw:.4g} kW of relief, and ordered {done_kw:.4g} kW")
    cure = f"unless it is slow, check the topics, signs and scales under simulators.{spec.name}.map"
    yield from [*problems[:-1], *(f"{problem}; {cure}" for problem in problems[-1:])]


def _asked_kw(run: RunFile, given: pd.DataFrame) -> float:
    """Return the least that it was asked for since the last request or order that it has had time to act on."""
    in_time = np.count_nonzero(given.delivered_s < run.simulated_s - ANSWER_S)
    return float(given.kw.iloc[in_time - 1 :].min()) if in_time else 0.0


def _never_sent(spec: ProductSpec, sent: Sequence[Message]) -> Iterator[str]:
    for route in spec.outward:
        bodies = [message.body for message in sent if message.kind == route.kind]
        if route.kind == "heartbeat" and not bodies:
            yield f"it sent no heartbeat on {route.topic}"
        for name, field in route.fields.items():
            if name.endswith("kw") and field.path and bodies and not any(name in body for body in bodies):
                yield f"no payload on {route.topic} had {'.'.join(field.path)}, which is mapped to {name}"


def _of_set_points(run: RunFile, name: str, given: pd.DataFrame, sent: Sequence[Message]) -> Iterator[str]:
    done_kw, room_kw = (_of_fleet(run, name, series)[-1] for series in ("fleet_kw", "room_kw"))
    asked_kw, most_kw = _asked_kw(run, given), max(given.kw, default=0.0)
    bodies = [message.body for message in sent if message.kind == "setpoint"]
    lease_ms = bodies[-1].get("lease_ms") if bodies else None
    powers_kw = np.concatenate([[0.0], *(np.asarray(body.get("power_kw"), dtype=float).ravel() for body in bodies)])
    units = run.facts["units"]
    rated_kw = min(kw for kw, owner in zip(units["rated_kw"], units["aggregator"], strict=True) if owner == name)
    if isinstance(lease_ms, int | float) and lease_ms < 1000 * run.settings["step_s"]:
        yield f"its set-points hold for {lease_ms:g} ms, which is less than a step"
    elif (beyond_kw := run.series("units/forbidden_kw")[-1]) > max(most_kw, NOISE * room_kw):
        yield f"its set-points lie {beyond_kw:.4g} kW beyond the owners' limits"
    elif 0 < (largest_kw := np.nanmax(abs(powers_kw))) < rated_kw / FAR_OFF:
        yield f"its largest set-point is {largest_kw:.4g} kW, and its smallest unit is rated at {rated_kw:.4g} kW"
    elif (asked_kw > 1 and not _is_near(done_kw, asked_kw)) or abs(done_kw) > OVERSHOOT * most_kw + NOISE * room_kw:
        yield f"it was asked for {asked_kw:.4g} kW of relief, and its units gave {done_kw:.4g} kW"


def _of_heartbeats(run: RunFile, name: str, sent: Sequence[Message]) -> Iterator[str]:
    """The last one may tell of any of the last few steps."""
    last = next((message.body for message in reversed(sent) if message.kind == "heartbeat"), {})
    rows, noise_kw = int(ANSWER_S / run.settings["step_s"]) + 1, NOISE * _of_fleet(run, name, "room_kw")[-1]
    for key, series in (("delivered_kw", "fleet_kw"), ("available_kw", "room_kw")):
        true_kw = _of_fleet(run, name, series)[-rows:]
        if isinstance(told_kw := last.get(key), int | float) and not any(
            _is_near(told_kw, kw) or abs(told_kw - kw) <= noise_kw for kw in true_kw
        ):
            yield f"its heartbeat gives {key} as {told_kw:.4g}, where it was {true_kw[-1]:.4g}"


def _of_fleet(run: RunFile, name: str, series: str) -> np.ndarray:
    return run.series(f"units/{series}", run.columns(f"units/{series}").index(name))


def _is_near(kw: float, right_kw: float) -> bool:
    return bool(right_kw / FAR_OFF < kw < right_kw * FAR_OFF)
