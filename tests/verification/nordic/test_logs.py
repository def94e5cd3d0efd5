from itertools import accumulate

import numpy as np
import pandas as pd
import pytest

import aggbench
from aggbench.formats.errors import InputError, Problems
from aggbench.verification.nordic.doubts import refuse_misleading
from aggbench.verification.nordic.logfiles import LogSettings, read_log
from aggbench.verification.nordic.requirements import judge
from aggbench.verification.nordic.rules import FCR_N


def as_the_tsos_ask(table, name):
    """A plant of 2 MW on a moving baseline. In a sine's log the headers end in its period."""
    baseline_mw = 10 + 0.3 * np.sin(table.time_s / 170)
    stamps = pd.Timestamp("2025-05-06 23:55") + pd.to_timedelta(table.time_s.round(3), unit="s")
    columns = {
        "DateTime": stamps.dt.strftime("%Y%m%dT%H%M%S.%f").str[:-3],
        "InsAcPow": baseline_mw + table.power_kw / 50,
        "GridFreq": 50.012,
        "ApplFreqSig": table.frequency_hz,
        "CalcBaseline": baseline_mw,
        "ContMode_FcrdUp": "FCRDUP1",
        "Cap_FcrdUp": 2.0 if name != 25 else np.nan,
        "Cap_Fcrn": 0.5,
    }
    return pd.DataFrame(columns).add_suffix("" if name == "sequence" else str(name))


def test_logs_in_the_tsos_format_are_judged_and_drawn(reserve, cli, browser, tmp_path):
    files = sorted(reserve("d-up", 1).save(tmp_path / "<b>logs", as_the_tsos_ask).iterdir())
    done = cli("prequalify", "nordic-fcr-d-up", "--logs", *files, "--json")
    [found] = done.json
    assert (done.status, found["passed"], found["capacity_kw"]) == (0, True, 2000)
    assert found["requirements"]["energy"]["value"] == pytest.approx(5.667, rel=0.002)
    assert [*found["cautions"]] == ["endurance", "baseline"]
    text = browser(found["report"])
    assert all(part in text for part in ("2,000 kW may be sold", "<b>logs", "Nyquist curve", "the last word"))


@pytest.mark.parametrize("header", ["DATETIME,INSACPOW,APPLFREQSIG,CAP_FCRN", "Time,Ins Ac Pow,Appl Freq Sig,Cap Fcrn"])
def test_the_tsos_headers_mean_megawatts_however_they_are_spelt(tmp_path, header):
    (tmp_path / "log.csv").write_text(f"{header}\n20250506T093702.000,1.5,49.9,2\n20250506T093702.200,1.5,49.9,2\n")
    file = read_log(tmp_path / "log.csv", FCR_N, LogSettings())
    assert (file.capacity_kw, file.log.kw[0], file.log.time_s[1]) == pytest.approx((2000, 1500, 0.2))


def test_a_fail_ends_with_status_1_and_says_why(reserve, cli, tmp_path):
    done = cli("prequalify", "nordic-fcr-n", "--logs", reserve("n", 5).save(tmp_path / "logs"))
    assert done.status == 1 and "unstable" in done.out and "100 kW is taken" in done.err


def test_consumption_under_other_names_is_read_when_the_user_says_so(reserve, tmp_path):
    def form(table, name):
        return pd.DataFrame({"seconds": table.time_s, "f": table.frequency_hz, "load": 3e5 - 1000 * table.power_kw})

    folder = reserve("d-down").save(tmp_path / "logs", form)
    said = {}
    for key, value in {"logs.frequency": "f", "logs.power": 3, "logs.read.unit": "W", "logs.scale": -1}.items():
        with pytest.raises(InputError, match=f"set {key}"):
            aggbench.prequalify_fcr("nordic-fcr-d-down", said, folder, out=tmp_path)
        said[key] = value
    assert aggbench.prequalify_fcr("nordic-fcr-d-down", said, folder, out=tmp_path).capacity_kw == 100


@pytest.mark.parametrize(("product", "pause_s"), [("n", 0.1), ("n", 0.2), ("d-down", 0.1)])
def test_one_log_may_hold_all_the_tests(reserve, product, pause_s):
    whole, start_s = reserve(product, 1, periods={10: 20}), 0
    apart = judge(whole.evidence).requirements["stability"].value
    for table in whole.tests.values():
        table["time_s"] += start_s
        start_s = table.time_s.iloc[-1] + pause_s
    whole.tests = {"all": pd.concat(whole.tests.values())}
    assert judge(whole.evidence).requirements["stability"].value == pytest.approx(apart, rel=0.005)


def test_five_periods_are_enough_and_further_sines_count_too(reserve):
    assert judge(reserve("n", periods={10: 5, 70: 5, 150: 3, 300: 2}).evidence).passed
    more = reserve("d-up", periods={12: 7})
    more.tests[12] = reserve("d-up", 3.5, periods={12: 7}).tests[12]
    assert judge(more.evidence).failed == ["stability"]


