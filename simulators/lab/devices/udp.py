"""A stream of UDP samples to and from a real-time simulator. Several devices may share one.

- Lost: a sequence number that never came. GTNET-SKT needs a `counter` for this and the next.
- Reordered: it came after a newer one, or twice, and is not used.
- Late: by its time stamp, it took over a step longer than the quickest, and is not used. Without stamps: it came over a
  step after the one before, and is used.
- Errors: short, garbled, not finite, from another host, in the other byte order, or beyond `plausible_kw`.
"""

import asyncio
import math
import socket
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from aggbench.formats.signals import Sample, Signal, WireError, read_datagram, reordered, write_sample
from aggbench.simulators.lab.devices.byteorder import OrderCheck
from aggbench.simulators.lab.devices.device import Device
from aggbench.simulators.lab.devices.misreading import TypeCheck
from aggbench.simulators.lab.devices.safety import (
    HOLD_READINGS,
    HOLD_S,
    Hold,
    Unconfirmed,
    heedless,
    require_response,
    safe_hold,
)

SAFE_COPIES = 3  # at the least
WINDOW = 1000  # how many missing sequence numbers are remembered
RESTART_AFTER = 3  # samples in a row from the past
NEW_CLOCK_AFTER_S = 10.0
DRIFT = 2e-4  # between two clocks, at most


class Tally:
    """Counts lost, reordered and late samples, and tells which are fit to use."""

    def __init__(self, late_s: float) -> None:
        self.late_s = late_s
        self.lost = self.reordered = math.nan  # unknown until a sample bears a number
        self.late = 0
        self._highest: int | None = None
        self._missing: deque[int] = deque(maxlen=WINDOW)
        self._behind = 0
        self._stamp_s: float | None = None
        self._arrived_s = self._timely_s = self._least_transit_s = math.inf

    def admit(self, sequence: int | None, stamp_s: float | None, now_s: float) -> bool:
        return (sequence is None or self._in_order(sequence % 2**32)) and self._in_time(stamp_s, now_s)

    def _in_order(self, sequence: int) -> bool:
        if self._highest is None:
            self._highest, self.lost, self.reordered = sequence, 0, 0
            return True
        ahead = (sequence - self._highest) % 2**32
        if 0 < ahead < 2**31:
            self.lost += ahead - 1
            self._missing.extend((sequence - back) % 2**32 for back in range(min(ahead - 1, WINDOW), 0, -1))
        elif sequence in self._missing:
            self._missing.remove(sequence)
            self.lost -= 1
            self.reordered += 1
            return False
        elif not ahead or self._behind + 1 < RESTART_AFTER:
            self._behind += bool(ahead)
            self.reordered += 1
            return False
        else:  # the sender has started again
            self.reordered -= self._behind
            self._missing.clear()
            self._least_transit_s = math.inf
        self._highest, self._behind = sequence, 0
        return True

    def _in_time(self, stamp_s: float | None, now_s: float) -> bool:
        """The clocks need not agree: a transit time is compared with the least so far."""
        gap_s, self._arrived_s = now_s - self._arrived_s, now_s
        stamped, self._stamp_s = stamp_s != self._stamp_s, stamp_s
        if not stamp_s or not stamped:  # it may be late or new, so it is counted and used
            self.late += gap_s > self.late_s
            return True
        if now_s - self._timely_s > max(NEW_CLOCK_AFTER_S, self.late_s):
            self._least_transit_s = math.inf
        self._least_transit_s = min(self._least_transit_s + DRIFT * max(gap_s, 0), now_s - stamp_s)
        if now_s - stamp_s - self._least_transit_s > self.late_s:
            self.late += 1
            return False
        self._timely_s = now_s
        return True


