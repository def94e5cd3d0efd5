"""Our TCP model beside the kernel's own, under the same cuts. docs/reference/network.md has the result.

It sends a message each second, cuts the link half a second before one of them, and times from that message.

It needs Linux with `unshare`, `ip` and `nft`. It runs in a network namespace of its own, which has nothing but a
loopback, so it touches none of the machine's own rules or traffic.
"""

import socket
import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from targets import at_most, finish

from aggbench.controllers import Message
from aggbench.simulators.ict.faults import Fault
from aggbench.simulators.ict.links.settings import GIVE_UP_MS, LinkSetup
from aggbench.simulators.ict.network import IctSetup, Network

CUT_AT_S = 2.5  # a message is sent at each whole second
BURST_S = 0.05
NUMBER = struct.Struct("!I")


class Case(NamedTuple):
    kind: str  # of the sender: `cut-up` stops its messages, and `cut-down` the acks
    cut_s: float
    give_up_s: float | None = None

    def __str__(self):
        return f"{self.kind} for {self.cut_s:g} s" + (
            f", giving up after {self.give_up_s:g} s" if self.give_up_s else ""
        )

    @property
    def seconds(self):
        return range(round(CUT_AT_S + 2 * self.cut_s + 4))


CASES = [Case("cut", cut_s) for cut_s in (1, 2, 3, 5, 10, 15, 20, 30)]
CASES += [Case("cut-up", 10), Case("cut-down", 10), Case("cut", 20, give_up_s=8)]


def nft(script):
    subprocess.run(["nft", "-f", "-"], input=script, text=True, check=True)


def sleep_until(moment):
    time.sleep(max(0.0, moment - time.monotonic()))


def receive(server, started, arrivals):
    """Note when each number arrives, on this connection and on any that replaces it."""

    def read(connection):
        with connection, connection.makefile("rb") as stream:
            while len(data := stream.read(NUMBER.size)) == NUMBER.size:
                arrivals.setdefault(NUMBER.unpack(data)[0], time.monotonic() - started)

    while True:
        threading.Thread(target=read, args=[server.accept()[0]], daemon=True).start()


def cut(case, port, started):
    rules = {"cut": ["dport", "sport"], "cut-up": ["dport"], "cut-down": ["sport"]}[case.kind]
    drops = "".join(f"tcp {side} {port} drop; " for side in rules)
    sleep_until(started + CUT_AT_S)
    nft(f"table inet cut{port} {{ chain in {{ type filter hook input priority 0; {drops}}}; }}")
    sleep_until(started + CUT_AT_S + case.cut_s)
    nft(f"delete table inet cut{port}")


def connect(case, port):
    connection = socket.create_connection(("127.0.0.1", port), timeout=0.2)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, round(1000 * (case.give_up_s or 0)))
    return connection


def in_the_kernel(case, delay_s):
    """Return when each message arrived, by its number. One that finds no connection tries once to make one."""
    server, arrivals = socket.create_server(("127.0.0.1", 0)), {}
    port, started = server.getsockname()[1], time.monotonic() + delay_s
    threading.Thread(target=receive, args=[server, started, arrivals], daemon=True).start()
    threading.Thread(target=cut, args=[case, port, started], daemon=True).start()
    connection = None
    for second in case.seconds:
        sleep_until(started + second)
        try:
            connection = connection or connect(case, port)
            connection.sendall(NUMBER.pack(second))
        except OSError:
            connection = None
    time.sleep(0.5)
    return arrivals


def in_the_model(case):
    link = LinkSetup(1, 0, 0.0, tcp=True, give_up_ms=round(1000 * case.give_up_s) if case.give_up_s else GIVE_UP_MS)
    network, flights = Network(0, ["a", "b"], {}, IctSetup(link), 10**9), []
    for second in case.seconds:
        if second - 1 < CUT_AT_S < second:
            network.start(Fault("", case.kind, ["a"], round(1000 * CUT_AT_S), round(1000 * (CUT_AT_S + case.cut_s))))
        flights.append(network.send(1000 * second, Message("b", "number", sender="a")))
    return {second: flight.due_ms / 1000 for second, flight in enumerate(flights) if not flight.fate}


def resumption(case, arrivals):
    """Return how long after the first message of the cut the link resumed, the burst's size, and how many were lost."""
    back_s = min(at_s for at_s in arrivals.values() if at_s > CUT_AT_S + case.cut_s)
    burst = sum(back_s <= at_s <= back_s + BURST_S for at_s in arrivals.values())
    return back_s - (CUT_AT_S + 0.5), burst, len(case.seconds) - len(arrivals)


def compare():
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    with ThreadPoolExecutor(len(CASES)) as threads:
        measured = list(threads.map(in_the_kernel, CASES, [0.2 + n / len(CASES) for n in range(len(CASES))]))
    for case, arrivals in zip(CASES, measured, strict=True):
        real, ours = resumption(case, arrivals), resumption(case, in_the_model(case))
        told = ["resumed after {:.2f} s with a burst of {}, and lost {}".format(*each) for each in (real, ours)]
        print(f"{case}: the kernel {told[0]}; the model {told[1]}")
        at_most("  the model's error in that time (%)", 100 * abs(ours[0] / real[0] - 1), 15)
    finish()


if __name__ == "__main__":
    if [name for _, name in socket.if_nameindex()] == ["lo"] and sys.argv[1:] == ["inside"]:
        compare()
    if sys.argv[1:]:
        sys.exit("Run it without arguments. It changes no rules in a namespace that has more than a loopback.")
    try:
        sys.exit(subprocess.run(["unshare", "--net", "--map-root-user", sys.executable, __file__, "inside"]).returncode)
    except FileNotFoundError:
        sys.exit("This needs Linux, with the packages util-linux, iproute2 and nftables.")
