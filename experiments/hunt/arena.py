"""What a scenario offers a hunt: its targets, its timers, the range of its demand, and the bounds of `[hunt]`."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal, get_args

from aggbench.experiments.hunt.trial import Strike, Target, Trial, plain
from aggbench.experiments.suite.setup import bare, market_of, refuse_unscriptable, transports_of
from aggbench.formats.errors import InputError, Problems, suggest
from aggbench.scenarios.election.plan import ElectionPlan
from aggbench.scenarios.election.settings import ElectionSettings
from aggbench.scenarios.engine.loading import Draft, Scenario
from aggbench.scenarios.parts.elections.hierarchy import ROLES, ElectionTimers
from aggbench.scenarios.parts.network import FaultKind, Transport
from aggbench.scenarios.tc17.settings import Tc17Settings
from aggbench.scenarios.tc17_elected.plan import ElectedPlan
from aggbench.scenarios.tc17_elected.settings import ElectedSettings
from aggbench.simulators.ders.units import fleet_name
from aggbench.simulators.ict.links.tcp import CAP_MS, timeout_ms
from aggbench.verification.studies.tc17.requirements import RECOVER_S

START_S = 10.0
SPARE_S = 5.0
MAX_OWN_TIMER_S = 600
MAX_RUN_STEPS = 100_000


@dataclass(frozen=True)
class Timer:
    """A deadline that falls so long `after` a fault's start or end."""

    name: str
    seconds: float
    after: Literal["start", "end"]
    weight: float = 1.0  # how often it is aimed at


@dataclass(frozen=True)
class Arena:
    base: Draft
    targets: dict[str, list[Target]]  # by role
    kinds: list[FaultKind]
    transports: list[Transport]
    retry_s: float  # TCP's timer on the slowest link
    counts: range
    shortest_s: float
    longest_s: float
    timers: list[Timer]
    blur_s: float  # how far a deadline may lie from where it is reckoned to be
    notice_s: float  # the silence that is noticed
    start_s: float  # t1
    period_s: float  # of the requests
    step_s: float
    outage_s: float
    tail_s: float  # what a run needs after its last fault
    most_kw: float

    @property
    def span_s(self) -> float:
        """The time over which a run's first faults start."""
        return max(self.outage_s, *(timer.seconds for timer in self.timers))

    def level_kw(self, share: float) -> float:
        """Return a share of all that can be given, as a round demand."""
        return float(f"{share * self.most_kw:.2g}")

    def steps(self, seconds: float) -> float:
        """Round up to whole electrical steps, and to whole seconds where those are shorter."""
        unit_s = self.step_s * math.ceil(1 / self.step_s - 1e-9)
        return round(math.ceil(seconds / unit_s - 1e-9) * unit_s, 3)

    def over_s(self, trial: Trial, strike: Strike) -> float:
        """Return when a fault is over. Over TCP, that is at the first retransmission after its end."""
        if trial.transport != "tcp" or strike.kind in ("crash", "delay"):
            return strike.end_s
        doubled_s = self.retry_s * 2 ** math.ceil(math.log2(max(strike.duration_s / self.retry_s, 1)))
        return min(strike.at_s + doubled_s, strike.end_s + CAP_MS / 1000) + self.blur_s

    def calm_s(self, trial: Trial) -> float:
        return max((self.over_s(trial, strike) for strike in trial.strikes), default=0.0)

    def finished(self, trial: Trial, brief: bool = False) -> Trial:
        """Return it long enough for its recovery to be demanded; or if `brief`, for an outage to show."""
        end_s = max(self.calm_s(trial), self.start_s) + self.tail_s
        if brief:
            long = [strike for strike in trial.strikes if strike.duration_s > 0.8 * self.span_s]
            shown_s = [self.over_s(trial, strike) + self.tail_s for strike in long]
            end_s = min(end_s, max([end_s - self.tail_s + self.outage_s + self.notice_s + SPARE_S, *shown_s]))
        return trial.lasting(self.steps(end_s))

    def changes(self, trial: Trial) -> dict[str, object]:
        return {
            "seed": trial.seed,
            "duration_s": plain(trial.duration_s),
            "dso.start_s": plain(self.start_s),
            "dso.requests": [[plain(at_s), plain(kw)] for at_s, kw in trial.demand],
            "ict.transport": trial.transport,
            "faults": {f"fault-{n}": strike.settings() for n, strike in enumerate(trial.strikes, 1)},
        }

    def draft(self, trial: Trial) -> Draft:
        return self.base.changed(self.changes(trial))


