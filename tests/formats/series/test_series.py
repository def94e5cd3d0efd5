"""The reader of time series: other people's files, and each way that people write the same rows."""

import json
from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from aggbench import InputError
from aggbench.formats.series.reader import read_series
from aggbench.formats.series.readoptions import ReadOptions

TIMES = [datetime(2025, 3, 13, 23, 30) + timedelta(minutes=15 * row) for row in range(5)]
VALUES = [1234.5, -0.25, 7.0, 1999.75, 12.125]


@pytest.fixture
def read(tmp_path):
    def call(content, column=None, unit=None, **options):
        path = tmp_path / "meter.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, column, unit, ReadOptions(**options))

    return call


def text(stamp="%Y-%m-%d %H:%M:%S", mark=",", header="time,Power [kW]", number=str, above="", below=""):
    rows = [f"{when:{stamp}}{mark}{number(value)}" for when, value in zip(TIMES, VALUES, strict=True)]
    return above + "\n".join([header.replace(",", mark)] * bool(header) + rows) + "\n" + below


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def test_other_peoples_files_give_the_published_values(data):
    answers = json.loads((data / "series/answers.json").read_text(encoding="utf-8"))
    for answer in answers:
        column = int(answer["column"][8]) if answer["column"].startswith("(column") else answer["column"]
        series = read_series(data / "series" / answer["file"], column)
        found = series.summary()
        dropped = found["dropped_rows"]  # the empty row of an hour that never was
        assert (found["rows"] + dropped, found["missing"] + dropped) == (answer["rows"], answer["missing"])
        for key in ("step_s", "irregular_steps", "min", "max", "mean"):
            assert found[key] == pytest.approx(answer[key], rel=1e-8), (answer["file"], key)
        for key in ("first", "last"):
            assert found[key] == answer[key][: None if series.zone_known else 19], answer["file"]


SAME_ROWS = {
    "plain": text(),
    "tabs": text(mark="\t"),
    "bars": text(mark="|"),
    "spaces": text(mark="  "),
    "padded": text(mark=" , "),
    "semicolons and decimal commas": text("%d.%m.%Y %H:%M", ";", number=german),
    "quoted decimal commas": text(number=lambda value: f'"{german(value)}"'),
    "quoted thousands": text(number=lambda value: f'"{value:,}"'),
    "swiss thousands": text(mark=";", number=lambda value: f"{value:,}".replace(",", "'")),
    "french thousands": text(mark=";", number=lambda value: german(value).replace(".", "\u202f")),
    "typeset minus": text(number=lambda value: str(value).replace("-", "\u2212")),
    "exponents": text(number=lambda value: f"{value:.6E}"),
    "units in the cells": text(header="time,Power", number=lambda value: f"{value} kW"),
    "utf-8 with a mark": text().encode("utf-8-sig"),
    "utf-16": text(mark="\t").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-le"),
    "windows": text(above="Målt på Risø\n").replace("\n", "\r\n").encode("cp1252"),
    "old mac": text().replace("\n", "\r"),
    "title and notes": text(above="Meter 12, export\nMade 2025-03-20\n\n", below="\nTotal,3253.125\nSource: us\n"),
    "excel's separator line": text(mark=";", above="sep=;\n"),
    "a row of units": text(header="time,Power\n,kW"),
    "case and spaces": text(header=" TIME , POWER (kW) "),
    "iso": text("%Y-%m-%dT%H:%M:%S.000"),
    "day first": text("%d/%m/%Y %H:%M"),
    "month first": text("%m/%d/%Y %I:%M %p"),
    "month's name": text("%d-%b-%Y %H:%M"),
    "digits alone": text("%Y%m%d%H%M%S"),
    "date and time apart": text("%d.%m.%Y,%H:%M", header="date,time,power_kw"),
    "hour and minute as numbers": text("%Y-%m-%d,%H,%M", header="Date,Hour,Minute,power_kw"),
    "time of day as a number": text("%Y-%m-%d,%H%M", header="Date,Time,power_kw"),
    "time of day with a point": text("%d-%m-%Y;%H.%M", ";", header="Dato,Tid,power_kw"),
    "time before date": text("%H:%M:%S %d/%m/%Y"),
    "year last": text("%a %b %d %H:%M:%S %Y"),
    "a row of dashes": text(header="time,power_kw\n-,-"),
    "calendar columns": text("%Y,%m,%d,%H,%M", header="Year,Month,Day,Hour,Minute,power_kw"),
    "interval": text("%d.%m.%Y %H:%M - 01.01.2030 00:00"),
    "newest first": "\n".join(["time,power_kw", *text(header="").splitlines()[::-1]]),
    "exported twice": text() + text(),
}


@pytest.mark.parametrize("content", SAME_ROWS.values(), ids=SAME_ROWS)
def test_the_same_rows_are_read_however_they_are_written(read, content):
    series = read(content, "power")
    assert series.values.to_dict() == dict(zip(TIMES, VALUES, strict=True))
    assert series.unit.name == "kW"


@pytest.mark.parametrize(("name", "first"), [("Hour", 0), ("Hour", 1), ("Hour Ending", 1)])
def test_a_days_numbered_hours_start_at_midnight(read, name, first):
    series = read(f"Date,{name},x\n" + "".join(f"2025-01-15,{hour + first},{hour}\n" for hour in range(24)))
    assert series.values.index.hour.tolist() == series.values.tolist() and bool(series.doubts) == first


def test_with_no_header_a_column_goes_by_its_number(read):
    assert read(text(header=""), 2).values.tolist() == VALUES


