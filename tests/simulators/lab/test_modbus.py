"""Register maps and Modbus links, against a server that shares no code with our client."""

import math
import random
import struct
import sys
import time
from itertools import count, pairwise

import pytest

from aggbench import RunError

LIMITS = {"write": True, "min_kw": -4, "max_kw": 3, "safe_kw": -0.5, "settle_s": 0.1}
MAP = {"protocol": "modbus", "power": {"address": 0, "type": "int16", "scale": 0.01}, "poll_s": 0.2, "timeout_s": 20}
WRITABLE = MAP | LIMITS | {"setpoint": {"address": 1, "type": "int16", "scale": 0.01}}
TIMED = WRITABLE | {"revert": {"address": 2, "type": "uint16"}}
SUNSPEC = {"protocol": "sunspec", "poll_s": 0.2, "timeout_s": 0.15}
# Enough models that finding them takes over 15 requests.
MANY = {1: {"Mn": "Acme"}, 103: {"W": 2500, "W_SF": 0}} | {n: {} for n in (11, 12, 16, 120, 121, 122, 123, 124, 145)}
MANY |= {n: {} for n in (701, 702, 703)}
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")


def powers_kw(device):
    return {round(reading.power_kw, 4) for reading in list(device.readings)}


def test_a_register_map_is_followed_to_the_letter_and_nan_is_never_sent(shop):
    plc = shop.plc({7: 0xF63C, 8: 0xFFFF, 20: 0, 21: 0, 30: 0, 31: 0})  # -2500, low word first
    settings = WRITABLE | {"unit_id": 9, "enable_value": 802}
    settings["power"] = {
        "function": 4,
        "address": 7,
        "type": "int32",
        "word_order": "little",
        "scale": 0.001,
        "sign": -1,
    }
    settings["setpoint"] = {"address": 20, "type": "float32"}
    settings["revert"] = {"address": 30, "type": "uint16", "function": 6, "scale": 0.1}
    settings["enable"] = {"address": 31, "type": "uint16"}
    lab, device = shop.device(plc, settings)
    lab.command("battery-2", [math.nan], 0)
    lab.command("battery-2", [math.inf], 0)
    shop.until(lambda: plc.words[31])
    assert device.readings[0].power_kw == 2.5 and [plc.words[at] for at in (20, 21, 30, 31)] == [0x4040, 0, 100, 802]
    assert plc.requests[-1].unit_id == 9 and (9, 4, 7, 2) in plc.requests
    assert plc.writes == [
        (9, 6, 30, 1),
        (9, 16, 20, 2),
        (9, 16, 31, 1),
    ]


@pytest.mark.parametrize(("settings", "armed"), [(WRITABLE | {"write": False}, True), (WRITABLE, False)])
def test_nothing_is_written_without_permission_or_before_the_run_starts(shop, settings, armed):
    plc = shop.plc({0: 5, 1: 0})
    lab, device = shop.device(plc, settings, armed=armed)
    lab.command("battery-2", [1.0], 0)
    shop.until(lambda: len(device.readings) > 5)
    assert lab.secure() == [] and {function for _, function, *_ in plc.requests} == {3}


def test_modbus_exceptions_are_named_and_outlived(shop):
    plc = shop.plc({0: 5})
    lab, device = shop.device(plc, WRITABLE)
    lab.command("battery-2", [1.0], 0)
    shop.until(lambda: device.refusal == "answered Modbus exception 2 (illegal address) on writing 1")
    plc.mangle = lambda frame: frame[:4] + b"\0\x03" + frame[6:7] + bytes([frame[7] | 0x80, 6])
    shop.until(lambda: "exception 6 (busy) on reading 0" in device.trouble)
    plc.words[0], plc.mangle = 7, lambda frame: frame
    shop.until(lambda: device.readings[-1].power_kw == pytest.approx(0.07))
    assert lab.secure() == [device] and not device.safe


