"""The process in which a worker's runs take place, one after another.

It lives as long as the batch, so imports and grids are loaded once. It is apart from the worker, so
a controller that hangs or crashes takes nothing else with it. Jobs and results are lines of JSON.
"""

import faulthandler
import gc
import json
import math
import os
import queue
import shutil
import sys
import threading
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import Any, TextIO

from aggbench.experiments.batches.jobs import Cell, Job, Result

RUN_FILE, TRACE_FILE, INPUTS = "run.h5", "trace.txt", "inputs"
IDLE_S = 600  # a client that was killed cannot say that the batch is over
SET_UP_S = 600


def main(scratch: Path, import_folders: list[str]) -> None:
    # What a controller prints or reads must not reach the pipes to the worker.
    jobs, results = os.fdopen(os.dup(0), encoding="utf-8"), os.fdopen(os.dup(1), "w", encoding="utf-8")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(nothing, 1)
    sys.path += [str(scratch / INPUTS / folder) for folder in import_folders]
    waiting: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(jobs, waiting, scratch), daemon=True).start()
    with (scratch / TRACE_FILE).open("w") as trace:
        try:
            for number in count():
                result = _run(json.loads(waiting.get(timeout=IDLE_S)), scratch, trace)
                print(json.dumps(result), file=results, flush=True)
                if number == 0:  # the libraries are loaded now, and the collector need not walk them again
                    gc.collect()
                    gc.freeze()
        except (queue.Empty, BrokenPipeError):
            _leave(scratch)


def _listen(jobs: Iterable[str], waiting: "queue.SimpleQueue[str]", scratch: Path) -> None:
    """The pipe closes when the worker ends, however it ends."""
    for line in jobs:
        waiting.put(line)
    _leave(scratch)


def _leave(scratch: Path) -> None:
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


def _run(job: Job, scratch: Path, trace: TextIO) -> Result:
    from aggbench.formats.errors import InputError, RunError
    from aggbench.formats.runfile.reader import RunFile
    from aggbench.scenarios.engine.labs import refuse_equipment
    from aggbench.scenarios.engine.loading import Draft, check_scenario
    from aggbench.scenarios.engine.runner import run_scenario
    from aggbench.simulators.grid.powerflow import PowerFlow
    from aggbench.simulators.hosts.loading import describe_failure
    from aggbench.verification.report.runreport import metrics_of, mistakes_in, verdict_of

    def judged(result: Result, run: RunFile, metrics: Mapping[str, object]) -> Result:
        if job.get("judge"):
            result["verdict"], result["mistakes"] = verdict_of(run, metrics).data(), mistakes_in(run)
        return result

    if job.get("share_checks") and PowerFlow.shared_checks is None:
        PowerFlow.shared_checks = {}
    file = scratch / RUN_FILE
    file.unlink(missing_ok=True)
    try:
        # This watchdog needs no turn from Python, so it also ends a loop in compiled code.
        faulthandler.dump_traceback_later(max(SET_UP_S, job["timeout_s"]), file=trace, exit=True)
        scenario = check_scenario(Draft(**job["draft"]).changed(job["paths"], scratch / INPUTS))
        refuse_equipment(scenario)
        faulthandler.dump_traceback_later(job["timeout_s"], file=trace, exit=True)
        run_scenario(scenario, file)
        faulthandler.cancel_dump_traceback_later()
        run = RunFile(file)
        metrics = metrics_of(run)
        return judged({"status": "done", "fingerprint": run.fingerprint, "metrics": _columns(metrics)}, run, metrics)
    except Exception as error:  # a row in the table, whatever it was
        reason = str(error) if isinstance(error, InputError | RunError) else describe_failure(error)
        result: Result = {
            "status": "failed",
            "reason": " ".join(reason.replace(str(scratch / INPUTS), "").split())[:2000],
        }
        if isinstance(error, RunError) and error.file and job.get("judge"):
            result["fingerprint"] = (run := RunFile(error.file)).fingerprint
            return judged(result, run, metrics_of(run))
        return result
    finally:
        faulthandler.cancel_dump_traceback_later()
        _forget_modules(scratch)


def _forget_modules(scratch: Path) -> None:
    """A global in the user's code must not reach the next run, or results would depend on the number of workers."""
    folder = scratch.name
    for name, module in list(sys.modules.items()):
        about = getattr(module, "__dict__", {})
        # A folder without `__init__.py` has no file, only a path. Left behind, it would hand out its old modules.
        if folder in str(about.get("__file__") or about.get("__path__")):
            del sys.modules[name]


def _columns(metrics: Mapping[str, Any]) -> dict[str, Cell]:
    """Return the metrics that fit in a cell of a table: a list is its JSON, and one of records is left out."""
    columns = {}
    for key, found in metrics.items():
        value = found.tolist() if hasattr(found, "tolist") else found
        if isinstance(value, dict) or (isinstance(value, list) and any(isinstance(item, dict) for item in value)):
            continue
        missing = isinstance(value, float) and math.isnan(value)
        columns[key] = json.dumps(value) if isinstance(value, list) else None if missing else value
    return columns


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
