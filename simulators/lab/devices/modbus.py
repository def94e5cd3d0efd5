"""A Modbus TCP device, by a register map or by SunSpec: polled, reconnected, and left in its safe state."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Sequence
from contextlib import suppress
from typing import Any

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException, ModbusIOException

from aggbench.formats.signals import WireError
from aggbench.simulators.lab.devices.device import Device
from aggbench.simulators.lab.devices.spec import DeviceSpec
from aggbench.simulators.lab.devices.sunspec import Read, Refused, SunSpec, Write

MAX_REGISTERS = 125
SAFE_ATTEMPTS = 3
RETRY_S = 0.2
EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "busy"}
EXCEPTIONS |= {10: "no path through the gateway", 11: "no answer behind the gateway"}
FAILURES = (ValueError, OSError, ModbusException)


class RegisterMap:
    def __init__(self, spec: DeviceSpec, read: Read, write: Write) -> None:
        self.spec, self._read, self._write = spec, read, write
        self.signals = spec.signals
        self.about, self.reverts = f"register {self.signals['power'].address}", "revert" in self.signals

    async def open(self) -> None:
        """A map needs no discovery."""

    async def read_kw(self) -> float:
        power = self.signals["power"]
        return power.from_registers(await self._read(power.address, power.size))

    async def write_kw(self, power_kw: float, final: bool) -> None:
        spec = self.spec
        values: dict[str, list[float]] = {
            "revert": [spec.revert_s],
            "setpoint": [power_kw, spec.min_kw, spec.max_kw],
            "enable": [spec.enable_value],
        }
        for key, value in values.items():
            if signal := self.signals.get(key):
                await self._write(signal.address, signal.to_registers(*value))


class ModbusLink:
    """One connection to one device. Everything here runs in the devices' own thread."""

    def __init__(self, device: Device, speed: float, host: str, port: int) -> None:
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # we count and report failures ourselves
        self.device, self.spec = device, device.spec
        self.poll_s = self.spec.poll_s / speed
        self.client = AsyncModbusTcpClient(host, port=port, timeout=self.spec.timeout_s, retries=0, reconnect_delay=0)
        kind = SunSpec if self.spec.protocol == "sunspec" else RegisterMap
        self.dialect = kind(self.spec, self._read, self._write)
        self._single = {signal.address for signal in self.spec.signals.values() if signal.function == 6}
        self._pending_kw: float | None = None
        self._wake = asyncio.Event()
        self._ending = self._open = False
        self._task = asyncio.create_task(self._poll())

    def command(self, name: str, values_kw: Sequence[float]) -> None:
        """Only the newest set-point waits for a slow device."""
        self._pending_kw = values_kw[0]
        self._wake.set()

    async def close(self, secure: bool) -> None:
        """Let the request under way finish, so that no set-point can overtake the safe one."""
        self._ending = True
        self._wake.set()
        await asyncio.wait([self._task])
        for _ in range(SAFE_ATTEMPTS if secure and self.spec.write else 0):
            try:
                await self._connect()
                await self.dialect.write_kw(self.spec.safe_kw, final=True)
                self.device.safe = True
                break
            except FAILURES as error:
                self._fail(error)
                await asyncio.sleep(RETRY_S)
        self.client.close()

    async def _poll(self) -> None:
        due_s = time.perf_counter()
        while not self._ending:
            self._wake.clear()
            try:
                await self._connect()
                await self._send_pending()
                if (now_s := time.perf_counter()) >= due_s and not self._ending:
                    due_s += self.poll_s * ((now_s - due_s) // self.poll_s + 1)
                    self.device.note(await self.dialect.read_kw(), time.perf_counter() - now_s)
            except FAILURES as error:
                self._fail(error)
                due_s = time.perf_counter() + (self.poll_s if self._open else RETRY_S)
            with suppress(TimeoutError):
                async with asyncio.timeout(due_s - time.perf_counter()):
                    await self._wake.wait()

    async def _send_pending(self) -> None:
        power_kw, self._pending_kw = self._pending_kw, None
        if power_kw is not None and not self._ending:
            try:
                await self.dialect.write_kw(power_kw, final=False)
                self.device.refusal = ""
            except WireError as error:  # it can still be read
                self.device.fail(error)
                self.device.refusal = str(error)

    async def _connect(self) -> None:
        if not (self._open and self.client.connected):
            self._open = False
            await self._reach()
            await self.dialect.open()
            self.device.about = self.dialect.about
            self.device.reverts = self.spec.watchdog or self.dialect.reverts
            self._open = True

    async def _reach(self) -> None:
        if not self.client.connected and not await self.client.connect():
            raise ConnectionError("takes no connection; check host and port, and that it is switched on")

    def _fail(self, error: Exception) -> None:
        self.device.fail(error)
        if not isinstance(error, WireError):
            self._open, self._pending_kw = False, None
            self.client.close()

    async def _read(self, address: int, count: int) -> list[int]:
        inputs = "power" in self.spec.signals and self.spec.signals["power"].function == 4
        read = self.client.read_input_registers if inputs else self.client.read_holding_registers
        if count > MAX_REGISTERS or address + count > 2**16:
            raise WireError(f"cannot be asked for {count} registers from {address}")
        await self._reach()
        answer = await self._ask(read(address, count=count, device_id=self.spec.unit_id), f"reading {address}")
        if len(answer.registers) != count:
            raise WireError(f"sent {len(answer.registers)} registers from {address} in place of {count}")
        return list(answer.registers)

    async def _write(self, address: int, registers: Sequence[int]) -> None:
        if address in self._single:
            request = self.client.write_register(address, registers[0], device_id=self.spec.unit_id)
        else:
            request = self.client.write_registers(address, registers, device_id=self.spec.unit_id)
        await self._ask(request, f"writing {address}")

    async def _ask(self, request: Awaitable[Any], doing: str) -> Any:
        try:
            answer = await request
        except ModbusIOException:
            raise TimeoutError(f"gave no valid answer in {self.spec.timeout_s:g} s (timeout_s) on {doing}") from None
        if answer.isError():
            code = answer.exception_code
            raise Refused(f"answered Modbus exception {code} ({EXCEPTIONS.get(code, 'unknown')}) on {doing}")
        return answer
