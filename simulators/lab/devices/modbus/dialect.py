"""What a link needs of a device's registers, whether a map describes them or SunSpec does."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple, Protocol

from aggbench.formats.signals import WireError

READ_BACK_S = 1.0  # SunSpec lets a written value take so long to show
READ_BACK_EVERY_S = 0.1


class NotTaken(WireError):
    """A register does not hold what was written to it."""


class Measured(NamedTuple):
    power_kw: float
    reactive_kvar: float = math.nan
    soc: float = math.nan


class Control(Protocol):
    """One set-point, in kW or kvar, with its timer and its switch.

    Whichever of its writes is the last to arrive, the device holds what it held before, has its timer running, or
    is switched off. Only a safe set-point is ever sent without the timer.
    """

    timed: bool  # we set its timer
    stoppable: bool  # and know that 0 stops it
    limit: bool  # it caps the power, which may be less
    readable: bool
    finds_edge: bool  # its switch may be turned off and on to see whether that helps

    def is_same(self, value: float, other: float) -> bool:
        """Tell whether two set-points are the same on the wire."""

    async def send(self, value: float, timer_s: int, edge: bool, safe: bool) -> None:
        """With `edge`, the switch goes off and on. A `safe` set-point is sent even if the timer is refused."""

    async def verify(self, value: float, timer_s: int | None = None) -> None:
        """Read back the set-point, the switch and, if it is given, the timer. Raise NotTaken if one differs."""

    async def release(self) -> None:
        """Switch it off, and read that back."""


class Dialect(Protocol):
    """`open` only reads. It fills in the controls, and the device's `about`, `unwritable` and `advice`."""

    active: Control | None
    reactive: Control | None

    async def open(self) -> None: ...

    async def measure(self) -> Measured: ...


async def patiently(check: Callable[[], Awaitable[None]]) -> None:
    """Repeat a read-back until it agrees, or the device has had its time."""
    deadline_s = time.perf_counter() + READ_BACK_S
    while True:
        last = time.perf_counter() >= deadline_s
        try:
            return await check()
        except NotTaken:
            if last:
                raise
        await asyncio.sleep(READ_BACK_EVERY_S)
