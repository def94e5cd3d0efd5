"""Running a hunt on the batches' workers, so that its findings do not depend on how many there are."""

import math
import re
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from itertools import count
from pathlib import Path
from random import Random

from aggbench.experiments.batches import cluster
from aggbench.experiments.batches.batch import Watcher, Where
from aggbench.experiments.batches.jobs import Job, Result
from aggbench.experiments.batches.parcel import Parcel, pack_files
from aggbench.experiments.hunt.arena import Arena, arena_of
from aggbench.experiments.hunt.coverage import Tally
from aggbench.experiments.hunt.outcome import Found, HuntOutcome
from aggbench.experiments.hunt.report import write_hunt_report
from aggbench.experiments.hunt.search import Search
from aggbench.experiments.hunt.shrinking import Shrinker
from aggbench.experiments.hunt.sighting import Moment, Sighting, moments_in
from aggbench.experiments.hunt.trial import Trial
from aggbench.experiments.suite.running import RUN_TIMEOUT_S, lost_verdict
from aggbench.formats.errors import InputError, RunError
from aggbench.formats.files import REPORT, check_free, output_folder
from aggbench.formats.runfile.reader import RunFile
from aggbench.scenarios.engine.loading import Scenario, check_scenario
from aggbench.scenarios.engine.runner import stopping_on_signals
from aggbench.verification.verdicts.verdict import VerdictData

MAX_RUNS = 1_000_000
LEAST_LAG, MOST_LAG = 6, 1000
IMPATIENT_S = 2.0  # for a controller's call, while a hang is shrunk
MAX_MISTAKES = 20
FOUND = re.compile(r"found-[1-9]\d*\.(toml|h5)")


@dataclass(frozen=True)
class Quest:
    runs: int = 200
    seed: int | None = None  # by default the scenario's
    every: bool = False  # go on after the first finding
    aiming: bool = True
    shrinking: bool = True