class UdpLink(asyncio.DatagramProtocol):
    """Everything here runs in the devices' own thread."""

    def __init__(self, devices: Sequence[Device], speed: float, step_s: float, bound: socket.socket, peer: Any) -> None:
        self.devices, self.speed, self.socket, self.peer = devices, speed, bound, peer
        spec = devices[0].spec
        self.protocol, self.byte_order = spec.protocol, spec.byte_order
        self.powers = [device.spec.signals["power"] for device in devices]
        self.width = 2 * self.powers[0].size
        counters = [device.spec.counter for device in devices if device.spec.counter is not None]
        self.counter = Signal("int32" if self.width == 4 else "float64", index=counters[0]) if counters else None
        self.writers = sorted((d for d in devices if d.spec.write), key=lambda d: d.spec.signals["setpoint"].index)
        self.tally = Tally(step_s / speed)
        plausible_kw = [device.plausible_kw for device in devices]
        self._order = OrderCheck(self.powers, plausible_kw, self.byte_order, "byte_order" in spec.named)
        self._sent = 0
        self._types = [TypeCheck(device.spec) for device in devices]
        self._values_kw: dict[str, Sequence[float]] = {}
        self._holds: dict[str, Hold] = {}
        self._unechoed: dict[str, str] = {}
        self._echoing: set[str] = set()  # those whose echo has shown something other than the safe set-point
        self.transport: Any = None

    async def start(self) -> "UdpLink":
        self.transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: self, sock=self.socket)
        return self

    def datagram_received(self, data: bytes, addr: Any) -> None:
        try:
            if addr[0] != self.peer[0]:
                raise WireError(f"is not the sender of a datagram that came from {addr[0]}; check host")
            if self.protocol == "gtnet":  # first, since values of another width may not even fit
                self._check_types(data)
            for sample in self._samples(data):
                if self.protocol != "gtnet":
                    self._check_types(reordered(sample.values, self.byte_order, self.width))
                self._take(sample)
        except WireError as error:
            for device in self.devices:
                device.fail(error)
        for device in self.devices:
            device.counts.update(lost=self.tally.lost, late=self.tally.late, reordered=self.tally.reordered)

    def command(self, name: str, values_kw: Sequence[float], unit: str) -> None:
        self._values_kw[name] = values_kw
        if self._send():
            next(device for device in self.writers if device.name == name).trail.sent(values_kw)

    async def close(self, secure: bool) -> None:
        if secure and self.writers:
            await self._leave_safe()
        self.transport.close()

    def _send(self) -> bool:
        """A datagram sets every value at once, so it waits until each has a set-point."""
        if len(self._values_kw) < len(self.writers):
            return False
        values = b"".join(
            device.spec.signals["setpoint"].to_bytes(value, *device.limits)
            for device in self.writers
            for value in self._values_kw[device.name]
        )
        width = 2 * self.writers[0].spec.signals["setpoint"].size
        sample = write_sample(self.protocol, values, self._sent, time.time_ns(), self.byte_order, width)
        self.transport.sendto(sample, self.peer)
        self._sent += 1
        return True

    async def _leave_safe(self) -> None:
        """Nothing acknowledges a datagram, so the safe set-points are sent until the samples show them."""
        self._values_kw = {device.name: [device.spec.safe_kw] * device.spec.values for device in self.writers}
        troubles: dict[str, str] = {}
        for device in self.writers:
            spec = device.spec
            try:
                heard = self._is_read_back(device) or _is_our_own(device)
                self._holds[spec.name] = safe_hold(device.trail, spec.limit_only, heard, HOLD_S / self.speed)
            except Unconfirmed as error:
                troubles[spec.name] = str(error)
            device.trail.sent_safe()
        patience_s = max(d.spec.settle_s + HOLD_READINGS * d.spec.poll_s / self.speed for d in self.writers)
        deadline_s, copies = time.perf_counter() + patience_s + HOLD_S / self.speed, 0
        while copies < SAFE_COPIES or (self._is_unsettled() and time.perf_counter() < deadline_s):
            self._send()
            copies += 1
            await asyncio.sleep(0.02 if copies < SAFE_COPIES else min(self.tally.late_s, 0.25))
        for device in self.writers:
            device.trouble = troubles.get(device.name) or self._why_unsafe(device)
            device.safe = not device.trouble

    def _is_unsettled(self) -> bool:
        return not all(hold.met for hold in self._holds.values())

    def _is_read_back(self, device: Device) -> bool:
        """An echo that stood at the safe set-point whatever was sent may be any value that is always the same."""
        untried = device.trail.sent_away <= HOLD_READINGS
        return "echo" in device.spec.signals and (untried or device.name in self._echoing)

    def _why_unsafe(self, device: Device) -> str:
        hold = self._holds[device.name]
        try:
            if self._is_read_back(device):
                device.advice |= heedless(device.trail) if hold.met else {}
            elif hold.met or (device.trail.misses and not device.trail.hits):
                require_response(device.trail)
        except Unconfirmed as error:
            if not _is_our_own(device):
                return str(error)
            device.advice["echo"] = "showed too little by its power for a real one to be called safe; add echo"
        if hold.met:
            return ""
        silence = "has stopped sending" if hold.is_begun or hold.is_blank else ""
        return self._unechoed.get(device.name) or str(hold.failure(device.trouble or silence))

    def _samples(self, data: bytes) -> list[Sample]:
        try:
            return read_datagram(self.protocol, data, self.byte_order, self.width)
        except WireError as error:
            try:
                read_datagram(self.protocol, data, self._order.other, self.width)
            except WireError:
                raise error from None
            raise WireError(f'sends in the other byte order; set byte_order = "{self._order.other}"') from None

    def _check_types(self, values: bytes) -> None:
        for device, check in zip(self.devices, self._types, strict=True):
            check.look(values)
            if "power.type" not in device.spec.named or check.power.type != "float32":
                device.misread = check.doubt
            elif check.doubt:  # the user has the last word, since a few streams of floats do look like doubles
                device.advice["type"] = check.doubt
            else:
                device.advice.pop("type", None)

    def _take(self, sample: Sample) -> None:
        now_s = time.perf_counter()
        try:
            if not self._order.admit(sample.values):
                return
        except WireError:
            if self._order.is_doubted:  # those so far only happened to look right
                for device in self.devices:
                    device.readings.clear()
            raise
        sequence = int(self.counter.from_values(sample.values)) if self.counter else sample.sequence
        if self.tally.admit(sequence, sample.time_s, now_s):
            for device, power in zip(self.devices, self.powers, strict=True):
                try:
                    device.note(power_kw := power.from_values(sample.values))
                    device.about = f"value {power.index} of {len(sample.values) // self.width}"
                    if not (echoes_safe := self._is_safe(device, self._echoed_kw(device, sample))):
                        self._echoing.add(device.name)
                    if hold := self._holds.get(device.name):
                        hold.add(power_kw if echoes_safe else math.nan, now_s)
                except WireError as error:
                    device.fail(error)

    def _echoed_kw(self, device: Device, sample: Sample) -> list[float]:
        if not (echo := device.spec.signals.get("echo")):
            return []
        try:
            found = [replace(echo, index=echo.index + i).from_values(sample.values) for i in range(device.spec.values)]
        except WireError as error:
            device.unwritable = f"gives no echo (it {error}); check echo.index"
            return [math.nan]
        device.unwritable = ""
        return found

    def _is_safe(self, device: Device, echoed_kw: Sequence[float]) -> bool:
        spec, self._unechoed[device.name] = device.spec, ""
        for value_kw in echoed_kw:
            setpoint, echo = spec.signals["setpoint"], spec.signals["echo"]
            sent_kw = setpoint.from_bytes(setpoint.to_bytes(spec.safe_kw, *device.limits))
            count_kw = 0.0 if echo.type.startswith("float") else echo.scale
            if not math.isclose(value_kw, sent_kw, rel_tol=1e-5, abs_tol=count_kw + 1e-9):
                self._unechoed[device.name] = f"echoes {value_kw:g} kW in place of its safe set-point; check port"
        return not self._unechoed[device.name]


def _is_our_own(device: Device) -> bool:
    """The run has started its emulator and been told its port, so set-points reach it unless a habit drops them."""
    habits = device.spec.habits
    return device.spec.emulate and not (habits.ignores_writes or habits.doubles or habits.byte_order)
