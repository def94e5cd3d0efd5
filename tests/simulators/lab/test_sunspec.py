"""Our SunSpec client against registers that pysunspec2 lays out."""

import math
from itertools import count

import pytest
from sunspec2.device import Model

from aggbench import RunError
from aggbench.simulators.lab.devices import traffic
from aggbench.simulators.lab.devices.sunspec.models import ACTIVE, POINTS, REACTIVE

READ = {"protocol": "sunspec", "poll_s": 0.2, "timeout_s": 20}
WRITE = READ | {"write": True, "min_kw": -4, "max_kw": 3, "safe_kw": -0.5, "settle_s": 0.01}
HASTY = {"timeout_s": 0.1}
COMMON = {1: {"Mn": "Acme", "Md": "Sun 5", "SN": "1"}}
LIMIT = {"WMaxLimPct": 1000, "WMaxLimPct_SF": -1, "WMaxLimPct_RvrtTms": 0, "WMaxLim_Ena": 0}
PV = COMMON | {103: {"W": 1234, "W_SF": 1}, 121: {"WMax": 800, "WMax_SF": 1}, 123: LIMIT}
SWITCHES = {"WSetEna": 0, "WSetMod": 0, "WSet_SF": 1, "WSetRvrtTms": 0, "WSetEnaRvrt": 0}
WATTS = SWITCHES | {"WSet": 0, "WSetRvrt": 0}
PERCENT = SWITCHES | {"WSetMod": 1, "WSetPct": 0, "WSetPct_SF": -1}
BATTERY = COMMON | {701: {"W": -2500, "W_SF": 0}, 702: {"WMaxRtg": 5000, "W_SF": 0}}
WINDOW = {"WChaMax": 4000, "WChaMax_SF": 0, "StorCtl_Mod": 0, "OutWRte": 10000, "InWRte": 10000, "InOutWRte_SF": -2}
WINDOW |= {"InOutWRte_RvrtTms": 0, "ChaState": 555, "ChaState_SF": -1}


def test_our_points_and_modes_are_those_of_the_published_models():
    kinds = {"sunssf": "int16", "enum16": "uint16", "bitfield16": "uint16"}
    for number, points in POINTS.items():
        theirs = Model(number).points
        for name, point in points.items():
            kind = theirs[name].pdef["type"]
            assert point == (theirs[name].offset, kinds.get(kind, kind), theirs[name].pdef.get("sf", "")), (
                number,
                name,
            )
    modes = [
        next(s["name"] for s in Model(f.model).points[f.mode].pdef["symbols"] if s["value"] == f.mode_value)
        for f in ACTIVE + REACTIVE
        if f.mode
    ]
    assert modes == ["WATTS", "W_MAX_PCT", "VARS", "W_MAX_PCT", "VAR_MAX_PCT", "WMax", "VArMax"]


@pytest.mark.parametrize(("base", "given"), [(40000, {}), (0, {}), (50000, {}), (1000, {"base": 1000})])
def test_it_is_found_at_each_base_and_never_asked_for_over_125_registers(shop, base, given):
    plc = shop.inverter(BATTERY, base=base)
    _, device = shop.device(plc, READ | given)
    assert device.readings[0].power_kw == 2.5 and device.about.startswith(f"Acme Sun 5; models 1, 701, 702 at {base}")
    assert max(request.count for request in plc.requests) <= 125 and not plc.writes


def test_each_model_gives_active_and_reactive_power_in_our_signs(shop):
    models = {n: {"W": 1230, "W_SF": 0, "VAr": 45, "VAr_SF": 1} for n in (101, 102, 103)}
    models |= {n: {"W": 1230.0, "VAr": 450.0} for n in (111, 112, 113)}
    models |= {701: {"W": 123, "W_SF": 1, "Var": 4500, "Var_SF": -1}}
    models |= {n: {"W": -1230, "W_SF": 0, "VAR": -45, "VAR_SF": 1} for n in (201, 202, 203, 204)}
    models |= {n: {"W": -1230.0, "VAR": -450.0} for n in (211, 212, 213, 214)}
    devices = {
        f"m{number}": READ | shop.inverter({number: points}).place | {"aggregator": "aggregator-1", "unit": unit}
        for unit, (number, points) in enumerate(models.items(), 1)
    }
    for name, device in shop.lab({"devices": devices}).devices.items():
        assert (device.readings[0].power_kw, device.readings[0].reactive_kvar) == (-1.23, -0.45)
        assert ("power.sign" in device.advice) == name.startswith("m2")


