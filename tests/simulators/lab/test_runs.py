"""Whole runs in real time, with devices behind real sockets."""

import io
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import h5py
import numpy as np
import pytest
from rich.console import Console

import aggbench
from aggbench.formats.runfile.reader import RunFile
from aggbench.formats.runfile.writer import RunWriter
from aggbench.simulators.lab.clock import WallClock
from aggbench.terminal.live import LiveView

SHORT = {"duration_s": 100, "dso.start_s": 5, "faults.main.at_s": 30}
NAMES = ("load-bank", "battery", "heater", "charger")
SAFE_KW = dict(zip(NAMES, (0.25, -0.5, 0.75, 1.0), strict=True))
SAFE = {f"devices.{name}.safe_kw": kw for name, kw in SAFE_KW.items()} | {"devices.load-bank.revert_s": 600}
SAFE |= {"devices.heater.watchdog": False, "devices.charger.watchdog": False}
BRIEF = {"duration_s": 12, "faults.main.kind": "none"}
# An aggregator that fails the run if anything it is told is not a number.
WARY = """
import numpy as np
from aggbench.controllers.aggregator.supervising import Aggregator

class Wary(Aggregator):
    def on_message(self, now_ms, message):
        assert all(np.isfinite(value).all() for key, value in message.body.items() if key.endswith("kw"))
        return super().on_message(now_ms, message)
"""


def setpoints_kw(emulator):
    return {name: round(emulator.plants[name].setpoint_kw, 3) for name in NAMES}


@pytest.mark.system
def test_the_rehearsal_agrees_with_the_simulation_and_reports_each_device(cli, simulate, shop, browser):
    shorter = SHORT | {"duration_s": 70}
    [found] = cli("run", "tc17-hil", *shop.options(shorter), "--json").json
    metrics, pure = found["metrics"], simulate("tc17-ts2", shorter).metrics
    for key in ("detection", "restoration"):
        assert abs(metrics[f"{key}_s"] - pure[f"{key}_s"]) <= metrics[f"{key}_uncertainty_s"]
        assert metrics[f"{key}_uncertainty_s"] > pure[f"{key}_uncertainty_s"]
    run = aggbench.open_run(found["file"])
    assert 0 < metrics["lag_p99_ms"] <= metrics["lag_max_ms"]
    for name, device in metrics["devices"].items():
        moved_kw = np.ptp(run.devices[name].dropna())
        assert device["safe"] and moved_kw > 1 and 0 < device["rms_error_kw"] < 0.2 * moved_kw
    text = browser(found["report"])
    assert "Devices beside their models" in text and "heater as heating-23" in text and "Real time" in text


@pytest.mark.slow
def test_so_it_does_at_full_length(simulate):
    metrics, pure = simulate("tc17-hil").metrics, simulate("tc17-ts2").metrics
    assert abs(metrics["restoration_s"] - pure["restoration_s"]) <= metrics["restoration_uncertainty_s"]
    assert metrics["comparable"] and metrics["classification"] == "permanent"


@pytest.mark.system
def test_devices_that_die_are_missing_then_covered_for_and_then_taken_back(shop, tmp_path):
    (tmp_path / "wary.py").write_text(WARY)
    own = {"aggregator.controller": f"{tmp_path / 'wary.py'}:Wary", "aggregator.lease_s": 6}
    emulator = shop.emulator(own | {"duration_s": 85, "baseload.trend": 0.0, "faults.main.kind": "none"})

    def watch(time_s, latest, lab):
        if time_s == 15:
            emulator.do(emulator.stop())
        if time_s == 40:
            emulator.do(emulator.start())

    patience = {f"devices.{name}.timeout_s": 2 for name in NAMES}  # for a request under way when they die
    run = shop.run(emulator.settings | patience, "tc17-hil", watch)
    units = [device["unit"] for device in run.metrics["devices"].values()]
    assert run.units[units][25:40].isna().all(axis=None) and run.units[units][55:].notna().any().all()
    for subjects, story in ((NAMES, ["device_silent", "device_back", "safe"]), (units, ["set_aside", "taken_back"])):
        assert all(
            run.events.event[run.events.subject == subject].tolist()[-len(story) :] == story for subject in subjects
        )
    service = run.service.set_index("time_s")
    assert service.delivered_kw[39] == pytest.approx(service.requested_kw[39], rel=0.02)
    assert service.grid_kw.notna().all() and (run.neutral[units] - run.units[units])[60:].max().min() > 0.1


