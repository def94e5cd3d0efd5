"""The election layer's speed: 1,000 nodes against real time, and its cost against the number of messages."""

import argparse
import tempfile
import time
from pathlib import Path

from targets import at_least, at_most, finish

from aggbench.formats.runfile.reader import RunFile
from aggbench.scenarios.engine.loading import load_scenario
from aggbench.scenarios.engine.runner import run_scenario


def measure(nodes, groups, seconds):
    """Return the wall time of a run with its first election and a lost SC, and the CPU time per message."""
    sizes = {"election.nodes": nodes, "election.groups": groups, "duration_s": seconds, "faults.main.at_s": seconds / 2}
    scenario = load_scenario("election", sizes)
    with tempfile.TemporaryDirectory() as folder:
        started = time.process_time()
        run_scenario(scenario, Path(folder) / "run.h5")
        cpu_s, run = time.process_time() - started, RunFile(Path(folder) / "run.h5")
        messages = sum(len(block) for block in run.message_blocks())
    cost = f"{cpu_s / messages * 1e6:.1f} us of CPU each, {cpu_s / seconds:.3f} s per simulated second"
    print(f"{nodes} nodes in {groups} groups: {messages:,} messages, {cost}")
    return run.wall_s, cpu_s / messages


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="20 simulated seconds in place of 120")
    seconds = 20 if parser.parse_args().quick else 120
    _, small_s = measure(125, 11, seconds)
    measure(350, 19, seconds)
    wall_s, large_s = measure(1000, 32, seconds)
    at_least("1,000 nodes in 32 groups, times real time", seconds / wall_s, 1)
    # A cost in proportion to the messages gives 1; the rest allows for the noise of timing.
    at_most("Cost of a message at 1,000 nodes, over that at 125", large_s / small_s, 1.15)
    finish()
