"""A Modbus device, by a register map or by SunSpec: polled, commanded, and left in its safe state."""

import asyncio
import math
import time
from collections.abc import Sequence
from contextlib import suppress

from pymodbus.exceptions import ModbusException

from aggbench.formats.signals import WireError
from aggbench.simulators.lab.devices.device import Device
from aggbench.simulators.lab.devices.modbus.channel import Channel
from aggbench.simulators.lab.devices.modbus.dialect import Dialect, Measured, NotTaken
from aggbench.simulators.lab.devices.modbus.line import Line
from aggbench.simulators.lab.devices.modbus.registermap import RegisterMap
from aggbench.simulators.lab.devices.modbus.station import Station
from aggbench.simulators.lab.devices.safety import HOLD_S, Hold, Unconfirmed, heedless, require_response, safe_hold
from aggbench.simulators.lab.devices.sunspec.dialect import SunSpec

SAFE_ATTEMPTS = 3
RETRY_S = 0.2
REST = 4  # timeouts, for which a silent unit leaves a shared line to the others
FAILURES = (ValueError, OSError, ModbusException)


class ModbusLink:
    """Everything here runs in the devices' own thread."""

    def __init__(self, device: Device, line: Line, speed: float, step_s: float) -> None:
        self.device, self.spec, self.line, self.speed, self.step_s = device, device.spec, line, speed, step_s
        self.poll_s = self.spec.poll_s / speed
        self.station = Station(line, device)
        sunspec = self.spec.protocol == "sunspec"
        self.dialect: Dialect = SunSpec(self.station, step_s / speed) if sunspec else RegisterMap(self.station)
        self._channels: dict[str, Channel] = {}  # by unit: `kW` and `kvar`
        self._pending: dict[str, float] = {}
        self._connections = 0
        self._wake = asyncio.Event()
        self._ending = False
        self._task = asyncio.create_task(self._poll())

    def command(self, name: str, values: Sequence[float], unit: str) -> None:
        """Only the newest set-point waits for a slow device."""
        self._pending[unit] = values[0]
        self._wake.set()

    async def close(self, secure: bool) -> None:
        """The request under way is let finish, so that no set-point can overtake the safe one."""
        secure &= self.spec.write
        self._ending = True
        self._wake.set()
        if not secure:
            self._task.cancel()
        await asyncio.wait([self._task])
        if secure:
            troubles = await asyncio.gather(*map(self._secure, ["kW", "kvar"] if self.spec.sends_kvar else ["kW"]))
            self.device.trouble = "; and it ".join(dict.fromkeys(filter(None, troubles)))
            self.device.safe = not self.device.trouble
            self.device.released = self.device.safe and self.spec.at_end == "release"

    async def _poll(self) -> None:
        due_s = time.perf_counter()
        while not self._ending:
            self._wake.clear()
            try:
                await self._open()
                await self._send_pending()
                if (now_s := time.perf_counter()) >= due_s and not self._ending:
                    due_s += self.poll_s * ((now_s - due_s) // self.poll_s + 1)
                    await self._measure()
            except WireError as error:
                self.device.fail(error)
                due_s = time.perf_counter() + (RETRY_S if math.isnan(self.device.trail.measured_kw) else self.poll_s)
            except FAILURES as error:
                self.device.fail(error)
                await self._rest(REST * self.spec.timeout_s if self.station.silent and self.line.shared else RETRY_S)
                self._pending.clear()  # it is stale by now, and the next step brings another
                due_s = time.perf_counter()
            with suppress(TimeoutError):
                async with asyncio.timeout(due_s - time.perf_counter()):
                    await self._wake.wait()

    async def _rest(self, rest_s: float) -> None:
        until_s = time.perf_counter() + rest_s
        while not self._ending and (left_s := until_s - time.perf_counter()) > 0:
            await asyncio.sleep(min(left_s, 0.05))
        for channel in self._channels.values():
            channel.forget()

    async def _open(self) -> None:
        await self.dialect.open()
        controls = {
            "kW": (self.dialect.active, self.spec.safe_kw),
            "kvar": (self.dialect.reactive, self.spec.safe_kvar),
        }
        for unit, (control, safe) in controls.items():
            if control and (unit not in self._channels or self._channels[unit].control is not control):
                self._channels[unit] = Channel(control, self.device, safe, self.speed, self.step_s)
            elif control and self._connections != self.line.connections:
                self._channels[unit].forget()
        self._connections = self.line.connections

    async def _send_pending(self) -> None:
        for unit, channel in self._channels.items():
            if unit in self._pending and not self._ending:
                value = self._pending.pop(unit)
                try:
                    await channel.deliver(value)
                except OSError as error:  # some devices ignore a write that they dislike, and can still be read
                    channel.refusal = str(error)
                    await self._measure()
                if unit == "kW":
                    self.device.trail.sent([value])
                self.device.refusal = next(filter(None, (each.refusal for each in self._channels.values())), "")

    async def _measure(self) -> Measured:
        started_s = time.perf_counter()
        found = await self.dialect.measure()
        self.device.note(found.power_kw, time.perf_counter() - started_s, found.reactive_kvar, found.soc)
        if not self._ending:
            for unit, channel in self._channels.items():
                channel.observe(found.power_kw if unit == "kW" else found.reactive_kvar)
        return found

    async def _secure(self, unit: str) -> str:
        """Leave one set-point safe, and return what went wrong. A lost link is waited for as long as a slow device."""
        deadline_s, hold, attempts = time.perf_counter() + self.spec.settle_s, None, 0

        async def measure() -> float:
            found = await self._measure()
            if unit == "kvar" and math.isnan(found.reactive_kvar):
                raise WireError("gives no reactive power to hold against its safe set-point")
            return found.power_kw if unit == "kW" else found.reactive_kvar

        while True:
            attempts += 1
            try:
                await self._open()
                channel = self._channels[unit]
                hold = hold or await self._hold(unit, channel)
                await channel.secure(hold, measure)
                if unit == "kW" and not channel.control.readable:
                    require_response(self.device.trail)
                elif unit == "kW":
                    self.device.advice |= heedless(self.device.trail)
                return ""
            except Unconfirmed as error:
                return str(error)
            except FAILURES as error:
                lost = not isinstance(error, WireError)
                enough = 2 if lost or isinstance(error, NotTaken) else SAFE_ATTEMPTS
                if attempts >= enough and (not lost or time.perf_counter() > deadline_s):
                    return str(error) or type(error).__name__
                if lost and attempts == 1:
                    await self.line.renew_if_silent()
            await asyncio.sleep(RETRY_S)

    async def _hold(self, unit: str, channel: Channel) -> Hold:
        hold_s, slack = HOLD_S / self.speed, self.spec.safe_tolerance_kw
        if unit == "kvar":
            return Hold(channel.safe - slack, channel.safe + slack, hold_s, unit)
        try:
            limit = channel.control.limit or self.spec.limit_only
            hold = safe_hold(self.device.trail, limit, channel.control.readable, hold_s)
        except Unconfirmed:  # nothing could show it, but it is sent all the same
            await channel.control.send(channel.safe, self.spec.revert_s, bool(self.spec.enable_edge), safe=True)
            raise
        self.device.trail.sent_safe()
        return hold
