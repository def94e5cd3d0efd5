"""From the user's set-up and the cases to a whole scenario for each."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import tomlkit

from aggbench.experiments.suite.levels import NEEDS_ALL, Aim, Market, aim
from aggbench.experiments.suite.setup import bare, market_of, refuse_unscriptable, transports_of
from aggbench.formats.errors import InputError, Problems, suggest
from aggbench.formats.settings import validate
from aggbench.formats.tomlfile import merge, read_toml
from aggbench.scenarios.engine.labs import refuse_equipment
from aggbench.scenarios.engine.loading import Draft, Scenario, check_scenario, read_scenario
from aggbench.scenarios.parts.network import FaultSettings
from aggbench.scenarios.tc17.cases import CaseSettings, Level, SuiteSettings
from aggbench.scenarios.tc17.settings import Tc17Settings

STANDARD = Path(__file__).with_name("cases.toml")
PLACEHOLDERS = ("TARGET", "SECOND")
UNDER_TEST = ("controller", "options", "recovery")
MAX_EACH = 20  # of more aggregators, so many from the cheapest to the dearest
START_S = 10.0  # t1 in a case's own time
LEFT_OUT = "The scenario leaves it out (suite.skip)"
NO_BITE = "No demand that the other aggregators could meet would make this fault bite"


@dataclass(frozen=True)
class Case:
    """With no `draft` it is left out, and `about` says why."""

    name: str
    about: str
    draft: Draft | None
    scripted: bool = False  # its demand is made up, so the grid's state says nothing

    def text(self, seed: int) -> str:
        """Return a scenario file that needs no other."""
        assert self.draft
        data = {"study": self.draft.study, **self.draft.data, "seed": seed}
        about = " ".join(f"{self.name}: {self.about}".split())
        return f"# {about}\n# Repeat it with `aggbench run`.\n{tomlkit.dumps(_without_nones(data))}"


def build_cases(scenario: Scenario) -> list[Case]:
    """Return the standard cases and the user's, each checked, or raise InputError."""
    settings, source = scenario.settings, scenario.draft.source
    if not isinstance(settings, Tc17Settings):
        cure = "judge it with `aggbench run --strict`, or over many runs with `aggbench prequalify`"
        raise InputError(source, f"is of the study {scenario.draft.study}, and the fault suite is TC17's; {cure}")
    refuse_unscriptable(scenario, "the suite")
    problems, market = Problems(source), market_of(scenario, settings)
    standard = validate(SuiteSettings, read_toml(STANDARD), problems).cases
    every = [row for item in (standard | settings.suite.cases).items() for row in _for_each(*item, market)]
    twinned = len(transports_of(scenario)) > 1
    known = [*standard, *(name for name, key, _, _ in every if key in standard)]
    known += [f"{name}-tcp" for name, key, given, _ in every if key in standard and given.tcp]
    for name in settings.suite.skip:
        if name not in known:
            problems.add("suite.skip", f"{name!r} is no standard case; {suggest(name, known)}")
    cases = []
    for name, key, given, whom in every:
        own = key in settings.suite.cases
        skipped = set() if own else set(settings.suite.skip)
        if {name, key} & skipped:
            cases.append(Case(name, LEFT_OUT, None))
            continue
        with problems.under(f"suite.cases.{key}" if own else f"the case {name}"):
            case = _built(name, given, whom, scenario, settings, market)
            if own and not case.draft:
                raise InputError("demand", f"{NO_BITE.lower()}; name the target yourself, or change the levels")
            if case.draft:
                refuse_equipment(check_scenario(case.draft))
            cases.append(case)
            if given.tcp and twinned:
                twin = _over_tcp(case)
                cases.append(Case(twin.name, LEFT_OUT, None) if twin.name in skipped else twin)
        if problems and not own:  # the rest would say the same
            break
    problems.raise_any()
    return cases


def _over_tcp(case: Case) -> Case:
    name = f"{case.name}-tcp"
    if not case.draft:
        return replace(case, name=name)
    draft = replace(case.draft.changed({"ict.transport": "tcp"}), name=name)
    return replace(case, name=name, about=f"{case.about}; over TCP", draft=draft)


def _for_each(key: str, case: CaseSettings, market: Market) -> list[tuple[str, str, CaseSettings, str | None]]:
    """Return the name, the key, the settings and the target of each case that it stands for."""
    if not case.each:
        return [(key, key, case, None)]
    names = list(market.most_kw)
    spread = dict.fromkeys(names[round(n * (len(names) - 1) / (MAX_EACH - 1))] for n in range(MAX_EACH))
    return [(f"{key}-{name}", key, case, name) for name in spread]


