"""Units with a controller of their own, which acts on a local measurement within orders from above."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from aggbench.controllers.fcr import activation
from aggbench.simulators.base import Inputs, only
from aggbench.simulators.ders.units import Units
from aggbench.simulators.ict.mail import Arrival

Command = Callable[[Any, Any, Any, float, float], None]  # as `Units.command`, and it reaches devices too


class LocalControl:
    """Holds each unit's last message of the kind `order_kind` until its lease runs out, and knows who is `up`."""

    order_kind: ClassVar[str]
    order_keys: ClassVar[tuple[str, ...]]
    reactive_kvar: np.ndarray | None = None

    def __init__(self, units: Units, command: Command) -> None:
        self.units, self.command = units, command
        size = len(units.seq)
        self._crashes = np.zeros(size, dtype=int)
        self._orders = np.full((len(self.order_keys), size), np.nan)
        self.arrival_ms, self._expiry_ms, self._seq = np.full((3, size), -np.inf)

    def before_step_ends(self, inputs: Inputs) -> None:
        """Act within the step that is about to be finished."""

    def at_step(self, time_ms: int, inputs: Inputs, neutral_kw: np.ndarray) -> None:
        """Act as a step starts."""

    def telemetry(self) -> dict[str, np.ndarray]:
        """Return what the units report besides the usual, as new arrays over all units."""
        return {}

    @property
    def up(self) -> np.ndarray:
        return self._crashes == 0

    def orders(self, time_ms: int) -> np.ndarray:
        """Return a row for each of `order_keys`, with NaN for a unit that has no order in force."""
        return np.where(self._expiry_ms > time_ms, self._orders, np.nan)

    def take(self, arrival: Arrival, where: Any) -> None:
        """Take an order for the units at `where`, or the notice of their crash or restart."""
        message, body = arrival.message, arrival.message.body
        if arrival.is_notice:
            self._crashes[where] += 1 if message.kind == "crash" else -1
            self._expiry_ms[where] = -np.inf
        elif message.kind == self.order_kind:
            where, seq = np.arange(len(self._seq))[where], body.get("seq", arrival.sent_ms)
            fresh = self._seq[where] <= seq
            given = np.array([np.broadcast_to(body[key], where.shape) for key in self.order_keys], dtype=float)
            self._expiry_ms[where[fresh]] = (body["due_ms"] + body["lease_ms"])[fresh]
            self.arrival_ms[where[fresh]] = body["due_ms"][fresh]
            self._orders[:, where[fresh]], self._seq[where[fresh]] = given[:, fresh], seq


class Droop(LocalControl):
    """A unit that holds a `droop` measures the frequency at each step, and gives its share of what is due."""

    order_kind = "droop"
    order_keys = ("up_kw", "down_kw")

    def __init__(self, units: Units, command: Command, service: dict[str, float]) -> None:
        super().__init__(units, command)
        self.service = service

    def at_step(self, time_ms: int, inputs: Inputs, neutral_kw: np.ndarray) -> None:
        due = activation(only(inputs, "frequency_hz"), self.service)
        share_kw = self.orders(time_ms)[0 if due > 0 else 1]
        if len(where := (~np.isnan(share_kw)).nonzero()[0]):
            self.command(where, time_ms, neutral_kw[where] - due * share_kw[where], self.units.step_ms, time_ms)
