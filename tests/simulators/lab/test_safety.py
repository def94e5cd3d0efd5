"""The safe state, on devices whose registers and behaviour are written from the models' own descriptions."""

import math
import signal
import sys
import time
from dataclasses import dataclass
from itertools import count

import pytest

import aggbench
from aggbench.simulators.lab.devices.modbus import dialect, link, station

SAFE_KW, RUN_KW, OWN_KW = -0.5, -3.0, -4.0  # the last is what it does when it is left to itself
DEVICE = {"write": True, "min_kw": -4, "max_kw": 3, "safe_kw": SAFE_KW, "poll_s": 0.5, "timeout_s": 20, "settle_s": 0.2}
DEVICE |= {"plausible_kw": 10}
BASE = {1: {"Mn": "Acme"}, 103: {"W": 4000, "W_SF": 0}, 121: {"WMax": 5000, "WMax_SF": 0}}


@dataclass
class Kind:
    unit: str
    model: int
    value: str
    switch: str
    timer: str
    watts: float  # in one count of the value
    others: dict
    on: int = 1


KINDS = {
    "WSet": Kind("battery", 704, "WSet", "WSetEna", "WSetRvrtTms", 10, {"WSet_SF": 1, "WSetMod": 1, "WSetRvrt": 0}),
    "WSetPct": Kind("battery", 704, "WSetPct", "WSetEna", "WSetRvrtTms", 5, {"WSetPct_SF": -1, "WSetMod": 0}),
    "124": Kind(
        "battery", 124, "OutWRte", "StorCtl_Mod", "InOutWRte_RvrtTms", 50, {"InOutWRte_SF": 0, "InWRte": 100}, 3
    ),
    "123": Kind("pv", 123, "WMaxLimPct", "WMaxLim_Ena", "WMaxLimPct_RvrtTms", 5, {"WMaxLimPct_SF": -1}),
}
KINDS["WSet"].others |= {"WSetEnaRvrt": 0}
KINDS["124"].others |= {"WChaMax": 5000, "WChaMax_SF": 0}


class Unit:
    """When a device puts what was written into force depends on its `style`.

    "at once": a value at once, but a timer only when the switch is written. "on enable": both when the switch is
    written. "edge": both when the switch goes on. It starts switched off with a stale value, or as a run `left` it.
    """

    def __init__(self, shop, kind, style="at once", left=False):
        self.kind, self.style = kind, style
        start = {kind.value: round(-1000 * (SAFE_KW if left else OWN_KW) / kind.watts), kind.timer: 0}
        self.plc = shop.inverter(BASE | {kind.model: start | {kind.switch: kind.on * left} | kind.others})
        self.plc.wrote = self.wrote
        self.held_kw, self.timed, self.follows, self.exposed = SAFE_KW if left else None, False, True, []
        self.settings = DEVICE | self.plc.place | {"protocol": "sunspec"}

    def wrote(self, span):
        kind, plc = self.kind, self.plc
        value_kw = -plc[kind.model, kind.value] * kind.watts / 1000
        switched = plc.span(kind.model, kind.switch).start in span
        if plc[kind.model, kind.switch] != kind.on:
            self.held_kw = None
        elif switched and (self.style != "edge" or self.held_kw is None):
            self.held_kw, self.timed = value_kw, plc[kind.model, kind.timer] > 0
        elif self.style == "at once":
            self.held_kw, self.timed = value_kw, self.timed and plc[kind.model, kind.timer] > 0
        if self.follows:
            plc[103, "W"] = round(-1000 * (OWN_KW if self.held_kw is None else self.held_kw))
        if self.held_kw not in (None, SAFE_KW) and not self.timed:
            self.exposed.append(plc.written())

    def is_as_asked(self, at_end):
        return self.held_kw is None if at_end == "release" else self.held_kw == SAFE_KW and not self.timed


class MappedUnit:
    """Power, set-point, timer and switch are the registers 0 to 3. Writing 1 or 3 starts the timer."""

    def __init__(self, shop, kind, style="at once", left=False):
        self.style, self.plc = style, shop.plc({0: 0xFE70, 1: 0xFFCE if left else 0xFE70, 2: 0, 3: int(left)})
        self.plc.wrote = self.wrote
        self.held_kw, self.timed, self.follows, self.exposed = SAFE_KW if left else None, False, True, []
        self.settings = DEVICE | self.plc.place | {"protocol": "modbus", "enable_edge": style == "edge"}
        for address, key in enumerate(("power", "setpoint", "revert", "enable")):
            self.settings[key] = {"address": address, "type": "int16", "scale": 0.01 if address < 2 else 1}

    def wrote(self, span):
        words = self.plc.words
        takes = {"at once": 2 not in span, "on enable": 3 in span, "edge": self.held_kw is None}[self.style]
        if not words[3]:
            self.held_kw = None
        elif takes:
            self.held_kw, self.timed = (words[1] - 0x10000) / 100, words[2] > 0
        if self.follows:
            words[0] = round(100 * (OWN_KW if self.held_kw is None else self.held_kw)) % 0x10000
        if self.held_kw not in (None, SAFE_KW) and not self.timed:
            self.exposed.append(self.plc.writes)

    def is_as_asked(self, at_end):
        return self.held_kw == (None if at_end == "release" else SAFE_KW)


