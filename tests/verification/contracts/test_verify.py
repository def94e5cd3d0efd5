"""`aggbench verify`: contracts on files, tables and runs."""

import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import aggbench
from aggbench import InputError

TRACK = {"kind": "tracking", "measured": "x", "reference": 0, "tolerance": 1}
GB = "series/elexon_gb_frequency_15s_2019-08-09.csv"


def table(start=None, step="1s", **columns):
    size = len(next(iter(columns.values())))
    index = pd.date_range(start, periods=size, freq=step) if start else pd.Index(np.arange(size), name="time_s")
    return pd.DataFrame(columns, index=index)


def judged(data, service=TRACK, top=None, **changes):
    terms = {key: value for key, value in (service | changes).items() if value is not None}
    return aggbench.verify({"services": {"s": terms}, **(top or {})}, data).services["s"]


def saved(path, data):
    data.to_csv(path, index_label=data.index.name or "time")
    return str(path)


def test_a_file_gives_the_closed_form_a_report_and_the_exit_status(cli, tmp_path, browser):
    sine = 5 + np.sin(np.arange(20_000) * 2 * np.pi / 10_000)
    saved(tmp_path / "m.csv", table("2025-05-01", **{"Response <b>": sine, "Request": 5}))
    name = "<script>alert(1)</script> a.b/é"
    terms = 'kind = "tracking"\nmeasured = "response <b>"\nreference = "Request"\ntolerance = 0.5'
    (tmp_path / "c.toml").write_text(f'[services."{name}"]\n{terms}', encoding="utf-8")
    outcome = cli("verify", "c.toml", "m.csv", "--json", "--out", "out")
    found = outcome.json[0]["services"][name]
    assert (outcome.status, outcome.json[0]["passed"], found["coverage"]) == (1, False, 1)
    assert (found["eta"], found["epsilon"]) == pytest.approx((0.884310, 0.588229), abs=1e-5)
    assert found["ndc"] == pytest.approx(20_000 * 2 / 3, abs=4)
    text = browser(tmp_path / "out/report.html")
    assert name in text and "not met" in text and "2025-05-01 00:41:40" in text
    assert cli("verify", "c.toml", "m.csv", "--out", "out").status == 2
    (tmp_path / "c.toml").write_text(f"[services.follow]\n{terms}")
    assert cli("verify", "c.toml", "m.csv", "--no-report", "--set", "services.follow.max_epsilon=0.6").status == 0


@pytest.mark.parametrize("seed", range(10))
def test_a_contract_on_random_rows_agrees_with_a_naive_loop(seed):
    draw = np.random.default_rng(seed)
    columns = {key: draw.random(300) for key in ("lo", "up", "down")} | {"hi": 1 + draw.random(300)}
    data = table(x=np.where(draw.random(300) < 0.1, np.nan, draw.normal(1, 2, 300)), **columns)
    data = data.drop(index=draw.choice(np.arange(1, 299), 15))
    service = {"kind": "band", "measured": "x", "low": "lo", "high": "hi", "tolerance_above": "up"}
    when = {"due": [{"start": 20, "end": 150}, {"start": 200}], "excused": [{"start": 100, "end": 110}]}
    found = judged(data, service | when, tolerance_below="down")
    qos = [
        max((row.x - row.hi) / row.up, (row.lo - row.x) / row.down, 0)
        for t, row in data.iterrows()
        if (20 <= t < 150 or t >= 200) and not 100 <= t < 110 and not math.isnan(row.x)
    ]
    assert found["eta"] == pytest.approx(math.sqrt(sum(min(q, 1) ** 2 for q in qos) / len(qos)))
    assert found["epsilon"] == pytest.approx(math.sqrt(sum(max(q - 1, 0) ** 2 for q in qos) / len(qos)))
    assert (found["ndc"], found["coverage"]) == (sum(q > 1 for q in qos), pytest.approx(len(qos) / 220, abs=1e-6))
    assert found["violations"][0]["qos"] == pytest.approx(max(qos))


def test_a_gap_is_not_delivery_and_a_slower_rate_is_no_gap():
    data = table(x=[0.5] * 49 + [0.0] * 951).iloc[np.r_[0:50, 950:1000]]
    found = judged(data, min_coverage=0.5)
    assert (found["eta"], found["coverage"], found["passed"]) == (pytest.approx(0.35), 0.1, False)
    assert found["gaps"] == [{"start": 50, "duration_s": 900}]
    found = judged(table(x=[0.8] * 100 + [0.0] * 300).iloc[np.r_[0:100, 100:400:10]])
    assert (found["eta"], found["coverage"]) == (pytest.approx(0.4), 1)


