"""Streams of UDP samples."""

import math
import struct
import threading
from contextlib import contextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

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
    limits = {"write": True, "min_kw": -1, "max_kw": 2, "baseline_kw": 0, "timeout_s": 0.05}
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