@pytest.mark.parametrize(
    ("unit", "power", "power_kw"), [("pv-6", {}, -12.34), ("grid", {}, 0.7), ("pv-6", {"model": 203, "sign": -1}, -0.7)]
)
def test_of_an_inverter_with_a_meter_the_grid_reads_the_meter(shop, unit, power, power_kw):
    _, device = shop.device(shop.inverter(PV | {203: {"W": 700, "W_SF": 0}}), READ | {"power": power}, unit)
    assert device.readings[0].power_kw == pytest.approx(power_kw)


def test_a_changed_scale_factor_is_followed_and_not_implemented_is_missing(shop):
    plc = shop.inverter(PV)
    _, device = shop.device(plc, READ)
    plc[103, "W_SF"] = -1
    shop.until(lambda: device.readings[-1].power_kw == pytest.approx(-0.1234))
    for missing in ("W_SF", "W"):
        plc[103, missing] = None
        shop.until(lambda name=missing: device.trouble.startswith(f"gives {name} as 'not implemented'"))
    plc[103, "W_SF"], plc[103, "W"] = 2, 1234
    shop.until(lambda: "far beyond its rating" in device.trouble)
    assert {round(reading.power_kw, 4) for reading in list(device.readings)} == {-12.34, -0.1234}


@pytest.mark.parametrize(
    ("models", "soc"),
    [
        ({124: WINDOW}, 0.555),
        ({713: {"SoC": 31, "Pct_SF": 0}, 124: WINDOW}, 0.31),
        ({713: {"SoC": 0, "Pct_SF": 0, "WHRtg": 0, "WH_SF": 0}, 802: {"SoC": 4200, "SoC_SF": -2}}, 0.42),
        ({713: {"SoC": 0, "Pct_SF": 0, "WHRtg": 9000, "WH_SF": 0}}, 0),
        ({124: {"StorCtl_Mod": 0, "ChaState_SF": 0}}, math.nan),
    ],
)
def test_the_charge_is_read_where_there_is_a_battery(shop, models, soc):
    assert shop.device(shop.inverter(BATTERY | models), READ)[1].readings[0].soc == pytest.approx(soc, nan_ok=True)


@pytest.mark.system
def test_a_measured_charge_is_what_the_run_records_and_what_limits_the_offer(shop):
    plc = shop.inverter(BATTERY | {701: {"W": 0, "W_SF": 0}, 704: WATTS, 713: {"SoC": 15, "Pct_SF": 0}})
    brief = {"duration_s": 15, "dso.start_s": 2, "faults.main.kind": "none", "realtime.speed": 20}
    run = shop.run(brief | {"devices.battery-2": WRITE | plc.place | {"safe_kw": 0, "settle_s": 10}})
    assert run.states["battery-2"].iloc[-1] == pytest.approx(0.15, abs=1e-3)
    # It is below its owner's 20 %, so unlike its neighbour it is never asked to discharge.
    assert run.models["battery-2"].min() == 0 and run.units["battery-5"].min() < -0.5


