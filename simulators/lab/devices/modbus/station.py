"""The requests to one unit on a line: asked again when they are lost, and answers that cannot be trusted set aside."""

import asyncio
import math
import time
from collections.abc import Sequence

from pymodbus.client.base import ModbusBaseClient
from pymodbus.pdu import ModbusPDU

from aggbench.formats.signals import WireError
from aggbench.simulators.lab.devices.device import Device
from aggbench.simulators.lab.devices.modbus.line import Dropped, Line, Outcome, Request

MAX_REGISTERS = 125
BUSY_S = 0.1
EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}
EXCEPTIONS |= {5: "acknowledge", 6: "busy", 10: "no path through the gateway", 11: "no answer behind the gateway"}
UNSERVED = (2, 3)
PASSING = (5, 6, 10, 11)  # these say nothing of the register that was asked for


class Refused(WireError):
    """A device answered with a Modbus exception that is about the request itself."""


class Unserved(Refused):
    """It does not serve those registers, or not so many at once."""


class Busy(ConnectionError):
    """A device or its gateway kept answering that it cannot serve a request just now."""


class Station:
    """A request raises Refused, or an OSError if the device could not be got to say."""

    def __init__(self, line: Line, device: Device) -> None:
        self.line, self.device, self.spec = line, device, device.spec
        self.silent = False  # its last request got no answer, however often it was asked
        self._turn = asyncio.Lock()
        self._usual_s = math.inf  # how long an answer takes
        self._owed_since_s: float | None = None  # when a request was sent whose answer may still come

    async def read(self, address: int, count: int, function: int = 3) -> list[int]:
        if count > MAX_REGISTERS or address + count > 2**16:
            raise Refused(f"cannot be asked for {count} registers from {address}")

        async def request(client: ModbusBaseClient) -> ModbusPDU:
            read = client.read_input_registers if function == 4 else client.read_holding_registers
            return await read(address, count=count, device_id=self.spec.unit_id)

        answer = await self._ask(request, count, f"reading {address}")
        if len(answer.registers) != count:
            raise WireError(f"sent {len(answer.registers)} registers from {address} in place of {count}")
        return list(answer.registers)

    async def write(self, address: int, registers: Sequence[int], function: int = 16) -> None:
        async def request(client: ModbusBaseClient) -> ModbusPDU:
            if function == 6:
                return await client.write_register(address, registers[0], device_id=self.spec.unit_id)
            return await client.write_registers(address, list(registers), device_id=self.spec.unit_id)

        await self._ask(request, len(registers), f"writing {address}")

    async def _ask(self, request: Request, registers: int, doing: str) -> ModbusPDU:
        async with self._turn:
            # A unit that has gone must not keep its neighbours waiting for the line.
            tries, hasty = 1 + (0 if self.silent and self.line.shared else self.spec.retries), False
            for attempt in range(tries):
                try:
                    outcome = await self._ask_once(request, registers)
                except Dropped as error:
                    failure: OSError = Dropped(f"{error} on {doing}")
                else:
                    answer, hasty = outcome.answer, hasty if attempt else outcome.hasty
                    if answer is None:
                        timeout_s = self.spec.timeout_s
                        failure = TimeoutError(f"gave no valid answer in {timeout_s:g} s (timeout_s) on {doing}")
                    elif answer.isError() and answer.exception_code in PASSING:
                        failure = Busy(_exception(answer, doing))
                    else:
                        return self._accept(answer, doing, hasty, attempt > 0)
                if attempt + 1 < tries:
                    self.device.counts["errors"] += 1
                    await asyncio.sleep(0 if isinstance(failure, TimeoutError) else BUSY_S * (attempt + 1))
            self.silent = isinstance(failure, TimeoutError)
            raise failure

    async def _ask_once(self, request: Request, registers: int) -> Outcome:
        """RTU's answers bear no number, so the first after a silence may belong to an earlier request.

        That one is set aside, the rest are let pass, and the request is made again.
        """
        outcome = await self.line.ask(request, self.spec.timeout_s, registers)
        took_s = time.perf_counter() - outcome.sent_s
        if outcome.answer is None:
            self._owed_since_s = self._owed_since_s or outcome.sent_s
            return outcome
        owed_since_s, self._owed_since_s = self._owed_since_s, None
        if owed_since_s is None or outcome.answer.transaction_id:
            self._usual_s = took_s
            return outcome
        prompt = took_s < 2 * self._usual_s + 0.01 < math.inf
        late_s = min(time.perf_counter() - owed_since_s, 4 * self.spec.timeout_s)
        await asyncio.sleep(3 * self._usual_s + 0.1 if prompt else 1.2 * late_s)
        return await self._ask_once(request, registers)

    def _accept(self, answer: ModbusPDU, doing: str, hasty: bool, repeated: bool) -> ModbusPDU:
        self.silent, pace = False, self.line.pace
        if hasty:
            pace.note(repeated)
        if pace.learned:
            cure = f"set request_gap_s = {pace.gap_s:g} to give it them from the start"
            self.device.advice["request_gap_s"] = f"needs pauses between requests; {cure}"
        if answer.isError():
            raise (Unserved if answer.exception_code in UNSERVED else Refused)(_exception(answer, doing))
        return answer


def _exception(answer: ModbusPDU, doing: str) -> str:
    code = answer.exception_code
    return f"answered Modbus exception {code} ({EXCEPTIONS.get(code, 'unknown')}) on {doing}"
