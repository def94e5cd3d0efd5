"""What a dask worker does with a run: it hands it to a run process, which it keeps for the next."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from aggbench.experiments.batches import runprocess
from aggbench.experiments.batches.jobs import Job, Result
from aggbench.formats.errors import RunError

if TYPE_CHECKING:
    from aggbench.experiments.batches.parcel import Parcel

ATTEMPTS = 3
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class RunProcess:
    """One process of `runprocess`, with its own copy of the batch's files."""

    def __init__(self, batch: str, parcel: "Parcel") -> None:
        self.batch, self.busy = batch, True
        self.scratch = Path(tempfile.mkdtemp(prefix="aggbench-"))
        try:
            parcel.unpack(self.scratch / runprocess.INPUTS)
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", runprocess.__name__, self.scratch, *parcel.import_folders],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                cwd=self.scratch / runprocess.INPUTS / parcel.working_folder,
                env=os.environ | ONE_THREAD,
                encoding="utf-8",
                process_group=0,  # Ctrl-C is for the batch, which then ends this process itself
            )
        except OSError:
            shutil.rmtree(self.scratch, ignore_errors=True)
            raise

    def run(self, job: Job) -> Result | None:
        """Return the result, or None if the process died before its time was up."""
        assert self.process.stdin and self.process.stdout
        try:
            print(json.dumps(job), file=self.process.stdin, flush=True)
            result = json.loads(self.process.stdout.readline())
        except (OSError, ValueError):
            self.process.wait()
            result = self._timed_out(job["timeout_s"])
        if result and job["keep"] and (file := self.scratch / runprocess.RUN_FILE).is_file():
            result["content"] = file.read_bytes()
        return result

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with suppress(OSError):
                pipe.close()
        shutil.rmtree(self.scratch, ignore_errors=True)

    def _timed_out(self, timeout_s: float) -> Result | None:
        file = self.scratch / runprocess.TRACE_FILE
        if not file.is_file() or not (trace := file.read_text(errors="replace")).startswith("Timeout"):
            return None
        frames = re.findall(r'File "(.*)", line (\d+) in (\S+)', trace)
        own = [
            f", in {name} ({Path(path).name}, line {line})" for path, line, name in frames if self.scratch.name in path
        ]
        return {"status": "timeout", "reason": f"still running after timeout_s = {timeout_s:g}{''.join(own[:1])}"}


_lock = threading.Lock()
_processes: list[RunProcess] = []
_ended: set[str] = set()


def run_job(job: Job, parcel: "Parcel", batch: str, wanted: str) -> Result:
    """Run a job of a batch, if this worker has the `wanted` version."""
    if wanted != installed_version():
        raise RunError(f"a worker has aggbench {installed_version()}; install {wanted} on every worker")
    for _ in range(ATTEMPTS):
        process = _take(batch, parcel)
        result = process.run(job)
        with _lock:
            process.busy = False
            _sweep()
        if result:
            return result
    code = process.process.returncode
    how = f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"
    return {"status": "failed", "reason": f"its process {how}, in each of {ATTEMPTS} attempts"}


def end_batch(batch: str) -> None:
    """End a batch's processes, also those in the middle of a run."""
    with _lock:
        _ended.add(batch)
        for process in _processes:
            if process.batch == batch:
                process.process.kill()
                process.process.wait()
                shutil.rmtree(process.scratch, ignore_errors=True)
        _sweep()


_VERSION = version("aggbench")


def installed_version() -> str:
    return _VERSION


def _take(batch: str, parcel: "Parcel") -> RunProcess:
    with _lock:
        if batch in _ended:
            raise RunError("the batch has ended")
        _sweep()
        process = next((p for p in _processes if p.batch == batch and not p.busy), None)
        if process is None:
            _processes.append(process := RunProcess(batch, parcel))
        process.busy = True
        return process


def _sweep() -> None:
    for process in [p for p in _processes if not p.busy and p.process.poll() is not None]:
        _processes.remove(process)
        process.close()