@pytest.mark.parametrize(
    ("unit", "models", "power_kw", "held"),
    [
        ("battery-2", {704: WATTS}, -99, {"WSet": 400, "WSetMod": 1, "WSetRvrt": 50, "WSetEnaRvrt": 1, "WSetEna": 1}),
        ("battery-2", {704: PERCENT}, 2, {"WSetPct": -400, "WSetMod": 0, "WSetRvrtTms": 10, "WSetEnaRvrt": 0}),
        ("battery-2", {123: LIMIT, 124: WINDOW}, -2, {"OutWRte": 5000, "InWRte": -5000, "StorCtl_Mod": 3}),
        ("battery-2", {124: WINDOW}, 1, {"OutWRte": -2500, "InWRte": 2500, "InOutWRte_RvrtTms": 10}),
        ("pv-6", {124: WINDOW, 123: LIMIT}, -2, {"WMaxLimPct": 400, "WMaxLimPct_RvrtTms": 10, "WMaxLim_Ena": 1}),
        ("pv-6", {704: PERCENT | {"WMaxLimPct": 100, "WMaxLimPct_SF": 0, "WMaxLimPctEna": 0}}, -1, {"WMaxLimPct": 20}),
    ],
)
def test_a_set_point_goes_to_points_that_are_implemented_and_to_no_other(shop, unit, models, power_kw, held):
    plc, model = shop.inverter(BATTERY | models), [*models][-1]
    lab, device = shop.device(plc, WRITE, unit)
    lab.command(unit, [power_kw], 0)
    shop.until(lambda: not math.isnan(device.trail.sent_kw))
    assert {name: plc[model, name] for name in held} == held and set(plc.written()) <= set(models[model])


VARS = {"VarSetEna": 0, "VarSetMod": 0, "VarSetRvrtTms": 0, "VarSet_SF": 0}
PERCENTS = LIMIT | {"VArWMaxPct": 0, "VArMaxPct": 0, "VArPct_SF": -1, "VArPct_Ena": 0, "VArPct_RvrtTms": 0}


@pytest.mark.parametrize(
    ("models", "held"),
    [
        ({704: WATTS | VARS | {"VarSet": 0}}, {"VarSet": -2000, "VarSetMod": 4, "VarSetEna": 1, "VarSetRvrtTms": 10}),
        ({704: WATTS | VARS | {"VarSetPct": 0, "VarSetPct_SF": 0}}, {"VarSetPct": -25, "VarSetMod": 0}),
        ({123: PERCENTS | {"VArPct_Mod": 0}}, {"VArWMaxPct": -250, "VArPct_Mod": 1, "VArPct_Ena": 1}),
        ({123: PERCENTS | {"VArPct_Mod": 2}}, {"VArMaxPct": -500, "VArPct_Mod": 2, "VArPct_RvrtTms": 10}),
    ],
)
def test_reactive_power_is_clamped_and_sent_with_injection_positive(shop, models, held):
    plc = shop.inverter(PV | {121: PV[121] | {"VArMaxQ1": 4000, "VArMax_SF": 0}} | models)
    lab, _ = shop.device(plc, WRITE | {"min_kvar": -3, "max_kvar": 2}, "pv-6")
    lab.command_kvar("pv-6", 9.0, 0)
    shop.until(lambda: plc.written()[-1:] in (["VarSetEna"], ["VArPct_Ena"]))
    shop.until(lambda: {name: plc[next(iter(models)), name] for name in held} == held)


def test_one_busy_reply_at_any_request_does_not_change_what_is_found(shop):
    def busy_at(number):
        plc, numbers = shop.inverter(BATTERY | {123: LIMIT, 704: WATTS}), count()
        plc.first = lambda request: 6 if next(numbers) == number else None
        return plc.place | {"aggregator": "aggregator-1", "unit": number + 1, "retries": number % 2}

    lab = shop.lab({"devices": {f"d{number}": WRITE | busy_at(number) for number in range(12)}})
    assert all(d.counts["errors"] and "702, 123, 704 at 40000" in d.about for d in lab.devices.values())
    assert all(device.about.endswith("sets WSet of 704") for device in lab.devices.values())


@pytest.mark.parametrize("beyond", ["lose", 2])
def test_a_device_with_no_end_mark_is_read(shop, beyond):
    plc = shop.inverter(PV, ended=False)
    plc.first = lambda request: None if request.address in plc.words else beyond
    assert shop.device(plc, READ | HASTY)[1].readings[0].power_kw == pytest.approx(-12.34)


