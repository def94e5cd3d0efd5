"""The FRR aggregator of Bondy's thesis: a model of each house fitted to its history, and an allocation each step.

Each minute it minimises `|sum(power) - set-point| + sum(power * W)`, where `W = 2*(T_next - T_min)/(T_max - T_min) -
1`. As published, `T_next` depends on the power that is being chosen. We predict it from the last power, which makes the
problem a linear program.
"""

from typing import Any

import numpy as np

from aggbench.controllers.base import Actions, Context, Controller, Message, to_ms

SILENT_PERIODS = 2.5


def fit_arx(temperature_c: Any, outdoor_c: Any, sun: Any, power_kw: Any) -> np.ndarray:
    """Return a, b, c and d of `T[i+1] = a*T[i] + b*outdoor + c*sun + d*power`, a column per house.

    `temperature_c` and `power_kw` have a row per time and a column per house.
    """
    temperature_c, power_kw = np.asarray(temperature_c, float).T, np.asarray(power_kw, float).T
    inputs = np.stack(np.broadcast_arrays(temperature_c, np.asarray(outdoor_c), np.asarray(sun), power_kw), 1)[..., :-1]
    normal = np.linalg.pinv(inputs @ inputs.transpose(0, 2, 1), hermitian=True)
    return (normal @ (inputs @ temperature_c[:, 1:, None]))[..., 0].T


def allocate(setpoint_kw: float, weights: np.ndarray, rated_kw: np.ndarray) -> np.ndarray:
    """Return the powers, from 0 to each rating, that minimise `|sum(power) - setpoint| + sum(power * weights)`.

    This solves the LP exactly. A kW towards the set-point gains 1, and one past it costs 1. So a
    weight below -1 is on, one above 1 is off, and the rest fill the set-point, the least weight first.
    """
    order = np.argsort(weights, kind="stable")
    sizes_kw = rated_kw[order]
    power_kw = np.empty(len(order))
    power_kw[order] = np.clip(setpoint_kw - (np.cumsum(sizes_kw) - sizes_kw), 0, sizes_kw)
    return np.where(weights < -1, rated_kw, np.where(weights > 1, 0.0, power_kw))


class FrrAggregator(Controller):
    """Holds the houses that it hears at their baseline less the activated volume, and heats the coldest first."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        settings = context.settings
        self.rated_kw, self.min_c, self.max_c = (np.array(settings[key]) for key in ("rated_kw", "min_c", "max_c"))
        history = settings["history"]
        self.model = fit_arx(*(history[key] for key in ("temperature_c", "outdoor_c", "sun", "power_kw")))
        self.silent_ms = SILENT_PERIODS * to_ms(settings["telemetry_s"])
        self.heard_ms = np.full(len(self.rated_kw), -np.inf)
        self.temperature_c, self.power_kw, self.baseline_kw = np.zeros((3, len(self.rated_kw)))
        self.outdoor_c = self.sun = self.volume_kw = 0.0
        self.seq = self.measured_ms = -1
        self.released_until_ms = 0

    def on_message(self, now_ms: int, message: Message) -> Actions:
        body = message.body
        if message.kind == "telemetry" and body["measured_ms"] >= self.measured_ms:
            where = slice(None) if message.units is None else message.units
            self.temperature_c[where], self.power_kw[where] = body["state"], body["power_kw"]
            self.baseline_kw[where], self.heard_ms[where] = body["baseline_kw"], now_ms
            self.measured_ms, self.outdoor_c, self.sun = body["measured_ms"], body["outdoor_c"], body["sun"]
            yield from self._setpoints(now_ms)
        elif message.kind == "activate" and body["seq"] >= self.seq:
            changed = body["kw"] != self.volume_kw
            self.seq, self.volume_kw = body["seq"], body["kw"]
            if changed:
                yield from self._setpoints(now_ms)
            yield Message(message.sender, "ack", {"seq": self.seq, "kw": self.volume_kw})

    def _setpoints(self, now_ms: int) -> Actions:
        lease_ms = to_ms(self.context.settings["lease_s"])
        power_kw = np.full(len(self.rated_kw), np.nan)
        if self.volume_kw > 0:
            self.released_until_ms = now_ms + lease_ms
            heard = self.heard_ms >= now_ms - self.silent_ms
            a, b, c, d = self.model
            next_c = a * self.temperature_c + b * self.outdoor_c + c * self.sun + d * self.power_kw
            weights = 2 * (next_c - self.min_c) / (self.max_c - self.min_c) - 1
            setpoint_kw = self.baseline_kw[heard].sum() - self.volume_kw
            power_kw[heard] = allocate(setpoint_kw, weights[heard], self.rated_kw[heard])
        if now_ms < self.released_until_ms:  # a release is repeated for as long as a set-point could still hold
            body = {"seq": now_ms, "power_kw": power_kw, "lease_ms": lease_ms}
            yield Message(self.context.settings["fleet"], "setpoint", body)
