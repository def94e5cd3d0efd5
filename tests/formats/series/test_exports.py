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
