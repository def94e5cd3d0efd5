"""Other people's mosaik simulators as units, unchanged."""

import math

import pytest

BRIEF = {"duration_s": 20, "dso.start_s": 3, "faults.main.kind": "none"}
CSV = "%(python)s -m mosaik_csv %(addr)s"
PV = "%(python)s -c 'from mosaik_components.pv.pvsimulator import main; main()' %(addr)s"
OWN = """
import sys, mosaik_api_v3

class Unit(mosaik_api_v3.Simulator):
    def create(self, num, model, follows):
        self.follows, self.kw = follows, 2.0
        return [{"eid": "it", "type": model}]

    def step(self, time, inputs, max_advance):
        given = {name: sum(values.values()) for name, values in inputs.get("it", {}).items()}
        self.kw = given.get("wanted", self.kw) * given["gain"] if self.follows else self.kw
        return time + 1

    def get_data(self, outputs):
        return {"it": {"power_kw": self.kw}}

MODEL = {"public": True, "params": ["follows"], "attrs": ["power_kw"], "any_inputs": True}
mosaik_api_v3.start_simulation(Unit({"type": "time-based", "models": {"Unit": MODEL}}), configure_logging=False)
"""


def test_mosaik_csv_plays_to_its_last_row_and_mosaik_pv_gets_the_runs_sun(shop):
    rows = [f"2025-06-01 12:00:{second:02},{watts}" for second, watts in ((0, 1000), (4, 2500), (9, 400))]
    (shop.folder / "house.csv").write_text("\n".join(["Date,P", *rows]))
    played = {"sim_start": "2025-06-01 12:00:00", "datafile": str(shop.folder / "house.csv")}
    house = {"protocol": "mosaik", "model": "Data", "power": {"attribute": "P", "scale": 0.001}}
    panel = {"protocol": "mosaik", "simulator": "pv", "model": "PV"}
    panel |= {"params": {"latitude": 50, "area": 30, "efficiency": 0.2}}
    panel |= {"power": {"attribute": "P[MW]", "scale": 1000, "sign": -1}}
    panel |= {"inputs": {"DNI[W/m2]": {"weather": "sun", "scale": 1000}}}
    simulators = {
        "timed": {"cmd": CSV, "params": played},
        "events": {"cmd": CSV, "params": played | {"type": "event-based"}, "time_resolution": 1},
        "pv": {"cmd": PV, "params": {"start_date": "2025-06-01 12:00:00", "step_size": 1}, "time_resolution": 1},
    }
    devices = {"load-1": house | {"simulator": "timed"}, "load-7": house | {"simulator": "events"}, "pv-6": panel}
    run = shop.run(BRIEF | {"simulators": simulators, "devices": devices, "weather.sun": 0.8})
    for name in ("load-1", "load-7"):
        assert run.units[name].tolist() == pytest.approx([1] * 4 + [2.5] * 5 + [0.4] * 11)
    # A level panel at noon, by the declination that mosaik-pv takes for the first of a month.
    zenith = math.radians(50 - 23.45 * math.sin(2 * math.pi * (1 - 81) / 365))
    assert run.complete and run.units["pv-6"].tolist() == pytest.approx([-30 * 0.2 * 0.8 * math.cos(zenith)] * 20)


@pytest.mark.parametrize("follows", [True, False])
def test_a_model_with_any_inputs_is_given_them_and_is_safe_only_if_it_follows(shop, follows):
    (shop.folder / "unit.py").write_text(OWN)
    place = {"cmd": f"%(python)s '{shop.folder / 'unit.py'}' %(addr)s", "time_resolution": 1}
    unit = {"protocol": "mosaik", "simulator": "lab", "params": {"follows": follows}, "settle_s": 20}
    unit |= {"setpoint": {"attribute": "wanted", "scale": 2}, "inputs": {"gain": {"value": 2}}}
    unit |= {"write": True, "min_kw": -3, "max_kw": 3, "safe_kw": 0.5}
    lab = shop.lab({"simulators.lab": place, "devices.battery-2": unit})
    lab.command("battery-2", [-1.5], 0)
    assert lab.sample(0)["battery-2"].power_kw == (-1.5 if follows else 2)
    [device] = lab.secure()
    assert device.safe == follows and ("measures 2 kW" in device.trouble) != follows