def test_a_due_period_that_the_data_does_not_reach_lowers_the_coverage():
    due = [{"start": "2025-05-01 00:00", "end": "2025-05-01 04:00"}]
    assert judged(table("2025-05-01", "1min", x=[0] * 60), due=due)["coverage"] == 0.25


def test_daily_hours_follow_the_local_clock_through_its_change():
    data = table("2025-03-28 00:00Z", "15min", x=[0.0] * 96 * 5)
    local = data.index.tz_convert("Europe/Copenhagen")
    data.loc[(local.hour < 17) | (local.hour >= 19) | (local.weekday == 6), "x"] = 9
    due = [{"start": "17:00", "end": "19:00", "days": ["Friday", "sat", "mon", "tue"]}]
    found = judged(data, top={"zone": "Europe/Copenhagen"}, due=due)
    assert (found["ndc"], found["due_s"]) == (0, 4 * 7200)
    assert judged(data, due=due)["ndc"] == 4 + 4 + 8 + 8


@pytest.mark.parametrize(("minute", "ndc"), [(74, 0), (75, 1), (174, 1), (175, 0)])
@pytest.mark.parametrize("when", [{"due": [{"start": "01:00", "end": "03:00"}]}, {"active": "on"}])
def test_powermax_leaves_out_its_dead_times(minute, ndc, when):
    data = table("2025-05-01", "1min", **{"power [MW]": [0.202] * 240, "on": [0] * 60 + [1] * 120 + [0] * 60})
    data.iloc[minute, 0] = 0.203
    found = aggbench.verify("powermax", data, {"services.powermax": when}).services["powermax"]
    assert (found["ndc"], found["due_s"], found["eta"]) == (ndc, 6000, pytest.approx(1))


def test_a_powermax_tender_is_sized(cli):
    peaks = ["--peak-base-kw", 300, "--peak-controllable-kw", 250, "--risk-margin-kw", 20, "--json"]
    assert cli("size-powermax", *peaks, "--grid-limit-kw", 520).json == [{"reduction_kw": 50, "cap_kw": 200}]
    assert "20 kW over" in cli("size-powermax", *peaks, "--grid-limit-kw", 300).err


def test_the_owners_contracts_convert_their_units():
    data = table(**{"Temperature (°F)": [71.6, 74.3], "SoC [%]": [50, 10]})
    assert aggbench.verify("comfort", data).samples("comfort").qos.tolist() == pytest.approx([0, 1])
    assert aggbench.verify("charge", data).samples("charge").qos.tolist() == pytest.approx([0, 0.5])


@pytest.mark.parametrize(
    ("weights", "top", "eta"),
    [((None,) * 3, {}, 0.55), ((0.25, 0.75, 1), {"grid_share": 0.8}, 0.44), ((0.2, 0.6, 0.2), {}, 0.44)],
)
def test_services_are_weighted_apart_for_the_grid_and_for_owners(weights, top, eta):
    services = {
        name: TRACK | {"measured": name, "beneficiary": side} | ({} if weight is None else {"weight": weight})
        for name, side, weight in zip("abc", ("grid", "grid", "owner"), weights, strict=True)
    }
    totals = aggbench.verify({"services": services, **top}, table(a=[0.2] * 2, b=0.4, c=0.8)).totals
    assert (totals["eta"], totals["eta_owners"]) == pytest.approx((eta, 0.8))
    assert totals["eta_2014"] == pytest.approx(math.sqrt((0.04 + 0.16 + 0.64) / 3))


def test_a_response_time_is_held_against_its_limit():
    request = np.repeat([0, 10, 20, 5], 30)
    data = table(x=np.r_[[0] * 4, request[:-4]], r=request)
    found = judged(data, reference="r", response_s=4, max_response_time_s=5, max_response_spread_s=1)
    assert [found[key] for key in ("changes", "response_time_s", "response_spread_s", "passed")] == [3, 4, 0, True]
    assert judged(data, reference="r", response_s=3)["ndc"] == 3
    assert (
        "never delivered"
        in judged(data.assign(x=data.x.clip(0, 10)), reference="r", max_eta=1, max_response_time_s=9)["failures"][0]
    )


