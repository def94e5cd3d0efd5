"""What came of a hunt, in words: each finding's story and file, and what was tried."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import TypedDict

import tomlkit

from aggbench.experiments.hunt.arena import Arena
from aggbench.experiments.hunt.coverage import Tally
from aggbench.experiments.hunt.sighting import Sighting
from aggbench.experiments.hunt.trial import Strike, Trial
from aggbench.formats.phrases import counted
from aggbench.formats.tomlfile import flatten
from aggbench.scenarios.engine.template import toml_key, toml_value
from aggbench.verification.verdicts.verdict import VerdictData, told_waived, waives_the_service

TOLD_MOVES = 3
WIDER = "Give it more runs, and longer faults on more targets if [hunt] narrows them."
UNSTEADY = (
    "The same scenario gave two different runs, so a controller does not repeat its own run, and a finding may not "
    "repeat either. Draw random numbers from context.seed, take the time from now_ms, and do not go through a set."
)


class FoundData(TypedDict):
    requirement: str
    scenario: Path
    faults: int
    found_at: int
    shrink_runs: int
    fingerprint: str | None
    repeats: bool | None
    at_s: float | None
    story: str


@dataclass
class Found:
    requirement: str
    found_at: int
    trial: Trial
    sighting: Sighting
    scenario: Path
    shrink_runs: int = 0
    repeats: bool | None = None  # None until it has been run once more
    shapes: list[set[str]] = field(default_factory=list)  # of the faults in each form that it has been met in

    @property
    def at_s(self) -> float | None:
        return self.sighting.verdict["requirements"][self.requirement]["at_s"]

    @property
    def story(self) -> str:
        faults = _told_faults(self.trial.strikes) or "no fault strikes"
        if self.trial.transport == "tcp":
            faults += ", over TCP"
        when = "" if self.at_s is None else f" at {self.at_s:g} s"
        reason = self.sighting.verdict["requirements"][self.requirement]["reason"].rstrip(".")
        doubt = {
            True: "",
            False: " A second run of it went differently.",
            None: " The hunt stopped while shrinking it.",
        }
        return (
            f"If {faults}, {_told_demand(self.trial)}, `{self.requirement}` fails{when}. {reason}.{doubt[self.repeats]}"
        )

    def covers(self, trial: Trial, sighting: Sighting, requirement: str) -> bool:
        """An error is known by its line. Any other failure, by its requirement and the faults that it needs."""
        shapes = {strike.shape for strike in trial.strikes}
        alike = requirement == "runs" or any(known <= shapes for known in self.shapes)
        return alike and self.sighting.fails_as(sighting, requirement)

    def write(self, arena: Arena) -> None:
        self.remove()
        self.scenario.write_text(self._text(arena), encoding="utf-8")
        if self.sighting.content:
            self.scenario.with_suffix(".h5").write_bytes(self.sighting.content)

    def remove(self) -> None:
        for suffix in (".toml", ".h5"):
            self.scenario.with_suffix(suffix).unlink(missing_ok=True)

    def _text(self, arena: Arena) -> str:
        """Return a scenario file that needs no other."""
        told = textwrap.wrap(" ".join(self.story.split()), 110, break_long_words=False, break_on_hyphens=False)
        own, document = arena.changes(self.trial), tomlkit.document()
        for line in told:
            document.add(tomlkit.comment("".join(char if char.isprintable() else "?" for char in line)))
        lines = [document.as_string() + "# Repeat it with `aggbench run`.", f'study = "{arena.base.study}"']
        lines += [f"{key} = {toml_value(own[key])}" for key in ("seed", "duration_s", "ict.transport", "dso.start_s")]
        lines += [f"dso.requests = {toml_value(own['dso.requests'])}  # from when on, and how many kW"]
        lines += [f"faults.fault-{n} = {toml_value(s.settings())}" for n, s in enumerate(self.trial.strikes, 1)]
        lines += ["require.bite = false  # a mended controller passes, however little these faults bite"]
        lines += ["", "# The set-up that was hunted in."]
        for key, value in flatten(arena.base.data, keep_empty=True):  # a controller may look up an empty table
            if key not in own and value is not None and (value != {} or "." in key):
                lines.append(f"{toml_key(key)} = {_toml(value)}")
        return "\n".join(lines) + "\n"

    def data(self) -> FoundData:
        return FoundData(
            requirement=self.requirement,
            scenario=self.scenario,
            faults=len(self.trial.strikes),
            found_at=self.found_at,
            shrink_runs=self.shrink_runs,
            fingerprint=self.sighting.fingerprint,
            repeats=self.repeats,
            at_s=self.at_s,
            story=self.story,
        )


class TriedData(TypedDict):
    kinds: dict[str, int]
    transports: dict[str, int]
    targets: dict[str, int]
    pairs: int
    possible_pairs: int
    inconclusive: int


@dataclass
class HuntOutcome:
    """`runs`, `report`, `found`, `tried` and `repeats` are public."""

    name: str
    seed: int
    report: Path
    tally: Tally
    waived: Sequence[str]  # by `require.skip`
    runs: int = 0
    findings: list[Found] = field(default_factory=list)
    mistakes: set[str] = field(default_factory=set)
    repeats: bool = True  # each run that was made twice went the same way
    stopped: str = ""  # why it ended early

    def add(self, trial: Trial, verdict: VerdictData) -> None:
        self.runs += 1
        self.tally.add(trial, verdict)

    @property
    def found(self) -> list[FoundData]:
        return [finding.data() for finding in self.findings]

    @property
    def tried(self) -> TriedData:
        tally = self.tally
        return TriedData(
            kinds={kind: tally.kinds[kind] for kind in tally.arena.kinds},
            transports={transport: tally.transports[transport] for transport in tally.arena.transports},
            targets=dict(sorted(tally.targets.items())),
            pairs=len(tally.pairs),
            possible_pairs=len(tally.shapes) ** 2 if tally.arena.counts[-1] > 1 else 0,
            inconclusive=tally.results["inconclusive"],
        )

    @property
    def unjudged(self) -> list[str]:
        """The requirements that no run gave an occasion for."""
        return [name for name, runs in self.tally.judged.items() if not runs and name not in self.waived]

    @property
    def few_passed(self) -> bool:
        return 2 * self.tally.results["passed"] < max(self.runs, 1)

    @property
    def thin(self) -> bool:
        """Whether too little was judged for the absence of a finding to mean much."""
        unproven = waives_the_service([*self.waived, *self.unjudged])
        return self.few_passed or bool(self.stopped) or not self.repeats or unproven

    @property
    def headline(self) -> str:
        runs = counted(self.runs, "run")
        stopped = f" The hunt ended early: {self.stopped}." if self.stopped else ""
        if self.findings:
            return f"Found {counted(len(self.findings), 'failure')} in {runs}.{stopped}"
        idle = self.tried["inconclusive"]
        said = f"Nothing was found in {runs}, of which {idle:,} {'was' if idle == 1 else 'were'} inconclusive."
        if self.few_passed and not self.stopped:
            said += f" That proves little, since the faults seldom bit. {WIDER}"
        return f"{said} {self._what_was_tried()}{stopped}{told_waived(self.waived)}"

    def _what_was_tried(self) -> str:
        tried, targets = self.tried, sum(map(len, self.tally.arena.targets.values()))
        kinds = ", ".join(kind for kind, count in tried["kinds"].items() if count) or "no fault"
        said = f"The hunt tried {kinds} on {len(tried['targets'])} of {counted(targets, 'target')}"
        if tried["possible_pairs"]:
            said += f", and {tried['pairs']} of {tried['possible_pairs']} pairs of faults close together"
        tcp = self.tally.transports["tcp"]
        said += f". {counted(tcp, 'run')} {'was' if tcp == 1 else 'were'} over TCP."
        if self.unjudged:
            said += f" No run put these to the test: {', '.join(self.unjudged)}."
        return said


def _told_faults(strikes: Sequence[Strike]) -> str:
    """Faults that differ only in when they start are told together."""
    starts: dict[tuple[str, float], list[str]] = {}
    for strike in strikes:
        starts.setdefault((_what_happens(strike), strike.duration_s), []).append(f"{strike.at_s:g} s")
    return ", and ".join(
        f"{what} at {times[0]} for {duration_s:g} s"
        if len(times) == 1
        else f"{what} for {duration_s:g} s at {', '.join(times[:-1])} and {times[-1]}"
        for (what, duration_s), times in starts.items()
    )


def _what_happens(strike: Strike) -> str:
    verb = {
        "cut": "is cut off",
        "cut-up": "cannot send",
        "cut-down": "cannot receive",
        "loss": f"loses {strike.loss:.0%} of its messages",
        "delay": f"has its messages delayed by {strike.delay_ms / 1000:g} s",
        "crash": "crashes",
        "partition": "is parted from the rest",
    }[strike.kind]
    who = f"each of {strike.target}" if len(strike.target.names) > 1 else strike.target
    return f"{who} {verb}"


def _told_demand(trial: Trial) -> str:
    levels_kw = [kw for _, kw in trial.demand]
    if min(levels_kw) == max(levels_kw):
        return f"while the DSO asks for {levels_kw[0]:g} kW"
    if len(levels_kw) > TOLD_MOVES:
        return f"while the demand moves between {min(levels_kw):g} and {max(levels_kw):g} kW"
    moves = (
        f"{'rises' if kw > before else 'falls'} to {kw:g} kW at {at_s:g} s"
        for (_, before), (at_s, kw) in pairwise(trial.demand)
        if kw != before
    )
    return f"while a demand of {levels_kw[0]:g} kW {' and '.join(moves)}"


def _toml(value: object) -> str:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + "".join(f"  {toml_value(row)},\n" for row in value) + "]"
    return toml_value(value)
