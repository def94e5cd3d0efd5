"""Streams of UDP samples."""

import math
import random
import struct
import threading
from contextlib import contextmanager, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggbench.formats.signals import Signal, WireError
from aggbench.scenarios.engine import labs
from aggbench.simulators.lab.devices.byteorder import OrderCheck
from aggbench.simulators.lab.devices.udp import Tally


def villas(sequence, *values):
    return struct.pack(f">BBHIII{len(values)}f", 0x20, 0, len(values), sequence, 0, 0, *values)


@contextmanager
def repeating(peer, data, address):
    done = threading.Event()

    def send():
        while not done.wait(0.01):
            peer.sendto(data, address)

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def stream(shop, protocol, first, devices):
    peer, address = shop.udp(), ("127.0.0.1", shop.free_udp_port())
    place = {"protocol": protocol, "host": "127.0.0.1", "port": peer.getsockname()[1], "listen_port": address[1]}
    with repeating(peer, first, address):
        lab = shop.lab({f"devices.{name}": place | {"timeout_s": 20} | own for name, own in devices.items()})
    return lab, peer, address


@given(st.permutations(range(1, 30)), st.integers(0, 29), st.sampled_from([0, 2**32 - 10]))
def test_lost_and_reordered_samples_are_counted_also_where_the_sequence_wraps(order, kept, first):
    arrived, tally = [0, *order[:kept]], Tally(1.0)
    used = [number for number in arrived if tally.admit(first + number, None, 0.0)]
    newest = [number for i, number in enumerate(arrived) if number == max(arrived[: i + 1])]
    assert used == newest and tally.reordered == len(arrived) - len(newest)
    assert tally.lost == len(set(range(max(arrived))) - set(arrived))


def test_a_sender_that_starts_again_is_followed():
    tally = Tally(1.0)
    assert [n for n in (5000, 5001, 0, 1, 2, 3) if tally.admit(n, None, 0.0)] == [5000, 5001, 2, 3]
    assert (tally.lost, tally.reordered) == (0, 0)


def test_a_sample_held_up_for_over_a_step_is_late_though_the_clocks_differ_by_an_hour():
    tally = Tally(1.0)
    used = [tally.admit(n, 3600.0 + n, arrived_s) for n, arrived_s in enumerate([0.1, 1.1, 3.5, 3.6, 4.1])]
    assert used == [True, True, False, True, True] and tally.late == 1


def test_short_and_garbled_datagrams_are_counted_and_never_become_readings(shop):
    lab, peer, address = stream(shop, "villas", villas(0, 1.0), {"load-1": {"power": {"index": 0}}})
    device = lab.devices["load-1"]
    bad = [b"\x20", villas(1, 9)[:-4], b"GET / HTTP/1.1\r\n", villas(1), villas(2, math.nan), villas(3, 1e30)]
    for data in [*bad, villas(6, 2.0) + villas(7, 3.0), villas(5, 8.0), villas(8, 4.0)]:
        peer.sendto(data, address)
    shop.until(lambda: device.readings[-1].power_kw == 4)
    assert [reading.power_kw for reading in device.readings] == [1, 2, 3, 4]
    assert device.counts["errors"] == len(bad) and device.counts["lost"] == 1


def test_units_share_a_gtnet_datagram_each_within_its_own_limits(shop):
    limits = {"write": True, "min_kw": -1, "max_kw": 2, "baseline_kw": 0, "settle_s": 0.05, "poll_s": 0.01}
    devices = {
        "load-1": limits
        | {"power": {"index": 1}, "setpoint": {"index": 1, "type": "int32", "scale": 0.001}, "safe_kw": 0.5},
        "battery-2": limits
        | {"power": {"index": 0, "scale": 1000, "sign": -1}, "setpoint": {"index": 0}, "safe_kw": 0},
    }
    lab, peer, _ = stream(shop, "gtnet", struct.pack(">2f", 0.002, 1.5), devices)
    assert [device.readings[0].power_kw for device in lab.devices.values()] == pytest.approx([1.5, -2])
    lab.command("load-1", [7.0], 0)
    lab.command("battery-2", [-7.0], 0)
    assert peer.recv(99) == struct.pack(">fi", -1, 2000)
    unsure = lab.secure()
    assert peer.recv(99) == struct.pack(">fi", 0, 500)
    assert [(device.safe, device.trouble) for device in unsure] == [(False, "has stopped sending")] * 2