def lag(number: int) -> int:
    """A run is drawn knowing all but so many of the last before it. That many can then be under way at once."""
    return min(max(LEAST_LAG, number // 4), MOST_LAG)


class Runner:
    """Runs trials on a pool, and hands back each by its ticket.

    Ctrl-C sets `stop`, and takes effect only while it waits. Raised anywhere, it could tear a file or be swallowed.
    """

    def __init__(
        self, arena: Arena, parcel: Parcel, pool: cluster.Pool, stop: threading.Event, alone: bool = False
    ) -> None:
        self._arena, self._parcel, self._pool, self._stop = arena, parcel, pool, stop
        self._tickets, self._done = count(), dict[int, Result]()
        self._alone = alone  # what waits at an address serves one run at a time

    def has_room(self) -> bool:
        return not len(self._pool) or (not self._alone and self._pool.room() > 0)

    def start(self, trial: Trial, impatient: bool = False) -> int:
        draft = self._arena.draft(trial)
        if impatient and draft.data.get("controller_timeout_s", math.inf) > IMPATIENT_S:
            draft = draft.changed({"controller_timeout_s": IMPATIENT_S})
        paths, ticket = self._parcel.packed_paths(draft.data), next(self._tickets)
        job = Job(draft=asdict(draft), paths=paths, timeout_s=RUN_TIMEOUT_S, keep=True, judge=True, share_checks=True)
        self._pool.submit(ticket, job)
        return ticket

    def wait(self, ticket: int) -> Sighting:
        while ticket not in self._done:
            if self._stop.is_set():
                raise KeyboardInterrupt
            self._pool.room()  # which says so if the workers have gone
            if taken := self._pool.take():
                self._done[taken[0]] = taken[1]
        result = self._done.pop(ticket)
        verdict = result.get("verdict") or lost_verdict("a run of the hunt", result)
        if result["status"] != "done" and verdict["requirements"]["runs"]["result"] != "failed":
            raise RunError(f"a run of the hunt stopped, and no controller caused that: {result['reason']}")
        content = result.get("content", b"") if "verdict" in result else b""
        return Sighting(verdict, result.get("fingerprint"), content, tuple(result.get("mistakes", ())))

    def run(self, trial: Trial, impatient: bool = False) -> Sighting:
        return self.wait(self.start(trial, impatient))


def run_hunt(scenario: Scenario, quest: Quest, where: Where, watcher: Watcher) -> HuntOutcome:
    """Hunt, and write each finding's files and the report. Those are written also if it ends early."""
    seed = scenario.settings.seed if quest.seed is None else quest.seed
    if not 1 <= quest.runs <= MAX_RUNS:
        raise InputError("runs", f"is {quest.runs}; give from 1 to {MAX_RUNS:,}")
    if seed < 0:
        raise InputError("seed", f"is {seed}; give 0 or more")
    places = scenario.settings.simulators
    for name in (name for name, place in places.items() if place.on_wall):
        cure = 'use `aggbench test`, or tell the product the time with clock = "simulated"'
        raise InputError(scenario.draft.source, f"simulators.{name}.clock: a hunt needs runs that repeat; {cure}")
    arena = arena_of(scenario)
    check_scenario(arena.draft(Search(arena, seed).draw()))
    parcel = pack_files([arena.base.data])
    with cluster.connect(where.scheduler, where.workers, quest.runs) as client:
        folder = cleared_folder(where, f"{scenario.draft.name}-hunt")
        hunt = HuntOutcome(
            scenario.draft.name, seed, folder / REPORT, Tally(arena), arena.base.data.get("require", {}).get("skip", ())
        )

        stop = threading.Event()

        @contextmanager
        def runner() -> Iterator[Runner]:
            with closing(cluster.Pool(client, parcel, watcher.tell)) as pool:
                yield Runner(arena, parcel, pool, stop, any(place.is_shared for place in places.values()))

        try:
            with stopping_on_signals(stop), watcher.bar(quest.runs, 0) as progress:
                Hunt(arena, quest, hunt, runner, watcher.tell).run(progress)
        except (KeyboardInterrupt, Exception) as error:  # whatever stops it, an hour's work is kept
            hunt.stopped = _why_stopped(error)
            write_hunt_report(hunt, scenario)
            for found in hunt.findings:
                watcher.tell(f"{found.scenario}: {found.story}")
            watcher.tell(f"The hunt so far is in {hunt.report}")
            raise
    write_hunt_report(hunt, scenario)
    return hunt


def _why_stopped(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt | RunError):
        return str(error) or "it was interrupted"
    return f"it met an error of its own, {type(error).__name__}: {error}"


def cleared_folder(where: Where, label: str) -> Path:
    """An earlier hunt's files must neither pass for this one's nor be overwritten unasked, whichever are left."""
    folder = output_folder(where.out, label)
    earlier = sorted(file for file in folder.iterdir() if file.name == REPORT or FOUND.fullmatch(file.name))
    output_folder(folder, label, [file.name for file in earlier], where.force)  # which names them all, if it refuses
    for file in filter(Path.is_dir, earlier):
        check_free(file, where.force)
    for file in earlier:
        file.unlink()
    return folder


class Hunt:
    """Each call of `runner` gives new processes."""

    def __init__(
        self,
        arena: Arena,
        quest: Quest,
        outcome: HuntOutcome,
        runner: Callable[[], AbstractContextManager[Runner]],
        tell: Callable[[str], None],
    ) -> None:
        self._arena, self._quest, self._outcome, self._runner, self._tell = arena, quest, outcome, runner, tell
        self._entities = {str(target) for alike in arena.targets.values() for target in alike}

    def run(self, progress: Callable[[float], None]) -> None:
        outcome, first = self._outcome, None
        with self._runner() as runner:
            for trial, sighting in self._sightings(runner):
                self._count(trial, sighting)
                progress(outcome.runs)
                first = first or (trial, sighting)
                if requirement := self._news(trial, sighting):
                    self._follow_up(runner, requirement, trial, sighting)
                    if not self._quest.every:
                        return
                    if sighting.hung and outcome.runs < self._quest.runs:  # each further hang would take as long
                        outcome.stopped = "a controller hung"
                        return
        if first and not outcome.findings:
            self._repeated(*first)

    def _sightings(self, runner: Runner) -> Iterator[tuple[Trial, Sighting]]:
        """Yield the runs in order. What each is drawn from depends on its number alone, and not on who is quickest."""
        search, random = Search(self._arena, self._outcome.seed, self._quest.aiming), Random(self._outcome.seed)
        out: deque[tuple[Trial, int]] = deque()
        lessons: deque[tuple[Trial, VerdictData, dict[str, list[Moment]]]] = deque()
        drawn = learned = 0
        for seen in range(self._quest.runs):
            while drawn < self._quest.runs and drawn - lag(drawn) < seen and (not out or runner.has_room()):
                for _ in range(learned, drawn - lag(drawn) + 1):
                    search.learn(*lessons.popleft())
                    learned += 1
                out.append((trial := search.draw(), runner.start(trial)))
                drawn += 1
            trial, ticket = out.popleft()
            yield trial, (sighting := runner.wait(ticket))
            lessons.append((trial, sighting.verdict, self._moments(sighting, random)))

    def _moments(self, sighting: Sighting, random: Random) -> dict[str, list[Moment]]:
        if sighting.failed or not self._quest.aiming:
            return {}
        with tempfile.TemporaryDirectory(prefix="aggbench-") as scratch:
            (file := Path(scratch, "run.h5")).write_bytes(sighting.content)
            return moments_in(RunFile(file), self._entities, random)

    def _count(self, trial: Trial, sighting: Sighting) -> None:
        outcome = self._outcome
        outcome.add(trial, sighting.verdict)
        outcome.mistakes.update(sighting.mistakes if len(outcome.mistakes) < MAX_MISTAKES else ())

    def _news(self, trial: Trial, sighting: Sighting) -> str | None:
        """Return a requirement that it fails, unless a finding with some of the same faults fails that too."""
        findings = self._outcome.findings
        news = (name for name in sighting.failed if not any(found.covers(trial, sighting, name) for found in findings))
        return next(news, None)

    def _follow_up(self, runner: Runner, requirement: str, trial: Trial, sighting: Sighting) -> None:
        """Write it at once, so that it outlives a kill. Then shrink it, run it once more, and write it again."""
        findings = self._outcome.findings
        file = self._outcome.report.with_name(f"found-{len(findings) + 1}.toml")
        findings.append(found := Found(requirement, self._outcome.runs, trial, sighting, file))
        found.write(self._arena)
        if not self._quest.shrinking:
            return
        self._tell(f"Run {found.found_at:,} fails `{requirement}`; shrinking it.")
        others = sighting.verdict["requirements"] if len(findings) == 1 else ()  # a later one must not become the first
        run = partial(runner.run, impatient=sighting.hung)
        shrinker = Shrinker(self._arena, trial, sighting, requirement, run, others)
        try:
            shrinker.shrink()
        finally:
            found.trial, found.sighting, found.shrink_runs = shrinker.trial, shrinker.sighting, shrinker.runs
            found.requirement = requirement = shrinker.requirement
            found.write(self._arena)
        found.shapes.append({strike.shape for strike in found.trial.strikes})
        for other in findings[:-1]:
            if other.covers(found.trial, found.sighting, requirement):
                other.shapes.append({strike.shape for strike in trial.strikes})
                findings.pop().remove()
                return
        again, found.shrink_runs = self._repeated(found.trial, found.sighting), found.shrink_runs + 1
        found.repeats = again.fingerprint == found.sighting.fingerprint and again.fails_as(found.sighting, requirement)
        found.sighting = again if found.repeats else found.sighting
        found.write(self._arena)

    def _repeated(self, trial: Trial, sighting: Sighting) -> Sighting:
        """Run it in a new process, as `aggbench run` would."""
        with self._runner() as runner:
            again = runner.run(trial)
        self._outcome.repeats &= again.fingerprint == sighting.fingerprint
        return again
