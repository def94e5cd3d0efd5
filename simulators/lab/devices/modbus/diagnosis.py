"""Why a Modbus device gives no reading, found by asking again with one setting changed. Nothing is written."""

import asyncio
import math
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import Enum
from itertools import product

from aggbench.formats.signals import WireError
from aggbench.simulators.lab.devices.device import Device
from aggbench.simulators.lab.devices.modbus.line import Dropped, Line
from aggbench.simulators.lab.devices.modbus.station import Busy, Refused, Station, Unserved
from aggbench.simulators.lab.devices.spec import Address, DeviceSpec
from aggbench.simulators.lab.devices.sunspec.models import BASES, MARKER

UNIT_IDS = (1, 2, 3, 100, 126, 240, 247, 255)  # that makers ship with
OTHER_BASES = (*BASES, 40001, 39999, 1, 50001, 49999, 1000, 30000)
BAUDS = (9600, 19200, 38400, 115200)
GAPS_S = (0.1, 0.5, 1.0)
BURST = 16
HANG_UP_S = 0.1  # for a device that takes one connection to notice that the last has ended


class Reply(Enum):
    DATA = "the registers"
    REFUSED = "an exception about the request"
    BUSY = "an exception that says to try later"
    SILENT = "nothing"
    DROPPED = "the connection was closed"
    UNREACHED = "no connection"


ANSWERS = (Reply.DATA, Reply.REFUSED)
FAILURES: dict[type, Reply] = {Refused: Reply.REFUSED, Unserved: Reply.REFUSED, Busy: Reply.BUSY}
FAILURES |= {Dropped: Reply.DROPPED, ConnectionError: Reply.UNREACHED}


async def diagnose(unread: Sequence[tuple[Device, Address]], stop: threading.Event) -> dict[str, str]:
    """Return the likely habit and its cure, for each device for which one was found."""
    asyncio.get_running_loop().set_exception_handler(lambda *_: None)  # pymodbus raises on garbage
    turns = {address: asyncio.Lock() for _, address in unread}
    found: dict[str, str] = {}

    async def examine(device: Device, address: Address) -> None:
        async with turns[address]:
            if habit := await Examination(device.spec, address).habit():
                found[device.name] = habit

    work = asyncio.gather(*(examine(device, address) for device, address in unread))
    while not work.done() and not stop.is_set():
        await asyncio.wait([work], timeout=0.1)
    if work.done():
        work.result()
    return found