def arena_of(scenario: Scenario) -> Arena:
    """Raise InputError if the scenario cannot be hunted in."""
    settings, source = scenario.settings, scenario.draft.source
    if not isinstance(settings, Tc17Settings | ElectionSettings):
        cure = "judge it over many runs with `aggbench prequalify`"
        raise InputError(source, f"is of the study {scenario.draft.study}; a hunt needs TC17 or an election, so {cure}")
    for name, device in settings.devices.items():
        if device.protocol != "mosaik":
            why = "a hunt drives no device, real or emulated, since its runs must repeat exactly"
            raise InputError(source, f"devices.{name}: {why}; remove it, and try the findings on it afterwards")
    refuse_unscriptable(scenario, "the hunt")
    hunt, require, timers = settings.hunt, settings.require, list(_timers(settings))
    if isinstance(settings, Tc17Settings):
        notice_s, blur_s = settings.dispatch.resolved()["timeout_s"], 2 * settings.dispatch.heartbeat_s
        start_s = min(settings.dso.start_s, max(START_S, math.ceil(2 * notice_s)))
        recover_s = settings.require.recover_s or settings.dispatch.hold_off_s + RECOVER_S
        most_kw = sum(market_of(scenario, settings).most_kw.values())
    else:
        notice_s, blur_s = timers[0].seconds, settings.election.check_s
        start_s, recover_s = settings.dso.start_s, settings.require.recover_s
        most_kw = scenario.plan.facts["flexibility_kw"]
    longest_s = max(timer.seconds for timer in timers if timer.after == "start") + 1.5 * require.outage_s
    longest_s = hunt.max_duration_s or max(longest_s, hunt.min_duration_s)
    base, problems, ict = bare(scenario, keep_demand=False), Problems(source), scenario.plan.ict
    data = {key: value for key, value in base.data.items() if key != "realtime"}
    if "require" in data:  # or runs in which no fault bit would count as passed
        data["require"] = {key: value for key, value in data["require"].items() if key != "bite"}
    arena = Arena(
        base=replace(base, data=data),
        targets=_narrowed(list(_targets(scenario)), hunt.targets, problems),
        kinds=list(dict.fromkeys(hunt.kinds or get_args(FaultKind))),
        transports=transports_of(scenario),
        retry_s=int(max(timeout_ms(2 * link.latency_ms, link.jitter_ms) for link in (ict.usual, *ict.links))) / 1000,
        counts=range(hunt.min_faults, _most_faults(settings) + 1),
        shortest_s=hunt.min_duration_s if "min_duration_s" in hunt.model_fields_set else min(0.1, longest_s),
        longest_s=longest_s,
        timers=timers,
        blur_s=blur_s,
        notice_s=notice_s,
        start_s=start_s,
        period_s=settings.dso.period_s,
        step_s=settings.step_s,
        outage_s=require.outage_s,
        tail_s=max(recover_s, require.outage_s, settings.service.hold_s + settings.service.response_s) + SPARE_S,
        most_kw=most_kw,
    )
    if not arena.counts:
        problems.add("hunt.max_faults", f"is {hunt.max_faults}, which is under min_faults; raise it")
    if arena.shortest_s > longest_s:
        problems.add("hunt.max_duration_s", f"is {longest_s:g}, which is under min_duration_s; raise it")
    if (longest_s + arena.tail_s + arena.period_s) / settings.step_s > MAX_RUN_STEPS:
        cure = "lower hunt.max_duration_s, require.recover_s or the longest timer"
        problems.add("hunt", f"one run would take over {MAX_RUN_STEPS:,} steps; {cure}")
    if most_kw <= 4 * settings.service.min_tolerance_kw:
        cure = "add units, or lower service.min_tolerance_kw"
        problems.add("portfolio", f"can give {most_kw:.3g} kW, too little for a fault to show; {cure}")
    problems.raise_any()
    return arena


