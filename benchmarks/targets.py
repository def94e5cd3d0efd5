"""Holding a benchmark's figures against their targets."""

import os
import subprocess
import sys

_missed = []
# A child inherits its parent's peak, so a small process in between does the measuring.
_MEASURE = """
import resource, subprocess, sys
status = subprocess.run([sys.executable, "-m", "aggbench", *sys.argv[1:]], stdout=subprocess.DEVNULL).returncode
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status > 1)
"""


def at_least(what, figure, target):
    _show(what, figure, f"at least {target:g}", figure >= target)


def at_most(what, figure, target):
    _show(what, figure, f"at most {target:g}", figure <= target)


def _show(what, figure, target, met):
    print(f"{what}: {figure:.3g} (target: {target}): {'met' if met else 'NOT MET'}", flush=True)
    if not met:
        _missed.append(what)


def finish():
    """End with status 1 if a target was missed."""
    sys.exit(f"Not met: {'; '.join(_missed)}" if _missed else 0)


def peak_mb(*arguments):
    """Run an aggbench command, and return its peak resident memory."""
    command = [sys.executable, "-c", _MEASURE, *map(os.fspath, arguments)]
    peak = int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6
