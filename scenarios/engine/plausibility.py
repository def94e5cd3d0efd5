"""What a product sent in a rehearsal that looks like a wrong `sign` or `scale` in its map."""

from collections.abc import Iterator, Sequence

from aggbench.controllers import Message
from aggbench.formats.runfile.reader import RunFile
from aggbench.simulators.lab.remote.mqtt.spec import Heard, ProductSpec

ANSWER_S = 3.0  # that it is given to act on a request or an order
FAR_OFF = 30  # times too much or too little: nearer to a wrong prefix than to the right one
OVERSHOOT = 2  # times too much. Unlike too little, that is no sign of being slow


def map_mistakes(run: RunFile, spec: ProductSpec, heard: Sequence[Heard]) -> Iterator[str]:
    """Compare its answers with what it was asked for, and what an aggregator tells with what its units did."""
    log = run.messages(("request", "activate")).dropna(subset=["kw", "delivered_s"])
    given = log[(log.receiver == spec.name) & (log.kw > 1) & (log.delivered_s < run.simulated_s - ANSWER_S)]
    if not (spec.inward or spec.outward) or given.empty:
        return
    asked_kw, sent = given.kw.iloc[-1], log[log.sender == spec.name]
    cure = f"check the topics, signs and scales under simulators.{spec.name}.map"
    if spec.units:
        last = {each.action.kind: each.action for each in heard if isinstance(each.action, Message)}
        yield from (f"{problem}; {cure}" for problem in _of_an_aggregator(run, spec.name, asked_kw, last))
    elif len(sent) and not _is_near(done_kw := sent.groupby("receiver", observed=True).kw.last().sum(), asked_kw):
        yield f"it was asked for {asked_kw:.4g} kW of relief, and ordered {done_kw:.4g} kW; unless it is slow, {cure}"


def _of_an_aggregator(run: RunFile, name: str, asked_kw: float, last: dict[str, Message]) -> Iterator[str]:
    """`last` has its last message of each kind."""
    column, step_ms = run.columns("units/fleet_kw").index(name), 1000 * run.settings["step_s"]
    done_kw, room_kw = (run.series(f"units/{series}")[-1, column] for series in ("fleet_kw", "room_kw"))
    lease_ms = last["setpoint"].body.get("lease_ms") if "setpoint" in last else None
    if isinstance(lease_ms, int | float) and lease_ms < step_ms:
        yield f"its set-points hold for {lease_ms:g} ms, which is less than a step"
    elif (beyond_kw := run.series("units/forbidden_kw")[-1]) > asked_kw:
        yield f"its set-points lie {beyond_kw:.4g} kW beyond the owners' limits"
    elif not _is_near(done_kw, asked_kw) or done_kw > OVERSHOOT * asked_kw:
        yield f"it was asked for {asked_kw:.4g} kW of relief, and its units gave {done_kw:.4g} kW"
    elif "heartbeat" in last:
        for key, true_kw in (("delivered_kw", done_kw), ("available_kw", room_kw)):
            if isinstance(told_kw := last["heartbeat"].body.get(key), int | float) and not _is_near(told_kw, true_kw):
                yield f"its heartbeat gives {key} as {told_kw:.4g}, where it was {true_kw:.4g}"


def _is_near(kw: float, right_kw: float) -> bool:
    return bool(right_kw / FAR_OFF < kw < right_kw * FAR_OFF)
