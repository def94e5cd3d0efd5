"""The settings of devices."""

import json
from dataclasses import asdict

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aggbench import InputError
from aggbench.formats.errors import Problems
from aggbench.formats.settings import validate
from aggbench.formats.tomlfile import merge
from aggbench.scenarios.engine.loading import check_scenario, read_scenario
from aggbench.scenarios.parts.lab.devices import check_devices
from aggbench.scenarios.tc17.settings import Tc17Settings

GRID = {"protocol": "gtnet", "emulate": True, "write": True, "min_kw": 0, "max_kw": 9, "safe_kw": 0}
GRID |= {"power": {"index": 0}, "setpoint": {"index": 0}}
SWITCHED = {"enable": {"address": 110, "type": "uint16"}}


def problems_of(overrides):
    with pytest.raises(InputError) as refusal:
        check_scenario(read_scenario("tc17-hil").changed({"devices": overrides}))
    return refusal.value.problems


@pytest.mark.parametrize(
    ("overrides", "said"),
    [
        ({"battery.safe_kw": 101}, "battery.safe_kw: 101 is outside the limits"),
        ({"battery.min_kw": 200}, "battery.min_kw: 200 is above max_kw"),
        ({"battery.max_kw": float("nan")}, "battery.max_kw: should be a finite number"),
        ({"battery.emulate": False}, "battery.host: is missing"),
        ({"battery.counter": 1}, "battery.counter: means nothing to a sunspec device"),
        ({"battery.unit": 1}, "battery.unit: load-21: is the device load-bank already"),
        ({"battery.unit": 21}, "give a number from 1 to 20"),
        ({"battery.poll_s": 1}, "battery.poll_s: would leave steps without a reading"),
        ({"battery.revert_s": 0}, "battery.revert_s: should be greater"),
        ({"battery.baseline_file": "none.csv"}, "battery.baseline_kw: is given beside baseline_file"),
        ({"load-bank.setpoint.type": "int16", "load-bank.setpoint.scale": 0.001}, "cannot be sent 100 as int16"),
        ({"load-bank.setpoint.function": 6}, "setpoint.function: cannot be 6 for this; choose 16"),
        ({"load-bank.revert.address": 101}, "revert: writes to the same registers as devices.load-bank.setpoint"),
        ({"load-bank.power.address": 65535}, "power.address: leaves no room"),
        ({"heater.setpoint.index": 1}, "a datagram has no gap and no overlap, so make it 0"),
        ({"heater.power.type": "int16"}, "must have 32 bits"),
        ({"charger.counter": 1}, "power.index: is taken by the counter"),
        ({"batery-2": {"protocol": "sunspec", "emulate": True}}, "did you mean battery-2?"),
        ({"ev-4": {"protocol": "mosaik", "simulator": "lab"}}, "add [simulators.lab]"),
        ({"grid": GRID | {"send": ["units", "aggregator-1"]}}, "would send some power twice"),
        ({"load-bank.at_end": "release"}, "at_end: needs the register that switches control off"),
        ({"load-bank": SWITCHED | {"enable_value": 802, "at_end": "release"}}, "disable_value: is missing"),
        ({"heater.at_end": "release"}, "at_end: means nothing to a villas device"),
        ({"load-bank.power.missing": [2**32]}, "power.missing: has 4294967296, which int32 cannot hold"),
        ({"load-bank.power.scale_address": 1}, "power.scale_address: is within the value itself"),
        ({"load-bank.baud": 19200}, "baud: has no serial port to go with"),
        ({"load-bank.serial": "COM3", "load-bank.host": "a"}, "host: means nothing on a serial port"),
        ({"load-bank.framing": "rtu", "load-bank.unit_id": 0}, "every device obeys and none answers"),
        (
            {"load-bank.serial": "COM3", "battery": {"serial": "COM3", "unit_id": 2, "baud": 4800}},
            "battery.baud: differs from that of load-bank",
        ),
        ({"battery.max_kvar": 2}, "min_kvar: is missing"),
        ({"battery.power.model": 123}, "power.model: cannot be 123 for this"),
        ({"battery.power.address": 1}, "power.address: means nothing to a sunspec device"),
        ({"battery.habits.doubles": True}, "habits.doubles: is no habit of a sunspec device"),
        ({"battery.habits.models": [160]}, "has 160, which is not emulated"),
        ({"heater.power.type": "float64"}, "must have 32 bits"),
        ({"charger.echo.index": 1}, "echo.index: is taken by charger"),
        ({"grid": GRID | {"send": ["bse"]}}, "did you mean base?"),
    ],
)
def test_a_mistake_is_named_once_with_its_cure(overrides, said):
    [problem] = problems_of(overrides)
    assert said in problem