def test_the_map_is_kept_over_a_new_connection_but_not_once_the_models_have_moved(shop):
    plc, cuts = shop.inverter(PV), ["cut"]
    lab, device = shop.device(plc, WRITE, "pv-6")
    plc.first = lambda request: cuts.pop() if cuts else None
    heard = len(device.readings)
    shop.until(lambda: len(plc.connected_s) == 2 and len(device.readings) > heard + 2)
    assert [request.address for request in plc.requests].count(40000) == 1
    floats = shop.inverter(COMMON | {113: {"W": 800.0}, 121: PV[121], 123: LIMIT})  # its owner changed a setting
    plc.words, plc.starts = floats.words, floats.starts
    shop.until(lambda: lab.command("pv-6", [-2.0], 0) or plc[123, "WMaxLim_Ena"])
    assert plc[123, "WMaxLimPct"] == 250 and set(plc.written()) <= set(LIMIT)
    shop.until(lambda: device.readings[-1].power_kw == -0.8)


@pytest.mark.parametrize(
    ("models", "more", "said"),
    [
        (COMMON, {}, "none of the SunSpec models"),
        (PV, {"base": 7}, "no SunSpec marker at 7"),
        (PV, {"power": {"model": 203}}, "change power.model"),
        (BATTERY | {704: SWITCHES}, {}, "set write = false"),
        ({103: PV[103], 123: LIMIT}, {}, "set nameplate_kw"),
        (PV | {713: {"SoC": 50, "Pct_SF": 0}}, {}, "cannot charge a battery, and may lock one"),
        (BATTERY | {124: WINDOW}, {"min_kw": -9, "safe_kw": -5}, "cannot be sent safe_kw = -5"),
        (BATTERY | {704: WATTS}, {"min_kvar": -1, "max_kvar": 1}, "remove min_kvar and max_kvar"),
    ],
)
def test_an_unfit_device_keeps_the_run_from_starting(shop, monkeypatch, models, more, said):
    monkeypatch.setattr(traffic, "ATTEMPTS", 1)
    plc = shop.inverter(models)
    with pytest.raises(RunError, match=said):
        shop.device(plc, WRITE | HASTY | more)
    assert not plc.writes


def test_a_battery_whose_list_breaks_off_is_not_driven_by_a_limit(shop):
    plc = shop.inverter(BATTERY | {123: LIMIT, 704: WATTS})
    plc.first = lambda request: 4 if request.address == plc.starts[704] else None
    with pytest.raises(RunError, match="cannot charge a battery"):
        shop.device(plc, WRITE | HASTY)


@pytest.mark.parametrize("habit", ["short requests", "holes"])
def test_a_device_that_does_not_serve_a_whole_model_is_read_and_set_point_by_point(shop, habit):
    plc = shop.inverter(PV | {103: {"W": 300, "W_SF": 0}})
    if habit == "holes":
        for model, name in ((1, "Opt"), (103, "AphB"), (103, "VAr"), (123, "WMaxLimPct_WinTms")):
            del plc.words[plc.span(model, name).start]
    else:
        plc.first = lambda request: 3 if request.count > 16 else None
    lab, device = shop.device(plc, WRITE | {"settle_s": 10}, "pv-6")
    assert device.readings[0].power_kw == -0.3 and device.about.startswith("Acme Sun 5;") and device.reverts
    assert lab.secure()[0].safe and (plc[123, "WMaxLimPct"], plc[123, "WMaxLim_Ena"]) == (62, 1)


def test_a_device_that_is_set_to_put_off_its_set_points_is_warned_of(shop):
    _, device = shop.device(shop.inverter(PV | {123: LIMIT | {"WMaxLimPct_WinTms": 300}}), WRITE, "pv-6", armed=False)
    assert list(device.advice) == ["WMaxLimPct_WinTms"] and "may take 300 s" in device.advice["WMaxLimPct_WinTms"]