def _most_faults(settings: Tc17Settings | ElectionSettings) -> int:
    hunt = settings.hunt
    return hunt.max_faults if "max_faults" in hunt.model_fields_set else max(hunt.max_faults, hunt.min_faults)


def _timers(settings: Tc17Settings | ElectionSettings) -> Iterator[Timer]:
    options: Mapping[str, object] = settings.aggregator.options
    if isinstance(settings, Tc17Settings):
        dispatch, options = settings.dispatch, {**options, **settings.dispatch.options}
        yield Timer("timeout", dispatch.resolved()["timeout_s"], "start")
        yield Timer("permanent", dispatch.permanent_after_s, "start")
        yield Timer("timeout", dispatch.resolved()["timeout_s"], "end", 0.3)
        yield Timer("hold-off", dispatch.hold_off_s, "end")
    if isinstance(settings, ElectedSettings | ElectionSettings):
        yield from _election_timers(settings.election)
    yield Timer("lease", settings.aggregator.lease_s, "start", 0.3)
    for key, value in options.items():  # the user's own timers
        if key.endswith(("_s", "_ms")) and isinstance(value, int | float) and not isinstance(value, bool):
            seconds = value / 1000 if key.endswith("_ms") else value
            if 0 < seconds <= MAX_OWN_TIMER_S:
                yield from (Timer(key, seconds, "start"), Timer(key, seconds, "end"))


def _election_timers(timers: ElectionTimers) -> Iterator[Timer]:
    doubt_s = timers.check_s / 2 + timers.check_timeout_s
    yield Timer("doubt", doubt_s, "start")
    yield Timer("takeover", doubt_s + timers.answer_s + timers.wait_s, "start")
    yield Timer("announce", timers.announce_s, "end")


def _targets(scenario: Scenario) -> Iterator[Target]:
    plan, units = scenario.plan, scenario.plan.ders.units
    aggregators, elected = list(dict.fromkeys(units["aggregator"])), isinstance(plan, ElectedPlan | ElectionPlan)
    yield Target(("dso",), "dso", "dso")
    if isinstance(scenario.settings, Tc17Settings):
        yield Target(("dispatch",), "dispatch", "dispatch")
    for name in aggregators:
        yield Target((name,), "aggregator", name)
        yield Target((fleet_name(name),), "units", name)
        if elected:
            for role in ROLES:
                yield Target((f"{name}/{role}" if len(aggregators) > 1 else role,), role, name)
    for name, owner in zip(units["name"], units["aggregator"], strict=True):
        yield Target((name,), "node" if elected else "unit", owner)
    if isinstance(plan, ElectedPlan | ElectionPlan):
        nodes = [member.settings for member in plan.election.members.values() if member.settings.get("group")]
        for group, owner in {node["group"]: node["access"] for node in nodes}.items():
            yield Target((group,), "group", owner)


def _narrowed(targets: list[Target], wanted: list[str] | None, problems: Problems) -> dict[str, list[Target]]:
    known = [str(target) for target in targets]
    for name in wanted or ():
        if name not in known:
            problems.add("hunt.targets", f"{name!r} is not in this scenario; {suggest(name, known)}")
    by_role: dict[str, list[Target]] = {}
    for target in targets:
        if wanted is None or str(target) in wanted:
            by_role.setdefault(target.role, []).append(target)
    return by_role
