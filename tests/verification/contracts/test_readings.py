"""What `verify` says of how it read each column, and that it corrects none twice."""

import pandas as pd
import pytest

import aggbench
from aggbench import InputError

CAP = {"kind": "cap", "measured": "P", "unit": "kW", "max": 200, "tolerance": 2}
IN_MW = "time,P,Unit\n2025-05-14 10:00,0.43,MW\n2025-05-14 10:15,0.42,MW\n"
ENDS = "Interval End,P [kW]\n2025-05-14 10:15,430\n2025-05-14 10:30,420\n"
FCR = "time_s,frequency [Hz],{}\n0,49.89,{}\n12,49.89,{}\n"


@pytest.fixture
def verify(tmp_path):
    def call(content, service=CAP, read=None, **changes):
        (tmp_path / "m.csv").write_text(content)
        terms = {key: value for key, value in (service | changes).items() if value is not None}
        return aggbench.verify({"services": {"s": terms}, "read": read or {}}, tmp_path / "m.csv")

    return call


def test_verify_prints_and_reports_how_each_column_was_read(cli, tmp_path):
    cells = [f"2025-05-14 10:{minute},UTC,{name},0.43,MW" for minute in (15, 30) for name in ("EAST", "WEST")]
    (tmp_path / "m.csv").write_text("\n".join(["time,tz,Name,power,Unit", *cells]))
    flags = ["--where", "Name=EAST", "--stamps", "end", "--set", "services.powermax.dead_start_s=0"]
    outcome = cli("verify", "powermax", "m.csv", *flags, "--out", "out")
    assert outcome.status == 1
    for text in (outcome.out, (tmp_path / "out/report.html").read_text(encoding="utf-8")):
        for said in ("MW, from the column Unit", "UTC, from the column tz", "end of its step", "where Name=EAST: 2"):
            assert said in text


def test_an_assumed_unit_is_a_warning_and_a_hundredfold_gap_a_caution(verify):
    verdict = verify("time_s,P\n0,0.43\n1,0.42\n")
    found = verdict.services["s"]
    assert found["read"]["measured"]["unit_from"] == "assumed" and "states no unit" in verdict.warnings[0]
    assert "a hundredth of its max" in found["cautions"][0]
    assert "100 times" in verify("time_s,P\n0,43000\n1,42000\n").services["s"]["cautions"][0]
    assert verify("time_s,P [kW]\n0,0.43\n1,150\n").warnings == []


@pytest.mark.parametrize("unit", ["kW", None])
def test_a_scale_that_already_converts_stands(verify, unit):
    verdict = verify(IN_MW, measured={"column": "P", "scale": 1000}, unit=unit)
    assert verdict.samples("s").measured.tolist() == [430, 420]
    assert "by the column Unit, and has scale = 1000" in verdict.warnings[0]


def test_a_sign_converts_nothing_and_another_scale_is_not_guessed_at(verify):
    assert verify(IN_MW, measured={"column": "P", "scale": -1}).samples("s").measured.tolist() == [-430, -420]
    with pytest.raises(InputError, match="scale = 2, which may or may not convert"):
        verify(IN_MW, measured={"column": "P", "scale": 2})
    told = verify(IN_MW, measured={"column": "P", "scale": 2, "unit": "MW"})
    assert told.samples("s").measured.tolist() == [860, 840]


@pytest.mark.parametrize("read", [{}, {"stamps": "end"}])
def test_a_shift_that_already_moves_the_ends_stands(verify, read):
    verdict = verify(ENDS, read=read, measured={"column": "P", "shift_s": -900})
    assert verdict.samples("s").index[0] == pd.Timestamp("2025-05-14 10:00")
    assert "(stamps), and shift_s is -900" in verdict.warnings[0]


def test_two_series_of_one_file_are_compared_and_the_unit_flag_is_the_measurements(verify):
    content = "time_s,tag,x\n0,p,0.1\n0,r,100\n1,p,0.2\n1,r,200\n"
    service = {"kind": "tracking", "measured": "x", "unit": "kW", "tolerance": 1}
    reference = {"column": "x", "read": {"where": {"tag": "r"}}}
    verdict = verify(content, service, {"where": {"tag": "p"}, "unit": "MW"}, reference=reference)
    assert verdict.services["s"]["eta"] == 0


@pytest.mark.parametrize("scale", [1, 300])
def test_fcr_compares_power_with_its_bid(verify, scale):
    service = {"kind": "fcr", "frequency": "frequency", "bid": 1200, "measured": {"column": "P", "scale": scale}}
    verdict = verify(FCR.format("P [kWh]", 2, 2), service)
    assert verdict.passed and verdict.samples("s").measured.tolist() == [600, 600]


def test_a_baseline_with_the_other_sign_is_named(verify):
    content = FCR.format("P [kW],plan [kW]", "2000,2500", "2000,2500")
    service = {"kind": "fcr", "frequency": "frequency", "bid": 1000, "measured": {"column": "P", "scale": -1}}
    assert "same sign of scale" in verify(content, service, baseline="plan").services["s"]["cautions"][0]
    right = verify(content, service, baseline={"column": "plan", "scale": -1})
    assert right.passed and not right.warnings


def test_a_multiplier_is_refused_until_the_contract_has_a_scale(verify):
    content = "time_s,P [kW],Multiplier\n0,10,40\n1,11,40\n"
    with pytest.raises(InputError, match=r"Multiplier is 40, and is not applied.*scale"):
        verify(content)
    assert not verify(content, measured={"column": "P", "scale": 40}).passed
    as_written = verify(content, measured={"column": "P", "scale": 1})
    assert as_written.passed and not as_written.warnings


def test_a_row_covers_only_the_interval_that_it_states(verify):
    cells = [f"2025-05-14 {hour}:00,2025-05-14 {hour}:15,100" for hour in (10, 11, 12, 13)]
    found = verify("\n".join(["from,to,P [kWh]", *cells])).services["s"]
    assert (found["ndc"], found["coverage"]) == (4, pytest.approx(4 / 13))
    assert "from the column to" in found["read"]["measured"]["times"]


def test_a_multiplier_may_stand_in_the_unit_or_be_a_power_of_ten(verify):
    content = "time_s,P [0.1 kW]\n0,1000\n1,1100\n"
    with pytest.raises(InputError, match=r"has the multiplier 0\.1"):
        verify(content)
    assert verify(content, measured={"column": "P", "scale": 0.1}).passed
    content = "time_s,P [kW],powerOfTenMultiplier\n0,100,{0}\n1,110,{0}\n"
    assert verify(content.format(0)).passed
    with pytest.raises(InputError, match="powerOfTenMultiplier is 1"):
        verify(content.format(1))