class Simulator:
    """A real-time simulator whose unit goes straight to its set-point, and which sends `layout(power, set-point)`."""

    def __init__(self, shop, code, layout=lambda power, setpoint: [power]):
        self.power = self.setpoint = 1.5
        self.follows, self.peer, self.listen_port = True, shop.udp(), shop.free_udp_port()
        self.place = {"host": "127.0.0.1", "port": self.peer.getsockname()[1], "listen_port": self.listen_port}
        self.peer.settimeout(0.005)

        def work():
            with suppress(OSError):
                while True:
                    with suppress(TimeoutError):
                        [self.setpoint] = struct.unpack(code, self.peer.recv(99))
                        self.power = self.setpoint if self.follows else self.power
                    data = b"".join(struct.pack(code, value) for value in layout(self.power, self.setpoint))
                    self.peer.sendto(data, ("127.0.0.1", self.listen_port))

        threading.Thread(target=work, daemon=True).start()


WRITER = {"protocol": "gtnet", "power": {"index": 0}, "setpoint": {"index": 0}, "timeout_s": 20}
WRITER |= {"write": True, "min_kw": -4, "max_kw": 4, "safe_kw": 0, "settle_s": 0.2}


def drive(shop, lab, name, power_kw):
    for _ in range(5):
        lab.command(name, [power_kw], 0)
        heard = len(lab.devices[name].readings)
        shop.until(lambda heard=heard: len(lab.devices[name].readings) > heard + 2)


@pytest.mark.parametrize("code", [">f", "<f", ">d", "<d"])
def test_floats_and_doubles_go_both_ways_in_either_byte_order(shop, code):
    simulator = Simulator(shop, code, lambda power, setpoint: [7.0, power])
    kind = {"f": "float32", "d": "float64"}[code[1]]
    form = {"power": {"index": 1, "type": kind}, "setpoint": {"index": 0, "type": kind}, "settle_s": 10}
    lab, device = shop.device(simulator, WRITER | form | {"byte_order": "big" if code[0] == ">" else "little"})
    drive(shop, lab, "battery-2", -2.75)
    assert (device.readings[0].power_kw, device.readings[-1].power_kw) == (1.5, -2.75) and not device.advice
    assert lab.secure()[0].safe and simulator.power == 0


@given(st.integers(0, 10_000), st.sampled_from("<>"))
def test_the_wrong_byte_order_is_found_out_whatever_the_values_and_the_right_one_never_doubted(seed, order):
    draw, check, used = random.Random(seed), OrderCheck([Signal()], [500.0], "big", False), []
    for _ in range(30):
        try:
            used.append(check.admit(struct.pack(f"{order}f", draw.uniform(-5, 5))))
        except WireError as error:
            used = []
            assert order == "<" and 'set byte_order = "little"' in str(error)
    assert sum(used) >= 27 if order == ">" else not any(used)


@given(st.integers(0, 10_000))
def test_noise_around_zero_is_soon_believed(seed):
    draw, check, used = random.Random(seed), OrderCheck([Signal()], [500.0], "big", False), 0
    for _ in range(60):
        with suppress(WireError):
            used += check.admit(struct.pack(">f", draw.gauss(0, 1e-9)))
    assert used > 30


def test_a_power_that_dies_away_is_not_taken_for_the_wrong_byte_order():
    check = OrderCheck([Signal()], [500.0], "big", False)
    assert all([check.admit(struct.pack(">f", 5 * math.exp(-step / 4))) for step in range(500)][3:])


@pytest.mark.parametrize(
    ("code", "kind", "said"),
    [
        (">d", {}, '"float64" for each value'),
        ("<d", {}, 'byte_order = "little"'),
        (">f", {"type": "float64"}, '"float32"'),
    ],
)
def test_doubles_that_are_read_as_floats_or_the_reverse_fail_the_check(shop, code, kind, said):
    simulator = Simulator(shop, code, lambda power, setpoint: [1.5, 2.5])
    settings = simulator.place | {"protocol": "gtnet", "power": {"index": 0} | kind, "timeout_s": 20}
    [row], _ = labs.survey(shop.scenario({"devices.battery-2": settings}), threading.Event())
    assert not row["ok"] and "would then read 1.5 kW" in row["problem"] and said in row["problem"]


@pytest.mark.parametrize("power_kw", [1.5, 0.0])
def test_set_points_sent_to_the_wrong_port_are_not_safe_even_if_the_power_happens_to_be(shop, power_kw):
    simulator = Simulator(shop, ">f")
    simulator.power, simulator.place["port"] = power_kw, shop.udp().getsockname()[1]
    lab, device = shop.device(simulator, WRITER)
    drive(shop, lab, "battery-2", 3.0)
    assert not lab.secure()[0].safe and "never followed a set-point" in device.trouble


