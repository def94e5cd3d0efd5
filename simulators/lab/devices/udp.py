"""A stream of UDP samples to and from a real-time simulator. Several devices may share one."""

import asyncio
import math
import socket
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

from aggbench.formats.signals import Sample, Signal, WireError, read_datagram, write_sample
from aggbench.simulators.lab.devices.device import Device

SAFE_COPIES = 3  # nothing acknowledges a datagram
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

    def __init__(self, devices: Sequence[Device], step_s: float, bound: socket.socket, peer: Any) -> None:
        self.devices, self.socket, self.peer = devices, bound, peer
        spec = devices[0].spec
        self.protocol = spec.protocol
        self.counter = next(
            (Signal("int32", index=d.spec.counter) for d in devices if d.spec.counter is not None), None
        )
        self.powers = [device.spec.signals["power"] for device in devices]
        self.writers = sorted((d for d in devices if d.spec.write), key=lambda d: d.spec.signals["setpoint"].index)
        self.tally = Tally(step_s)
        self._sent, self.heard_s = 0, -math.inf
        self._values_kw: dict[str, Sequence[float]] = {}
        self.transport: Any = None

    async def start(self) -> "UdpLink":
        self.transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: self, sock=self.socket)
        return self

    def datagram_received(self, data: bytes, addr: Any) -> None:
        try:
            if addr[0] != self.peer[0]:
                raise WireError(f"is not the sender of a datagram that came from {addr[0]}; check host")
            for sample in read_datagram(self.protocol, data):
                self._take(sample)
        except WireError as error:
            for device in self.devices:
                device.fail(error)
        for device in self.devices:
            device.counts.update(lost=self.tally.lost, late=self.tally.late, reordered=self.tally.reordered)

    def command(self, name: str, values_kw: Sequence[float]) -> None:
        self._values_kw[name] = values_kw
        self._send()

    def _send(self) -> None:
        """A datagram sets every value at once, so it waits until each has a set-point."""
        if len(self._values_kw) == len(self.writers):
            values = b"".join(
                device.spec.signals["setpoint"].to_bytes(value, *device.limits)
                for device in self.writers
                for value in self._values_kw[device.name]
            )
            self.transport.sendto(write_sample(self.protocol, values, self._sent, time.time_ns()), self.peer)
            self._sent += 1

    async def close(self, secure: bool) -> None:
        """With nothing to acknowledge it, the safe set-point counts as taken if the peer still sends after it."""
        if secure and self.writers:
            self._values_kw = {d.name: [d.spec.safe_kw] * d.spec.values for d in self.writers}
            for _ in range(SAFE_COPIES):
                self._send()
                await asyncio.sleep(0.02)
            sent_s = time.perf_counter()
            patience_s = self.tally.late_s + max(device.spec.timeout_s for device in self.writers)
            while self.heard_s < sent_s and time.perf_counter() < sent_s + patience_s:
                await asyncio.sleep(0.02)
            for device in self.writers:
                device.safe = self.heard_s >= sent_s
                device.trouble = "" if device.safe else "has stopped sending"
        self.transport.close()

    def _take(self, sample: Sample) -> None:
        self.heard_s = time.perf_counter()
        sequence = int(self.counter.from_values(sample.values)) if self.counter else sample.sequence
        if self.tally.admit(sequence, sample.time_s, self.heard_s):
            for device, power in zip(self.devices, self.powers, strict=True):
                try:
                    device.note(power.from_values(sample.values))
                    device.about = f"value {power.index} of {len(sample.values) // 4}"
                except WireError as error:
                    device.fail(error)
