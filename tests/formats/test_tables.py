"""The reader of tables with named columns."""

import openpyxl
import pytest

from aggbench import InputError
from aggbench.formats.tables import read_table
from aggbench.scenarios.parts.portfolio import read_portfolio

ROWS = [{"name": "Søby", "volume_mw": 1.5, "price": 1200.5}, {"name": "007", "volume_mw": 20, "price": 8}]
SAME_ROWS = {
    "plain": "name,volume_mw,price\nSøby,1.5,1200.5\n007,20,8\n",
    "other order and more columns": "Price,note,Name,Volume MW\n1200.5,x,Søby,1.5\n8,,007,20\n",
    "german": "name;volume_mw;price\nSøby;1,5;1.200,50\n007;20;8\n".encode("cp1252"),
    "utf-16": "name\tvolume_mw\tprice\r\nSøby\t1.5\t1200.5\r\n007\t20\t8\r\n".encode("utf-16"),
    "another unit": "name,Volume [kW],Price (EUR/MW)\nSøby,1500,1200.5\n007,20000,8\n",
    "title and notes": "Bids for May\n\nname,volume_mw,price\nSøby,1.5,1200.5\n,,\n007,20,8\n\nAll prices are firm\n",
    "units and totals": "name,volume,price\n,kW,€\nSøby,1500,1200.5\n007,20000,8\nTotal,21500,1208.5\n",
    "a stray byte": "name,volume_mw,price,note\nSøby,1.5,1200.5,".encode() + b"\xe9\n007,20,8,\n",
    "money": 'name,volume_mw,price\nSøby,1.5,"€1,200.50"\n007,20,€8\n',
}


@pytest.fixture
def read(tmp_path):
    def call(content=None):
        path = tmp_path / "bids"
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ("name", "volume_mw", "price"), ("record",), ("volume_mw", "price", "record"))

    return call


@pytest.mark.parametrize("content", SAME_ROWS.values(), ids=SAME_ROWS)
def test_the_same_table_is_read_however_it_is_written(read, content):
    assert read(content).to_dict("records") == ROWS


def test_names_in_another_code_page_name_the_option(read):
    assert "--encoding" in read("name,volume_mw,price\nижплюд,1,2\n".encode("cp1251")).attrs["doubts"][0]
    assert not read("name,volume_mw,price\nGröße Æø,1,2\n".encode("cp1252")).attrs["doubts"]


def test_a_workbook_is_a_table_too(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [list(ROWS[0]), *(list(row.values()) for row in ROWS)]:
        book.active.append(row)
    book.save(tmp_path / "bids")
    assert read().to_dict("records") == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,volume_mw,prise\na,1,2\n", "no column price; did you mean prise"),
        ("name,volume_mw,price,recrod\na,1,2,1\n", "recrod is unknown; did you mean record"),
        ("name,volume_mw,price,Price\na,1,2,3\n", "columns 3 and 4 are both price"),
        ("name,volume [Hz],price\na,1,2\n", "is in Hz; give it in MW"),
        ("name,volume_mw,price\na,1,5,2\n", "line 2: has more cells"),
        ("name,volume_mw,price\na,big,2\nb,1,cheap\n", "(?s)2 problems.*line 2: volume_mw is 'big'.*line 3: price"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_aggregators_that_differ_only_in_case_are_one_aloud(tmp_path, caplog):
    rows = [f"u{number},{name},load,5" for number, name in enumerate(["NORTH", "north", "north", "south"])]
    (tmp_path / "units.csv").write_text("\n".join(["name,aggregator,kind,rated_kw", *rows]))
    assert read_portfolio(tmp_path / "units.csv", None)["aggregator"] == ["north", "north", "north", "south"]
    assert "'NORTH' and 'north' differ only in case" in caplog.text