class Examination:
    def __init__(self, spec: DeviceSpec, address: Address) -> None:
        self.given, self.address = spec, address
        self.spec = replace(spec, retries=0, request_gap_s=spec.request_gap_s or 0.0)
        self.took_s = 0.0  # the last request

    async def habit(self) -> str:
        reply = await self._ask(self.spec)
        if reply is Reply.UNREACHED:
            return ""
        if reply is Reply.REFUSED:
            return await self._misplaced()
        if reply is Reply.DATA:
            return await self._unsteady()
        if reply is Reply.SILENT and self.spec.protocol == "sunspec" and (habit := await self._misplaced()):
            return habit
        for changed, habit in self._changes():
            if await self._ask(changed) in ANSWERS:
                if await self._ask(self.spec) in ANSWERS:  # so the change made no difference
                    return self._loses_requests()
                slow = changed.timeout_s != self.spec.timeout_s
                return f"it is slow, and answered in {self.took_s:.2g} s; {habit}" if slow else habit
        if reply is Reply.DROPPED:
            return "it may allow one connection, which another program holds; end that one"
        if reply is Reply.BUSY:
            return "it or its gateway stays busy; check unit_id, and that no other program keeps it so"
        wiring = ", the wiring, that the adapter does not echo what is sent" if isinstance(self.address, str) else ""
        return f"nothing that was tried got an answer; check unit_id{wiring}, and that Modbus is switched on in it"

    def _changes(self) -> Iterator[tuple[DeviceSpec, str]]:
        spec = self.spec
        timeout_s, delay_s = max(5 * spec.timeout_s, 2), math.ceil(max(spec.connect_delay_s * 2, 2 * spec.timeout_s, 6))
        yield replace(spec, timeout_s=timeout_s), f"set timeout_s = {min(timeout_s, 60):g}"
        if not isinstance(self.address, str):
            other = "tcp" if spec.framing == "rtu" else "rtu"
            yield replace(spec, framing=other), f'it answers in {other.upper()} frames; set framing = "{other}"'
        for unit_id in UNIT_IDS:
            if unit_id != spec.unit_id:
                yield (
                    replace(spec, unit_id=unit_id),
                    f"unit {unit_id} answers there; if that is it, set unit_id = {unit_id}",
                )
        if isinstance(self.address, str):
            for baud, parity in product(BAUDS, ("none", "even")):
                if (baud, parity) != (spec.baud, spec.parity):
                    yield (
                        replace(spec, baud=baud, parity=parity),
                        f'it answers with baud = {baud} and parity = "{parity}"',
                    )
        yield replace(spec, connect_delay_s=delay_s), f"it is deaf after connecting; set connect_delay_s = {delay_s}"

    async def _misplaced(self) -> str:
        """It answers, but not there."""
        spec = self.spec
        if spec.protocol == "sunspec":
            for base in OTHER_BASES:
                if await self._ask(replace(spec, base=base)) is Reply.DATA:
                    if base in BASES and self.given.base in (None, base):
                        return await Examination(replace(self.given, base=base), self.address)._unsteady()
                    return f"its SunSpec marker is at {base}; set base = {base}"
            return ""
        power = spec.signals["power"]
        function = 3 if power.function == 4 else 4
        others = [
            (replace(power, function=function), f"the other kind of register answers; set power.function = {function}")
        ]
        for first, kind in ((1, power.function or 3), (40001, 3), (30001, 4)):  # as manuals count
            if (address := power.address - first) >= 0:
                cure = f"power.address = {address}"
                if kind != (power.function or 3):
                    cure += f" and power.function = {kind}"
                habit = f"its manual may count from {first}, since {address} answers; set {cure}"
                others.append((replace(power, address=address, function=kind), habit))
        for signal, habit in others:
            if await self._ask(replace(spec, signals={"power": signal})) is Reply.DATA:
                return habit
        return ""

    async def _unsteady(self) -> str:
        """It answers one request, so see what it does with many."""
        replies = await self._burst(self.spec, BURST)
        if set(replies) == {Reply.DATA}:
            return ""
        many_fail = replies.count(Reply.DATA) <= BURST / 2
        for gap_s in (gap_s for gap_s in GAPS_S if many_fail and gap_s > (self.spec.request_gap_s or 0)):
            if set(await self._burst(replace(self.spec, request_gap_s=gap_s), 4)) == {Reply.DATA}:
                return f"it needs pauses between requests; set request_gap_s = {gap_s:g}"
        return self._loses_requests("is often busy" if Reply.BUSY in replies else "loses requests")

    def _loses_requests(self, habit: str = "loses requests") -> str:
        return f"it {habit}; set retries = {self.given.retries + 3}"

    async def _ask(self, spec: DeviceSpec) -> Reply:
        return (await self._burst(spec, 1))[0]

    async def _burst(self, spec: DeviceSpec, requests: int) -> list[Reply]:
        """Ask for the marker or the power so many times, over a new connection."""
        await asyncio.sleep(HANG_UP_S)
        line = Line([spec], self.address)
        try:
            station = Station(line, Device(spec))
            return [await self._request(station) for _ in range(requests)]
        finally:
            line.close()

    async def _request(self, station: Station) -> Reply:
        spec, started_s = station.spec, time.perf_counter()
        try:
            if spec.protocol != "sunspec":
                power = spec.signals["power"]
                await station.read(power.address, power.size, power.function)
            elif await station.read(BASES[0] if spec.base is None else spec.base, 2) != MARKER:
                return Reply.REFUSED
        except (WireError, OSError) as error:
            return FAILURES.get(type(error), Reply.SILENT)
        self.took_s = time.perf_counter() - started_s
        return Reply.DATA
