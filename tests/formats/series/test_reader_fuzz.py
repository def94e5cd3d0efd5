"""Whatever a file holds, the readers give a result or our own error."""

import random
from contextlib import suppress

import pytest

from aggbench import InputError
from aggbench.formats.series.reader import read_series
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.tables import read_table

SAMPLES = [
    "time,P [kW]\n2025-03-30 01:30:00,1.5\n2025-03-30 01:45:00,2\n2025-03-30 03:00:00,-3e2\n2025-03-30 03:15:00,4\n",
    "Title\n\nDate;Time (CET);P\n25.10.2020;02:30;1.234,5\n25.10.2020;02:00;-\n25.10.2020;02:30;7\n\nA note\n",
    '"Time (UTC)","P [MWh]"\n"01/02/20 00:00 - 01/02/20 01:00","7"\n"13/02/20 01:00 - 13/02/20 02:00","6"\n',
    "HDR,X\nFREQ,20190809000000,50.039\nFREQ,20190809000015,50.036\nFTR,2",
    ",8/1/2017,8/2/2017\n23:59:58,-1,0.5\n00:00:00,1,0.25\n",
    "t\tP\n1700000000\t1\n1700000001.5\t2\n",
    "Date,Hour,P\n2025-01-15,23,1\n2025-01-15,24,2\n2025-01-16,1,3\n",
    "date P\n45000.25 1\n45000.5 2\n",
    "year,month,day,hour,P\n2025,1,31,23,1\n2025,2,1,0,2\n",
    "time,P\n2025-01-01T00:00:00.5+01:00,1\n1 Jan 2025 3:00 PM EST,2\n",
    "Hour Ending,tz,Name,P,Unit\n11/13/2025 01:00,EST,a,1,MW\n11/13/2025 24:00,EST,a,3,kW\n",
    "Date,Settlement Period,P [kWh]\n2025-10-26,49,1\n2025-10-26,50,2\n2025-10-27,1,0\n2025-10-27,2,4\n",
    "Date,Hour,Interval,ms,P\n2025-01-15,24,3,0,1 W\n2025-01-15,24,4,5,2 kW\n",
    "100,NEM12\n200,1,E1,1,E1,,,kWh,60\n300,20250513," + "1," * 24 + "V\n400,1,2,N\n900\n",
    "day," + ",".join(f"{hour}:00" for hour in range(12)) + "\n2025-01-15" + ",1" * 12 + "\n",
    "name,volume [kW],price\na,1,2 €\nb,inf,(3)\n",
]
PIECES = [
    *"\n\n,,;;\t\"' .:-+/()[]#0129eTZ%\0\x1f\r\xa0é\u2212\u0663\xb2\u2028\x85",
    *["", "nan", "inf", "1e999", "9" * 30, "0000", "24:00", "UTC+19", "Europe/Oslo", " kW", "x" * 200, "PM", "time"],
]
OPTIONS = [
    *[{}] * 8,
    *({"header_line": line} for line in (0, 1, 2, 4)),
    *({"time_column": column} for column in (1, 2, 3)),
    {"zone": "Europe/Berlin"},
    {"date_order": "ymd"},
    {"decimal": ","},
    {"stamps": "end"},
    {"energy": "total", "unit": "kWh"},
    {"where": "3=a*"},
    {"delimiter": "space"},
    {"encoding": "utf-16"},
    {"missing": ["x", 1.0], "repeated": "mean"},
]


def damaged(draw):
    text = draw.choice(SAMPLES)
    for _ in range(draw.choice([1, 1, 2, 3, 8])):
        start = draw.randrange(len(text) + 1)
        piece = draw.choice([draw.choice(PIECES), draw.choice(PIECES), draw.choice(SAMPLES)[start : start + 25]])
        text = text[:start] + piece + text[start + draw.choice([0, 0, 1, 1, 2, 5, 40]) :]
    data = text.encode(draw.choice(["utf-8"] * 6 + ["utf-16", "cp1252"]), errors="replace")
    return draw.randbytes(draw.randrange(60)) if draw.random() < 0.02 else data


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seeds", [range(500), pytest.param(range(500, 30_000), marks=pytest.mark.slow)])
def test_a_damaged_file_gives_a_result_or_an_input_error(tmp_path, seeds):
    path, read = tmp_path / "damaged.csv", 0
    for seed in seeds:
        draw = random.Random(seed)
        path.write_bytes(damaged(draw))
        options = ReadOptions(**draw.choice(OPTIONS))
        with suppress(InputError):
            read_table(path, ("name", "volume_mw"), ("price",), ("volume_mw", "price"), options)
        with suppress(InputError):
            series = read_series(path, draw.choice([None, "P", 2, 3]), draw.choice([None, "kW"]), options)
            assert series.values.index.is_monotonic_increasing and series.values.index.is_unique, seed
            read += bool(series.summary())
    assert read > len(seeds) / 20