def test_writing_needs_limits_and_all_that_is_missing_is_told_at_once():
    found = problems_of({"ev-4": {"protocol": "modbus", "write": True}})
    keys = {problem.partition(":")[0].removeprefix("devices.ev-4.") for problem in found}
    assert keys == {"host", "min_kw", "max_kw", "safe_kw", "power", "setpoint"}


def test_a_batch_refuses_to_write_to_a_real_device(cli, tmp_path):
    real = '"devices.battery.emulate" = false\n"devices.battery.host" = "127.0.0.1"'
    design = f'scenario = "tc17-hil"\ndesign = "full"\n[fixed]\n{real}\n[factors]\n"ict.loss" = [0.0, 0.1]\n'
    (tmp_path / "design.toml").write_text(design)
    done = cli("design", "design.toml")
    assert done.status == 2 and "devices.battery: a batch writes to no real device" in done.err


def test_an_ambiguous_file_is_settled_by_read(tmp_path):
    (tmp_path / "load.csv").write_text("time,load_kw\n01/02/2025 00:00,5\n01/03/2025 00:00,6\n")
    draft = read_scenario("tc17-ts2").changed({"baseload.file": tmp_path / "load.csv"})
    for order, days in (("dmy", 28), ("mdy", 1)):
        plan = check_scenario(draft.changed({"baseload.read.date_order": order})).plan
        assert plan.grid.baseload.times_s == [0, days * 86400]


ODD = st.sampled_from([0, 1, -1, 3, 6, 16, 65535, 65536, 1e-12, 0.1, 1e9, -1e9, float("inf"), True, "", "x", [], {}])
ODD |= st.sampled_from(["int16", "uint16", "uint32", "float64", "little", "modbus", "villas", "sunspec", "mosaik"])
KEYS = st.sampled_from(
    ["protocol", "min_kw", "max_kw", "safe_kw", "port", "counter", "power", "setpoint", "enable_value"]
)
KEYS |= st.builds(
    "{}.{}".format,
    st.sampled_from(["power", "setpoint", "revert", "enable"]),
    st.sampled_from(["address", "function", "index", "type", "word_order", "scale", "sign", "scale_address", "model"]),
)


@settings(max_examples=400)
@given(st.sampled_from(["load-bank", "battery", "charger"]), st.dictionaries(KEYS, ODD, max_size=3))
def test_any_register_map_is_refused_in_words_or_can_carry_its_safe_set_point(name, changes):
    problems = Problems("map")
    try:
        data = merge(read_scenario("tc17-hil").data, {"devices": {name: changes}})
        specs = check_devices(validate(Tc17Settings, data, problems), problems)
        problems.raise_any()
    except InputError as refusal:
        assert all(problem.startswith(f"devices.{name}") for problem in refusal.problems)
        return
    for spec in (spec for spec in specs if "setpoint" in spec.signals and spec.protocol != "mosaik"):
        signal = spec.signals["setpoint"]
        sent_kw = signal.from_bytes(signal.to_bytes(spec.safe_kw, spec.min_kw, spec.max_kw))
        assert spec.min_kw - 1e-9 <= sent_kw <= spec.max_kw + 1e-9 and json.dumps(asdict(spec), allow_nan=False)
