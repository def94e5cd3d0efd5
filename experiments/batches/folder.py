"""A batch's folder: what it is a batch of, and a journal to which each result is added as it comes."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import BinaryIO, NotRequired, TypedDict

import locket
import numpy as np

from aggbench.experiments.batches.jobs import Entry, Result
from aggbench.experiments.batches.parcel import Parcel
from aggbench.experiments.designs.design import Design, as_written
from aggbench.formats.errors import InputError
from aggbench.formats.files import REPORT, output_folder, read_text
from aggbench.scenarios.engine.template import toml_value

FORMAT, FORMAT_VERSION = "aggbench-batch", 1
RESULTS_REVISION = 9  # raise it with any change by which the same scenario and seed give other results
# By an earlier revision: what shipped scenarios have come to set since. That makes no design another one.
SHIPPED_SINCE = {1: {"setting baseload.trend": "0.08", "setting baseload.sudden": "0.7"}}
HEADER, JOURNAL, TABLE, RUNS, LOCK = "batch.json", "journal.jsonl", "runs.csv", "runs", ".lock"
LEADING = ("run", "replicate", "seed", "status", "fingerprint")  # the table's first columns; the factors follow
CELL = "cell"  # and this column ends them
STATUSES = ("done", "failed", "timeout")


class Header(TypedDict):
    format: str
    format_version: int
    aggbench: str
    results_revision: NotRequired[int]
    levels: dict[str, list[str]]
    design: dict[str, object]


class BatchFolder:
    """Knows where in the journal each run's last result is, and holds none of them in memory."""

    def __init__(self, path: Path, journal: BinaryIO, total: int, header: Header) -> None:
        self.path, self._journal = path, journal
        self.made_by, self.revision = str(header.get("aggbench")), header.get("results_revision", 1)
        self._offsets = np.full(total + 1, -1)
        self.done = np.zeros(total + 1, dtype=bool)  # by run number
        self._end = 0
        with (path / JOURNAL).open("rb") as lines:
            for line in lines:
                if not line.endswith(b"\n"):  # torn by a kill or a full disk
                    journal.truncate(self._end)
                    break
                self._note(_parsed(line, total), len(line))

    @property
    def failed(self) -> int:
        return int(((self._offsets >= 0) & ~self.done).sum())

    def add(self, number: int, result: Result) -> None:
        """Keep a result. Its run file, if it has one, is whole before the journal names it."""
        if (content := result.pop("content", None)) is not None:
            result["file"] = f"{RUNS}/run-{number:06}.h5"
            (self.path / RUNS).mkdir(exist_ok=True)
            (self.path / result["file"]).write_bytes(content)
        record: Entry = {"run": number, **result}
        line = rest = json.dumps(record).encode() + b"\n"
        while rest:
            rest = rest[self._journal.write(rest) :]
        self._note(record, len(line))

    def records(self) -> Iterator[Entry]:
        """Yield each run's last result, in the order of the runs."""
        with (self.path / JOURNAL).open("rb") as lines:
            for offset in self._offsets[self._offsets >= 0]:
                lines.seek(offset)
                yield json.loads(lines.readline())

    def _note(self, record: Entry | None, size: int) -> None:
        if record:
            self._offsets[record["run"]], self.done[record["run"]] = self._end, record["status"] == "done"
        self._end += size


@contextmanager
def open_batch(out: Path | None, design: Design, parcel: Parcel, force: bool) -> Iterator[BatchFolder]:
    """Start a batch folder, or resume one of the same design. `force` starts again."""
    resuming = out is not None and (out / HEADER).is_file()
    path = output_folder(out, design.name, () if resuming else (JOURNAL, TABLE, REPORT), force)
    lock = locket.lock_file(str(path / LOCK), timeout=0)
    try:
        lock.acquire()
    except locket.LockError:
        raise InputError(path, "another batch is writing here; wait for it, or choose another --out") from None
    try:
        identity = _identity(design, parcel)
        if force or not (path / HEADER).is_file():
            _start(path, design, identity)
        header = read_header(path)
        shipped = SHIPPED_SINCE.get(header.get("results_revision", 1), {})
        as_then = {
            key: value for key, value in identity.items() if key in header["design"] or shipped.get(key) != value
        }
        if changed := _differences(header["design"], as_then):
            problem = f"holds the results of another design, which differs in {', '.join(changed[:6])}"
            raise InputError(path, f"{problem}; choose another --out, or add --force to start again")
        with (path / JOURNAL).open("ab", buffering=0) as journal:
            yield BatchFolder(path, journal, design.total, header)
    finally:
        lock.release()


def read_header(folder: Path) -> Header:
    path = folder / HEADER
    try:
        header = json.loads(read_text(path, limit_mb=100))
        if header["format"] == FORMAT and header["format_version"] > FORMAT_VERSION:
            found = f"has batch format {header['format_version']}, and this aggbench reads {FORMAT_VERSION}"
            raise InputError(path, f"{found}; upgrade aggbench")
        if header["format"] == FORMAT and isinstance(header["design"], dict) and isinstance(header["levels"], dict):
            return header
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(path, "is damaged, or is not aggbench's; choose another --out, or add --force to start again")


def _start(path: Path, design: Design, identity: Mapping[str, object]) -> None:
    """Old results go before the new header comes, so that no kill can leave them under it."""
    for old in (path / JOURNAL, path / TABLE, path / REPORT, *(path / RUNS).glob(f"run-{'[0-9]' * 6}.h5")):
        old.unlink(missing_ok=True)
    levels = {factor.key: [str(as_written(level)) for level in factor.levels] for factor in design.factors}
    about = {"format": FORMAT, "format_version": FORMAT_VERSION, "aggbench": version("aggbench")}
    about["results_revision"] = RESULTS_REVISION
    partial = path / f"{HEADER}.partial"
    partial.write_text(json.dumps({**about, "levels": levels, "design": identity}, indent=1) + "\n", encoding="utf-8")
    partial.replace(path / HEADER)


def _identity(design: Design, parcel: Parcel) -> dict[str, object]:
    """Return all that decides a run's result. Where the files lie does not, nor does the number of replicates."""
    settings = parcel.portable(design.base.changed(design.fixed).data)
    identity: dict[str, object] = {f"setting {key}": toml_value(value) for key, value in settings.items()}
    for key, factor in design.varied.items():
        changes = (design.base.changed({key: level}, factor.folder).data for level in factor.levels)
        identity[f"levels of {key}"] = [
            toml_value([value for name, value in parcel.portable(data).items() if f"{name}.".startswith(f"{key}.")])
            for data in changes
        ]
    cells = json.dumps([[factor.key for factor in design.factors], design.layout.cells])
    return identity | {
        "study": design.base.study,
        "cells": sha256(cells.encode()).hexdigest()[:16],
        "distributions": {drawn.factor.key: drawn.distribution for drawn in design.drawn},
        "seed": design.seed,
        "input files": sorted(map(parcel.digest, parcel.files)),
    }


def _differences(stored: Mapping[str, object], wanted: Mapping[str, object]) -> list[str]:
    return [key for key in {**wanted, **stored} if stored.get(key) != wanted.get(key)]


def _parsed(line: bytes, total: int) -> Entry | None:
    """A line that is damaged counts for nothing, and its run is made again."""
    try:
        record = json.loads(line)
        whole = record["status"] != "done" or isinstance(record["metrics"], dict)
        known = isinstance(record["run"], int) and 1 <= record["run"] <= total and record["status"] in STATUSES
        return record if whole and known else None
    except (ValueError, KeyError, TypeError):
        return None