@pytest.mark.parametrize(
    ("align", "expected"),
    [("hold", [0, 0, 4000, 4000]), ("linear", [0, 2000, 4000, 6000]), ("mean", [0, 0, 4000, 4000])],
)
def test_a_column_from_a_slower_file_in_another_zone_and_unit_is_aligned(tmp_path, align, expected):
    file = saved(tmp_path / "r.csv", table("2025-05-01 00:00Z", "10s", **{"r [MW]": [0, 4, 8]}))
    data = table("2025-05-01 02:00+02:00", "5s", x_kw=[*expected, 8000, 8000, 0, 0])
    found = judged(data, reference={"file": file, "align": align})
    assert (found["eta"], found["coverage"]) == (0, 0.75)


def test_a_meter_that_stamps_the_end_of_each_step_is_shifted_back():
    data = table("2025-05-01", "15min", **{"x [kWh]": [9, 2.5, 5], "r [kW]": [10, 20, 30]})
    found = judged(data, measured={"column": "x", "shift_s": -900}, reference="r", unit="kW")
    assert (found["eta"], found["coverage"]) == (0, pytest.approx(2 / 3, abs=1e-6))


def test_a_tolerance_in_kelvin_is_a_difference():
    data = table(**{"x [°C]": [22.5] * 2, "slack [K]": 1})
    assert judged(data, reference=22, tolerance="slack")["eta"] == 0.5


def test_a_faster_column_can_be_averaged_and_a_log_of_changes_held(tmp_path):
    fast = saved(tmp_path / "fast.csv", table(r=np.arange(40.0)))
    data = pd.DataFrame({"time_s": [0, 10, 20, 30], "x": [4.5, 14.5, 24.5, 34.5]})
    assert judged(data, reference={"file": fast, "align": "mean"})["eta"] == 0
    log = saved(tmp_path / "log.csv", table(r=[1, 2, 3]))
    found = judged(table(x=[1, 2] + [3] * 98), reference={"file": log, "max_gap_s": math.inf})
    assert (found["eta"], found["coverage"]) == (0, 1)


@pytest.mark.parametrize(("column", "values"), [("f [mHz]", [49890] * 2), ("f [mHz]", [-110] * 2), ("f", [49.89] * 2)])
def test_millihertz_are_never_scored_as_hertz(column, values):
    fcr = {"kind": "fcr", "measured": "x", "frequency": "f", "bid": 10}
    assert judged(table(x=[5, 5], **{column: values}), fcr)["eta"] == pytest.approx(0, abs=1e-9)
    with pytest.raises(InputError, match="is about 49890, not 50 Hz"):
        judged(table(x=[5, 5], f=[49890] * 2), fcr)


@pytest.mark.parametrize(("ramp_s", "passed"), [(0, True), (30, True), (60, False)])
def test_on_the_gb_power_cut_a_perfect_fcr_unit_scores_0_and_a_slow_one_fails(data, ramp_s, passed):
    hz = pd.read_csv(data / GB, skiprows=1, header=None).iloc[:-1, 2].to_numpy()
    ideal = pd.Series(np.repeat(np.interp(hz, [49.8, 49.98, 50.02, 50.2], [1000, 0, 0, -1000]), 15))
    power = ideal.shift(fill_value=0).rolling(ramp_s, min_periods=1).sum() / ramp_s if ramp_s else ideal
    frequency = {"file": str(data / GB), "column": 3}
    meter = table("2019-08-09", power=power.to_numpy())
    found = aggbench.verify("fcr", meter, {"services.fcr": {"bid": 1000, "frequency": frequency}}).services["fcr"]
    assert (found["passed"], found["coverage"], found["eta"] < 1e-9) == (passed, 1, not ramp_s)
    assert passed or found["violations"][0]["start"].startswith("2019-08-09")


def test_the_pjm_battery_is_imprecise_while_it_is_full_and_perfect_after(data):
    file = data / "series/pjm_regd_battery_request_response_2s.txt"
    first, *rest = judged(file, {"kind": "pjm", "measured": 3, "reference": 2})["hours"]
    assert first["precision"] == pytest.approx(0.72, abs=0.01)
    assert [hour["score"] for hour in rest] == [1, 1]
    rega = {"kind": "pjm", "measured": "8/1/2017", "reference": "8/1/2017"}
    found = judged(data / "series/pjm_rega_2s_2017-08.csv", rega)
    assert (found["score"], found["qualified"]) == (1, True)


def test_a_run_is_verified_as_its_export_is_and_as_its_report_says(simulate, tmp_path):
    run = simulate("tc17-ts1", {"duration_s": 240, "faults.main.at_s": 90})
    run.export(tmp_path)
    for source in (run.file, tmp_path / "service.csv"):
        found = aggbench.verify("relief", source).services["relief"]
        assert (found["eta"], found["epsilon"]) == pytest.approx((run.metrics["eta"], run.metrics["epsilon"]), rel=1e-4)
    assert found["epsilon"] > 0 and found["ndc"] == run.metrics["out_of_band_s"]
    assert aggbench.verify("comfort", run.file, {"services.comfort.measured": "states/heating-3"}).passed


