"""Serves emulated registers over Modbus TCP or RTU, with the habits that real devices' links have."""

import asyncio
import logging
import math
import os
import struct
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from aggbench.simulators.lab.emulator.habits import is_turn
from aggbench.simulators.lab.emulator.registers import (
    BUSY,
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    Registers,
)

NO_ANSWER = 11  # from a unit behind a gateway
MAX_READ, MAX_FRAME = 125, 260


class Gateway:
    """The devices of one port. Those with the same unit id are told apart by their registers."""

    def __init__(self, devices: Sequence[Registers]) -> None:
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self.devices, first = devices, devices[0].spec
        self.rtu = bool(first.serial) or (first.habits.framing or first.framing) == "rtu"
        self.one_connection = any(device.habits.one_connection for device in devices)
        self._held = ExitStack()
        self._talks: set[asyncio.Task[None]] = set()
        self._answered_s = -math.inf

    async def serve_tcp(self, host: str, port: int) -> int:
        server = await asyncio.start_server(self._connected, host, port)
        self._held.callback(server.close)
        return server.sockets[0].getsockname()[1]

    async def serve_terminal(self) -> str:
        """Return the name of a pseudo-terminal that stands for the serial port."""
        import tty

        ours, theirs = os.openpty()
        self._held.callback(os.close, theirs)  # held open, so that clients can come and go
        tty.setraw(theirs)
        reader = asyncio.StreamReader()
        transport, _ = await asyncio.get_running_loop().connect_read_pipe(
            lambda: asyncio.StreamReaderProtocol(reader), os.fdopen(ours, "rb", 0)
        )
        self._held.callback(transport.close)
        self._talks.add(asyncio.create_task(self._talk(reader, lambda frame: os.write(ours, frame))))
        return os.ttyname(theirs)

    def close(self) -> None:
        for talk in self._talks:
            talk.cancel()
        self._held.close()

    def _connected(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self.one_connection and self._talks:
            return writer.close()
        self._talks.add(talk := asyncio.create_task(self._talk(reader, writer.write)))
        talk.add_done_callback(self._talks.discard)
        talk.add_done_callback(lambda _: writer.close())

    async def _talk(self, reader: asyncio.StreamReader, send: Callable[[bytes], object]) -> None:
        framer = (FramerRTU if self.rtu else FramerSocket)(DecodePDU(True))
        connected_s, waiting = time.perf_counter(), b""
        with suppress(OSError):
            while data := await reader.read(4096):
                waiting += data
                while waiting:
                    used, unit_id, number, request = framer.decode(waiting)
                    if not used:
                        waiting = waiting if len(waiting) < MAX_FRAME else b""
                        break
                    waiting = waiting[used:]
                    if request and (answer := await self._answer(unit_id, request, connected_s)):
                        self._answered_s = time.perf_counter()
                        send(framer.encode(answer, unit_id, number))

    async def _answer(self, unit_id: int, request: bytes, connected_s: float) -> bytes | None:
        function, now_s = request[0], time.perf_counter()
        address = int.from_bytes(request[1:3], "big")
        if not (members := [device for device in self.devices if device.spec.unit_id == unit_id]):
            return None if self.rtu else _exception(function, NO_ANSWER)
        device = max(members, key=lambda each: address in (each.words if function in (3, 4) else each.writable))
        habits = device.habits
        if now_s - connected_s < habits.deaf_s or now_s - self._answered_s < habits.gap_s:
            return None
        device.requests += 1
        if is_turn(device.requests, habits.lose_every):
            return None
        if device.delay_s:
            await asyncio.sleep(device.delay_s)
        if device.exception or is_turn(device.requests, habits.busy_every):
            return _exception(function, device.exception or BUSY)
        answer = _serve(device, request)
        return None if habits.silent_past_end and answer == _exception(function, ILLEGAL_ADDRESS) else answer


def _serve(device: Registers, request: bytes) -> bytes:
    function = request[0]
    if function not in (3, 4, 6, 16):
        return _exception(function, ILLEGAL_FUNCTION)
    try:
        address, count = struct.unpack_from(">HH", request, 1)
        values = struct.unpack_from(f">{count}H", request, 6) if function == 16 else (count,)
    except struct.error:
        return _exception(function, ILLEGAL_VALUE)
    if function in (6, 16):
        code = device.write(range(address, address + len(values)), values)
        return _exception(function, code) if code else request[:5]
    words = device.read(range(address, address + count)) if 0 < count <= MAX_READ else ILLEGAL_VALUE
    if isinstance(words, int):
        return _exception(function, words)
    return struct.pack(f">BB{count}H", function, 2 * count, *words)


def _exception(function: int, code: int) -> bytes:
    return bytes([function | 0x80, code])