def _built(
    name: str, case: CaseSettings, whom: str | None, scenario: Scenario, settings: Tc17Settings, market: Market
) -> Case:
    if case.file:
        if case.model_fields_set - {"file", "about", "tcp"}:
            raise InputError(case.file, "is a whole scenario; remove the case's other keys")
        draft = replace(_under_test(read_scenario(case.file), scenario), name=name)
        return Case(name, case.about or "A scenario of your own", draft, "requests" in draft.data.get("dso", {}))
    # An aggregator that the user has put in the place of ours is struck wherever that can bite.
    theirs = [each for each in settings.simulators if each in market.most_kw]
    preferred = [whom] if whom else [*theirs, None]
    chosen = next(filter(None, (_aim(case, market, first) for first in preferred)), None)
    changes: dict[str, object] = {}
    if chosen is None and whom:  # nobody could cover for it, but it must be missed and the DSO be told
        all_kw = float(f"{NEEDS_ALL * sum(market.most_kw.values()):.4g}")
        chosen, changes = Aim([whom], dict.fromkeys(get_args(Level), all_kw)), {"require.bite": False}
    if chosen is None:
        return Case(name, NO_BITE, None)
    clock = _Clock(settings, case)
    changes |= {"duration_s": clock.real_s(case.duration_s), "dso.start_s": clock.start_s}
    if case.demand:
        changes["dso.requests"] = [[clock.real_s(at_s), chosen.levels_kw[level]] for at_s, level in case.demand]
    changes["faults"] = {key: _fault(fault, chosen, clock) for key, fault in case.faults.items()}
    draft = bare(scenario, keep_demand=not case.demand)
    return Case(name, case.about, replace(draft, name=name, data=merge(draft.data, changes)), bool(case.demand))


def _under_test(draft: Draft, scenario: Scenario) -> Draft:
    """A case in a file of its own is run with the suite's controllers, whichever it was written with."""
    data = {key: value for key, value in draft.data.items() if key != "simulators"}
    for table in ("dispatch", "aggregator"):
        if table in draft.module.Settings.model_fields:
            theirs, ours = data.get(table, {}), scenario.draft.data.get(table, {})
            data[table] = {key: value for key, value in theirs.items() if key not in UNDER_TEST}
            data[table] |= {key: value for key, value in ours.items() if key in UNDER_TEST}
    return replace(draft, data=data | {"simulators": scenario.draft.data.get("simulators", {})})


def _aim(case: CaseSettings, market: Market, whom: str | None) -> Aim | None:
    aimed = [fault for fault in case.faults.values() if any(word in str(fault.target) for word in PLACEHOLDERS)]
    count = max(
        (n for n, word in enumerate(PLACEHOLDERS, 1) for fault in aimed if word in str(fault.target)), default=0
    )
    if not case.demand:
        names = sorted(market.most_kw, key=lambda name: name != whom)
        return Aim(names[:count], {}) if count <= len(names) else None
    at_s = min((fault.at_s for fault in aimed), default=0.0)
    first = ([level for from_s, level in case.demand if from_s <= at_s] or [case.demand[0][1]])[-1]
    second = next((level for from_s, level in case.demand if from_s > at_s), None)
    lost = any(fault.kind in ("crash", "partition") or "/units" in f"{fault.target}{fault.peer}" for fault in aimed)
    return aim(market, count, lost, first, second, whom)


class _Clock:
    """A case's times are for the usual timers. They are stretched to slower ones, and each move waits for a request."""

    def __init__(self, settings: Tc17Settings, case: CaseSettings) -> None:
        dispatch, require, service = settings.dispatch, settings.require, settings.service
        usual = (
            (dispatch.resolved()["timeout_s"], 4.5),
            (dispatch.permanent_after_s, 30),
            (dispatch.hold_off_s, 30),
            (require.outage_s, 30),
            (require.recover_s or 0, 60),
            (require.detection_s or 0, 30),
            (service.hold_s, 30),
            (service.response_s, 8),
            (settings.aggregator.lease_s, 10),
            (settings.step_s, 2),
        )
        self.stretch = math.ceil(10 * max(1.0, *(given / default for given, default in usual)) - 1e-9) / 10
        self.start_s, period_s = round(START_S * self.stretch, 3), settings.dso.period_s
        self._waits: list[tuple[float, float]] = []  # before which move time stands still, and for how long
        before_s = 0.0
        for move_s, _ in case.demand or ():
            if move_s > START_S:
                wait_s = round(self.start_s - self.real_s(move_s), 3) % period_s
                self._waits.append((max(before_s, move_s - START_S), round(wait_s, 3) % period_s))
            before_s = move_s

    def real_s(self, case_s: float) -> float:
        return round(case_s * self.stretch + sum(wait_s for from_s, wait_s in self._waits if from_s < case_s), 3)


def _fault(fault: FaultSettings, chosen: Aim, clock: _Clock) -> dict[str, object]:
    def named(given: str | list[str]) -> str | list[str]:
        if isinstance(given, list):
            return [str(named(name)) for name in given]
        word, slash, rest = given.partition("/")
        return dict(zip(PLACEHOLDERS, chosen.struck, strict=False)).get(word, word) + slash + rest

    data = fault.model_dump(exclude_unset=True) | {"target": named(fault.target), "at_s": clock.real_s(fault.at_s)}
    if fault.peer:
        data["peer"] = named(fault.peer)
    if math.isfinite(fault.duration_s):
        data["duration_s"] = round(clock.real_s(fault.at_s + fault.duration_s) - clock.real_s(fault.at_s), 3)
    if fault.kind == "delay":
        data["delay_ms"] = round(fault.delay_ms * clock.stretch)
    return data


def _without_nones(table: Mapping[str, object]) -> dict[str, object]:
    return {
        k: _without_nones(v) if isinstance(v, Mapping) else v for k, v in table.items() if v is not None and v != {}
    }
