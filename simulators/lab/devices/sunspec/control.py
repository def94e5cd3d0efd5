"""One of SunSpec's control functions, and the order in which its points are written.

Model 124 is given equal limits on charging and discharging, which makes a set-point. `ChaGriSet` is not changed.
"""

import math
import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from aggbench.formats.signals import Signal, WireError
from aggbench.simulators.lab.devices.modbus.dialect import NotTaken, patiently
from aggbench.simulators.lab.devices.sunspec.layout import Layout
from aggbench.simulators.lab.devices.sunspec.models import POINTS, Block, Function, signal_of

Wanted = dict[str, float]  # raw values by point, in the order in which they are written


class Span(NamedTuple):
    """The set-points that may be sent, in kW or kvar. Consumption is positive."""

    low: float
    high: float
    safe: float


class SunSpecControl:
    """`rating` is what 100 % stands for, and `sign` is -1 if the device counts generation as positive."""

    readable = finds_edge = True

    def __init__(self, layout: Layout, function: Function, block: Block, rating: float, sign: int, span: Span) -> None:
        self.layout, self.function, self._block = layout, function, block
        self.limit = function.limit
        self.timed = self.stoppable = layout.station.spec.timer and block.has(function.timer)
        self._scale, self._sign = rating / 100 if function.rating else 0.001, sign
        if function.rating:
            span = span._replace(low=max(span.low, -rating), high=min(span.high, 0 if function.limit else rating))
        self.span = span
        self._found_timer = block.raw(function.timer)
        self._running_until_s = -math.inf  # its timer, at the least

    def is_same(self, value: float, other: float) -> bool:
        return self.raw(value) == self.raw(other)

    async def send(self, value: float, timer_s: int, edge: bool, safe: bool) -> None:
        """A timer is read back before a set-point relies on it, and a set-point before it is put into force."""
        function, block, started_s = self.function, await self._read(), time.perf_counter()
        setpoint, on = self._setpoint(value), block.raw(function.switch) == function.on
        if self.timed:
            try:
                changed = await self._change(self._timer(timer_s), " (set timer = false to do without)")
                if on and not safe and (changed or started_s > self._running_until_s):
                    await self._write({function.switch: function.on})  # some start their timer only then
            except (WireError, TimeoutError):
                if not safe:
                    raise
        # The set-point and its switch are always written, since that is what restarts the timer.
        await self._write(setpoint)
        if not on or self._differing(self._mode()):
            await patiently(partial(self._expect, setpoint))
            await self._change(self._mode())
        off: Wanted = {function.switch: 0}
        on_again = partial(self._write, {function.switch: function.on})
        try:
            if edge and on:
                await self._write(off)
            if edge and on and safe:
                await patiently(partial(self._expect, off))
        except WireError as error:
            await on_again()
            raise type(error)(f"{error}; set enable_edge = false if it cannot be switched off") from None
        await on_again()
        self._running_until_s = started_s + timer_s

    async def verify(self, value: float, timer_s: int | None = None) -> None:
        await self._read()
        timer = {} if timer_s is None or not self.timed else {self.function.timer: timer_s}
        self._compare(self._setpoint(value) | self._mode() | {self.function.switch: self.function.on} | timer)

    async def release(self) -> None:
        """The timer is put back as it was found, or it would cut short the next user's set-points."""
        await self._read()
        await self._change({self.function.switch: 0})
        if self.timed and self._found_timer is not None:
            await self._change({self.function.timer: self._found_timer})

    def raw(self, value: float) -> float:
        """Return a set-point as the device counts it, by the scale factor that it last gave."""
        name = self.function.value
        plain = signal_of(POINTS[self.function.model][name].type)
        signal = replace(plain, scale=self._scale * self._block.factor(name), sign=self._sign)
        registers = signal.to_registers(value, self.span.low, self.span.high)
        try:
            return plain.from_registers(registers)
        except WireError:
            raise WireError(f"cannot be sent {value:g}, which {name} would take for 'not implemented'") from None

    def _setpoint(self, value: float) -> Wanted:
        raw = self.raw(value)
        return {self.function.value: raw} | ({self.function.mirror: -raw} if self.function.mirror else {})

    def _mode(self) -> Wanted:
        return {self.function.mode: self.function.mode_value} if self._block.raw(self.function.mode) is not None else {}

    def _timer(self, timer_s: int) -> Wanted:
        """When it runs out, a device falls back to the safe set-point if it has a place for one, or else lets go."""
        function, wanted = self.function, Wanted()
        if self._block.raw(function.fallback) is not None:
            wanted[function.fallback] = self.raw(self.span.safe)
        if self._block.raw(function.fallback_switch) is not None:
            wanted[function.fallback_switch] = int(bool(wanted))
        return wanted | {function.timer: timer_s}

    async def _read(self) -> Block:
        self._block = await self.layout.read(self.function.model)
        return self._block

    def _differing(self, wanted: Wanted) -> Wanted:
        return {name: raw for name, raw in wanted.items() if self._block.raw(name) != raw}

    async def _change(self, wanted: Wanted, cure: str = "") -> bool:
        """Write those points that differ, one at a time and each read back, and tell whether there were any."""
        differing = self._differing(wanted)
        for name, raw in differing.items():
            await self._write({name: raw})
            await patiently(partial(self._expect, {name: raw}, cure))
        return bool(differing)

    async def _write(self, wanted: Wanted) -> None:
        """Write neighbouring points in one request."""
        points = POINTS[self.function.model]
        registers = [word for name, raw in wanted.items() for word in Signal(points[name].type).to_registers(raw)]
        first = points[next(iter(wanted))].offset
        await self.layout.station.write(self.layout.models[self.function.model].start + first, registers)

    async def _expect(self, wanted: Wanted, cure: str = "") -> None:
        await self._read()
        self._compare(wanted, cure)

    def _compare(self, wanted: Wanted, cure: str = "") -> None:
        for name, raw in self._differing(wanted).items():
            held = self._block.raw(name)
            shown = "'not implemented'" if held is None else f"{held:g}"
            raise NotTaken(f"did not take {name}, which reads back as {shown} in place of {raw:g}{cure}")