def test_a_slow_device_gives_gaps_and_the_run_goes_on_without_waiting(shop):
    emulator = shop.emulator(BRIEF | {"realtime.speed": 20})
    face = emulator.faces["load-bank"]

    def watch(time_s, latest, lab):
        face.delay_s = 1.8 if time_s < 11 else 0.0  # its one answer takes three times as long as the whole run

    run = shop.run(emulator.settings, "tc17-hil", watch)
    assert run.complete and run.devices["load-bank"][4:].isna().all() and run.devices["battery"][4:].notna().any()
    assert run.metrics["devices"]["load-bank"]["safe"]


def test_the_units_names_are_written_before_the_clock_starts_since_a_million_take_seconds(monkeypatch, tmp_path):
    done, start, labels = [], WallClock.start, RunWriter.labels
    monkeypatch.setattr(WallClock, "start", lambda clock: done.append("start") or start(clock))
    monkeypatch.setattr(RunWriter, "labels", lambda self, name, texts: done.append(name) or labels(self, name, texts))
    run = aggbench.run("tc17-ts2", SHORT | BRIEF | {"realtime.speed": 100}, out=tmp_path)
    names = [name for name in done if name.startswith("columns/units/")]
    assert run.complete and names and set(names).isdisjoint(done[done.index("start") :])


def fail():
    raise ZeroDivisionError


@pytest.mark.system
@pytest.mark.parametrize(
    ("end", "raised"),
    [
        (lambda: None, None),
        (fail, ZeroDivisionError),
        pytest.param(lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt, marks=pytest.mark.system),
        pytest.param(lambda: signal.raise_signal(signal.SIGTERM), KeyboardInterrupt, marks=pytest.mark.system),
        (lambda: [signal.raise_signal(signal.SIGINT) for _ in "12"], KeyboardInterrupt),
    ],
    ids=["normal", "exception", "ctrl-c", "sigterm", "ctrl-c twice"],
)
def test_each_way_of_ending_leaves_every_device_at_its_safe_set_point(shop, caplog, end, raised):
    emulator = shop.emulator(SAFE | BRIEF)

    def watch(time_s, latest, lab):
        if time_s == 9:
            shop.until(lambda: all(kw == kw and kw != SAFE_KW[name] for name, kw in setpoints_kw(emulator).items()))
            end()

    with pytest.raises(raised) if raised else nullcontext():
        shop.run(emulator.settings, "tc17-hil", watch)
    shop.until(lambda: setpoints_kw(emulator) == SAFE_KW)
    run = aggbench.open_run(shop.file)
    assert run.complete == (not raised) and run.simulated_s >= 9 and len(run.devices) >= 9
    assert all(device["safe"] for device in run.metrics["devices"].values())
    assert [text.split()[1] for text in caplog.messages if "no revert timer" in text] == ["heater", "charger"]


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")
@pytest.mark.parametrize("how", ["SIGKILL", "SIGHUP"])
@pytest.mark.system
def test_after_a_kill_the_devices_own_timers_take_over(shop, how):
    timers = {f"devices.{name}.revert_s": 2 for name in NAMES}
    emulator = shop.emulator(SAFE | timers | {"duration_s": 9000, "devices.heater.watchdog": True})
    command = [
        sys.executable,
        "-m",
        "aggbench",
        "run",
        "tc17-hil",
        *shop.options(emulator.settings),
        "--out",
        shop.folder,
    ]
    with subprocess.Popen(command, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)) as run:
        try:
            shop.until(lambda: not np.isnan(list(setpoints_kw(emulator).values())).any())
        finally:
            run.send_signal(getattr(signal, how))
    if how == "SIGHUP":
        assert run.returncode == 130 and setpoints_kw(emulator)["charger"] == SAFE_KW["charger"]
    else:
        shop.until(lambda: str(list(setpoints_kw(emulator).values())[:3]) == "[nan, -0.5, nan]")  # nan: left to itself
        assert setpoints_kw(emulator)["charger"] > SAFE_KW["charger"]  # it has no timer, and the run warned of that


