"""A user's mistakes are named as theirs, when they make them."""

import pytest

import aggbench

SHORT = {"duration_s": 12, "dso.start_s": 2, "faults.main.kind": "none", "portfolio.units": 9}
MINE = """
from aggbench import Event, Message
from aggbench.controllers.dispatch import MeritOrderDispatch

class Mine(MeritOrderDispatch):
    def on_timer(self, now_ms):
        yield from super().on_timer(now_ms)
        if now_ms > 5000:
            {}
"""


def mine(folder, line):
    (folder / "mine.py").write_text(MINE.format(line))
    return SHORT | {"dispatch.controller": f"{folder / 'mine.py'}:Mine"}


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("yield Message('aggregator-1', 'activte', {'seq': 1, 'kw': 1})", "did you mean `activate`?"),
        ("yield Message('dso', 'shortfall', {'kw': float('nan')})", "its kw is nan, and should be a number"),
        ("yield Event('unresponsve', 'aggregator-1')", "did you mean `unresponsive`?"),
        ("yield Event('unresponsive', 'aggregator1')", "did you mean `aggregator-1`?"),
        ("pass\n    def on_mesage(self, now_ms, message): pass", "did you mean `on_message`?"),
    ],
)
def test_a_mistake_that_can_be_delivered_is_warned_of_once_and_the_run_goes_on(cli, caplog, tmp_path, line, said):
    sets = [f"--set={key}={value}" for key, value in mine(tmp_path, line).items()]
    done = cli("run", "tc17-ts2", *sets, "--json", "--no-report")
    assert done.status == 0 and done.json[0]["complete"] and caplog.text.count(said) == 1
    assert "Your Mine" in caplog.text


def test_a_misspelt_key_is_the_senders_and_not_our_aggregators(tmp_path):
    own = mine(tmp_path, "yield Message('aggregator-1', 'activate', {'seq': 10**9, 'kW': 1})")
    with pytest.raises(aggbench.RunError, match=r"dispatch sent a bad `activate`.*it has kW; did you mean kw") as stop:
        aggbench.run("tc17-ts2", own, out=tmp_path)
    check = aggbench.open_run(stop.value.file).verdict["requirements"]["runs"]
    assert check["result"] == "failed" and f" at {check['at_s']:.3f} s" in str(stop.value)


def test_a_loop_at_import_is_refused_with_its_line(tmp_path, monkeypatch):
    monkeypatch.setattr("aggbench.simulators.hosts.loading.LEAST_IMPORT_S", 0.3)
    with pytest.raises(aggbench.InputError, match=r"still being imported.*mine\.py, line 10"):
        aggbench.run("tc17-ts2", mine(tmp_path, "pass\nwhile True: pass") | {"controller_timeout_s": 0.3})


CATCHES_ALL = "while True:\n" + " " * 16 + "try: __import__('time').sleep(0.1)\n" + " " * 16 + "except: pass"


@pytest.mark.parametrize("loop", ["while True: pass", CATCHES_ALL], ids=["plain", "bare except"])
def test_an_endless_loop_is_stopped_with_its_file_and_line(tmp_path, loop):
    own = mine(tmp_path, loop) | {"controller_timeout_s": 1}
    with pytest.raises(aggbench.RunError, match=r"controller_timeout_s.*mine\.py, line (9|10|11)") as stop:
        aggbench.run("tc17-ts2", own, out=tmp_path)
    assert aggbench.open_run(stop.value.file).verdict["result"] == "failed"


def test_a_key_that_has_no_effect_is_warned_of(cli, caplog):
    done = cli("run", "fcr", "--set=duration_s=80", "--set=grid.min_vm_pu=0.95", "--no-report")
    assert done.status == 0 and "grid.min_vm_pu: has no effect without a power flow" in caplog.text
