"""How many runs the hunt needs for each planted bug, beside plain random drawing. docs/performance.md has the method.

python benchmarks/hunt.py [--seeds N] [--random-runs N] [--quick] [BUG...]
"""

import argparse
import os
import shutil
import tempfile
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from itertools import count
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from targets import at_least, at_most, finish

import aggbench
from aggbench.experiments.batches import worker
from aggbench.experiments.batches.parcel import pack_files
from aggbench.experiments.hunt.arena import arena_of
from aggbench.experiments.hunt.coverage import Tally
from aggbench.experiments.hunt.outcome import HuntOutcome
from aggbench.experiments.hunt.running import Hunt, Quest, Runner
from aggbench.scenarios.engine.loading import load_scenario

RUNS, SHRINK_RUNS, WORKERS = 200, 60, 2
# Each bug, where it is planted, and the faults that it needs.
BUGS = {
    "RestartsBlind": ("dispatch", 2),
    "ShutsTheDoor": ("dispatch", 1),
    "OneAlarmAtATime": ("dispatch", 2),
    "CountsToTwo": ("dispatch", 3),
    "OnlyRaises": ("dispatch", 1),
    "SendsOnce": ("dispatch", 1),
    "RelapsesInHoldOff": ("dispatch", 2),
    "RestartsOnAnAlarm": ("dispatch", 2),
    "KeepsItsLock": ("aggregator", 1),
    "WritesOffUnits": ("aggregator", 1),
    "TripsOnOldOrders": ("aggregator", 1),
    "NeverYields": ("election", 1),
    "TrustsTheNew": ("election", 2),
}
# No scenario key replaces the election, so the file of an aggregator that the nodes host does it as it is loaded.
IN_THE_ELECTION = """
import planted
from aggbench.controllers.aggregator import Aggregator
from aggbench.controllers.election import node
node.Bully = planted.{bug}
"""


class OneProcess:
    """Takes the place of the cluster, so that all the hunts for a bug share one warm process. Findings are the same."""

    def __init__(self, parcel):
        self.parcel, self.batch, self.jobs = parcel, uuid.uuid4().hex, []

    def __len__(self):
        return len(self.jobs)

    def room(self):
        return 0

    def submit(self, number, job):
        self.jobs.append((number, job))

    def take(self):
        number, job = self.jobs.pop(0)
        return number, worker.run_job(job, self.parcel, self.batch, worker.installed_version())


def with_bug(bug, folder):
    place, planted = BUGS[bug][0], shutil.copy(Path(__file__).with_name("planted.py"), folder)
    if place != "election":
        return load_scenario("tc17-ts2", {f"{place}.controller": f"{planted}:{bug}"})
    (file := folder / "election.py").write_text(IN_THE_ELECTION.format(bug=bug))
    return load_scenario("election", {"aggregator.controller": f"{file}:Aggregator"})


def measure(bug, seeds, random_runs):
    """Return an aimed hunt for each seed; and hunts at random, until they have found as much or used up their runs."""
    with tempfile.TemporaryDirectory() as scratch:
        arena = arena_of(with_bug(bug, Path(scratch)))
        pool = OneProcess(parcel := pack_files([arena.base.data]))

        def hunted(quest):
            outcome = HuntOutcome(bug, quest.seed, Path(scratch, "report.html"), Tally(arena), ())
            runner = Runner(arena, parcel, pool, threading.Event())
            hunt = Hunt(arena, quest, outcome, lambda: nullcontext(runner), lambda text: None)
            hunt.run(lambda done: None)
            return outcome

        try:
            aimed, plain = [hunted(Quest(RUNS, seed)) for seed in range(seeds)], []
            for seed in count():
                if seed == seeds or (left := random_runs - sum(hunt.runs for hunt in plain)) <= 0:
                    return aimed, plain
                plain.append(hunted(Quest(left, seed, aiming=False, shrinking=False)))
        finally:
            worker.end_batch(pool.batch)


def summary(hunts):
    runs, found = sum(hunt.runs for hunt in hunts), sum(bool(hunt.found) for hunt in hunts)
    return f"found {found} times in {runs} runs {[hunt.runs for hunt in hunts]}"


def show(bug, aimed, plain):
    found = [hunt.found[0] for hunt in aimed if hunt.found]
    print(f"{bug}, aimed: {summary(aimed)}; at random: {summary(plain)}")
    print(f"{bug}, shrunk to: {[(each['requirement'], each['faults']) for each in found]}")
    at_least(f"{bug}, the share of seeds in which it was found", len(found) / len(aimed), 0.9)
    at_most(f"{bug}, the most faults left", max((each["faults"] for each in found), default=0), BUGS[bug][1])
    at_most(f"{bug}, the most runs to shrink", max((each["shrink_runs"] for each in found), default=0), SHRINK_RUNS)


def pace(runs):
    with tempfile.TemporaryDirectory() as scratch:
        started = time.perf_counter()
        hunt = aggbench.hunt("tc17-ts2", runs=runs, workers=WORKERS, out=scratch)
        at_least("runs a minute on two workers", 60 * hunt.runs / (time.perf_counter() - started), 200)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bugs", nargs="*")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--random-runs", type=int, default=300)
    parser.add_argument("--quick", action="store_true", help="measure only the runs a minute")
    given = parser.parse_args()
    if not given.bugs:
        pace(400)
    bugs = [] if given.quick else given.bugs or list(BUGS)
    with ThreadPoolExecutor(WORKERS) as threads:
        measured = threads.map(lambda bug: measure(bug, given.seeds, given.random_runs), bugs)
        for bug, (aimed, plain) in zip(bugs, measured, strict=True):
            show(bug, aimed, plain)
    finish()