@pytest.mark.parametrize("lag_s", [0, 10])
def test_backlash_is_judged_by_the_rules_mean_and_a_shift_that_looks_like_it_is_refused(reserve, lag_s):
    plant = reserve("n")
    table = reserve("n", lag_s=lag_s).tests["sequence"]
    loose = accumulate(table.power_kw, lambda last, kw: min(max(last, kw - 10), kw + 10))
    plant.tests["sequence"] = table.assign(power_kw=[*loose])
    refuse_misleading(evidence := plant.evidence, Problems("logs"))
    assert judge(evidence).capacity_kw == pytest.approx(90 / 0.95, abs=0.11)
    plant.tests["sequence"] = table.assign(power_kw=0.8 * table.power_kw - 20 * (table.time_s > 750))
    with pytest.raises(InputError, match="rests on that drift"):
        refuse_misleading(plant.evidence, Problems("logs"))


def test_a_pass_on_the_measured_frequency_has_a_caution(reserve, tmp_path):
    folder = reserve("n").save(tmp_path / "logs", lambda table, _: table.rename(columns={"frequency_hz": "GridFreq"}))
    assert "measured" in aggbench.prequalify_fcr("nordic-fcr-n", logs=folder, out=tmp_path / "out").cautions


def test_a_slow_meter_that_fills_every_row_has_a_caution(reserve, tmp_path):
    def form(table, name):
        return table.assign(power_kw=table.power_kw.where(table.index % 5 == 4).bfill().ffill())

    folder = reserve("n", 1).save(tmp_path / "logs", form)
    assert " times a second" in aggbench.prequalify_fcr("nordic-fcr-n", logs=folder, out=tmp_path).cautions["stale"]


def test_a_frequency_of_zero_is_a_missing_reading(reserve, tmp_path):
    def form(table, name):
        return table.assign(frequency_hz=table.frequency_hz.mask(table.index % 300 == 250, 0))

    found = aggbench.prequalify_fcr("nordic-fcr-n", logs=reserve("n").save(tmp_path / "logs", form), out=tmp_path)
    assert found.capacity_kw == 100 and found.spare_delay_s == pytest.approx(1.96, rel=0.01)


def without(start_s, end_s):
    return lambda table: table[~table.time_s.between(start_s, end_s)]


def cut_out(start_s, length_s):
    def change(table):
        kept = without(start_s, start_s + length_s - 0.01)(table)
        return kept.assign(time_s=kept.time_s - length_s * (kept.time_s > start_s))

    return change


def applied(signal):
    return lambda table: table.assign(frequency_hz=signal(table.time_s, table.frequency_hz))


@pytest.mark.parametrize(
    ("product", "test", "spoil", "said"),
    [
        ("n", 40, None, "the sine of 40 s: no log has this test"),
        ("d-up", "sequence", None, "the ramps: no log has this test"),
        ("d-up", 25, lambda table: table[::2], "25: is too coarse: it has 5 samples a second"),
        ("n", "sequence", lambda table: table[::5], "sequence: is too coarse"),
        ("d-up", "sequence", lambda table: table[::10], "sequence: is too coarse"),
        ("n", "sequence", without(500, 503), "sequence: .*gap from 499.8 to 503.2 s"),
        ("d-up", "sequence", without(696, 697), "sequence: .*gap from 695.9"),
        ("n", 50, without(140, 150), "50: .*fewer than the 5 whole periods.*gap"),
        ("n", 60, without(275, 999), "60: .*fewer than the 5 whole periods"),
        ("n", 300, without(550, 999), "300: .*fewer than the 2 whole periods"),
        ("n", "sequence", without(1100, 1300), "step 3 .* lasts 139.7 s"),
        ("n", "sequence", cut_out(400, 200), "step 1 .* lasts 100.0 s"),
        ("d-up", "sequence", cut_out(33.5, 1), "ramp 1 .* lasts 3.9 s"),
        ("d-up", "sequence", without(0, 25), "begin after 4.9 s"),
        ("d-up", "sequence", applied(lambda t, hz: hz.where(~t.between(690, 694), 49)), "ramp [45]"),
        ("n", "sequence", applied(lambda t, hz: hz.where(hz > 49.91, 49.88)), "49.880 Hz .* step 1"),
        ("n", 15, applied(lambda t, hz: 50 + 2 * (hz - 50)), "swings by 0.200 Hz"),
        ("n", 15, applied(lambda t, hz: hz + 0.03), "about 50.030 Hz"),
        ("n", 10, applied(lambda t, hz: 50 + 0.1 * np.sin(0.2 * np.pi * np.floor(t))), "from a sine"),
        ("n", 25, applied(lambda t, hz: 50 + 0.08 * np.sign(hz - 50)), "from a sine"),
        ("n", 25, applied(lambda t, hz: 50.01), "25: has no whole test of FCR-N"),
    ],
)
def test_a_log_that_cannot_show_its_test_is_refused_by_name(reserve, product, test, spoil, said):
    spoilt = reserve(product)
    table = spoilt.tests.pop(test)
    spoilt.tests |= {test: spoil(table)} if spoil else {}
    with pytest.raises(InputError, match=said):
        judge(spoilt.evidence)


