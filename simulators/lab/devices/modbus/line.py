"""One connection, over TCP or a serial port, which the units behind it take turns at.

A connection is closed only after six requests in a row, and 3 s, without an answer.
"""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient
from pymodbus.client.base import ModbusBaseClient
from pymodbus.exceptions import ConnectionException, ModbusIOException
from pymodbus.pdu import ModbusPDU

from aggbench.simulators.lab.devices.spec import Address, DeviceSpec

GAPS_S = (0.06, 0.15, 0.3)  # that are tried in turn on a device that needs pauses
STRIKES = 3
PROOF = 20
DEAD_AFTER = 6  # requests in a row without an answer,
DEAD_AFTER_S = 3.0  # over at least so long
BITS = 11  # to a byte on a serial line
Request = Callable[[ModbusBaseClient], Awaitable[ModbusPDU]]


class Dropped(ConnectionError):
    """The other end closed the connection while a request was under way."""


@dataclass(frozen=True)
class Outcome:
    answer: ModbusPDU | None  # None if none came in time
    sent_s: float  # by time.perf_counter
    hasty: bool  # it followed an answer so closely that a longer pause might have helped


class Pace:
    """The pause between an answer and the next request. Unless it is given, it grows while haste loses requests."""

    def __init__(self, given_s: float | None, least_s: float) -> None:
        self.gap_s, self.learned = max(given_s or 0.0, least_s), False
        self._untried_s = [gap_s for gap_s in GAPS_S if gap_s > self.gap_s] if given_s is None else []
        self._strikes = self._successes = 0

    def is_hasty(self, idle_s: float) -> bool:
        return bool(self._untried_s) and idle_s < self._untried_s[0]

    def note(self, repeated: bool) -> None:
        """Take note of a hasty request that was answered: at once, or only when it was `repeated`."""
        self._strikes = self._strikes + 1 if repeated else 0
        self._successes += not repeated
        if self._successes >= PROOF:
            self._untried_s = []
        elif self._strikes >= STRIKES and self._untried_s:
            self.gap_s, self.learned = self._untried_s.pop(0), True
            self._strikes = self._successes = 0


class Line:
    """A lost request does not close it. Only a long silence does, since TCP can die without a word."""

    def __init__(self, specs: Sequence[DeviceSpec], address: Address) -> None:
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # we count and report failures ourselves
        first, self.address, self.shared = specs[0], address, len(specs) > 1
        self.serial = isinstance(address, str)
        self.byte_s = BITS / first.baud if self.serial else 0.0
        self.connect_delay_s = max(spec.connect_delay_s for spec in specs)
        gaps_s = [spec.request_gap_s for spec in specs if spec.request_gap_s is not None]
        # RTU parts its frames by 3.5 bytes of silence, and by 1.75 ms at the least.
        self.pace = Pace(max(gaps_s, default=None), max(3.5 * self.byte_s, 0.00175) if self.serial else 0.0)
        self.connections = 0
        self._client = self._new_client(first)
        self._client.set_max_no_responses(2**62)
        self._turn = asyncio.Lock()
        self._unanswered = 0
        self._answered_s = self._connected_s = -math.inf

    async def ask(self, request: Request, timeout_s: float, registers: int) -> Outcome:
        async with self._turn:
            await self._connect(timeout_s)
            if (pause_s := self._answered_s + self.pace.gap_s - time.perf_counter()) > 0:
                await asyncio.sleep(pause_s)
            sent_s = time.perf_counter()
            hasty = not self._unanswered and self.pace.is_hasty(sent_s - self._answered_s)
            self._client.ctx.comm_params.timeout_connect = timeout_s + (2 * registers + 17) * self.byte_s
            try:
                if not self._client.connected:
                    raise ConnectionException
                answer = await request(self._client)
            except ConnectionException:
                raise Dropped("closed the connection") from None
            except ModbusIOException:
                self._unanswered += 1
                silent_s = time.perf_counter() - max(self._answered_s, self._connected_s)
                if self._unanswered >= DEAD_AFTER and silent_s > DEAD_AFTER_S:
                    self.close()
                return Outcome(None, sent_s, hasty)
            self._unanswered, self._answered_s = 0, time.perf_counter()
            return Outcome(answer, sent_s, hasty)

    async def renew_if_silent(self) -> None:
        """Have the next request go over a new connection, unless the last one was answered."""
        async with self._turn:
            if self._unanswered:
                self.close()

    def close(self) -> None:
        self._client.close()

    def _new_client(self, spec: DeviceSpec) -> ModbusBaseClient:
        if isinstance(self.address, str):
            return AsyncModbusSerialClient(
                self.address,
                baudrate=spec.baud,
                parity="N" if spec.emulate else spec.parity[0].upper(),  # a pseudo-terminal refuses any other
                stopbits=spec.stop_bits,
                retries=0,
                reconnect_delay=0,
                trace_connect=self._changed,
            )
        host, port = self.address
        framer = FramerType.RTU if spec.framing == "rtu" else FramerType.SOCKET
        return AsyncModbusTcpClient(
            host, port=port, framer=framer, retries=0, reconnect_delay=0, trace_connect=self._changed
        )

    async def _connect(self, timeout_s: float) -> None:
        if self._client.connected:
            return
        self._client.ctx.comm_params.timeout_connect = timeout_s
        try:
            connected = await self._client.connect()
        except Exception as error:  # a serial driver has errors of its own
            cure = "check baud, parity and stop_bits" if self.serial else "check host"
            raise ConnectionError(f"cannot be opened ({error}); {cure}") from None
        if not connected and self.serial:
            raise ConnectionError(
                "cannot be opened; check serial, your rights to it, and that nothing else has it open"
            )
        if not connected:
            raise ConnectionError("takes no connection; check host and port, and that it is switched on")
        self.connections += 1
        await asyncio.sleep(self.connect_delay_s)
        self._unanswered, self._connected_s = 0, time.perf_counter()

    def _changed(self, connected: bool) -> None:
        """pymodbus would let a request wait out its time on a connection that is gone."""
        if not connected and not (waiting := self._client.ctx.response_future).done():
            waiting.set_exception(ConnectionException())
