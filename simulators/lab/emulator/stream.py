"""An emulated real-time simulator's UDP stream."""

import asyncio
import struct
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from aggbench.formats.signals import Signal, WireError, read_datagram, write_sample
from aggbench.simulators.lab.devices.spec import DeviceSpec
from aggbench.simulators.lab.emulator.habits import is_turn, no_value
from aggbench.simulators.lab.emulator.plants import Plant

SAMPLES_PER_DATAGRAM = {"villas": 2, "gtnet": 1}


class Stream(asyncio.DatagramProtocol):
    """Sends samples to `peer`, or else to whoever last sent it a set-point. It has its first device's habits."""

    def __init__(self, specs: Sequence[DeviceSpec], plants: Mapping[str, Plant], peer: Any) -> None:
        self.specs, self.plants, self.peer, self.fixed = specs, plants, peer, peer is not None
        self.protocol, self.habits = specs[0].protocol, specs[0].habits
        self.byte_order = self.habits.byte_order or specs[0].byte_order
        self.writers = [spec for spec in specs if spec.write]
        self.held_kw = {spec.name: [0.0] * spec.values for spec in self.writers}
        self.writes = 0

    def connection_made(self, transport: Any) -> None:
        self.transport = transport

    def datagram_received(self, data: bytes, addr: Any) -> None:
        self.writes += 1
        width = 2 * self._signal(self.writers[0], "setpoint").size if self.writers else 4
        with suppress(WireError):
            for sample in read_datagram(self.protocol, data, self.byte_order, width):
                self.peer = self.peer if self.fixed else addr
                for spec in (spec for spec in self.writers if not spec.habits.ignores_writes):
                    first = self._signal(spec, "setpoint")
                    places = range(first.index, first.index + spec.values)
                    values_kw = [replace(first, index=index).from_values(sample.values) for index in places]
                    self.held_kw[spec.name] = values_kw
                    if not spec.habits.ignores_setpoints:
                        self.plants[spec.name].command(values_kw, spec.revert_s if spec.watchdog else 0)

    async def send(self, speed: float) -> None:
        together, width = SAMPLES_PER_DATAGRAM[self.protocol], 2 * self._signal(self.specs[0], "power").size
        sequence, waiting = 0, []
        while not self.transport.is_closing():
            with suppress(WireError):  # a value that does not fit is a lost sample
                values = self._values(sequence, width)
                if not is_turn(sequence + 1, self.habits.lose_every):
                    waiting.append(
                        write_sample(self.protocol, values, sequence, time.time_ns(), self.byte_order, width)
                    )
            if len(waiting) == together:
                if self.peer:
                    self.transport.sendto(b"".join(waiting), self.peer)
                waiting = []
            sequence += 1
            await asyncio.sleep(self.specs[0].poll_s / speed / together)

    def _signal(self, spec: DeviceSpec, key: str) -> Signal:
        return replace(spec.signals[key], type="float64") if self.habits.doubles else spec.signals[key]

    def _values(self, sequence: int, width: int) -> bytes:
        values = {}
        for spec in self.specs:
            power = self._signal(spec, "power")
            blank = is_turn(sequence + 1, spec.habits.no_value_every)
            values[power.index] = no_value(power) if blank else power.to_bytes(self.plants[spec.name].power_kw())
            if "echo" in spec.signals:
                echo = self._signal(spec, "echo")
                values.update(enumerate(map(echo.to_bytes, self.held_kw[spec.name]), echo.index))
            if spec.counter is not None:
                values[spec.counter] = struct.pack(">I" if width == 4 else ">d", sequence % 2**32)
        return b"".join(values.get(index, bytes(width)) for index in range(max(values) + 1))