@pytest.mark.parametrize(
    ("other", "test", "said"),
    [
        ("d-down", "sequence", "is a test of FCR-D down"),
        ("n", 10, "is a test of FCR-N"),
        ("n", "sequence", "is a test of FCR-N"),
        ("d-up", 10, "keep one"),
    ],
)
def test_no_log_is_passed_over(reserve, other, test, said):
    mixed = reserve("d-up")
    mixed.tests["extra"] = reserve(other).tests[test]
    with pytest.raises(InputError, match=f"extra: .*{said}"):
        judge(mixed.evidence)


@pytest.mark.parametrize(
    ("form", "said"),
    [
        (lambda t, name: t.assign(power_kw=1000 * t.power_kw), "response is 1e\\+05 kW.*logs.read.unit"),
        (lambda t, name: t.assign(power_kw=t.power_kw / 1000), "response is 0.1 kW.*logs.read.unit"),
        (lambda t, name: t.assign(power_kw=t.power_kw / (1000 if name == 10 else 1)), "10.csv: its response is 0.1 kW"),
        (lambda t, name: t.assign(power_kw=t.power_kw * (1 if name == "sequence" else 0.2)), "shifts its mode"),
        (lambda t, name: t.assign(power_kw=0, baseline_kw=-t.power_kw), "baseline follows the test signal"),
        (lambda t, name: t.assign(baseline_kw=-0.04 * t.power_kw), "baseline follows the test signal"),
        (lambda t, name: t.assign(power_kw=0.8 * t.power_kw - t.time_s / 30), "rests on that drift"),
        (lambda t, name: t.assign(power_kw=t.power_kw.mask(t.time_s.between(50, 52))), "gap from 49.9"),
        (lambda t, name: t.assign(power_kw=t.power_kw + 900 * (t.time_s == 692)), "at 692.0 s .* \\+900 kW from"),
        (lambda t, name: t.assign(power_kw=(t.power_kw + 500) * (t.time_s != 70)), "at 70.0 s .* -500 kW from"),
        (lambda t, name: t.assign(baseline_kw=np.where(t.index % 10, np.nan, 5)), "baseline_kw has a value in 81 of"),
        (lambda t, name: t.assign(frequency_hz=t.frequency_hz - 50), "no frequency near 50 Hz"),
        (lambda t, name: t.assign(Cap_FcrdUp=0.1 if name == 10 else 0.2), "several capacities"),
    ],
)
def test_logs_that_would_mislead_are_refused(reserve, tmp_path, form, said):
    with pytest.raises(InputError, match=said):
        aggbench.prequalify_fcr("nordic-fcr-d-up", logs=reserve("d-up").save(tmp_path, form), out=tmp_path / "out")


@pytest.mark.parametrize("product", ["n", "d-up", "d-down"])
def test_the_signals_that_a_lab_plays_are_the_rules_own(reserve, cli, product):
    [written] = cli("prequalify", f"nordic-fcr-{product}", "--signals", "--json").json
    for file, (name, expected) in zip(written["files"], reserve(product).tests.items(), strict=True):
        table = pd.read_csv(file)
        if name == "sequence":  # ours include the endurance test
            for start_s in (400, 700) if product == "n" else (100,):
                table = cut_out(start_s, 600)(table)
            assert len(table) == len(expected)
        assert table.frequency_hz[: len(expected)].to_numpy() == pytest.approx(expected.frequency_hz, abs=0.0025)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["nordic-fcr-d"], "did you mean nordic-fcr-"),
        (["nordic-fcr-n", "a.csv"], "put --logs before them"),
        (["nordic-fcr-n", "--logs", "a.csv"], "no such file"),
        (["nordic-fcr-n", "--set", "step_s=1"], "too coarse"),
        (["nordic-fcr-n", "--set", "ict.latncy_ms=1"], "did you mean ict.latency_ms"),
        (["nordic-fcr-n", "--set", "frequency.measured=unit"], "did you mean frequency.measured_at"),
        (["nordic-fcr-n", "--set", "logs.scale=-1"], "--logs"),
        (["nordic-fcr-n", "--scenario", "tc17-ts2"], 'base = "fcr"'),
        (["frr-houses", "--signals"], "takes no"),
    ],
)
def test_bad_commands_are_refused_before_anything_is_written(cli, tmp_path, arguments, said):
    done = cli("prequalify", *arguments)
    assert done.status == 2 and said in done.err and not [*tmp_path.iterdir()]
