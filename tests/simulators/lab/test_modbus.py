"""Our Modbus and SunSpec client against registers that pysunspec2 lays out, and our emulator against other clients."""

import math
import random
import shutil
import struct
import subprocess
import time

import pytest
from sunspec2.device import Model
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from aggbench import RunError

LIMITS = {"write": True, "min_kw": -4, "max_kw": 3, "safe_kw": -0.5}
QUICK = {"poll_s": 0.01, "timeout_s": 20}
MAP = {"protocol": "modbus", "power": {"address": 0, "type": "int16", "scale": 0.01}, **QUICK}
WRITABLE = MAP | LIMITS | {"setpoint": {"address": 1, "type": "int16", "scale": 0.01}}
INVERTER = {1: {"Mn": "Acme", "Md": "Sun 5"}, 103: {"W": 1234, "W_SF": 1}, 121: {"WMax": 800, "WMax_SF": 1}}
INVERTER |= {123: {"WMaxLimPct": 1000, "WMaxLimPct_SF": -1, "WMaxLimPct_RvrtTms": 0, "WMaxLim_Ena": 0}}
STORAGE = {1: {"Mn": "Acme"}, 701: {"W": -2500, "W_SF": 0}}
STORAGE |= {704: {"WSetEna": 0, "WSetMod": 0, "WSet": 0, "WSet_SF": 1, "WSetRvrtTms": 0, "WSetEnaRvrt": 0}}


def image(models, base=40000):
    """Return a device's registers. Every point that is not given says "not implemented"."""
    data = b"SunS"
    for number, points in models.items():
        model = Model(number, data=points)
        body = model.get_mb()[4:]
        data += struct.pack(">HH", number, len(body) // 2) + body
    data += b"\xff\xff\0\0"
    return dict(enumerate(struct.unpack(f">{len(data) // 2}H", data), base))


def sunspec_client(port):
    client = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr="127.0.0.1", ipport=port, timeout=30)
    client.scan()
    return client


def points(port, model, *names):
    client = sunspec_client(port)
    client.close()
    return [getattr(client.models[model][0], name).cvalue for name in names]


def one_device(shop, plc, settings, armed=True):
    lab = shop.lab({"devices.battery-2": settings | plc.place}, armed)
    return lab, lab.devices["battery-2"]


@pytest.mark.parametrize(
    ("base", "models", "power_kw"), [(40000, INVERTER, -12.34), (0, STORAGE, 2.5), (50000, STORAGE, 2.5)]
)
def test_sunspec_is_found_at_each_base_and_never_asked_for_over_125_registers(shop, base, models, power_kw):
    plc = shop.plc(image(models, base))
    _, device = one_device(shop, plc, {"protocol": "sunspec", **QUICK})
    assert device.readings[0].power_kw == pytest.approx(power_kw) and "Acme" in device.about
    assert max(size for *_, size in plc.requests) <= 125 and {function for _, function, *_ in plc.requests} == {3}


def test_a_changed_scale_factor_is_followed_and_not_implemented_is_missing(shop):
    plc = shop.plc(image(INVERTER))
    _, device = one_device(shop, plc, {"protocol": "sunspec", **QUICK})
    plc.words = image(INVERTER | {103: {"W": 1234, "W_SF": -1}})
    shop.until(lambda: device.readings[-1].power_kw == pytest.approx(-0.1234))
    for missing, left in (("W", {"W_SF": 0}), ("W_SF", {"W": 5})):
        plc.words = image(INVERTER | {103: left})
        shop.until(lambda name=missing: device.trouble == f"gives {name} as 'not implemented'")
    assert {round(reading.power_kw, 4) for reading in list(device.readings)} == {-12.34, -0.1234}


def test_model_704_gets_a_clamped_set_point_with_a_timer_and_then_the_safe_one_for_good(shop):
    plc = shop.plc(image(STORAGE))
    lab, device = one_device(shop, plc, {"protocol": "sunspec", **QUICK, **LIMITS})
    names = ("WSetEna", "WSetMod", "WSet", "WSetRvrt", "WSetEnaRvrt", "WSetRvrtTms")
    lab.command("battery-2", [-99.0], 0)
    shop.until(lambda: points(plc.place["port"], 704, *names) == [1, 1, 4000, 500, 1, 10])
    lab.secure()
    assert device.safe and device.reverts and points(plc.place["port"], 704, *names) == [1, 1, 500, 500, 1, 0]