def test_a_device_that_answers_too_late_is_not_believed_and_holds_nothing_up(shop):
    plc, answer = shop.plc({0: 5, 1: 0}), []
    lab, device = shop.device(plc, WRITABLE | {"timeout_s": 0.3, "retries": 0})
    plc.mangle = lambda frame: (shop.until(lambda: answer), frame)[1]
    shop.until(lambda: "no valid answer in 0.3 s" in device.trouble)
    device.readings.clear()
    lab.command("battery-2", [1.0], 0)
    assert lab.sample(0) == {"battery-2": None}  # both have returned while the device is still thinking
    plc.words[0] = 9
    time.sleep(0.35)
    answer.append(True)
    shop.until(lambda: device.readings)
    assert device.readings[0].power_kw == pytest.approx(0.09)


def test_garbled_answers_never_end_the_polling_or_spoil_the_safe_set_point(shop):
    plc, draw, garbled = shop.plc({0: 5, 1: 0}), random.Random(1), []
    lab, device = shop.device(plc, WRITABLE | {"timeout_s": 0.2, "settle_s": 10})

    def mangle(frame):
        garbled.append(frame)
        body = draw.choice([b"\x03", b"\x03\0", b"\x03\x04\0\x01\0\x02", b"\x03\x09\x01", b"\x83", b"\x03\x01\x07"])
        return (
            frame[:4] + struct.pack(">H", len(body) + 1) + frame[6:7] + body if len(garbled) % 4 else draw.randbytes(11)
        )

    plc.mangle = mangle
    shop.until(lambda: len(garbled) > 8)
    plc.words[0], plc.mangle = 7, lambda frame: frame
    shop.until(lambda: device.readings[-1].power_kw == pytest.approx(0.07))
    assert {round(reading.power_kw, 2) for reading in list(device.readings)} == {0.05, 0.07}
    plc.words[0] = 0x10000 - 50
    assert lab.secure()[0].safe and plc.words[1] == 0x10000 - 50


@pytest.mark.parametrize(
    ("signal", "code"),
    [
        ({"type": "int16", "sign": -1}, [0x8000]),
        ({"type": "uint16"}, [0xFFFF]),
        ({"type": "int32", "word_order": "little"}, [0, 0x8000]),
        ({"type": "uint32"}, [0xFFFF, 0xFFFF]),
        ({"type": "int64"}, [0x8000, 0, 0, 0]),
        ({"type": "uint64"}, [0xFFFF] * 4),
        ({"type": "int16", "missing": [0x7FFF, 0xFFFE]}, [0xFFFE]),
        ({"type": "float32", "missing": [-999.9]}, [0xC479, 0xF99A]),
    ],
)
def test_a_code_for_no_value_is_a_missing_reading_even_where_it_would_be_a_plausible_power(shop, signal, code):
    plc = shop.plc(enumerate([0] * len(code)))
    _, device = shop.device(plc, MAP | {"power": {"address": 0, "scale": 1e-9, **signal}, "plausible_kw": 1e12})
    plc.words.update(enumerate(code))
    shop.until(lambda: "means 'no value'" in device.trouble)
    assert {reading.power_kw for reading in list(device.readings)} == {0}


def test_power_missing_can_make_a_code_a_reading_but_not_one_far_beyond_the_rating(shop):
    plc = shop.plc({0: 0xFFFF})
    power = {"address": 0, "type": "uint16", "missing": []}
    assert powers_kw(shop.device(plc, MAP | {"power": power | {"scale": 1e-4}}, "battery-22")[1]) == {6.5535}
    with pytest.raises(RunError, match=r'65\.535 kW, far beyond its rating; with power\.type = "int16" it is -0\.001'):
        shop.device(plc, MAP | {"power": power | {"scale": 1e-3}, "timeout_s": 0.05}, "battery-22")
    plc.words[0] = 0x7FFF  # some makers' code, and 32.77 kW from a unit of 5 kW
    with pytest.raises(RunError, match=r"32\.767 kW, far beyond its rating.*plausible_kw"):
        shop.device(plc, MAP | {"power": power | {"scale": 1e-3}, "timeout_s": 0.05}, "battery-22")


