import asyncio
import json
import os
import socket
import socketserver
import struct
import threading
import time
from collections import namedtuple
from contextlib import ExitStack, closing, suppress
from functools import cache
from itertools import count

import pytest
from sunspec2.device import Model

import aggbench
from aggbench.scenarios.engine import labs
from aggbench.scenarios.engine.loading import check_scenario, read_scenario
from aggbench.scenarios.engine.runner import run_scenario
from aggbench.simulators.lab.devices.modbus import link
from aggbench.simulators.lab.emulator.server import Emulator

SHORT = {"duration_s": 100, "dso.start_s": 5, "faults.main.at_s": 30}
Request = namedtuple("Request", "unit_id function address count")


def crc(data):
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = (value >> 1) ^ (0xA001 if value & 1 else 0)
    return value.to_bytes(2, "little")


class Plc(socketserver.ThreadingTCPServer):
    """A Modbus server from the specification, with nothing of pymodbus.

    `mangle` may change each frame that it sends. `first` sees each request, and may return the code of an exception,
    "lose", "cut" (the connection), "ignore" (acknowledge a change and not keep it), or None to let it be served.
    """

    daemon_threads = True

    def __init__(self, words, rtu=False):
        super().__init__(("127.0.0.1", 0), self.talk)
        self.words, self.rtu, self.requests = dict(words), rtu, []
        self.mangle, self.first = lambda frame: frame, lambda request: None
        self.units = {}  # other registers, by unit id
        self.connected_s, self.answered_s, self.open, self.most_open = [], 0.0, 0, 0
        self.place = {"host": "127.0.0.1", "port": self.server_address[1]}

    def talk(self, connection, *_):
        self.connected_s.append(time.monotonic())
        self.open += 1
        self.most_open = max(self.most_open, self.open)
        with suppress(OSError, struct.error, IndexError), connection.makefile("rb") as stream:
            self.serve(stream.read, connection.sendall)
        self.open -= 1

    def serve(self, read, send):
        while True:
            if self.rtu:
                frame = read(8)
                frame += read(frame[6] + 1) if frame[1] == 16 else b""
                answer = crc(frame[:-2]) == frame[-2:] and self.answer(frame[0], frame[1:-2])
                answer = answer and frame[:1] + answer + crc(frame[:1] + answer)
            else:
                transaction, _, length, unit_id = struct.unpack(">HHHB", read(7))
                answer = self.answer(unit_id, read(length - 1))
                answer = answer and struct.pack(">HHHB", transaction, 0, len(answer) + 1, unit_id) + answer
            if answer:
                answer = self.mangle(answer)
                self.answered_s = time.monotonic()
                send(answer)

    def answer(self, unit_id, pdu):
        function, address, size = struct.unpack(">BHH", pdu[:5])
        values = {6: [size], 16: struct.unpack(f">{len(pdu[6:]) // 2}H", pdu[6:])}.get(function)
        span, words = range(address, address + (len(values) if values else size)), self.units.get(unit_id, self.words)
        self.requests.append(request := Request(unit_id, function, address, len(span)))
        fate = self.first(request)
        if fate == "cut":
            raise ConnectionError
        if fate == "lose" or (fate == "ignore" and [words[place] for place in span] != list(values)):
            return fate == "ignore" and pdu[:5]
        if isinstance(fate, int) or any(place not in words for place in span):
            return bytes([function | 0x80, fate or 2])
        if values:
            words.update(zip(span, values, strict=True))
            self.wrote(span)
            return pdu[:5]
        return struct.pack(f">BB{size}H", function, 2 * size, *(words[place] for place in span))

    def wrote(self, span):
        pass

    @property
    def writes(self):
        return [request for request in self.requests if request.function in (6, 16)]


@cache
def definition(number):
    return Model(number)


class Inverter(Plc):
    """SunSpec's models as pysunspec2 lays them out. Every point that is not given says "not implemented".

    `plc[model, point]` is a raw value, or None.
    """

    def __init__(self, models, base=40000, ended=True):
        data, self.starts = b"SunS", {}
        for number in models:
            self.starts[number] = base + len(data) // 2
            body = definition(number).get_mb()[4:]
            data += struct.pack(">HH", number, len(body) // 2) + body
        data += b"\xff\xff\0\0" * ended
        super().__init__(enumerate(struct.unpack(f">{len(data) // 2}H", data), base))
        for number, points in models.items():
            for name, value in points.items():
                self[number, name] = value

    def span(self, model, name):
        point = definition(model).points[name]
        return range(self.starts[model] + point.offset, self.starts[model] + point.offset + point.len)

    def __getitem__(self, key):
        info, span = definition(key[0]).points[key[1]].info, self.span(*key)
        value = info.data_to(struct.pack(f">{len(span)}H", *(self.words[place] for place in span)))
        return value if info.is_impl(value) else None

    def __setitem__(self, key, value):
        point, span = definition(key[0]).points[key[1]], self.span(*key)
        data = point.get_mb() if value is None else point.info.to_data(value, 2 * len(span))
        self.words.update(zip(span, struct.unpack(f">{len(span)}H", data), strict=True))

    def written(self):
        """Return the name of the first point of each write."""
        names = {self.span(m, name).start: name for m in self.starts for name in definition(m).points}
        return [names[request.address] for request in self.writes]


class Workshop:
    """Scenarios with devices, and the things on loopback that they talk to."""

    def __init__(self, held, folder):
        self.held, self.folder, self._numbers = held, folder, count()

    def scenario(self, overrides, base="tc17-ts2"):
        return check_scenario(read_scenario(base).changed(SHORT).changed(overrides))

    def lab(self, overrides, armed=True):
        lab = self.held.enter_context(closing(labs.lab_for(self.scenario(overrides), threading.Event())))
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

    def device(self, plc, settings, unit="battery-2", armed=True):
        """Return a lab with one device, and that device. It runs fast, so that a power need not be held for long."""
        lab = self.lab({f"devices.{unit}": settings | plc.place, "realtime.speed": 20}, armed)
        return lab, lab.devices[unit]

    def plc(self, words, rtu=False):
        return self._serve(Plc(words, rtu))

    def inverter(self, models, **options):
        return self._serve(Inverter(models, **options))

    def serial_plc(self, words):
        """Return a Plc on a pseudo-terminal."""
        import tty

        plc, (ours, theirs) = self.held.enter_context(Plc(words, rtu=True)), os.openpty()
        tty.setraw(theirs)
        self.held.callback(os.close, theirs)
        plc.place, plc.terminal = {"serial": os.ttyname(theirs)}, theirs

        def talk():
            with suppress(OSError, IndexError), os.fdopen(ours, "rb") as stream:
                plc.serve(stream.read, lambda frame: os.write(ours, frame))

        threading.Thread(target=talk, daemon=True).start()
        return plc

    def _serve(self, server):
        def accept():
            with suppress(OSError):
                while True:
                    server.process_request(*server.get_request())

        def stop():
            with suppress(OSError), socket.create_connection(server.server_address):  # which ends the wait
                server.server_close()

        threading.Thread(target=accept, daemon=True).start()
        self.held.callback(stop)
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
def shop(tmp_path, monkeypatch):
    monkeypatch.setattr(labs, "LISTEN_S", 0.05)
    monkeypatch.setattr(link, "RETRY_S", 0.05)
    with ExitStack() as held:
        yield Workshop(held, tmp_path)