def test_a_device_that_cannot_be_made_safe_is_named_with_status_3(cli, shop):
    plc = shop.plc({0: 100})
    signals = {
        f"{key}.{name}": value for key in ("power", "setpoint") for name, value in (("type", "int16"), ("scale", 0.01))
    }
    device = {
        "protocol": "modbus",
        "write": True,
        "min_kw": 0,
        "max_kw": 2,
        "safe_kw": 0,
        "power.address": 0,
        "setpoint.address": 1,
    }
    settings = {
        f"devices.load-1.{key}": value for key, value in (device | signals | plc.place | {"timeout_s": 20}).items()
    }
    done = cli("run", "tc17-ts2", *shop.options(BRIEF | settings | {"realtime.speed": 20}), "--out", "out")
    assert done.status == 3 and "device load-1 (modbus" in done.err and "check it now" in done.err
    assert {"setpoint_refused", "not_safe"} <= set(aggbench.open_run("out/tc17-ts2.h5").events.event)


def test_check_shows_every_device_and_writes_nothing(cli, shop):
    emulator = shop.emulator({})
    done = cli("check", "tc17-hil", *shop.options(emulator.settings), "--json")
    rows = {row["name"]: row for row in done.json}
    assert done.status == 0 and [face.writes for face in emulator.faces.values()] == [0] * 4
    assert rows["charger"]["power_kw"] == pytest.approx(emulator.specs["charger"].twin["rated_kw"])
    assert (
        rows["battery"]["round_trip_ms"] > 0 and rows["battery"]["revert_timer"] and "704" in rows["battery"]["about"]
    )

    emulator.faces["battery"].exception = 4
    done = cli("check", "tc17-hil", *shop.options(emulator.settings))
    assert done.status == 3 and "load-bank" in done.out and done.err.splitlines()[-1].startswith("battery: ")
    done = cli("run", "tc17-hil", *shop.options(emulator.settings), "--out", "out")
    assert done.status == 3 and "nothing was written" in done.err and not list(Path("out").iterdir())
    assert [face.writes for face in emulator.faces.values()] == [0] * 4


def test_emulate_serves_on_loopback_and_says_where(cli):
    done = cli("emulate", "--for", 0, "--json")
    assert [(row["name"], row["host"]) for row in done.json] == [(name, "127.0.0.1") for name in NAMES]
    assert cli("emulate", "tc17-ts2").status == 2


@pytest.mark.system
def test_a_real_time_simulator_as_the_grid_gives_the_same_requests_but_for_the_losses(shop, simulate):
    grid = {"protocol": "villas", "emulate": True, "write": True, "min_kw": -500, "max_kw": 2000, "safe_kw": 0}
    grid |= {"power": {"index": 0}, "setpoint": {"index": 0}, "send": ["base", "aggregator-1", "aggregator-2"]}
    calm = SHORT | {"duration_s": 40, "faults.main.kind": "none", "baseload.trend": 0.0, "baseload.variability": 0.0}
    run, pure = shop.run(calm | {"devices.grid": grid, "realtime.speed": 20}), simulate("tc17-ts2", calm)
    assert run.service.requested_kw.iloc[-1] == pytest.approx(pure.service.requested_kw.iloc[-1], rel=0.12)
    assert run.service.grid_kw[30:].median() == pytest.approx(pure.service.grid_kw.iloc[-1], rel=0.015)
    assert run.service.grid_kw[30:].median() < run.service.grid_kw[:5].max() - 60 and run.report(shop.folder)