@pytest.mark.parametrize("at", [11, 14, 500], ids=["beside it", "past a hole", "far off"])
def test_a_maps_scale_factors_are_followed(shop, at):
    plc = shop.plc({10: 1234, at: 0xFFFF, 20: 0, 21: 1})
    power = {"address": 10, "type": "int16", "scale": 0.001, "scale_address": at}
    setpoint = {"address": 20, "type": "int16", "scale": 0.001, "scale_address": 21}
    lab, device = shop.device(plc, WRITABLE | {"power": power, "setpoint": setpoint})
    plc.words.update({10: 56, at: 2})
    shop.until(lambda: 5.6 in powers_kw(device))
    lab.command("battery-2", [2.5], 0)
    shop.until(lambda: plc.words[20])
    assert powers_kw(device) == {0.1234, 5.6} and plc.words[20] == 250


@pytest.mark.parametrize(("more", "writes"), [({}, 2), ({"watchdog": True}, 6), ({"revert": None}, 6)])
def test_where_we_set_the_timer_only_a_change_is_written(shop, more, writes):
    plc = shop.plc({0: 5, 1: 0, 2: 0})
    lab, device = shop.device(plc, {key: value for key, value in (TIMED | {"revert_s": 600} | more).items() if value})
    for power_kw in (1.0, 1.0, 1.001, 2.0, 2.0, 2.0):  # the third is the same on the wire
        lab.command("battery-2", [power_kw], 0)
        shop.until(lambda wanted=power_kw: device.trail.sent_kw == wanted)
        device.trail.sent_kw = math.nan
    assert [request.address for request in plc.writes].count(1) == writes


@pytest.mark.system
def test_the_timer_is_renewed_in_good_time_but_only_while_set_points_come(shop):
    plc, renewed_s = shop.plc({0: 5, 1: 0, 2: 0}), []
    plc.wrote = lambda span: 1 in span and renewed_s.append(time.monotonic())
    lab, _ = shop.device(plc, TIMED | {"revert_s": 1})
    while len(renewed_s) < 3:
        lab.command("battery-2", [1.0], 0)
        time.sleep(0.05)
    time.sleep(0.7)
    assert len(renewed_s) == 3 and all(0.3 < later - earlier < 1 for earlier, later in pairwise(renewed_s))


@pytest.mark.system
def test_a_timer_that_does_not_take_keeps_set_points_back_and_the_readings_coming(shop):
    plc = shop.plc({0: 5, 1: 0, 2: 0})
    plc.first = lambda request: "ignore" if request.function == 16 and request.address == 2 else None
    lab, device = shop.device(plc, TIMED)
    shop.until(lambda: lab.command("battery-2", [1.0], 0) or device.refusal)
    heard = len(device.readings)
    shop.until(lambda: lab.command("battery-2", [1.0], 0) or len(device.readings) > heard + 10)
    assert "did not take `revert`" in device.refusal and plc.words[1] == 0 and len(plc.writes) < 4
    plc.first = lambda request: None


def losing_one_in_15(plc):
    numbers = count(1)
    return lambda request: "lose" if next(numbers) % 15 == 0 else None


def deaf(plc):
    return lambda request: "lose" if time.monotonic() - plc.connected_s[-1] < 0.4 else None


def needing_pauses(plc):
    return lambda request: "lose" if time.monotonic() - plc.answered_s < 0.05 else None


@pytest.mark.parametrize("habit", [losing_one_in_15, deaf, pytest.param(needing_pauses, marks=pytest.mark.system)])
def test_a_habit_is_ridden_out_with_no_key_on_one_connection_and_with_one_discovery(shop, habit):
    plc = shop.inverter(MANY)
    plc.first = habit(plc)
    _, device = shop.device(plc, SUNSPEC)
    asked, read = len(plc.requests), len(device.readings)
    shop.until(lambda: len(device.readings) > read + (20 if habit is losing_one_in_15 else 2))
    assert powers_kw(device) == {-2.5} and len(plc.connected_s) == 1 and device.counts["errors"]
    assert {request.address for request in plc.requests[asked:]} == {plc.starts[103]}
    assert ("request_gap_s" in device.advice) == (habit is needing_pauses)