def make(shop, kind, style="at once", left=False):
    return (MappedUnit if kind == "map" else Unit)(shop, KINDS.get(kind), style, left)


def spoil(plc, number, fault):
    """Let so many writes arrive. Then the link is lost, or that register is refused or ignored for good."""
    numbers, spoilt = count(), []

    def first(request):
        if request.function != 3 and next(numbers) == number:
            spoilt.append(request.address)
        if spoilt and (fault == "cut" or (request.function != 3 and request.address in spoilt)):
            return fault

    plc.first = first
    return spoilt


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    for module, name in (
        (dialect, "READ_BACK_S"),
        (dialect, "READ_BACK_EVERY_S"),
        (link, "RETRY_S"),
        (station, "BUSY_S"),
    ):
        monkeypatch.setattr(module, name, 0.02)


WRITES = 17  # more than any sequence has
EVERY_DAY = [("WSet", "at once", "safe", True), ("123", "edge", "release", False)]
SEQUENCES = [
    pytest.param(*case, marks=() if case in EVERY_DAY else pytest.mark.system)
    for kind in (*KINDS, "map")
    for style in ("at once", "on enable", "edge")
    for case in ((kind, style, at_end, left) for at_end in ("safe", "release") for left in (False, True))
]


@pytest.mark.parametrize(("kind", "style", "at_end", "left"), SEQUENCES)
def test_whichever_write_is_the_last_or_is_refused_or_ignored_no_set_point_is_left_without_a_timer(
    shop, kind, style, at_end, left
):
    cases = [(number, fault) for fault in ("cut", 3, "ignore") for number in range(WRITES)]
    table = shop.scenario({"portfolio.units": 400}).plan.ders.units
    names = [name for name in table["name"] if name.startswith(KINDS.get(kind, KINDS["WSet"]).unit)]
    units = {name: make(shop, kind, style, left) for name in names[: len(cases)]}
    spoilt = [spoil(unit.plc, *case) for unit, case in zip(units.values(), cases, strict=True)]
    edge = {"enable_edge": True} if style == "edge" and kind != "123" else {}  # a limit is always given one at the end
    devices = {name: unit.settings | edge | {"at_end": at_end} for name, unit in units.items()}
    lab = shop.lab({"portfolio.units": 400, "realtime.speed": 10, "devices": devices})
    for name in units:
        lab.command(name, [RUN_KW], 0)
    shop.until(lambda: all(not math.isnan(d.trail.sent_kw) or d.trouble for d in lab.devices.values()))
    lab.secure()
    for (name, unit), case, hit in zip(units.items(), cases, spoilt, strict=True):
        device = lab.devices[name]
        assert unit.exposed == [], case
        assert unit.is_as_asked(at_end) or not device.safe, case
        assert device.safe or hit, (case, device.trouble)
    assert not spoilt[-1] and spoilt[3] and sum(not device.safe for device in lab.devices.values()) > 5


def at_full_power(shop, unit, name="battery-2", **more):
    lab, device = shop.device(unit.plc, unit.settings | more, name)
    lab.command(name, [RUN_KW], 0)
    shop.until(lambda: unit.held_kw == RUN_KW)
    return lab, device


@pytest.mark.parametrize("kind", ["WSet", "123", "map"])
def test_a_device_that_keeps_its_safe_set_point_and_does_not_follow_it_keeps_its_timer(shop, kind):
    unit = make(shop, kind)
    lab, device = at_full_power(shop, unit, "pv-6" if kind == "123" else "battery-2", at_end="release")
    unit.follows = False
    lab.secure()
    assert not device.safe and not device.released and "measures -3 kW" in device.trouble
    assert unit.timed and unit.held_kw == SAFE_KW


def test_a_limit_is_safe_at_night_and_is_then_in_force_even_on_a_device_that_needs_an_edge(shop):
    unit = make(shop, "123", "edge")
    unit.follows, unit.plc[103, "W"] = False, 0
    lab, _ = at_full_power(shop, unit, "pv-6")
    assert lab.secure()[0].safe and unit.is_as_asked("safe")


