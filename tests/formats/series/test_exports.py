"""The habits of meter portals and loggers: stated lengths, odd registers, units in words, titles and flags."""

import numpy as np
import pandas as pd
import pytest

from aggbench import InputError
from aggbench.formats.series.reader import read_series
from aggbench.formats.series.readoptions import ReadOptions


@pytest.fixture
def read(tmp_path):
    def call(content, column=None, to=None, **options):
        (tmp_path / "meter.csv").write_text(content, encoding="utf-8")
        return read_series(tmp_path / "meter.csv", column, to, ReadOptions(**options))

    return call


def lines(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


def rows(header, *columns, start="2025-05-14 10:00", step="15min"):
    return lines(header, pd.date_range(start, periods=len(columns[0]), freq=step), *columns)


MINUTES = np.array([60, 60, 15, 15, 15, 15, 15, 15])
ENDS = pd.Timestamp("2025-05-14 21:00") + pd.to_timedelta(MINUTES.cumsum(), "min")
STARTS = ENDS - pd.to_timedelta(MINUTES, "min")
KWH = 400 * MINUTES / 60


@pytest.mark.parametrize(
    "content",
    [
        lines("from,to,E [kWh]", STARTS, ENDS, KWH),
        lines("from,to,E [kWh]", STARTS[::-1], ENDS[::-1] - pd.Timedelta("1s"), KWH[::-1]),
        lines("date,start,end,E [kWh]", STARTS.date, STARTS.time, (ENDS - pd.Timedelta("1min")).time, KWH),
        lines("MTU,E [kWh]", STARTS.strftime("%d.%m.%Y %H:%M - ") + ENDS.strftime("%d.%m.%Y %H:%M"), KWH),
        lines("date,time,E [kWh]", STARTS.date, STARTS.strftime("%H:%M-") + ENDS.strftime("%H:%M"), KWH),
        lines("time,Resolution,E [kWh]", STARTS, ["PT1H"] * 2 + ["PT15M"] * 6, KWH),
        lines("time,Duration,E [kWh]", STARTS, MINUTES, KWH),
        lines("Interval End,Duration [s],E [kWh]", ENDS, MINUTES * 60, KWH),
    ],
)
def test_energy_is_spread_over_the_length_that_the_file_states(read, content):
    series = read(content, "E", "kW")
    assert series.values.to_dict() == dict.fromkeys(STARTS, 400)
    assert series.standing_s().tolist() == (MINUTES * 60).tolist()


def test_hourly_energy_among_quarter_hours_stands_for_its_hour(read):
    hourly = [[8, "-", "-", "-"] * 2, ["60min", "-", "-", "-"] * 2]
    content = rows("time,a [kWh],Interval,b [kWh],Interval", *hourly, [2] * 8, ["15min"] * 8)
    assert read(content, "a", "kW").values.tolist() == [8, 8]
    assert read(content, "b", "kW").values.tolist() == [8] * 8


@pytest.mark.parametrize("day", ["2025-03-30", "2025-10-26"])
def test_from_and_to_keep_their_length_through_a_clock_change(read, day):
    times = pd.date_range(day, periods=20, freq="15min", tz="Europe/Berlin").tz_localize(None)
    series = read(lines("from,to,E [kWh]", times[:-1], times[1:], [1] * 19), "E", "kW", zone="Europe/Berlin")
    assert series.values.tolist() == [4] * 19


def test_a_duration_that_fits_no_step_needs_its_unit(read):
    content = rows("time,Duration,E [kWh]", [15] * 3, [100] * 3, step="1h")
    with pytest.raises(InputError, match=r"Duration is 15, and the rows are 3600 s apart.*Duration \[min\]"):
        read(content, "E", "kW")
    series = read(content.replace("Duration", "Duration [min]"), "E", "kW")
    assert (series.values.tolist(), series.standing_s().tolist()) == ([400] * 3, [900] * 3)


def test_the_last_row_keeps_the_latest_rate_and_jitter_has_no_bias(read):
    content = lines("time_s,E [kWh]", [*range(0, 21600, 3600), 21600, 22500, 23400], [400] * 6 + [100] * 3)
    assert set(read(content, to="kW").values) == {400}
    content = lines("time_s,E [kWh]", [900 * row + 2 * row % 5 for row in range(11)], [100] * 11)
    assert set(read(content, to="kW").values) == {400}


@pytest.mark.parametrize(
    ("name", "kw"),
    [
        ("loadMw", 2000),
        ("Load [MWe]", 2000),
        ("UsageKwh", 8),
        ("usageKWH", 8),
        ("peakWh", 0.008),
        ("Mains_A (kWhs)", 8),
        ("activeKwhImport", 8),
        ("Usage(Real energy in kilowatt-hours)", 8),
        ("Energy (kWh/15min)", 8),
        ("Energy (kW·h)", 8),
        ("Effekt (MWh/h)", 2000),
    ],
)
def test_a_unit_counts_however_it_is_spelt(read, name, kw):
    assert read(rows(f"time,{name}", [2, 1]), to="kW").values.iloc[0] == kw


@pytest.mark.parametrize(
    ("title", "unit"),
    [
        ("Values in MW", "MW"),
        ("Load (MW)", "MW"),
        ("Based on 5-min MW readings", "MW"),
        ("Rated power (MW): 5", None),
        ("Rated power (MW),5", None),
        ("Power in MW and energy in MWh", None),
    ],
)
def test_a_title_may_state_the_unit(read, title, unit):
    assert read(rows(f"{title}\n\ntime,P", [2, 1])).summary()["unit"] == unit


@pytest.mark.parametrize(("values", "units"), [([1000, 2000, 3, 4], "W W kW kW"), ([1, 2, 3, 4], "kW - - -")])
def test_a_unit_that_changes_or_is_written_once_parts_no_series(read, values, units):
    series = read(rows("time,P,unit", values, units.split()), to="kW")
    assert series.values.tolist() == [1, 2, 3, 4] and not series.doubts


def test_a_generator_is_no_unit_of_measure(read):
    assert read(rows("time,Unit Name,P", ["Block A"] * 2, [1, 2])).unit is None


def test_the_advised_rows_cover_both_tariffs(read):
    times = np.repeat(pd.date_range("2025-05-14", periods=4, freq="h"), 2)
    registers = ["Import night", "Export night"] * 2 + ["Import day", "Export day"] * 2
    content = lines("time,Register,P", times, registers, [1, 0, 2, 0, 400, 0, 300, 0])
    with pytest.raises(InputError, match=r'as in "Register=Import \*"'):
        read(content)
    assert read(content, where="Register=Import *").values.tolist() == [1, 2, 400, 300]
    with pytest.raises(InputError, match="several series"):
        read(content, where="Register=*", repeated="mean")


def test_numbered_sensors_that_take_turns_are_not_merged(read):
    content = rows("time,sensor,x", [1, 2] * 4, [5, 230] * 4)
    with pytest.raises(InputError, match="several series: sensor is '1', '2'"):
        read(content, "x")
    assert read(content, where="sensor=2").values.tolist() == [230] * 4


def test_a_number_tells_a_days_rows_apart(read):
    header = ",".join(f"{hour:02}:00" for hour in range(24))
    content = f"House,Date,{header}\n" + "".join(f"{house},2025-05-14{f',{house}' * 24}\n" for house in (1, 2))
    with pytest.raises(InputError, match="several series: House is '1', '2'"):
        read(content, "value")
    assert read(content, where="House=2").values.tolist() == [2] * 24


@pytest.mark.parametrize("repeated", [None, "mean"])
def test_tables_below_each_other_are_not_averaged(read, repeated):
    with pytest.raises(InputError, match="line 4: another table begins"):
        read(rows("time,x", [400, 410]) + rows("time,x", [0, 0]), repeated=repeated)


@pytest.mark.parametrize(("name", "good", "bad"), [("Quality", "OK", "MISSING"), ("Is Missing", "False", "True")])
def test_a_zero_that_is_flagged_as_missing_is_a_gap(read, name, good, bad):
    series = read(rows(f"time,P,{name}", [0, 0, 7], [good, bad, bad]))
    assert series.values.tolist() == pytest.approx([0, np.nan, 7], nan_ok=True)
    assert [doubt for doubt in series.doubts if "in 2 rows" in doubt] == list(series.doubts) != []


def test_a_register_that_stays_out_is_a_gap_throughout(read):
    series = read(rows("time,Counter [kWh]", [700, 710, 720, 0, 0, 750, 760, 770]), to="kW")
    assert series.values.tolist() == pytest.approx([40, 40, np.nan, np.nan, np.nan, 40, 40], nan_ok=True)


def test_a_registers_leap_is_named_with_its_cure(read):
    content = rows("time,Counter [kWh]", [0, 7000, 7010, 7020, 7030])
    assert "leaps from 0 to 7000" in read(content, to="kW").doubts[0]
    assert read(content, to="kW", missing=[0]).values.max() == 40


def test_a_register_is_not_taken_for_the_energy_of_a_step_or_for_power(read):
    with pytest.raises(InputError, match="running total"):
        read(rows("time,Net reading [kWh]", [50000, 50100, 50000, 49900, 50000]), to="kW")
    with pytest.raises(InputError, match=r"states no unit, and rises.*--unit"):
        read(rows("time,Zählerstand", [10, 20, 30]), to="kW")
    assert "never changes" in read(rows("time,E [kWh]", [32] * 3), to="kW").doubts[0]


def test_a_recipe_knows_a_register_at_rest_and_a_wrong_header(read):
    content = rows("time,Import kWh,Export kWh,L1 max W", [32] * 3, [1, 2, 4], [5000] * 3)
    assert [read(content, column, "kW").values.tolist() for column in (2, 3, 4)] == [[0, 0], [4, 8], [5, 5, 5]]
    content = rows("Timestamp,Interface Name,Point ID,Flow (MWH)", ["A"] * 2, [7] * 2, [2, 3], step="5min")
    assert read(content, "Flow", "MW").values.tolist() == [2, 3]


def test_days_from_00_15_to_midnight_are_stamped_at_their_ends(read):
    content = rows("time,x", range(96), start="2025-05-14 00:15")
    assert read(content).time(0) == "2025-05-14T00:00:00" and "--stamps" in read(content).doubts[0]
    assert read(content, stamps="start").time(0) == "2025-05-14T00:15:00"
    assert read(content.replace("time", "start")).time(0) == "2025-05-14T00:15:00"


@pytest.mark.parametrize("name", ["Periodenende", "Sluttid", "Data fine", "HE"])
def test_an_end_is_known_by_its_name(read, name):
    assert read(rows(f"{name},x", [1, 2])).time(0) == "2025-05-14T09:45:00"


def test_a_title_may_state_the_zone(read):
    assert read(rows("Time zone,Europe/Oslo\ntime,x", [1, 2])).time(0) == "2025-05-14T10:00:00+02:00"
    assert read(rows("All times are in UTC\ntime,x", [1, 2])).time(0) == "2025-05-14T10:00:00+00:00"
    unsure = read(rows("Time zone: (UTC+01:00) Amsterdam\ntime,x", [1, 2]))
    assert not unsure.zone_known and "line 1: speaks of a zone" in unsure.doubts[0]


@pytest.mark.parametrize("weekday", ["keskiviikko", "miércoles", "quarta-feira"])
def test_a_weekday_may_stand_before_the_date(read, weekday):
    assert read(f"t;x\n{weekday} 14.5.2025 10:00;1\n{weekday} 14.5.2025 11:00;2\n").time(0) == "2025-05-14T10:00:00"


def test_nem12_may_pad_its_minutes(read):
    content = f"200,N1,E1,E1,E1,,7,KWH,05,\n300,20250513,{'1,' * 288}A,,,,\n"
    assert read(content, to="kW").values.tolist() == [12] * 288


@pytest.mark.parametrize(("name", "unit"), [("load_mw", "MW"), ("Consumption kWh", "kWh"), ("Solar park 50 MW", None)])
def test_a_series_name_may_end_in_its_unit(read, name, unit):
    assert read(rows("time,Type,Value", [name] * 2, [2, 1])).summary()["unit"] == unit


def test_numbered_hours_may_be_3a_and_3b(read):
    content = lines("Datum,Stunde,x", ["26.10.2025"] * 25, [1, 2, "3A", "3B", *range(4, 25)], range(25))
    hours = pd.date_range("2025-10-26", periods=25, freq="h", tz="Europe/Berlin")
    assert read(content, zone="Europe/Berlin").values.to_dict() == dict(zip(hours, range(25), strict=True))


@pytest.mark.parametrize("short_day", ["5," * 23, "5,5,," + ",".join("5" * 21)])
def test_a_row_per_day_may_have_23_hours(read, short_day):
    header, whole = ",".join(f"H{hour}" for hour in range(1, 25)), ",".join("5" * 24)
    content = f"Date,{header}\n2025-03-30,{short_day}\n2025-03-31,{whole}\n"
    hours = pd.date_range("2025-03-30", periods=47, freq="h", tz="Europe/Berlin")
    assert read(content, zone="Europe/Berlin").values.to_dict() == dict.fromkeys(hours, 5)
