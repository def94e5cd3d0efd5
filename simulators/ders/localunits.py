"""Units with a controller of their own, which acts on a local measurement within orders from above."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from aggbench.controllers import Message
from aggbench.formats.errors import RunError
from aggbench.simulators.ders.simulator import Ders


class LocalUnits(Ders):
    """Holds each unit's last message of the kind `order_kind` until its lease runs out, and knows who is `up`."""

    order_kind: ClassVar[str]
    order_keys: ClassVar[tuple[str, ...]]

    def setup(self, settings: Mapping[str, Any]) -> None:
        super().setup(settings)
        size = len(self.owner_of)
        self._crashes = np.zeros(size, dtype=int)
        self._orders = np.full((len(self.order_keys), size), np.nan)
        self.arrival_ms, self._expiry_ms, self._seq = np.full((3, size), -np.inf)

    @property
    def up(self) -> np.ndarray:
        return self._crashes == 0

    def orders(self, time_ms: int) -> np.ndarray:
        """Return a row for each of `order_keys`, with NaN for a unit that has no order in force."""
        return np.where(self._expiry_ms > time_ms, self._orders, np.nan)

    def _take(self, due_ms: int, sent_ms: int, message: Message) -> None:
        super()._take(due_ms, sent_ms, message)
        if sent_ms < 0:
            crashed = self.where.get(message.receiver, self.where_unit.get(message.receiver))
            self._crashes[crashed] += 1 if message.kind == "crash" else -1
            self._expiry_ms[crashed] = -np.inf
        elif message.kind == self.order_kind:
            body, where = message.body, self.positions[message.receiver]
            where = where if message.units is None else where[message.units]
            try:
                seq = body.get("seq", sent_ms)
                fresh = self._seq[where] <= seq
                given = np.array([np.broadcast_to(body[key], where.shape) for key in self.order_keys], dtype=float)
                self._expiry_ms[where[fresh]] = (body["due_ms"] + body["lease_ms"])[fresh]
            except (KeyError, TypeError, ValueError) as error:
                problem = f"{message.sender} sent a bad `{message.kind}` at {sent_ms / 1000:.3f} s ({error!r})"
                raise RunError(f"{problem}; it needs {', '.join(self.order_keys)} and lease_ms, as numbers") from None
            self.arrival_ms[where[fresh]] = body["due_ms"][fresh]
            self._orders[:, where[fresh]], self._seq[where[fresh]] = given[:, fresh], seq