@pytest.mark.parametrize(
    ("habit", "cure"), [(deaf, {"connect_delay_s": 0.6}), (needing_pauses, {"request_gap_s": 0.06})]
)
def test_with_its_key_a_habit_loses_nothing(shop, habit, cure):
    plc = shop.plc({0: 5})
    plc.first = habit(plc)
    _, device = shop.device(plc, MAP | cure | {"retries": 0, "timeout_s": 2})
    shop.until(lambda: len(device.readings) > 3)
    assert device.counts["errors"] == 0


def test_units_behind_a_gateway_share_one_connection_and_outlive_a_dead_neighbour(shop):
    plc = shop.plc({})
    plc.units = {unit_id: {0: 100 * unit_id} for unit_id in (1, 2, 3)}
    units = {"load-1": 1, "load-7": 2, "load-8": 3}
    devices = {name: MAP | plc.place | {"unit_id": unit_id, "timeout_s": 0.1} for name, unit_id in units.items()}
    lab = shop.lab({"devices": devices, "realtime.speed": 20})
    plc.first = lambda request: "lose" if request.unit_id == 2 else None
    shop.until(lambda: lab.devices["load-7"].trouble)
    heard = len(lab.devices["load-8"].readings)
    shop.until(lambda: len(lab.devices["load-8"].readings) > heard + 10)
    assert [powers_kw(device) for device in lab.devices.values()] == [{1}, {2}, {3}] and len(plc.connected_s) == 1


@pytest.mark.parametrize("over", ["tcp", pytest.param("serial", marks=posix)])
def test_rtu_is_read_commanded_and_left_safe(shop, over):
    words = {0: 150, 1: 0, 2: 0}
    plc = shop.plc(words, rtu=True) if over == "tcp" else shop.serial_plc(words)
    plc.wrote = lambda span: plc.words.update({0: plc.words[1]})
    line = {"framing": "rtu"} if over == "tcp" else {"baud": 38400, "stop_bits": 2}
    lab, device = shop.device(plc, TIMED | line | {"unit_id": 17, "settle_s": 10})
    if over == "serial":
        import termios

        _, _, flags, _, speed, *_ = termios.tcgetattr(plc.terminal)
        assert speed == termios.B38400 and flags & termios.CSTOPB
    lab.command("battery-2", [2.0], 0)
    shop.until(lambda: 2 in powers_kw(device))
    assert lab.secure()[0].safe and plc.words == {0: 0x10000 - 50, 1: 0x10000 - 50, 2: 10}
    assert device.readings[0].power_kw == 1.5 and {request.unit_id for request in plc.requests} == {17}


def test_a_late_rtu_answer_is_not_taken_for_that_of_the_next_request(shop):
    plc = shop.plc({0: 150, 200: 0}, rtu=True)
    power = {"address": 0, "type": "int16", "scale": 0.01, "scale_address": 200}  # each answer is one register
    _, device = shop.device(plc, MAP | {"power": power, "framing": "rtu", "timeout_s": 0.1})
    delays_s = [0.01] * 6 + [0.13]
    plc.mangle = lambda frame: (time.sleep(delays_s.pop() if delays_s else 0.01), frame)[1]
    shop.until(lambda: not delays_s and device.counts["errors"])
    heard = len(device.readings)
    shop.until(lambda: len(device.readings) > heard + 3)
    assert powers_kw(device) == {1.5} and device.failures == 0


@posix
def test_a_serial_port_that_is_not_there_is_named(shop, tmp_path):
    with pytest.raises(RunError, match=r"no-port\) cannot be opened; check serial"):
        shop.lab({"devices.load-1": MAP | {"serial": str(tmp_path / "no-port"), "timeout_s": 0.05}})


def test_a_device_that_stands_at_its_safe_set_point_and_follows_no_other_is_safe_and_warned_of(shop):
    plc = shop.plc({0: 0, 1: 0})
    lab, device = shop.device(plc, WRITABLE | {"safe_kw": 0, "settle_s": 10})
    shop.until(lambda: lab.command("battery-2", [2.0], 0) or len(plc.writes) > 5)
    assert lab.secure()[0].safe and "never came to any other" in device.advice["setpoint"]