def test_a_simulator_that_stops_following_is_not_safe(shop):
    simulator = Simulator(shop, ">f")
    lab, device = shop.device(simulator, WRITER | {"safe_tolerance_kw": 0.1})
    drive(shop, lab, "battery-2", 0.25)
    simulator.follows = False
    assert not lab.secure()[0].safe and "measures 0.25 kW, and safe is -0.1 to 0.1 kW" in device.trouble


@pytest.mark.parametrize(("echoes", "safe"), [(True, True), (False, False)])
def test_an_echo_is_the_read_back(shop, echoes, safe):
    simulator = Simulator(shop, ">f", lambda power, setpoint: [power, setpoint if echoes else 3.0])
    simulator.power, simulator.follows = 0.0, False  # as a full battery that is asked to charge
    lab, device = shop.device(simulator, WRITER | {"echo": {"index": 1}, "settle_s": 10 if safe else 0.2})
    drive(shop, lab, "battery-2", 3.0)
    assert lab.secure()[0].safe == safe and ("echoes 3 kW" in device.trouble) != safe


@pytest.mark.parametrize(("last_kw", "follows", "safe"), [(90.0, True, True), (90.0, False, False), (1.0, True, False)])
def test_a_grids_import_must_change_as_the_load_that_it_is_sent(shop, last_kw, follows, safe):
    simulator = Simulator(shop, ">f", lambda power, setpoint: [600 + 1.05 * power])
    lab, _ = shop.device(simulator, WRITER | {"max_kw": 100, "settle_s": 10 if safe else 0.2}, "grid")
    drive(shop, lab, "grid", last_kw)
    simulator.follows = follows
    assert lab.secure()[0].safe == safe and simulator.setpoint == 0


@pytest.mark.parametrize(("follows", "safe"), [(True, True), (False, False)])
def test_a_limit_that_is_lifted_must_show_as_more_power(shop, follows, safe):
    simulator = Simulator(shop, ">f", lambda power, setpoint: [max(min(power, 0), -3)])  # the sun gives 3 kW
    lab, _ = shop.device(simulator, WRITER | {"safe_kw": -4, "settle_s": 10 if safe else 0.2}, "pv-6")
    drive(shop, lab, "pv-6", -1.0)
    simulator.follows = follows
    assert lab.secure()[0].safe == safe


@pytest.mark.parametrize(("sent_kw", "said"), [(3.0, "never followed"), (0.0, "never had to move")])
def test_a_power_that_is_safe_for_a_reason_of_its_own_confirms_nothing(shop, sent_kw, said):
    simulator = Simulator(shop, ">f")
    simulator.power, simulator.place["port"] = sent_kw / 2, shop.udp().getsockname()[1]
    lab, device = shop.device(simulator, WRITER)
    drive(shop, lab, "battery-2", sent_kw)
    simulator.power = 0.0
    shop.until(lambda: device.readings[-1].power_kw == 0)
    assert not lab.secure()[0].safe and said in device.trouble and "(echo)" in device.trouble


def test_a_value_that_is_always_the_safe_one_is_no_echo(shop):
    simulator = Simulator(shop, ">f", lambda power, setpoint: [0.0, 0.0])
    lab, device = shop.device(simulator, WRITER | {"echo": {"index": 1}})
    drive(shop, lab, "battery-2", 3.0)
    assert not lab.secure()[0].safe and "check port and echo.index" in device.trouble


@pytest.mark.system
@pytest.mark.parametrize("deaf", [False, True])
def test_a_rehearsal_that_shows_nothing_is_warned_of_and_fails_only_if_the_emulator_is_deaf(shop, deaf):
    settings = WRITER | {"emulate": True, "habits": {"ignores_writes": deaf}, "settle_s": 10}
    [device] = shop.lab({"devices.battery-2": settings, "realtime.speed": 20}).secure()
    assert (device.safe, "echo" in device.advice) == (not deaf, not deaf)


def test_a_type_that_the_user_has_named_is_only_warned_of(shop):
    simulator = Simulator(shop, ">d", lambda power, setpoint: [1.3, 2.7])
    settings = simulator.place | {"protocol": "gtnet", "power": {"index": 0, "type": "float32"}, "timeout_s": 20}
    [row], warnings = labs.survey(shop.scenario({"devices.battery-2": settings}), threading.Event())
    assert row["ok"] and any("seems to send doubles, and would then read 1.3 kW" in text for text in warnings)