@pytest.mark.parametrize(("kind", "name"), [("123", "pv-6"), ("WSet", "battery-2")])
@pytest.mark.parametrize("style", ["edge", "on enable"])
def test_a_device_is_switched_off_and_on_within_a_run_only_if_it_needs_that(shop, kind, name, style):
    unit, seen = make(shop, kind, style), []
    lab, device = at_full_power(shop, unit, name)
    unit.plc.mangle = lambda frame: (seen.append(unit.held_kw), frame)[1]
    for power_kw in (-1.0, -2.0):
        shop.until(lambda kw=power_kw: lab.command(name, [kw], 0) or device.readings[-1].power_kw == kw)
    assert ("enable_edge" in device.advice) == (None in seen) == (style == "edge")


def test_a_timer_that_has_run_out_is_started_again_before_the_next_set_point(shop):
    unit = make(shop, "WSet", left=True)
    unit.plc[704, "WSetRvrt"], unit.plc[704, "WSetEnaRvrt"], unit.plc[704, "WSetRvrtTms"] = 50, 1, 10  # a killed run's
    at_full_power(shop, unit)
    assert unit.exposed == []


def test_handing_back_puts_the_timer_as_it_was_found(shop):
    unit = make(shop, "123")
    unit.plc[123, "WMaxLimPct_RvrtTms"] = 60
    lab, device = at_full_power(shop, unit, "pv-6", at_end="release")
    assert lab.secure()[0].released and device.safe and unit.held_kw is None
    assert (unit.plc[123, "WMaxLimPct"], unit.plc[123, "WMaxLimPct_RvrtTms"]) == (100, 60)


def test_reactive_power_that_does_not_go_to_its_safe_value_is_not_safe(shop):
    unit = make(shop, "123")
    for name, raw in {"VArWMaxPct": 0, "VArPct_SF": 0, "VArPct_Ena": 0, "VArPct_RvrtTms": 0}.items():
        unit.plc[123, name] = raw
    unit.plc[103, "VAr"], unit.plc[103, "VAr_SF"] = 900, 0
    lab, device = at_full_power(shop, unit, "pv-6", min_kvar=-1, max_kvar=1)
    assert not lab.secure()[0].safe and "measures -0.9 kvar" in device.trouble
    assert unit.is_as_asked("safe") and unit.plc[123, "VArPct_RvrtTms"] == 10


@pytest.mark.parametrize(("declared", "safe"), [(False, False), (True, True)])
def test_a_set_point_that_cannot_be_read_is_safe_by_its_power_only_if_that_is_declared(shop, declared, safe):
    unit = make(shop, "map")
    unit.plc.first = lambda request: 2 if request.function == 3 and request.address == 1 else None
    lab, device = at_full_power(shop, unit, setpoint=unit.settings["setpoint"] | {"write_only": declared})
    assert lab.secure()[0].safe == safe and ("setpoint.write_only" in device.trouble) != safe
    assert unit.held_kw == SAFE_KW


def test_a_link_that_is_down_as_the_run_ends_is_waited_for(shop):
    unit = make(shop, "WSet")
    lab, _ = at_full_power(shop, unit, settle_s=30)
    back_s = time.monotonic() + 0.5
    unit.plc.first = lambda request: "cut" if time.monotonic() < back_s else None
    assert lab.secure()[0].safe and unit.is_as_asked("safe")


@pytest.mark.system
@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")
@pytest.mark.parametrize(
    ("names", "follows", "status"), [("SIGQUIT", True, 130), ("SIGINT", False, 3), ("SIGINT SIGINT", False, 3)]
)
def test_a_signal_sends_the_safe_set_point_and_what_is_not_confirmed_ends_with_status_3(
    cli, shop, names, follows, status
):
    unit, signals = make(shop, "WSet"), names.split()
    unit.follows = follows

    def first(request):  # the first signal comes with the first set-point, and any second within the safe sequence
        if request.function != 3 and signals and (len(signals) == len(names.split()) or unit.held_kw == SAFE_KW):
            signal.raise_signal(getattr(signal, signals.pop()))

    unit.plc.first = first
    settings = {f"devices.battery-2.{key}": value for key, value in (unit.settings | {"baseline_kw": 1}).items()}
    done = cli("run", "tc17-ts2", *shop.options(settings | {"realtime.speed": 20}), "--out", "out")
    assert done.status == status and unit.held_kw == SAFE_KW and not signals
    assert ("check it now: it measures -4 kW" in done.err) != follows
    assert aggbench.open_run("out/tc17-ts2.h5").metrics["devices"]["battery-2"]["safe"] == follows