def test_a_baseline_is_a_value_a_profile_or_the_mean_before_t1(shop):
    plc = shop.plc({0: 100})
    (shop.folder / "b.csv").write_text("time_s,power_kw\n0,1\n20,3\n")
    meter = {
        "protocol": "modbus",
        "power": {"address": 0, "type": "int16", "scale": 0.01},
        "timeout_s": 20,
        **plc.place,
    }
    devices = {
        "load-1": meter,
        "load-7": meter | {"baseline_kw": 4},
        "load-8": meter | {"baseline_file": shop.folder / "b.csv"},
    }
    run = shop.run(
        BRIEF | {"devices": devices, "realtime.speed": 20}, watch=lambda t, *_: t > 5 and plc.words.update({0: 50})
    )
    assert run.neutral.loc[10, list(devices)].tolist() == [1, 4, 2] and {
        function for _, function, *_ in plc.requests
    } == {3}


def test_pacing_changes_no_result_and_an_overrun_is_told_once_and_made_up_for(shop, simulate, caplog):
    paced = SHORT | {"realtime.speed": 50, "realtime.max_lag_ms": 100}
    run = shop.run(paced, watch=lambda time_s, *_: time_s == 31 and time.sleep(0.4))
    assert run.fingerprint == simulate("tc17-ts2", SHORT).fingerprint and run.wall_s >= 2
    time_s, lag_ms = RunFile(run.file).lags
    assert time_s.tolist() == list(range(1, 101)) and lag_ms.min() >= 0 and lag_ms[31] >= 380
    assert (
        run.metrics["overruns"] >= 14
        and len(caplog.messages) == 1
        and f"{run.metrics['overruns']} steps" in caplog.text
    )
    assert run.metrics["detection_uncertainty_s"] >= 0.38 * 50 and run.metrics["accuracy_ok"] is False
    with pytest.raises(aggbench.RunError, match=r"over realtime\.max_lag_ms = 100"):
        shop.run(paced | {"realtime.on_overrun": "stop"}, watch=lambda time_s, *_: time_s == 3 and time.sleep(0.4))
    with h5py.File(shop.file) as file:
        assert not file.attrs["complete"] and file["realtime/lag"][-1]["lag_ms"] > 100


def test_the_live_view_shows_request_delivery_qos_links_devices_and_lag(shop):
    plc, screen = shop.plc({0: 123}), io.StringIO()
    meter = {
        "protocol": "modbus",
        "power": {"address": 0, "type": "int16", "scale": 0.01},
        "timeout_s": 20,
        **plc.place,
    }
    scenario = {"devices": {"[red]x": meter | {"unit": "load-1"}}}
    view, lab = LiveView(shop.scenario(scenario)), shop.lab(scenario)
    lab.sample(0)
    view.note(30, {"service/requested_kw": 100.0, "units/delivered_kw": 100.0})
    view.note(31, {"service/requested_kw": 100.0, "units/delivered_kw": 96.0})  # 4 kW short, with 5 kW of tolerance
    Console(file=screen, width=120).print(view.draw(lab))
    for shown in (
        "100.00 kW",
        "96.00 kW",
        "0.80 now, eta 0.57",
        "aggregator-1: cut since 30 s",
        "[red]x",
        "1.23",
        "Lag",
    ):
        assert shown in screen.getvalue()


@pytest.mark.system
def test_an_inverter_gives_the_voltage_study_its_reactive_power(shop):
    inverter = {"protocol": "sunspec", "emulate": True, "write": True, "min_kw": -20, "max_kw": 0, "safe_kw": -9}
    devices = {"pv-40": inverter | {"min_kvar": -20, "max_kvar": 20, "at_end": "release"}, "pv-41": inverter}
    short = {"duration_s": 2400, "zones": 2}
    pure = aggbench.run("voltage-hybrid", short, out=shop.folder / "pure")
    run = aggbench.run("voltage-hybrid", short | {"devices": devices, "realtime.speed": 400}, out=shop.folder / "real")
    measured_kvar = RunFile(run.file).frame("devices/reactive_kvar")["pv-40"].dropna()
    assert (
        measured_kvar.iloc[-1] == pytest.approx(pure.reactive["pv-40"].iloc[-1], rel=0.1) and measured_kvar.min() < -0.5
    )
    assert np.allclose(run.reactive["pv-40"][measured_kvar.index], measured_kvar) and not run.reactive["pv-41"].any()
    assert [(found["safe"], found["released"]) for found in run.metrics["devices"].values()] == [
        (True, True),
        (True, False),
    ]
