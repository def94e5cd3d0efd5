"""What a file's numbers mean: series, units, zones, interval ends, energy and unusual layouts."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from aggbench import InputError
from aggbench.formats.series import reader
from aggbench.formats.series.readoptions import ReadOptions


@pytest.fixture
def read(tmp_path):
    def call(content, column=None, to=None, **options):
        path = tmp_path / "meter.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader.read_series(path, column, to, ReadOptions(**options))

    return call


def rows(header, *columns, start="2025-05-14 10:00", step="15min"):
    """Return a file with a first column of times."""
    times = pd.date_range(start, periods=len(columns[0]), freq=step)
    return lines(header, times, *columns)


def lines(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


TWICE = np.repeat(pd.date_range("2025-05-14", periods=4, freq="h"), 2)


@pytest.mark.parametrize(
    ("name", "labels"), [("Name", ["EAST", "WEST"]), ("Fuel", ["gas", "wind"]), ("meter_id", [17, 18]), ("k", [7, 9])]
)
def test_series_with_the_same_times_are_never_averaged(read, name, labels):
    content = lines(f"time,{name},P", TWICE, labels * 4, [400, 100, 410, 110, 420, 120, 430, 130])
    with pytest.raises(InputError, match=f"several series: {name} is .*--where") as refusal:
        read(content, "P", repeated="mean")
    assert "repeated" not in str(refusal.value)
    assert read(content, "P", where={name: labels[0]}).values.tolist() == [400, 410, 420, 430]


@pytest.mark.parametrize("name", ["entity_id", "what"])
def test_series_that_take_turns_are_not_merged(read, name):
    content = rows(f"time,{name},x", ["power", "voltage"] * 4, [5, 230] * 4)
    with pytest.raises(InputError, match=f"several series: {name} is 'power', 'voltage'"):
        read(content)
    assert read(content, where=f"{name}=POW*").values.tolist() == [5] * 4
    with pytest.raises(InputError, match="did you mean power"):
        read(content, where=f"{name}=powr")


def test_a_status_is_no_series_and_a_replaced_meter_can_be_one(read):
    content = rows("time,status,meter,x", ["ok", "est"] * 3, ["old"] * 3 + ["new"] * 3, range(6))
    with pytest.raises(InputError, match=r'"meter=\*" if they are parts of one'):
        read(content)
    assert read(content, where="meter=*").values.tolist() == list(range(6))


def test_the_steps_of_one_test_are_one_series_aloud(read):
    series = read(rows("time,Block ID,x", [1, 1, 2, 2], range(4)))
    assert len(series.values) == 4 and "Block ID is '1', '2'" in series.doubts[0]


def test_a_pattern_does_not_merge_series_either(read):
    with pytest.raises(InputError, match="several series"):
        read(rows("time,tag,x", ["site.p", "site.u"] * 4, [5, 230] * 4), where="tag=site.*")


def test_a_zone_column_serves_a_calendar_too(read):
    assert read("Year,Month,Day,Hour,UTC offset,x\n2025,5,14,10,2,1\n").time(0) == "2025-05-14T10:00:00+02:00"


@pytest.mark.parametrize(
    "content",
    [
        rows("time,P,Unit", [0.4, 0.5], ["MW", "MW"]),
        rows("time,P,uom", [400, 0.5], ["kW", "MW"]),
        rows("time,P,P unit,U,U unit", [0.4, 0.5], ["MW"] * 2, [230] * 2, ["V"] * 2),
        rows("time,P,Read Type", [0.4, 0.5], ["Import (MW)"] * 2),
        rows("time,P", ["400000 W", "0.5 MW"]),
        rows("Site;Unit\nA;MW\ntime,P", [0.4, 0.5]).replace(";", ","),
        rows("Unit: MW\ntime,P", [0.4, 0.5]),
        rows("time,P,Q\nTS,MW,Mvar\n,Avg,Avg", [0.4, 0.5], [0, 0]),
        rows("Model\nDate,   P # mean [MW]", [0.4, 0.5]),
    ],
)
def test_a_unit_counts_wherever_it_stands(read, content):
    assert read(content, "P", "kW").values.tolist() == [400, 500]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (rows("time,P,Unit", [1, 2], ["m3"] * 2), "is in m3.*if the column Unit is wrong"),
        (rows("time,P [kW],Unit", [1, 2], ["MW"] * 2), "in kW by its header, and in MW by the column Unit"),
        (rows("time,P,Unit", [1, 2], ["kW", "V"]), "Unit is 'kW', 'V'"),
        (rows("time,P", ["1 kW", "2"]), "use one unit"),
    ],
)
def test_units_that_do_not_fit_are_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, "P", "kW")


def test_the_users_unit_stands_over_the_files_aloud(read):
    series = read(rows("time,P [kW]", [1, 2]), to="kW", unit="MW")
    assert series.values.tolist() == [1000, 2000] and "in kW by the header" in series.doubts[0]


@pytest.mark.parametrize(
    ("name", "unit"), [("Energy Wh (A)", "Wh"), ("Current (A)", "A"), ("P [kW] (C)", "kW"), ("U in p.u.", "pu")]
)
def test_a_phase_is_no_unit(read, name, unit):
    assert read(rows(f"time,{name}", [1, 2])).unit.name == unit


def test_a_zone_column_tells_the_repeated_hours_apart(read):
    content = lines("time,Time Zone,x", ["2025-11-02 01:00"] * 2, ["EST", "EDT"], [2, 1])
    series = read(content)
    assert series.values.to_dict() == {pd.Timestamp("2025-11-02 05:00Z"): 1, pd.Timestamp("2025-11-02 06:00Z"): 2}
    with pytest.raises(InputError, match=r"line 3: Time Zone is 'XYZ'.*--zone"):
        read(content.replace("EDT", "XYZ"))


@pytest.mark.parametrize("day", ["2025-03-29", "2025-10-25"])
@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize("as_start_plus_step", [False, True])
def test_ends_of_intervals_are_read_through_both_clock_changes(read, day, step, as_start_plus_step):
    starts = pd.date_range(f"{day} 20:00", periods=40, freq=step, tz="Europe/Berlin")
    length = pd.Timedelta(step)
    ends = starts.tz_localize(None) + length if as_start_plus_step else (starts + length).tz_localize(None)
    series = read(lines("Interval End,x", ends, range(40)), zone="Europe/Berlin")
    assert series.values.to_dict() == dict(zip(starts, range(40), strict=True))


def test_days_that_run_to_24_00_are_stamped_at_their_ends(read):
    content = lines("date,time,x", ["2025-05-14"] * 24, [f"{hour:02}:00" for hour in range(1, 25)], range(24))
    assert read(content).time(0) == "2025-05-14T00:00:00"
    assert read(content, stamps="start").time(0) == "2025-05-14T01:00:00"


@pytest.mark.parametrize("day", ["2025-03-29", "2025-10-25"])
@pytest.mark.parametrize(("name", "step"), [("Settlement Period", "30min"), ("Hora", "1h")])
def test_periods_count_on_through_a_clock_change(read, day, name, step):
    first = pd.Timestamp(day)
    starts = pd.date_range(first, first + pd.Timedelta(days=3), freq=step, tz="Europe/London", inclusive="left")
    periods = pd.Series(1, starts).groupby(starts.date).cumsum()
    content = lines(f"Date,{name},x", starts.date, periods, range(len(starts)))
    assert read(content, zone="Europe/London").values.index.tolist() == starts.tolist()
    with pytest.raises(InputError, match=r"23 or 25 hours.*--zone"):
        read(content)


@pytest.mark.parametrize(
    ("content", "first", "step_s"),
    [
        (lines("Date,DeliveryHour,Interval,x", ["2025-05-14"] * 4, [11] * 4, [1, 2, 3, 4], range(4)), "10:00:00", 900),
        (lines("time,ms,x", ["2025-05-14 10:00:00"] * 3, [0, 200, 400], range(3)), "10:00:00", 0.2),
        (rows("PublishTime,StartTime,x", ["2025-05-14 09:00", "2025-05-14 09:30"], [1, 2]), "09:00:00", 1800),
        (rows("Interval,GMTIntervalEnd,x", ["2025-05-14 15:00", "2025-05-14 15:15"], [1, 2]), "14:45:00+00:00", 900),
        (
            lines("_start,_time,x", ["2025-05-14 00:00"] * 4, TWICE[::2] + pd.Timedelta("1h"), range(4)),
            "01:00:00",
            3600,
        ),
    ],
)
def test_the_time_is_made_of_the_right_columns(read, content, first, step_s):
    series = read(content, "x")
    assert (series.time(0), series.step_s) == (f"2025-05-14T{first}", step_s)


def test_the_hour_2b_is_winter_time_even_without_2a(read):
    series = read("Zeit;x\n26.10.2025 2B:00;1\n26.10.2025 2B:30;2\n26.10.2025 03:00;3\n", zone="Europe/Berlin")
    assert (series.time(0), series.step_s) == ("2025-10-26T02:00:00+01:00", 1800)


def test_dates_that_jump_by_a_month_may_be_year_day_month(read):
    content = lines("t,x", [f"2025-0{day}-05 {hour}:00" for day in (1, 2) for hour in (0, 12)], range(4))
    assert "year-day-month" in read(content).doubts[0]
    assert read(content, date_order="ydm").time(-1) == "2025-05-02T12:00:00"


@pytest.mark.parametrize(
    ("readings", "kw"),
    [
        ([5000, 5010, 5030, 5035], [40, 80, 20]),
        ([80, 90, 110, 0, 5, 15], [40, 80, np.nan, 20, 40]),
        ([99975, 99985, 99995, 5, 15], [40, 40, 40, 40]),
        ([700, 710, 0, 730, 740, 750], [40, np.nan, np.nan, 40, 40]),
    ],
    ids=["plain", "reset", "roll-over", "drop-out"],
)
@pytest.mark.parametrize("stamps", ["start", "end"])
def test_a_register_gives_the_power_between_its_readings(read, readings, kw, stamps):
    content = rows("time,E [kWh]", readings)
    with pytest.raises(InputError, match=r"running total.*--energy"):
        read(content, to="kW")
    series = read(content, to="kW", energy="total", stamps=stamps)
    assert series.values.tolist() == pytest.approx(kw, nan_ok=True) and series.time(0) == "2025-05-14T10:00:00"


def test_a_register_is_known_by_its_name_or_by_rising_for_days(read):
    assert read(rows("time,Zählerstand [kWh]", [1, 2, 4]), to="kW").values.tolist() == [4, 8]
    assert set(read(rows("time,E [kWh]", range(60), step="1h"), to="kW").values) == {1}


def test_even_rises_on_a_large_reading_are_a_register_and_a_morning_of_pv_is_none(read):
    register = read(rows("time,In [kWh]", np.cumsum([900, 10, 11, 10, 10, 11, 10, 11, 10])), to="kW")
    assert set(register.values) == {40, 44} and "--energy" in " ".join(register.doubts)
    morning = [0, 0, 1, 2, 4, 7, 9, 12, 14]
    assert read(rows("time,Solar [kWh]", morning), to="kW").values.max() == 56
    ramps = {"Load": np.cumsum([900, 4, 9, 13, 8, 15, 6, 9, 3]), "Test": range(900, 990, 10), "PV yield": morning}
    for name, values in ramps.items():
        with pytest.raises(InputError, match="--energy"):
            read(rows(f"time,{name} [kWh]", values), to="kW")


def test_a_rising_morning_is_energy_per_step_if_the_user_says_so(read):
    assert read(rows("time,PV [kWh]", [0, 1, 3, 6]), to="kW", energy="step").values.tolist() == [0, 4, 12, 24]


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_each_rows_energy_is_spread_over_its_own_step(read, stamps):
    lengths_s = np.array([600] * 6 + [60] * 6)
    times_s = np.cumsum(lengths_s) - lengths_s * (stamps == "start")
    series = read(lines("time_s,E [kWh]", times_s, [20] * 6 + [5] * 6), to="kW", stamps=stamps)
    assert series.values.tolist() == [120] * 6 + [300] * 6


def test_absent_rows_do_not_thin_out_the_energy_of_the_others(read):
    times_s = 900 * np.cumsum([0, 1, 2, 3, 2, 1, 2, 2, 1, 3, 1, 2])
    assert set(read(lines("time_s,E [kWh]", times_s, [100] * 12), to="kW").values) == {400}


def test_a_load_is_not_taken_for_the_time_that_could_not_be_read(read):
    with pytest.raises(InputError, match="has no column of times"):
        read("20171105000000AD,1293,0\n20171105010000AD,1266,0\n", 3)


@pytest.mark.parametrize(
    "names",
    [
        [f"{hour:02}:00" for hour in range(24)],
        [f"{(hour + 1) % 24:02}:00" for hour in range(24)],
        [f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24)],
        [f"HE{hour + 1}" for hour in range(24)],
    ],
)
def test_a_row_per_day_is_one_series(read, names):
    days = [f"2025-05-{14 + day},kWh,{','.join(str(24 * day + hour) for hour in range(24))},9" for day in (0, 1)]
    content = "\n".join([f"Day,Unit,{','.join(names)},Total", *days])
    series = read(content)
    assert series.values.to_dict() == dict(
        zip(pd.date_range("2025-05-14", periods=48, freq="h"), range(48), strict=True)
    )
    assert series.unit.name == "kWh"
    with pytest.raises(InputError, match="line 3: value is 'x'"):
        read(content.replace(",40,", ",x,"))


def test_nem12_has_channels_and_null_intervals(read):
    def channel(suffix, kwh):
        return f"200,N1,E1B1,1,{suffix},N1,7,KWH,30,\n300,20250513,{f'{kwh},' * 48}V,,,20250514000000,\n"

    content = f"100,NEM12,202505140900,A,B\n{channel('E1', 2)}400,1,46,A,,\n400,47,48,N,,\n{channel('B1', 1)}900\n"
    with pytest.raises(InputError, match="suffix is 'E1', 'B1'"):
        read(content)
    series = read(content, to="kW", where="suffix=E1")
    assert series.values.tolist() == pytest.approx([4] * 46 + [np.nan] * 2, nan_ok=True)
    assert series.summary()["recipe"] == "NEM12"
    with pytest.raises(InputError, match="line 3: a day of 15 min intervals needs 96 numbers"):
        read(content.replace(",30,", ",15,"))


def test_a_recipe_supplies_what_the_file_leaves_out(read):
    series = read(rows("SETTLEMENTDATE,REGION,TOTALDEMAND", ["SA1"] * 2, [1, 2], step="5min"), to="kW")
    assert (series.time(0), series.values.tolist()) == ("2025-05-14T09:55:00", [1000, 2000])


def zipped(**files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped(a=content)])
def test_an_archive_is_read_within_the_size_limit(read, monkeypatch, pack):
    content = rows("time,x", [1, 2]).encode()
    assert read(pack(content)).values.tolist() == [1, 2]
    monkeypatch.setattr(reader, "MAX_SERIES_MB", 0.01)
    with pytest.raises(InputError, match=r"unpacks to over 0\.01 MB"):
        read(pack(content * 1000))


def test_one_of_an_archives_files_is_chosen_by_name(read):
    content = zipped(a=rows("time,x", [1, 2]), b=rows("time,x", [3, 4]))
    with pytest.raises(InputError, match=r"several files.*to a or b"):
        read(content)
    assert read(content, sheet="b").values.tolist() == [3, 4]


def test_parquet_keeps_its_zone_and_its_decimals(read):
    pytest.importorskip("pyarrow")
    times = pd.date_range("2025-10-26 02:00+02:00", periods=3, freq="h").tz_convert("Europe/Oslo")
    content = pd.DataFrame({"p_kw": [1.234, np.nan, 1e-7]}, index=times).to_parquet()
    series = read(content)
    assert series.values.index.tolist() == times.tolist()
    assert series.values.tolist() == pytest.approx([1.234, np.nan, 1e-7], nan_ok=True)
    with pytest.raises(InputError, match="cannot be read as Parquet"):
        read(content[:-20])
