"""What a step costs with a watched branch, an export and profiles, against one that watches only the import.

`--against COMMIT` takes that last figure from an earlier commit of this repository.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from targets import at_most, finish

ROOT = Path(__file__).parents[1]
PACKAGES = ("controllers", "experiments", "formats", "scenarios", "simulators", "verification")
MOST = 1.2
# A process of its own for each, so that another commit can be imported. The first run warms it up.
MEASURE = """
import json, logging, sys, tempfile, aggbench
logging.disable()
scenario, overrides, repeats = json.loads(sys.argv[1])
with tempfile.TemporaryDirectory() as folder:
    runs = [aggbench.run(scenario, overrides, out=folder, force=True).wall_s for _ in range(repeats + 1)]
print(1000 * min(runs[1:]) / overrides["duration_s"])
"""


def step_ms(scenario, overrides, repeats, path=None):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | ({"PYTHONPATH": str(path)} if path else {})
    command = [sys.executable, "-c", MEASURE, json.dumps([scenario, overrides, repeats])]
    return float(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def unpacked(commit, folder):
    """Lay a commit out as it is installed, and return the folder to import it from."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    package = (folder / "app").rename(folder / "aggbench")
    for name in PACKAGES:
        (folder / name).rename(package / name)
    return folder


def profiles(folder, seconds):
    """Write a profile for each of CIGRE LV's loads."""
    rows = [["time_s", *(f"load {index} [pu]" for index in range(15))]]
    rows += [[time_s, *[1 + 0.08 * time_s / seconds] * 15] for time_s in range(0, seconds + 60, 60)]
    (folder / "profiles.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return str(folder / "profiles.csv")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    seconds, repeats = (360, 1) if given.quick else (900, 5)
    length = {"duration_s": seconds}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        plain_ms = step_ms("tc17-ts2", length, repeats, given.against and unpacked(given.against, folder / "old"))
        print(f"tc17-ts2{f' at {given.against}' if given.against else ''}: {plain_ms:.2f} ms a step")
        cases = {name: (name, length) for name in ("tc17-ts2", "tc17-feeder", "tc17-export")[not given.against :]}
        cases["tc17-feeder with profiles"] = "tc17-feeder", length | {"grid.profiles": profiles(folder, seconds)}
        for label, (scenario, overrides) in cases.items():
            at_most(f"{label}, over that", step_ms(scenario, overrides, repeats) / plain_ms, MOST)
    finish()


if __name__ == "__main__":
    main()
