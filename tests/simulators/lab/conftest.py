import asyncio
import json
import socket
import socketserver
import struct
import threading
import time
from contextlib import ExitStack, closing, suppress
from itertools import count

import pytest

import aggbench
from aggbench.scenarios.engine.labs import lab_for
from aggbench.scenarios.engine.loading import check_scenario, read_scenario
from aggbench.scenarios.engine.runner import run_scenario
from aggbench.simulators.lab.emulator.server import Emulator

SHORT = {"duration_s": 100, "dso.start_s": 5, "faults.main.at_s": 30}


class Plc(socketserver.ThreadingTCPServer):
    """A Modbus TCP server from the specification, with nothing of pymodbus. `mangle` may change each answer."""

    daemon_threads = True

    def __init__(self, words):
        super().__init__(("127.0.0.1", 0), self.talk)
        self.words, self.requests, self.mangle = dict(words), [], lambda frame: frame
        self.place = {"host": "127.0.0.1", "port": self.server_address[1]}

    def talk(self, connection, *_):
        with suppress(OSError, struct.error), connection.makefile("rb") as stream:
            while True:
                transaction, _, length, unit_id = struct.unpack(">HHHB", stream.read(7))
                answer = self.answer(unit_id, stream.read(length - 1))
                connection.sendall(self.mangle(struct.pack(">HHHB", transaction, 0, len(answer) + 1, unit_id) + answer))

    def answer(self, unit_id, pdu):
        function, address, size = struct.unpack(">BHH", pdu[:5])
        values = {6: [size], 16: struct.unpack(f">{len(pdu[6:]) // 2}H", pdu[6:])}.get(function)
        span = range(address, address + (len(values) if values else size))
        self.requests.append((unit_id, function, address, len(span)))
        if any(place not in self.words for place in span):
            return bytes([function | 0x80, 2])
        if values:
            self.words.update(zip(span, values, strict=True))
            return pdu[:5]
        return struct.pack(f">BB{size}H", function, 2 * size, *(self.words[place] for place in span))


class Workshop:
    """Scenarios with devices, and the things on loopback that they talk to."""

    def __init__(self, held, folder):
        self.held, self.folder, self._numbers = held, folder, count()

    def scenario(self, overrides, base="tc17-ts2"):
        return check_scenario(read_scenario(base).changed(SHORT).changed(overrides))

    def lab(self, overrides, armed=True):
        lab = self.held.enter_context(closing(lab_for(self.scenario(overrides), threading.Event())))
        lab.open()
        if armed:
            lab.arm()
        return lab

    def run(self, overrides, base="tc17-ts2", watch=None):
        self.file = self.folder / f"{next(self._numbers)}.h5"
        run_scenario(self.scenario(overrides, base), self.file, watch=watch)
        return aggbench.open_run(self.file)

    def options(self, overrides):
        return [f"--set={key}={json.dumps(value)}" for key, value in (SHORT | overrides).items()]

    def plc(self, words):
        server = self.held.enter_context(Plc(words))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        self.held.callback(server.shutdown)
        return server

    def udp(self):
        peer = self.held.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        peer.bind(("127.0.0.1", 0))
        peer.settimeout(60)
        return peer

    def free_udp_port(self):
        with closing(self.udp()) as probe:
            return probe.getsockname()[1]

    def emulator(self, overrides):
        """Serve tc17-hil's devices in a thread. Its `settings` point a run at them, and `do` runs a coroutine there."""
        ports = {f"devices.{name}.listen_port": self.free_udp_port() for name in ("heater", "charger")}
        emulator = Emulator(self.scenario(overrides | ports, "tc17-hil").plan.hardware)
        loop = asyncio.new_event_loop()
        thread = threading.Thread(target=loop.run_forever, daemon=True)
        thread.start()
        emulator.do = lambda work: asyncio.run_coroutine_threadsafe(work, loop).result(60)
        self.held.callback(lambda: (emulator.do(emulator.stop()), loop.call_soon_threadsafe(loop.stop), thread.join()))
        emulator.do(emulator.start())
        emulator.settings = overrides | ports
        for name, port in emulator.ports.items():
            place = {"emulate": False, "host": "127.0.0.1", "port": port, "timeout_s": 5}
            emulator.settings |= {f"devices.{name}.{key}": value for key, value in place.items()}
        return emulator

    @staticmethod
    def until(condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.005)


@pytest.fixture
def shop(tmp_path):
    with ExitStack() as held:
        yield Workshop(held, tmp_path)