SEQUENCES = {
    704: (STORAGE, ("WSet", "WSetEna", "WSetRvrtTms"), 4000, 500),
    123: (INVERTER, ("WMaxLimPct", "WMaxLim_Ena", "WMaxLimPct_RvrtTms"), 50, 6.2),
}


def at_full_power(shop, model):
    models, names, full, _ = SEQUENCES[model]
    plc = shop.plc(image(models))
    lab, device = one_device(shop, plc, {"protocol": "sunspec", **QUICK, **LIMITS})
    lab.command("battery-2", [-4.0], 0)
    shop.until(lambda: points(plc.place["port"], model, *names) == [full, 1, 10])
    return plc, lab, device


@pytest.mark.parametrize("model", SEQUENCES)
def test_after_each_write_of_the_safe_sequence_the_device_is_safe_or_its_timer_runs(shop, model):
    plc, lab, device = at_full_power(shop, model)
    _, names, _, safe = SEQUENCES[model]
    states = []
    plc.mangle = lambda frame: (frame[7] == 16 and states.append(dict(plc.words)), frame)[1]
    lab.secure()
    seen = [points(shop.plc(words).place["port"], model, *names) for words in states]
    assert device.safe and len(seen) > 2 and seen[-1] == [safe, 1, 0]
    assert [state for state in seen if state[:2] != [safe, 1] and not state[2]] == []


@pytest.mark.parametrize("model", SEQUENCES)
def test_the_timer_keeps_running_on_a_device_that_ignores_its_safe_set_point(shop, model):
    plc, lab, device = at_full_power(shop, model)
    _, names, full, _ = SEQUENCES[model]
    stuck = {
        at: word for at, word in plc.words.items() if word in (400, 500) and image(SEQUENCES[model][0])[at] != word
    }
    plc.mangle = lambda frame: (plc.words.update(stuck), frame)[1]
    lab.secure()
    assert not device.safe and "reads back" in device.trouble
    assert points(plc.place["port"], model, *names) == [full, 1, 10]


def test_model_123_gets_its_limit_in_per_cent_of_the_nameplate(shop):
    plc = shop.plc(image(INVERTER))
    lab, _ = one_device(shop, plc, {"protocol": "sunspec", **QUICK, **LIMITS})
    lab.command("battery-2", [-2.0], 0)
    shop.until(lambda: points(plc.place["port"], 123, "WMaxLim_Ena", "WMaxLimPct", "WMaxLimPct_RvrtTms") == [1, 25, 10])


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
    lab, device = one_device(shop, plc, settings)
    lab.command("battery-2", [math.nan], 0)
    lab.command("battery-2", [math.inf], 0)
    shop.until(lambda: plc.words[31])
    assert device.readings[0].power_kw == 2.5 and [plc.words[at] for at in (20, 21, 30, 31)] == [0x4040, 0, 100, 802]
    assert [request for request in plc.requests if request != (9, 4, 7, 2)] == [
        (9, 6, 30, 1),
        (9, 16, 20, 2),
        (9, 16, 31, 1),
    ]


@pytest.mark.parametrize(("settings", "armed"), [(WRITABLE | {"write": False}, True), (WRITABLE, False)])
def test_nothing_is_written_without_permission_or_before_the_run_starts(shop, settings, armed):
    plc = shop.plc({0: 5, 1: 0})
    lab, device = one_device(shop, plc, settings, armed)
    lab.command("battery-2", [1.0], 0)
    shop.until(lambda: len(device.readings) > 5)
    assert lab.secure() == [] and {function for _, function, *_ in plc.requests} == {3}


