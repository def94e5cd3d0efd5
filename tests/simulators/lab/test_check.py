"""What `aggbench check` says of devices that cannot be read or written."""

import re
import sys
from pathlib import Path

import pytest

POWER = {"address": 30, "type": "int16", "scale": 0.01}
MAP = {"protocol": "modbus", "power": POWER, "timeout_s": 0.1}
WRITER = {"write": True, "min_kw": 0, "max_kw": 2, "safe_kw": 0, "timeout_s": 20}
WRITER |= {"setpoint": {"address": 1, "type": "int16"}, "revert": {"address": 2, "type": "uint16"}}


def check(cli, devices, *more):
    """Return the outcome and its rows, for devices that take the first aggregator's units in turn."""
    lines = ['base = "tc17-ts2"']
    for unit, (name, settings) in enumerate(devices.items(), 1):
        lines += [f"[devices.{name}]", 'aggregator = "aggregator-1"', f"unit = {unit}", *toml_lines(settings)]
    Path("lab.toml").write_text("\n".join(lines))
    done = cli("check", "lab.toml", "--json", *more)
    return done, {row["name"]: row for row in done.json}


def toml_lines(table, prefix=""):
    for key, value in table.items():
        if isinstance(value, dict):
            yield from toml_lines(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key} = {str(value).lower() if isinstance(value, bool) else repr(value)}"


def test_registers_that_do_not_exist_are_neither_writable_nor_a_timer(cli, shop):
    images = {"good": {1: 0, 2: 0}, "no-timer": {1: 0}, "blank-timer": {1: 0, 2: 0xFFFF}, "neither": {}}
    plcs = {name: shop.plc({30: 5} | words) for name, words in images.items()}
    done, rows = check(cli, {name: MAP | WRITER | plc.place for name, plc in plcs.items()})
    found = [(row["ok"], row["write"], row["revert_timer"], row["power_kw"]) for row in rows.values()]
    assert found == [(True, True, True, 0.05), *[(False, False, False, 0.05)] * 3] and done.status == 3
    assert "check setpoint.address" in rows["neither"]["problem"] and "check revert.address" in done.err
    assert "in flash" in done.err and not any(plc.writes for plc in plcs.values())


def test_a_float_with_its_words_swapped_fails_the_check_until_the_key_is_set(cli, shop):
    power = {"address": 0, "type": "float32", "scale": 0.001}
    meter = MAP | shop.plc({0: 0x4000, 1: 0x454E}).place | {"power": power, "timeout_s": 20}
    done, rows = check(cli, {"swapped": meter, "cured": meter | {"power": power | {"word_order": "little"}}})
    assert done.status == 3 and 'would then read 3.3 kW; set power.word_order = "little"' in done.err
    assert (rows["swapped"]["ok"], rows["cured"]["ok"], rows["cured"]["power_kw"]) == (False, True, pytest.approx(3.3))


@pytest.mark.system
def test_a_misplaced_register_or_marker_or_unit_is_found_by_reading_alone(cli, shop):
    plcs = {name: shop.plc({at: 5}) for name, at in (("one", 29), ("manual", 30), ("kind", 30), ("unit", 30))}
    plcs["kind"].first = lambda request: 2 if request.function == 3 else None
    plcs["unit"].first = lambda request: None if request.unit_id == 126 else 11
    plcs["base"] = shop.inverter({103: {"W": 5, "W_SF": 0}}, base=40001)
    devices = {name: MAP | plc.place | {"retries": 0} for name, plc in plcs.items()}
    devices["manual"]["power"] = POWER | {"address": 40031}
    devices["base"] = {"protocol": "sunspec", "timeout_s": 0.1} | plcs["base"].place
    done, rows = check(cli, devices)
    cures = [row["habit"].rpartition("set ")[2] for row in rows.values()]
    assert cures == ["power.address = 29", "power.address = 30", "power.function = 4", "unit_id = 126", "base = 40001"]
    assert done.status == 3 and "Likely: its SunSpec marker is at 40001" in done.err
    assert not any(plc.writes for plc in plcs.values())


@pytest.mark.system
def test_little_endian_samples_fail_the_check_until_the_key_is_set(cli):
    stream = {"emulate": True, "power": {"index": 0}, "timeout_s": 0.01, "poll_s": 0.02}
    devices = {name: stream | {"protocol": name, "habits": {"byte_order": "little"}} for name in ("gtnet", "villas")}
    devices["cured"] = devices["gtnet"] | {"byte_order": "little"}
    done, rows = check(cli, devices)
    assert done.status == 3 and [row["ok"] for row in rows.values()] == [False, False, True]
    assert done.err.count('set byte_order = "little"') == 2


SUNSPEC = {"protocol": "sunspec", "emulate": True, "timeout_s": 0.2}
HABITS = {
    "timeout_s": SUNSPEC | {"habits": {"delay_s": 0.7}, "retries": 0},
    "connect_delay_s": SUNSPEC | {"habits": {"deaf_s": 5}, "timeout_s": 0.5, "retries": 0, "base": 40000},
    "request_gap_s": SUNSPEC | {"habits": {"gap_s": 0.3}, "retries": 0},
    "retries": SUNSPEC | {"habits": {"busy_every": 4}, "retries": 0},
    "framing": SUNSPEC | {"habits": {"framing": "rtu"}},
    "base": SUNSPEC | {"habits": {"base": 1000, "silent_past_end": True}},
}


@pytest.mark.system
def test_check_names_each_emulated_habit_with_a_key_that_cures_it(cli):
    done, rows = check(cli, HABITS)
    cures = {name: re.search(r"set (\w+) = (\S+)$", row["habit"] or "") for name, row in rows.items()}
    assert done.status == 3 and [cure and cure[1] for cure in cures.values()] == list(HABITS), rows
    done, rows = check(cli, HABITS, *(f"--set=devices.{name}.{name}={cure[2]}" for name, cure in cures.items()))
    assert done.status == 0 and all(row["power_kw"] is not None for row in rows.values())


@pytest.mark.system
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_check_finds_a_serial_lines_speed_and_a_gateway_that_is_taken(cli, shop):
    import termios

    serial, taken = shop.serial_plc({30: 5}), shop.plc({30: 5})
    serial.first = lambda request: None if termios.tcgetattr(serial.terminal)[4] == termios.B19200 else "lose"
    taken.first = lambda request: "cut"
    _, rows = check(cli, {"serial": MAP | serial.place, "taken": MAP | taken.place})
    assert "baud = 19200" in rows["serial"]["habit"] and "one connection" in rows["taken"]["habit"]
