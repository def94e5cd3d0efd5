"""All of a run's devices. Their traffic has a thread of its own, so that none can hold up the simulation."""

import asyncio
import json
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
from typing import IO, TYPE_CHECKING, Any

from aggbench.formats.errors import RunError
from aggbench.simulators.lab.devices.device import Device
from aggbench.simulators.lab.devices.spec import UDP
from aggbench.simulators.lab.devices.udp import UdpLink
from aggbench.simulators.lab.hardware import Hardware
from aggbench.simulators.lab.processes import LOOPBACK, child_process
from aggbench.simulators.lab.remote.wireform import pack

if TYPE_CHECKING:
    from aggbench.simulators.lab.devices.modbus import ModbusLink

FIRST_READING_S = 3.0
WATCH_S = 0.02
Places = dict[str, tuple[str, int]]  # each device's host and port


class Traffic:
    """`open` only reads. Once it is `armed`, closing it or setting `stop` sends each device its safe set-point."""

    def __init__(self, devices: Sequence[Device], plan: Hardware, stop: threading.Event) -> None:
        self.devices, self.plan = devices, plan
        self.armed = False
        self._stop, self._closing = stop, False
        self._links: dict[str, ModbusLink | UdpLink] = {}  # by device; those of one stream have the same
        self._serials = count()
        self._passed_on: dict[str, int] = {}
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
        places = self._emulate(sockets)
        for device in self.devices:
            host, port = places.setdefault(device.name, (device.spec.host, device.spec.port or 0))
            device.address = f"{host}:{port}" + ", emulated" * device.spec.emulate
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

    def command(self, name: str, values_kw: Sequence[float], at_s: float) -> None:
        """Have set-points sent at a time by time.perf_counter. It returns at once."""
        if self.armed and not self._done.is_set():
            with suppress(RuntimeError):  # a signal has just ended the loop
                self._loop.call_soon_threadsafe(self._pass_on, name, values_kw, at_s, next(self._serials))

    def close(self) -> None:
        self._closing = True
        while self._thread and not self._done.is_set():
            with suppress(KeyboardInterrupt):  # not even a second Ctrl-C may cut this short; it takes seconds at most
                self._done.wait(WATCH_S)
        self._held.close()

    def _pass_on(self, name: str, values_kw: Sequence[float], at_s: float, serial: int) -> None:
        if (left_s := at_s - time.perf_counter()) > 0:
            self._loop.call_later(left_s, self._pass_on, name, values_kw, 0, serial)
        elif not self._closing and serial > self._passed_on.get(name, -1):
            self._passed_on[name] = serial
            self._links[name].command(name, values_kw)

    async def _work(self, places: Places, streams: Sequence[Any], started: Future[None]) -> None:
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
            closing = [link.close(self.armed) for link in set(self._links.values())]
            await asyncio.gather(*closing, return_exceptions=True)
            self._done.set()

    async def _link(self, places: Places, streams: Sequence[Any]) -> None:
        speed = self.plan.speed
        for device in self.devices:  # first, since the import would make samples late
            if device.spec.protocol not in UDP:
                from aggbench.simulators.lab.devices.modbus import ModbusLink

                self._links[device.name] = ModbusLink(device, speed, *places[device.name])
        for devices, bound in streams:
            host, port = places[devices[0].name]
            try:
                peer = socket.getaddrinfo(host, port, bound.family, socket.SOCK_DGRAM)[0][4]
            except (OSError, UnicodeError) as error:
                raise RunError(f"{devices[0]} cannot be found ({error}); check host") from None
            link = await UdpLink(devices, self.plan.step_s / speed, bound, peer).start()
            self._links |= {device.name: link for device in devices}

    def _await_readings(self) -> None:
        def settled(device: Device) -> bool:
            patience_s = FIRST_READING_S + device.spec.timeout_s * (15 if device.spec.protocol == "sunspec" else 1)
            failed = device.spec.protocol not in UDP and device.counts["errors"] >= 3
            return bool(device.readings) or failed or time.perf_counter() > started_s + patience_s

        started_s = time.perf_counter()
        while not all(map(settled, self.devices)) and not self._stop.is_set():
            time.sleep(WATCH_S)
        for device in self.devices:
            if not device.readings and not device.trouble:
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
            return {name: (LOOPBACK, port) for name, port in json.loads(child.stdout.readline()).items()}
        except (OSError, ValueError):
            raise RunError("the emulator did not start; run `aggbench emulate` on the scenario to see why") from None
