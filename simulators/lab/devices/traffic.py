"""All of a run's devices. Their traffic has a thread of its own, so that none can hold up the simulation."""

import asyncio
import json
import logging
import math
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import count
from typing import IO, TYPE_CHECKING

from aggbench.formats.errors import RunError
from aggbench.simulators.lab.devices.device import Device
from aggbench.simulators.lab.devices.spec import MODBUS, UDP, Address
from aggbench.simulators.lab.devices.udp import UdpLink
from aggbench.simulators.lab.hardware import Hardware
from aggbench.simulators.lab.processes import LOOPBACK, child_process
from aggbench.simulators.lab.remote.wireform import pack

if TYPE_CHECKING:
    from aggbench.simulators.lab.devices.modbus.line import Line
    from aggbench.simulators.lab.devices.modbus.link import ModbusLink

FIRST_READING_S = 3.0
WATCH_S = 0.02
QUIET_S = 4.0  # after which a user who is kept waiting is told why
LOG = logging.getLogger("aggbench")
ATTEMPTS = 3  # at a first reading
Places = dict[str, Address]  # by device
Streams = Sequence[tuple[Sequence[Device], socket.socket]]


class Traffic:
    """`open` only reads. Once it is `armed`, closing it or setting `stop` sends each device its safe set-point."""

    def __init__(self, devices: Sequence[Device], plan: Hardware, stop: threading.Event) -> None:
        self.devices, self.plan = devices, plan
        self.armed = False
        self._stop, self._closing = stop, False
        self._links: dict[str, ModbusLink | UdpLink] = {}  # by device; those of one stream have the same
        self._lines: dict[str, Line] = {}
        self._places: Places = {}
        self._serials = count()
        self._passed_on: dict[tuple[str, str], int] = {}
        self._thread: threading.Thread | None = None
        self._done = threading.Event()
        self._held = ExitStack()
        self._to_emulator: IO[bytes] | None = None

    def open(self) -> None:
        """Connect, and wait until each device has been read or has had its chance."""
        streams: dict[int, list[Device]] = {}
        for device in self.devices:
            if device.spec.protocol in UDP:
                streams.setdefault(device.spec.stream, []).append(device)
        sockets = {number: self._bind(devices[0]) for number, devices in streams.items()}
        places = self._places = self._emulate(sockets)
        for device in self.devices:
            spec = device.spec
            place = places.setdefault(spec.name, spec.serial or (spec.host, spec.port or 0))
            device.address = place if isinstance(place, str) else f"{place[0]}:{place[1]}"
            if spec.emulate:
                device.address += ", emulated"
        started: Future[None] = Future()
        work = self._work(places, [(devices, sockets[number]) for number, devices in streams.items()], started)
        self._thread = threading.Thread(target=asyncio.run, args=(work,), name="devices")
        self._thread.start()
        started.result()
        self._await_readings()

    def begin(self) -> None:
        """Let the emulated units' time start with the run's. At a high speed, setting up would take them hours."""
        if self._to_emulator:
            with suppress(OSError):
                self._to_emulator.write(b"\n")
                self._to_emulator.flush()

    def command(self, name: str, values: Sequence[float], unit: str, at_s: float) -> None:
        """Have set-points in `kW` or `kvar` sent at a time by time.perf_counter. It returns at once."""
        if self.armed and not self._done.is_set():
            with suppress(RuntimeError):  # a signal has just ended the loop
                self._loop.call_soon_threadsafe(self._pass_on, name, values, unit, at_s, next(self._serials))

    def diagnose(self) -> dict[str, str]:
        """End the traffic, and return the likely cause and cure for Modbus devices that gave no reading."""
        self._end()
        unread = [device for device in self.devices if device.spec.protocol in MODBUS and not device.readings]
        if not unread:
            return {}
        from aggbench.simulators.lab.devices.modbus.diagnosis import diagnose

        return asyncio.run(diagnose([(device, self._places[device.name]) for device in unread], self._stop))

    def close(self) -> None:
        self._end()
        self._held.close()

    def _end(self) -> None:
        self._closing = True
        tell_at_s = time.perf_counter() + QUIET_S if self.armed else math.inf
        while self._thread and not self._done.is_set():
            with suppress(KeyboardInterrupt):  # not even a second Ctrl-C may cut this short
                while not self._done.wait(WATCH_S):
                    if time.perf_counter() > tell_at_s:
                        tell_at_s = math.inf
                        LOG.warning("Waiting for the devices to confirm their safe set-points.")

    def _pass_on(self, name: str, values: Sequence[float], unit: str, at_s: float, serial: int) -> None:
        if (left_s := at_s - time.perf_counter()) > 0:
            self._loop.call_later(left_s, self._pass_on, name, values, unit, 0, serial)
        elif not self._closing and serial > self._passed_on.get((name, unit), -1):
            self._passed_on[name, unit] = serial
            self._links[name].command(name, values, unit)

    async def _work(self, places: Places, streams: Streams, started: Future[None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._loop.set_exception_handler(lambda *_: None)  # pymodbus raises on garbage, which then counts as no answer
        try:
            await self._link(places, streams)
            started.set_result(None)
            while not (self._closing or self._stop.is_set()) and threading.main_thread().is_alive():
                await asyncio.sleep(WATCH_S)
        except Exception as error:
            started.set_exception(error)
        finally:
            self._closing = True
            try:
                await self._close_links()
            finally:
                self._done.set()

    async def _close_links(self) -> None:
        """One link's failure must not keep the others from their safe set-points."""
        links = list(set(self._links.values()))
        failures = await asyncio.gather(*(link.close(self.armed) for link in links), return_exceptions=True)
        for device in self.devices:
            if device.name in self._links and (failure := failures[links.index(self._links[device.name])]):
                device.safe, device.trouble = False, f"could not be seen to ({failure!r})"
        for line in self._lines.values():
            line.close()

    async def _link(self, places: Places, streams: Streams) -> None:
        speed, step_s = self.plan.speed, self.plan.step_s
        for device in self.devices:  # first, since the import would make samples late
            if device.spec.protocol in MODBUS:
                from aggbench.simulators.lab.devices.modbus.line import Line
                from aggbench.simulators.lab.devices.modbus.link import ModbusLink

                if (key := device.spec.line) not in self._lines:
                    self._lines[key] = Line([d.spec for d in self.devices if d.spec.line == key], places[device.name])
                self._links[device.name] = ModbusLink(device, self._lines[key], speed, step_s)
        for devices, bound in streams:
            place = places[devices[0].name]
            try:
                peer = socket.getaddrinfo(place[0], place[1], bound.family, socket.SOCK_DGRAM)[0][4]
            except (OSError, UnicodeError) as error:
                raise RunError(f"{devices[0]} cannot be found ({error}); check host") from None
            link = await UdpLink(devices, speed, step_s, bound, peer).start()
            self._links |= {device.name: link for device in devices}

    def _await_readings(self) -> None:
        def settled(device: Device) -> bool:
            """An attempt over Modbus ends by itself, so one that is under way is waited for."""
            spec, waited_s = device.spec, time.perf_counter() - started_s
            if spec.protocol in UDP:
                samples_s = (1 + ATTEMPTS) * spec.poll_s / self.plan.speed
                return bool(device.readings) or waited_s > FIRST_READING_S + spec.timeout_s + samples_s
            patience_s = FIRST_READING_S + 5 * spec.timeout_s + spec.connect_delay_s
            tired = device.failures >= ATTEMPTS and waited_s > min(1.0, 2 * spec.timeout_s * ATTEMPTS)
            return bool(device.readings) or tired or (device.failures > 0 and waited_s > patience_s)

        started_s = time.perf_counter()
        while not all(map(settled, self.devices)) and not self._stop.is_set():
            time.sleep(WATCH_S)
        for device in self.devices:
            if not device.readings and device.misread:
                device.trouble = device.misread
            elif not device.readings and not device.trouble:
                silence = f"sent nothing to port {device.spec.listen_port}; check where it sends, and the firewall"
                device.trouble = silence if device.spec.protocol in UDP else "gave no answer; check unit_id"

    def _bind(self, device: Device) -> socket.socket:
        spec = device.spec
        host, port = (LOOPBACK, 0) if spec.emulate else (spec.listen_host, spec.listen_port)
        bound = self._held.enter_context(
            socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
        )
        try:
            bound.bind((host, port))
        except (OSError, TypeError) as error:
            cure = "free the port, or change listen_host or listen_port"
            raise RunError(f"device {device.name}: cannot listen on {host}:{port} ({error}); {cure}") from None
        return bound

    def _emulate(self, sockets: Mapping[int, socket.socket]) -> Places:
        """Start the emulator for the devices that ask for it, and return where it serves each."""
        specs = [replace(device.spec, port=None) for device in self.devices if device.spec.emulate]
        if not specs:
            return {}
        for spec in specs:
            if spec.protocol in UDP:
                spec.listen_host, spec.listen_port = LOOPBACK, sockets[spec.stream].getsockname()[1]
        command = [sys.executable, "-P", "-m", "aggbench.simulators.lab.emulator.server"]
        child = self._held.enter_context(child_process(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert child.stdin and child.stdout
        self._to_emulator = child.stdin
        try:
            child.stdin.write(json.dumps(pack(replace(self.plan, devices=specs))).encode() + b"\n")
            child.stdin.flush()
            ports = json.loads(child.stdout.readline())
            return {name: port if isinstance(port, str) else (LOOPBACK, port) for name, port in ports.items()}
        except (OSError, ValueError):
            raise RunError("the emulator did not start; run `aggbench emulate` on the scenario to see why") from None
