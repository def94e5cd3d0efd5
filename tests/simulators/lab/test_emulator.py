"""Our emulator against other people's clients, and each habit that it can be told to have."""

import shutil
import socket
import struct
import subprocess
import sys
import time

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from aggbench.simulators.lab.devices.sunspec.models import POINTS

needs_mbpoll = pytest.mark.skipif(not shutil.which("mbpoll"), reason="mbpoll is not installed")


def sunspec_client(port, base=None):
    client = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr="127.0.0.1", ipport=port, timeout=30)
    client.base_addr_list = [base] if base else client.base_addr_list
    client.scan()
    return client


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


@needs_mbpoll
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


@needs_mbpoll
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_mbpoll_reads_our_emulator_on_a_serial_port(shop):
    emulator = shop.emulator({"devices.load-bank.serial": "/dev/ttyUSB0"})
    options = ["-m", "rtu", "-b", "9600", "-P", "none", "-0", "-1", "-o", "10", "-t", "3:int", "-B", "-r", "0"]
    done = subprocess.run(["mbpoll", *options, emulator.ports["load-bank"]], capture_output=True, text=True)
    assert int(done.stdout.split("[0]:")[1].split()[0]) == round(1000 * emulator.specs["load-bank"].twin["rated_kw"])


def test_pysunspec2_finds_every_emulated_model_with_no_value_but_those_that_are_meant(shop):
    habits = {"models": sorted(POINTS), "base": 1000, "percent_only": True}
    emulator = shop.emulator({"devices.battery.habits": habits})
    client = sunspec_client(emulator.ports["battery"], 1000)
    client.close()
    rated_kw = emulator.specs["battery"].twin["rated_kw"]
    models = {number: client.models[number][0] for number in POINTS}
    for number, model in models.items():
        given = {name for name, point in model.points.items() if point.value is not None}
        assert {name for name in given if model.points[name].value} - {"ID", "L", "Pad"} <= set(POINTS[number]), number
    assert [models[713].SoC.cvalue, models[802].SoC.cvalue, models[124].ChaState.cvalue] == [80, 80, 80]
    assert models[704].WSet.value is None and models[704].WSetPct.value == 0 and models[113].W.value == 0
    assert models[702].WMax.cvalue == models[124].WChaMax.cvalue == round(1000 * rated_kw)


def replies(port, requests, pause_s=0.0):
    """Ask for the load bank's power so many times, and return each answer's data; None where there is none."""
    found = []
    with socket.create_connection(("127.0.0.1", port), 0.25) as connection:
        for number in range(requests):
            time.sleep(pause_s)
            connection.sendall(struct.pack(">HHHBBHH", number, 0, 6, 1, 4, 0, 2))
            try:
                found.append(connection.recv(99)[7:].hex())
            except TimeoutError:
                found.append(None)
    return found


POWER = "04040000167f"  # function 4, four bytes, 5759 W


@pytest.mark.parametrize(
    ("habits", "seen"),
    [
        ({"lose_every": 3}, [POWER, POWER, None, POWER]),
        ({"busy_every": 2}, [POWER, "8406", POWER, "8406"]),
        ({"no_value_every": 2}, [POWER, "040480000000", POWER]),
        ({"deaf_s": 0.2}, [None, POWER, POWER]),
        ({"gap_s": 0.2}, [POWER, None, POWER]),
        ({"delay_s": 1}, [None]),
        ({"framing": "rtu"}, [None]),
    ],
)
@pytest.mark.system
def test_a_habit_shows_on_the_wire(shop, habits, seen):
    assert replies(shop.emulator({"devices.load-bank.habits": habits}).ports["load-bank"], len(seen)) == seen


def test_a_gateway_can_be_told_to_allow_one_connection(shop):
    port = shop.emulator({"devices.load-bank.habits.one_connection": True}).ports["load-bank"]
    with socket.create_connection(("127.0.0.1", port), 30), socket.create_connection(("127.0.0.1", port), 30) as second:
        assert second.recv(9) == b""


LIMITS = {"emulate": True, "write": True, "min_kw": -4, "max_kw": 4, "safe_kw": -1, "timeout_s": 0.3}
SUNSPEC = LIMITS | {"protocol": "sunspec"}
MAP = LIMITS | {"protocol": "modbus", "revert": {"address": 3, "type": "uint16"}}
MAP |= {"power": {"address": 0, "type": "int16", "scale": 0.001, "scale_address": 9}}
MAP |= {"setpoint": {"address": 1, "type": "int32", "scale": 0.001}, "enable": {"address": 4, "type": "uint16"}}
STREAM = LIMITS | {"protocol": "gtnet", "power": {"index": 0}, "setpoint": {"index": 0}}
DOUBLES = {key: {"index": 0, "type": "float64"} for key in ("power", "setpoint")}
IGNORING = ("ignores_writes", "ignores_setpoints")
GATEWAY = {"host": "gateway.example", "habits": {"one_connection": True}}
AWKWARD = {
    "battery-2": SUNSPEC | {"habits": {"lose_every": 15, "percent_only": True}},
    "battery-5": SUNSPEC | {"habits": {"models": [113, 121, 123, 124], "busy_every": 7, "silent_past_end": True}},
    "battery-9": SUNSPEC | {"base": 1000, "habits": {"deaf_s": 0.5, "no_value_every": 9}, "at_end": "release"},
    "battery-12": MAP | GATEWAY | {"unit_id": 1, "enable_edge": True, "habits": {"enable_edge": True}},
    "battery-16": SUNSPEC | GATEWAY | {"unit_id": 2},
    "battery-19": MAP | {"serial": "COM3", "parity": "even", "at_end": "release"},
    "battery-22": MAP | {"framing": "rtu", "habits": {"gap_s": 0.02}, "request_gap_s": 0.03},
    "battery-25": STREAM | DOUBLES | {"byte_order": "little", "counter": 1, "echo": {"index": 2}},
    "battery-29": STREAM | {"protocol": "villas", "byte_order": "little", "habits": {"lose_every": 5}},
    "pv-6": SUNSPEC | {"habits": {"enable_edge": True}},
    "pv-13": SUNSPEC | {"habits": {"models": [701, 702, 704], "percent_only": True, "lacks": ["revert"]}},
}


@pytest.mark.system
def test_every_habit_can_be_rehearsed_and_each_device_follows_and_is_left_safe(shop):
    lab = shop.lab({"devices": AWKWARD, "realtime.speed": 20})
    lab.clock.start()
    for power_kw in (-2.0, -3.0):

        def followed(power_kw=power_kw):
            for name in AWKWARD:
                lab.command(name, [power_kw], 0)
            time.sleep(0.05)
            return all(abs(device.readings[-1].power_kw - power_kw) < 0.02 for device in lab.devices.values())

        shop.until(followed)
    assert {device.name: device.trouble for device in lab.secure() if not device.safe} == {}
    assert [name for name, device in lab.devices.items() if device.released] == ["battery-9", "battery-19"]
    assert "enable_edge" in lab.devices["pv-6"].advice and not lab.devices["pv-13"].reverts
    assert lab.devices["battery-12"].address == lab.devices["battery-16"].address


@pytest.mark.system
def test_a_device_that_is_told_to_ignore_us_is_never_called_safe(shop):
    kinds = [device | {"habits": {habit: True}} for device in (SUNSPEC, MAP, STREAM) for habit in IGNORING]
    lab = shop.lab(
        {"devices": dict(zip(AWKWARD, [k | {"settle_s": 0.2} for k in kinds], strict=False)), "realtime.speed": 20}
    )
    lab.clock.start()
    assert [device.safe for device in lab.secure()] == [False] * 6