def test_tc17_judges_each_owner_by_the_units_own_band(simulate, tmp_path):
    rows = ["a,x,Bus R1,load,90,,,", "b,y,Bus R1,heating,0.01,18,19,1e12", "c,y,Bus R1,battery,5,,,"]
    header = "name,aggregator,bus,kind,rated_kw,temperature_c,min_c,time_constant_s"
    (tmp_path / "units.csv").write_text("\n".join([header, *rows]))
    changes = {"duration_s": 80, "portfolio.file": tmp_path / "units.csv", "faults.main.kind": "none"}
    found = simulate("tc17-ts1", changes).metrics  # one of two owners is two tolerances too cold throughout
    assert (found["eta_owners"], found["epsilon_owners"]) == pytest.approx((math.sqrt(0.5), math.sqrt(0.5)))


def test_the_report_of_a_long_series_is_small_and_keeps_its_peaks(cli, tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.1, 60_000)
    noise[[7, 31_234]] = 77.125, -55.375
    saved(
        tmp_path / "m.csv",
        table("2025-05-01", x=noise).drop(index=pd.date_range("2025-05-01 10:00", periods=5000, freq="3s")),
    )
    terms = 'kind = "tracking"\nmeasured = "x"\nreference = 0.123456\ntolerance = 0.2'
    (tmp_path / "c.toml").write_text("".join(f"[services.s{number}]\n{terms}\n" for number in range(8)))
    cli("verify", "c.toml", "m.csv", "--out", "out")
    report = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert len(report) < 10e6 and report.count(",77.125,") >= 8 and report.count(",-55.375,") >= 8


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measured": "respons"}, "s.measured: .*no column respons; did you mean response"),
        ({"kind": "band", "reference": None, "low": 3, "high": 2}, r"s.low: 3 is above high \(2\)"),
        ({"kind": "band", "reference": None, "low": "x", "high": 2}, "s.low: is above high in 1 rows, the first at 2"),
        ({"weight": 0.7}, r"weights .*\(s 0.7\) sum to 0.7"),
        ({"due": [{"start": 50}]}, "no overlap in time"),
        ({"due": [{"start": "teatime"}]}, r"due\[1\].start: 'teatime' is no time"),
        ({"due": [{"start": "2025-01-01"}]}, "the data's time is in seconds"),
        ({"reference": {"file": "late.csv"}}, "no overlap in time .* r runs from 100"),
        ({"reference": {"file": "dated.csv"}}, "set services.s.reference.read.date_order to"),
        ({"reference": {"file": "dated.csv", "read": {"date_order": "dmy"}}}, "use one kind of time"),
        ({"reference": "f"}, "is in Hz, and kW is needed"),
        ({"tolerance": -1, "max": 4, "tolerence": 1}, "(?s)3 problems.*did you mean services.s.tolerance"),
        ({"kind": "pjm", "reference": "x", "tolerance": None}, "no hour with five minutes"),
    ],
)
def test_bad_input_is_named(tmp_path, monkeypatch, changes, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "late.csv").write_text("time_s,r\n100,1\n101,1\n")
    (tmp_path / "dated.csv").write_text("time,r\n03/04/2025 10:00,1\n03/04/2025 11:00,1\n")
    with pytest.raises(InputError, match=message):
        judged(table(x_kw=[1, 2, 3], response=0, f_hz=50), **changes)


def test_files_with_and_without_a_zone_are_not_matched_by_guessing(tmp_path):
    file = saved(tmp_path / "r.csv", table("2025-05-01 02:00", r=[1, 1]))
    data = table("2025-05-01 00:00Z", x=[1, 1])
    with pytest.raises(InputError, match="state no zone"):
        judged(data, reference={"file": file})
    assert judged(data, reference={"file": file, "read": {"zone": "Europe/Oslo"}})["coverage"] == 1


def test_verifying_imports_no_simulator(tmp_path):
    file = saved(tmp_path / "m.csv", table(temperature=[22, 22]))
    code = f"""
import sys
from aggbench.cli import main
try:
    main(["verify", "comfort", {file!r}, "--out", {str(tmp_path)!r}])
except SystemExit as stop:
    sys.exit(stop.code or sorted({{"mosaik", "pandapower"}} & set(sys.modules)) or 0)"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