@pytest.mark.parametrize("per_second", [1, 1000])
def test_epoch_times_are_utc(read, per_second):
    series = read("t,x\n" + "".join(f"{(1_700_000_000 + row) * per_second},{row}\n" for row in range(3)))
    assert (series.time(0), series.step_s) == ("2023-11-14T22:13:20+00:00", 1)


def test_a_workbook_is_read_from_the_sheet_that_has_the_data(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in [["Site 4"], [], ["Date", "Time", "Power [MW]"]]:
        sheet.append(row)
    for when, value in zip(TIMES, VALUES, strict=True):
        sheet.append([when.date(), time(when.hour, when.minute), value / 1000])
    book.save(tmp_path / "meter.xlsx")
    series = read_series(tmp_path / "meter.xlsx", "power", "kW")
    assert (series.values.index.tolist(), series.values.tolist()) == (TIMES, pytest.approx(VALUES))


@pytest.mark.parametrize("zone", ["Europe/Copenhagen", "Europe/London", "America/New_York"])
@pytest.mark.parametrize("months", [("03-01", "04-02"), ("10-20", "11-10")])
@pytest.mark.parametrize("how", ["offsets", "option", "unsaid"])
def test_a_clock_change_leaves_time_even(read, zone, months, how):
    times = pd.date_range(*(f"2024-{day}" for day in months), freq="30min", tz=zone)
    stamps = times.strftime("%Y-%m-%d %H:%M" + "%z" * (how == "offsets"))
    content = "time,x\n" + "".join(f"{stamp},{row}\n" for row, stamp in enumerate(stamps))
    series = read(content, zone=zone if how == "option" else None)
    assert series.values.tolist() == list(range(len(times)))
    assert set(np.diff(series.seconds)) == {1800}
    assert series.zone_known != (how == "unsaid") == bool(series.doubts)
    assert how == "unsaid" or (series.values.index == times).all()


@pytest.mark.parametrize("mark", ["", "NaN", "NA", "n/a", "#N/A", "null", "-", "?", "n/e", "-9999"])
def test_a_missing_value_is_no_number(read, mark):
    assert read(f"time_s,x\n0,1\n1,{mark}\n2,3\n").values.isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("header", "unit", "expected"),
    [("P [MW]", "kW", 2000), ("p_w", "kW", 0.002), ("f (mHz)", "Hz", 0.002), ("E [kWh]", "kW", 8), ("P", "kW", 2)],
)
def test_a_unit_in_the_header_is_converted(read, header, unit, expected):
    assert read(f"time_s,{header}\n0,2\n900,1\n", unit=unit).values.iloc[0] == pytest.approx(expected)


AMBIGUOUS = {
    "date_order": ("t,x\n03/04/2025 10:00,1\n03/04/2025 11:00,2\n", "mdy", {datetime(2025, 3, 4, 10): 1}),
    "decimal": ("time_s;x\n0;1.234\n1;987\n", ",", {0: 1234}),
    "repeated": ("time_s,x\n0,1\n0,3\n1,5\n", "mean", {0: 2}),
    "time_column": ("a,x\n5,1\n6,2\n", "a", {5: 1}),
    "missing": ("time_s,x\n0,1\n1,bad\n", ["bad"], {0: 1}),
}


@pytest.mark.parametrize("option", AMBIGUOUS)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, option):
    content, choice, first = AMBIGUOUS[option]
    with pytest.raises(InputError, match=f"--{option.replace('_', '-')}"):
        read(content)
    assert read(content, **{option: choice}).values.head(1).to_dict() == first


def test_a_date_order_that_leaves_month_long_gaps_is_passed_over_aloud(read):
    series = read("t,x\n" + "".join(f"03/0{day}/2025 {hour}:00,1\n" for day in (4, 5) for hour in (0, 12)))
    assert series.time(-1) == "2025-03-05T12:00:00"
    assert "month-long gaps" in series.doubts[0] and "--date-order" in series.doubts[0]


@pytest.mark.parametrize(
    ("content", "column", "unit", "message"),
    [
        (text(), "Powre", None, r"no column Powre; did you mean Power \[kW\]"),
        (text().replace("7.0", "seven"), "power", None, "line 4: Power .* is 'seven'"),
        (text().replace("03-14 00:15", "03-41 00:15"), "power", None, "line 5: the time"),
        (text(number=lambda value: str(value).replace(".", ",")), "power", None, "more cells than the 2 columns"),
        (text(), "power", "Hz", "is in kW, and Hz is needed"),
        ("time_s,E [kWh]\n0,1\n1,2\n2,3\n", None, "kW", "only rises"),
        ("time_s,a,b\n0,1,2\n", None, None, "name one of a, b"),
        ("time,power\n", None, None, "has no rows"),
        ("", None, None, "is empty"),
        (b"\x1f\x8b\x08\x00", None, None, "is compressed"),
        (b"PK\x03\x04 and no more", None, None, "damaged workbook"),
    ],
)
def test_a_bad_file_is_refused_with_its_place(read, content, column, unit, message):
    with pytest.raises(InputError, match=message):
        read(content, column, unit)


def test_inspect_shows_how_a_file_was_understood(cli, tmp_path):
    (tmp_path / "meter.csv").write_text(text("%d.%m.%Y %H:%M", ";", number=german, above="Meter 12\n"))
    (found,) = cli("inspect", "meter.csv", "--zone", "Europe/Oslo", "--json").json
    assert (found["first"], found["step_s"], found["max"]) == ("2025-03-13T23:30:00+01:00", 900, 1999.75)
    assert [found[key] for key in ("layout", "decimal", "header_line", "unit")] == ["semicolon", ",", 2, "kW"]
    assert "--zone: 'Mars' is no time zone" in cli("inspect", "meter.csv", "--zone", "Mars").err
