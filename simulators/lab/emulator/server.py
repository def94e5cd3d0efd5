"""Serves a scenario's devices over Modbus, SunSpec and UDP, to rehearse with.

Run as a module it reads a plan from standard input, prints its ports, and serves until that input ends.
Its models stand still until a further line says that the run has begun.
"""

import asyncio
import json
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pydantic import TypeAdapter

from aggbench.formats.errors import RunError
from aggbench.simulators.lab.devices.spec import UDP, DeviceSpec
from aggbench.simulators.lab.emulator.plants import EmulatedGrid, EmulatedUnit, ModelClock, Plant
from aggbench.simulators.lab.emulator.stream import Stream
from aggbench.simulators.lab.hardware import Hardware
from aggbench.simulators.lab.processes import LOOPBACK
from aggbench.simulators.lab.remote.wireform import unpack

if TYPE_CHECKING:
    from aggbench.simulators.lab.emulator.registers import Registers


class Emulator:
    """A device without a port gets a free one. Devices that share a port in the scenario share it here.

    One on a serial port gets a pseudo-terminal, whose name is then its port.
    """

    def __init__(self, plan: Hardware, host: str = LOOPBACK) -> None:
        self.plan, self.host, self.clock = plan, host, ModelClock(plan.speed)
        self.specs = {spec.name: spec for spec in plan.devices if spec.protocol != "mosaik"}
        units = {spec.row: EmulatedUnit(spec, plan, self.clock) for spec in self.specs.values() if spec.unit != "grid"}
        self.plants: dict[str, Plant] = {
            name: units.get(spec.row) or EmulatedGrid(spec, plan, self.clock, units)
            for name, spec in self.specs.items()
        }
        self.ports: dict[str, int | str] = {}
        self.faces: dict[str, Registers | Stream] = {}  # each device's registers or stream
        self._servers: list[Any] = []
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self, held: bool = False) -> None:
        """Serve every device. After `stop`, they return on the same ports. If `held`, the clock is left standing."""
        if not held:
            self.clock.start()
        groups: dict[object, list[DeviceSpec]] = {}
        for spec in self.specs.values():
            place = spec.stream if spec.protocol in UDP else (spec.host, spec.port) if spec.port else spec.line
            groups.setdefault(place, []).append(spec)
        for specs in groups.values():
            first = specs[0]
            port = 0 if first.serial else int(self.ports.get(first.name, first.port or 0))
            try:
                served = await (self._stream if first.protocol in UDP else self._registers)(specs, port)
            except (OSError, RuntimeError, TypeError):
                cure = "give it a port that is free and above 1023, or none"
                raise RunError(f"device {first.name}: cannot be served on {self.host}:{port}; {cure}") from None
            self.ports |= {spec.name: served for spec in specs}
        self._tasks.append(asyncio.create_task(self._keep_time()))

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        for server in self._servers:
            server.close()
        self._tasks, self._servers = [], []
        await asyncio.sleep(0)

    async def _registers(self, specs: Sequence[DeviceSpec], port: int) -> int | str:
        from aggbench.simulators.lab.emulator.gateway import Gateway
        from aggbench.simulators.lab.emulator.registers import MappedRegisters
        from aggbench.simulators.lab.emulator.sunspec import SunSpecRegisters

        for spec in specs:
            kind = SunSpecRegisters if spec.protocol == "sunspec" else MappedRegisters
            self.faces.setdefault(spec.name, kind(spec, self.plants[spec.name]))
        faces: list[Any] = [self.faces[spec.name] for spec in specs]
        self._servers.append(gateway := Gateway(faces))
        if specs[0].serial and sys.platform != "win32":
            return await gateway.serve_terminal()
        return await gateway.serve_tcp(self.host, port)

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
