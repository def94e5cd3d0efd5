"""How many runs the hunt needs for each planted bug, beside plain random drawing. docs/performance.md has the method.

python benchmarks/hunt.py [--seeds N] [--random-seeds N] [BUG...]
"""

import argparse
import math
import os
import shutil
import statistics
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from targets import at_least, at_most, finish

from aggbench.experiments.batches.batch import Watcher, Where
from aggbench.experiments.hunt.running import Quest, run_hunt
from aggbench.scenarios.engine.loading import check_scenario, read_scenario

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
QUIET = Watcher(lambda total, done: nullcontext(lambda ended: None), lambda text: None)


def with_bug(bug, folder):
    place, planted = BUGS[bug][0], shutil.copy(Path(__file__).with_name("planted.py"), folder)
    if place != "election":
        return check_scenario(read_scenario("tc17-ts2").changed({f"{place}.controller": f"{planted}:{bug}"}))
    (file := folder / "election.py").write_text(IN_THE_ELECTION.format(bug=bug))
    return check_scenario(read_scenario("election").changed({"aggregator.controller": f"{file}:Aggregator"}))


def hunted(scenario, quest, folder):
    return run_hunt(scenario, quest, Where(folder / "hunt", WORKERS, force=True), QUIET).found


def summary(found):
    runs = [each[0]["found_at"] if each else math.inf for each in found]
    return f"{sum(map(bool, found))} of {len(found)} seeds, median {statistics.median(runs):g} runs {runs}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bugs", nargs="*", default=list(BUGS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--random-seeds", type=int, default=10)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, started = Path(scratch), time.perf_counter()
        if given.bugs == list(BUGS):
            assert not hunted(check_scenario(read_scenario("tc17-ts2")), Quest(RUNS), folder)
            at_least("runs a minute on two workers", 60 * RUNS / (time.perf_counter() - started), 200)
        for bug in given.bugs:
            scenario = with_bug(bug, folder)
            aimed = [hunted(scenario, Quest(RUNS, seed), folder) for seed in range(given.seeds)]
            print(f"{bug}, aimed: {summary(aimed)}")
            if given.random_seeds:
                quests = (Quest(RUNS, seed, aiming=False, shrinking=False) for seed in range(given.random_seeds))
                print(f"{bug}, at random: {summary([hunted(scenario, quest, folder) for quest in quests])}")
            found = [each[0] for each in aimed if each]
            print(f"{bug}, shrunk to: {[(each['requirement'], each['faults']) for each in found]}")
            at_least(f"{bug}, the share of seeds in which it was found", len(found) / given.seeds, 0.9)
            at_most(f"{bug}, the most faults left", max((each["faults"] for each in found), default=0), BUGS[bug][1])
            at_most(f"{bug}, the most runs to shrink", max((e["shrink_runs"] for e in found), default=0), SHRINK_RUNS)
    finish()