def test_modbus_exceptions_are_named_and_outlived(shop):
    plc = shop.plc({0: 5})
    lab, device = one_device(shop, plc, WRITABLE)
    lab.command("battery-2", [1.0], 0)
    shop.until(lambda: device.refusal == "answered Modbus exception 2 (illegal address) on writing 1")
    plc.mangle = lambda frame: frame[:4] + b"\0\x03" + frame[6:7] + bytes([frame[7] | 0x80, 6])
    shop.until(lambda: "exception 6 (busy) on reading 0" in device.trouble)
    plc.words[0], plc.mangle = 7, lambda frame: frame
    shop.until(lambda: device.readings[-1].power_kw == pytest.approx(0.07))
    assert lab.secure() == [device] and not device.safe


def test_a_device_that_answers_too_late_is_not_believed_and_holds_nothing_up(shop):
    plc, answer = shop.plc({0: 5, 1: 0}), []
    lab, device = one_device(shop, plc, WRITABLE | {"timeout_s": 0.3})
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
    lab, device = one_device(shop, plc, WRITABLE | {"timeout_s": 0.5})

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
    assert lab.secure()[0].safe and plc.words[1] == 0x10000 - 50


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ({0: 0, 1: 0}, "no SunSpec marker"),
        (image({1: {}}), "none of the SunSpec models"),
        (image({1: {}, 103: INVERTER[103]}), "set write = false"),
        (image({103: INVERTER[103], 123: INVERTER[123]}), "set nameplate_kw"),
    ],
)
def test_an_unfit_sunspec_device_keeps_the_run_from_starting(shop, words, said):
    plc = shop.plc(words)
    with pytest.raises(RunError, match=said):
        one_device(shop, plc, {"protocol": "sunspec", **QUICK, **LIMITS})
    assert {function for _, function, *_ in plc.requests} == {3}


def test_pysunspec2_reads_and_commands_our_emulator_whose_timer_then_runs_out(shop):
    solar = {"protocol": "sunspec", "emulate": True, "aggregator": "aggregator-2", "unit": 6}
    emulator = shop.emulator({"devices.solar": solar})
    battery, pv = sunspec_client(emulator.ports["battery"]), sunspec_client(emulator.ports["solar"])
    rated_w = 1000 * emulator.specs["solar"].twin["rated_kw"]
    assert battery.models[1][0].Mn.value == "aggbench" and battery.models[701][0].Hz.value is None
    assert pv.models[103][0].W.cvalue == pytest.approx(rated_w / 2, abs=1)

    def command(model, **values):
        for name, value in values.items():
            getattr(model, name).cvalue = value
        model.write()

    def watts(model):
        model.read()
        return model.W.cvalue

    command(battery.models[704][0], WSetMod=1, WSet=1500, WSetEna=1)
    command(pv.models[123][0], WMaxLimPct=10, WMaxLim_Ena=1)
    shop.until(
        lambda: abs(watts(battery.models[701][0]) - 1500) < 1 and abs(watts(pv.models[103][0]) - rated_w / 10) < 1
    )
    command(pv.models[123][0], WMaxLimPct_RvrtTms=1)
    shop.until(lambda: abs(watts(pv.models[103][0]) - rated_w / 2) < 1)
    battery.close(), pv.close()


@pytest.mark.skipif(not shutil.which("mbpoll"), reason="mbpoll is not installed")
def test_mbpoll_reads_and_commands_our_emulator(shop):
    emulator = shop.emulator({})

    def mbpoll(options, *values):
        command = ["mbpoll", "-p", str(emulator.ports["load-bank"]), "-0", "-1", "-o", "10", *options.split()]
        done = subprocess.run([*command, "127.0.0.1", *values], capture_output=True, text=True)
        return done.stdout + done.stderr

    def watts():
        return int(mbpoll("-t 3:int -B -r 0").split("[0]:")[1].split()[0])

    assert watts() == round(1000 * emulator.specs["load-bank"].twin["rated_kw"])
    mbpoll("-t 4:float -r 100", "1.25")
    shop.until(lambda: watts() == 1250)
    assert "Illegal data address" in mbpoll("-t 4 -r 50") and "Illegal data address" in mbpoll("-t 4 -r 0", "1")
