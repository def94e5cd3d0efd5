"""Serves a scenario's devices over Modbus, SunSpec and UDP, to rehearse with.

Run as a module it reads a plan from standard input, prints its ports, and serves until that input ends.
Its models stand still until a further line says that the run has begun.
"""

import asyncio
import json
import logging
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pydantic import TypeAdapter

from aggbench.formats.errors import RunError
from aggbench.formats.signals import WireError, read_datagram, write_sample
from aggbench.simulators.lab.devices.spec import UDP, DeviceSpec
from aggbench.simulators.lab.emulator.plants import EmulatedGrid, EmulatedUnit, ModelClock, Plant
from aggbench.simulators.lab.hardware import Hardware
from aggbench.simulators.lab.processes import LOOPBACK
from aggbench.simulators.lab.remote.wireform import unpack

if TYPE_CHECKING:
    from aggbench.simulators.lab.emulator.registers import Registers

SAMPLES_PER_DATAGRAM = {"villas": 2, "gtnet": 1}


class Stream(asyncio.DatagramProtocol):
    """Sends samples to `peer`, or else to whoever last sent it a set-point."""

    def __init__(self, specs: Sequence[DeviceSpec], plants: Mapping[str, Plant], peer: Any) -> None:
        self.specs, self.plants, self.peer, self.fixed = specs, plants, peer, peer is not None
        self.protocol = specs[0].protocol
        self.writes = 0

    def connection_made(self, transport: Any) -> None:
        self.transport = transport

    def datagram_received(self, data: bytes, addr: Any) -> None:
        self.writes += 1
        with suppress(WireError):
            for sample in read_datagram(self.protocol, data):
                self.peer = self.peer if self.fixed else addr
                for spec in filter(lambda spec: spec.write, self.specs):
                    first = spec.signals["setpoint"]
                    values = [
                        replace(first, index=first.index + i).from_values(sample.values) for i in range(spec.values)
                    ]
                    self.plants[spec.name].command(values, spec.revert_s * spec.watchdog)

    async def send(self, speed: float) -> None:
        together = SAMPLES_PER_DATAGRAM[self.protocol]
        sequence, waiting = 0, []
        while not self.transport.is_closing():
            with suppress(WireError):  # a value that does not fit is a lost sample
                waiting.append(write_sample(self.protocol, self._values(sequence), sequence, time.time_ns()))
            if len(waiting) == together:
                if self.peer:
                    self.transport.sendto(b"".join(waiting), self.peer)
                waiting = []
            sequence += 1
            await asyncio.sleep(self.specs[0].poll_s / speed / together)

    def _values(self, sequence: int) -> bytes:
        values = {}
        for spec in self.specs:
            values[spec.signals["power"].index] = spec.signals["power"].to_bytes(self.plants[spec.name].power_kw())
            if spec.counter is not None:
                values[spec.counter] = (sequence % 2**32).to_bytes(4, "big")
        return b"".join(values.get(index, bytes(4)) for index in range(max(values) + 1))


class Emulator:
    """A device without a port gets a free one. Devices that share a port in the scenario share it here."""

    def __init__(self, plan: Hardware, host: str = LOOPBACK) -> None:
        self.plan, self.host, self.clock = plan, host, ModelClock(plan.speed)
        self.specs = {spec.name: spec for spec in plan.devices if spec.protocol != "mosaik"}
        units = {spec.row: EmulatedUnit(spec, plan, self.clock) for spec in self.specs.values() if spec.unit != "grid"}
        self.plants: dict[str, Plant] = {
            name: units.get(spec.row) or EmulatedGrid(spec, plan, self.clock, units)
            for name, spec in self.specs.items()
        }
        self.ports: dict[str, int] = {}
        self.faces: dict[str, Registers | Stream] = {}  # each device's registers or stream
        self._servers: list[Any] = []
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self, held: bool = False) -> None:
        """Serve every device. After `stop`, they return on the same ports. If `held`, the clock is left standing."""
        if not held:
            self.clock.start()
        groups: dict[object, list[DeviceSpec]] = {}
        for name, spec in self.specs.items():
            place = spec.stream if spec.protocol in UDP else (spec.host, spec.port) if spec.port else name
            groups.setdefault(place, []).append(spec)
        for specs in groups.values():
            first = specs[0]
            port = self.ports.get(first.name, first.port or 0)
            try:
                port = await (self._stream if first.protocol in UDP else self._registers)(specs, port)
            except (OSError, RuntimeError, TypeError):
                cure = "give it a port that is free and above 1023, or none"
                raise RunError(f"device {first.name}: cannot be served on {self.host}:{port}; {cure}") from None
            self.ports |= {spec.name: port for spec in specs}
        self._tasks.append(asyncio.create_task(self._keep_time()))

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        for server in self._servers:
            server.close()
        self._tasks, self._servers = [], []
        await asyncio.sleep(0)

    async def _registers(self, specs: Sequence[DeviceSpec], port: int) -> int:
        from pymodbus.server import ModbusTcpServer

        from aggbench.simulators.lab.emulator.registers import MappedRegisters, SunSpecRegisters, served

        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        for spec in specs:
            kind = SunSpecRegisters if spec.protocol == "sunspec" else MappedRegisters
            self.faces.setdefault(spec.name, kind(spec, self.plants[spec.name]))
        faces: list[Any] = [self.faces[spec.name] for spec in specs]
        server: Any = ModbusTcpServer(served(faces), address=(self.host, port))
        await server.serve_forever(background=True)
        self._servers.append(server)
        return server.transport.sockets[0].getsockname()[1]

    async def _stream(self, specs: Sequence[DeviceSpec], port: int) -> int:
        first = specs[0]
        peer = (LOOPBACK if self.host == LOOPBACK else first.listen_host, first.listen_port)
        stream = Stream(specs, self.plants, peer if first.listen_port else None)
        transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(lambda: stream, (self.host, port))
        self._servers.append(transport)
        self._tasks.append(asyncio.create_task(stream.send(self.plan.speed)))
        self.faces |= {spec.name: stream for spec in specs}
        return transport.get_extra_info("sockname")[1]

    async def _keep_time(self) -> None:
        """Models move and timers run out even while nobody asks."""
        while True:
            for plant in self.plants.values():
                plant.power_kw()
            await asyncio.sleep(0.1)


async def _serve_parent() -> None:
    emulator = Emulator(TypeAdapter(Hardware).validate_python(unpack(json.loads(sys.stdin.readline()))))
    await emulator.start(held=True)
    print(json.dumps(emulator.ports), flush=True)
    await asyncio.to_thread(sys.stdin.readline)
    emulator.clock.start()
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    asyncio.run(_serve_parent())
