"""Reading a run file, whole or cut short."""

import hashlib
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError
from aggbench.formats.files import check_file
from aggbench.formats.runfile.facts import Facts
from aggbench.formats.runfile.writer import EVENT, FORMAT, FORMAT_VERSION, LAG, MESSAGE

BLOCK_BYTES = 2_000_000
KEPT_BYTES = 8_000_000  # of a finished run's short datasets stay in memory, since a verdict reads most several times
SMALL_BYTES = 1_000_000  # a finished run in a file under this size is read a group at a time
# What h5py raises on a damaged file.
DAMAGE = (OSError, KeyError, RuntimeError, ValueError, TypeError)
GROUPS = ("series", "columns", "messages", "events")
# In format 1 these studies stored a step's powers a row late: in that of the step's end.
LATE_STUDIES = ("frr", "powermax")
LATE_SERIES = (
    "units/power_kw",
    "units/neutral_kw",
    "units/fleet_kw",
    "units/delivered_kw",
    "grid/grid_kw",
    "grid/base_kw",
)


def is_hdf5(path: Path) -> bool:
    return path.is_file() and h5py.is_hdf5(path)


class RunFile:
    """One recorded run. The file is open only while something is being read."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._categories: dict[str, pd.CategoricalDtype] = {}
        self._kept: dict[str, np.ndarray] = {}
        self._mark: tuple[str, object] | None = None  # an attribute that tells this run from a later one in its place
        check_file(self.path, limit_mb=1e6)
        if not is_hdf5(self.path):
            raise InputError(self.path, "is not a run file; name a .h5 file that `aggbench run` wrote")
        with self._open() as file:
            attrs = file.attrs
            if attrs.get("format") != FORMAT:
                raise InputError(self.path, "is an HDF5 file, but not an aggbench run")
            if (version := int(attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    self.path,
                    f"has run file format {version}, and this aggbench reads {FORMAT_VERSION}; upgrade it",
                )
            self.study = str(attrs["study"])
            self.scenario = str(attrs["scenario"])
            self.seed = int(attrs["seed"])
            self.complete = bool(attrs["complete"])
            self.failure = str(attrs["failure"])
            self.simulated_s = float(attrs["simulated_s"])
            self.wall_s = None if np.isnan(attrs["wall_s"]) else float(attrs["wall_s"])
            self.settings: dict[str, Any] = json.loads(file["settings"][()])
            self.facts: Facts = json.loads(file["facts"][()])
            self.versions: dict[str, str] = json.loads(file["versions"][()])
            self.names = self._series_names(file)
            key = "wall_s" if self.complete and self.wall_s is not None else "started"
            self._mark = key, attrs[key]
            self._unread = set(GROUPS if self.complete and file.id.get_filesize() < SMALL_BYTES else ())
            self._late = LATE_SERIES if version == 1 and self.study in LATE_STUDIES else ()

    def as_stored(self) -> "RunFile":
        """Return it with each row where the file has it. Otherwise a row always stands for the step that it starts."""
        stored = copy(self)
        stored._late = ()
        return stored

    def time_s(self, group: str) -> np.ndarray:
        return self.series(f"{group}/time_ms") / 1000

    def series(self, name: str, column: int | None = None) -> np.ndarray:
        """Return a series such as `grid/grid_kw`, a row per time; empty if the run does not hold it."""
        parts = [block if column is None else block[:, column].copy() for block in self.blocks(name)]
        return np.concatenate(parts) if parts else np.empty(0)

    def blocks(self, name: str) -> Iterator[np.ndarray]:
        """Yield a series a few megabytes at a time."""
        if name in self.names:
            blocks = self._blocks(f"series/{name}", self._rows(name.partition("/")[0]))
            yield from _a_row_earlier(blocks) if name in self._late else blocks

    def columns(self, name: str) -> list[str]:
        """Return the names of a two-dimensional series' columns."""
        return self._labels(f"columns/{name}")

    def frame(self, name: str) -> pd.DataFrame:
        """Return a two-dimensional series as a table: `time_s`, then its columns."""
        columns = self.columns(name)
        time_s = self.time_s(name.partition("/")[0])
        values = self.series(name)
        table = pd.DataFrame(values.reshape(len(values), len(columns)), columns=columns)
        table.insert(0, "time_s", time_s[: len(table)], allow_duplicates=True)
        return table

    def message_blocks(self) -> Iterator[pd.DataFrame]:
        """Yield the message log, in the order of sending, a few megabytes at a time."""
        labels = self._message_labels()
        for block in self._blocks("messages/log"):
            yield _message_table(block, labels)

    def messages(self, kinds: tuple[str, ...] | None = None, start_s: float = 0, end_s: float = np.inf) -> pd.DataFrame:
        """Return the messages of these kinds that were sent in this period."""
        labels = self._message_labels()
        codes = [code for code, kind in enumerate(labels["kinds"].categories) if kinds is None or kind in kinds]
        parts = [np.empty(0, MESSAGE)]
        for block in self._blocks("messages/log"):
            sent_s = block["sent_ms"] / 1000
            if sent_s[0] > end_s:
                break
            parts.append(block[np.isin(block["kind"], codes) & (sent_s >= start_s) & (sent_s <= end_s)])
        return _message_table(np.concatenate(parts), labels)

    @cached_property
    def events(self) -> pd.DataFrame:
        """The event log, each time by its source's own clock."""
        words = np.array(self._labels("events/words"), dtype=object)
        log = np.concatenate([np.empty(0, EVENT), *self._blocks("events/log")])
        fields = ("source", "event", "subject", "detail")
        log = log[np.all([log[name] < len(words) for name in fields], axis=0)]
        table = pd.DataFrame({"time_s": log["time_ms"] / 1000, **{name: words[log[name]] for name in fields}})
        return table.sort_values("time_s", kind="stable", ignore_index=True)

    @cached_property
    def lags(self) -> tuple[np.ndarray, np.ndarray]:
        """In a real-time run, each step's time in seconds, and how many milliseconds late it was on the wall clock."""
        with self._open() as file:
            paced = "realtime/lag" in file
        rows = np.concatenate([np.empty(0, LAG), *(self._blocks("realtime/lag") if paced else ())])
        rows = rows[rows["time_ms"] > 0]  # a killed run's unwritten rows
        return rows["time_ms"] / 1000, rows["lag_ms"].astype(float)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the recorded series, messages and events, and of nothing else."""
        digest = hashlib.sha256()
        for name in [*(f"series/{name}" for name in self.names), "messages/log", "events/log"]:
            digest.update(name.encode())
            for block in self._blocks(name):
                if block.dtype.kind == "f":  # one NaN and one zero, however they were computed or sent
                    block = np.where(np.isnan(block), np.nan, block + 0.0).astype(block.dtype)
                digest.update(block.tobytes())
        for name in ("messages/names", "messages/kinds", "events/words"):
            digest.update(json.dumps(self._labels(name)).encode())
        return digest.hexdigest()[:32]

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        try:
            try:  # no lock, so that a file held by a viewer or a running simulation still opens
                file = h5py.File(self.path, "r", locking=False)
            except OSError:  # this process has it open already, and HDF5 wants the same flags
                file = h5py.File(self.path, "r")
            with file:
                if self._mark and file.attrs.get(self._mark[0]) != self._mark[1]:
                    cure = "open it again, or give each run a folder of its own"
                    raise InputError(self.path, f"has been overwritten by another run since it was opened; {cure}")
                yield file
        except InputError:
            raise
        except DAMAGE as error:
            raise InputError(self.path, f"is damaged ({error}); run the scenario again") from None

    def _series_names(self, file: h5py.File) -> list[str]:
        if not self.complete and not self.simulated_s:
            return []
        groups = file.get("series", {})
        return sorted(f"{group}/{name}" for group in groups for name in groups[group])

    def _is_kept(self, name: str) -> bool:
        """Tell whether a dataset is in memory. Of a small file it first reads the whole group, for one opening."""
        if (group := name.partition("/")[0]) in self._unread:
            with self._open() as file, suppress(*DAMAGE):  # which is named when the damaged dataset is asked for
                self._unread.remove(group)
                for path, dataset in _datasets_in(file, group):
                    if 0 < math.prod(dataset.shape) * dataset.dtype.itemsize <= self._room():
                        rows = np.empty(dataset.shape, dataset.dtype)
                        dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, rows)
                        self._kept[path] = rows
        return name in self._kept

    def _room(self) -> int:
        return KEPT_BYTES - sum(kept.nbytes for kept in self._kept.values())

    def _rows(self, group: str) -> int | None:
        """Return how many rows of a killed run were written in full."""
        if self.complete:
            return None
        times = np.concatenate([np.empty(0), *self._blocks(f"series/{group}/time_ms")])
        written = (times < round(self.simulated_s * 1000)) & (np.diff(times, prepend=-1) > 0)
        return int(np.cumprod(written).sum())

    def _blocks(self, name: str, rows: int | None = None) -> Iterator[np.ndarray]:
        if self._is_kept(name):
            yield self._kept[name].copy()
            return
        with self._open() as file:
            try:
                dataset = file[name]
                rows = len(dataset) if rows is None else min(rows, len(dataset))
                chunk = dataset.chunks[0] if dataset.chunks else 1
                row_bytes = max(1, dataset.dtype.itemsize * int(np.prod(dataset.shape[1:])))
                size = chunk * (max(1, BLOCK_BYTES // (row_bytes * chunk)) if self.complete else 1)
                for start in range(0, rows, size):
                    block = dataset[start : min(rows, start + size)]
                    if self.complete and len(block) == len(dataset) and block.nbytes <= self._room():
                        self._kept[name] = block.copy()
                    yield block
            except DAMAGE:
                if self.complete:  # a kill can tear the last chunk; what came before it is good
                    raise

    def _labels(self, name: str) -> list[str]:
        if not self._is_kept(name):
            with self._open() as file:
                if name not in file:
                    return []
        return [text.decode() for block in self._blocks(name) for text in block]

    def _message_labels(self) -> dict[str, pd.CategoricalDtype]:
        if not (self._categories and self.complete):  # a run that is still going may add more
            names = ("names", "kinds", "fates")
            self._categories = {name: pd.CategoricalDtype(self._labels(f"messages/{name}")) for name in names}
        return self._categories


def _datasets_in(file: h5py.File, group: str) -> Iterator[tuple[str, h5py.h5d.DatasetID]]:
    """Yield each with its path. h5py's own `Dataset` takes longer to make than a short one does to read."""
    inside, names = h5py.h5g.open(file.id, group.encode()), list[bytes]()
    inside.links.visit(names.append)
    for name in names:
        if isinstance(found := h5py.h5o.open(inside, name), h5py.h5d.DatasetID):
            yield f"{group}/{name.decode()}", found


def _a_row_earlier(blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """The last row is then missing."""
    held = next(blocks, None)
    while held is not None:
        following = next(blocks, None)
        yield np.concatenate([held[1:], np.full_like(held[:1], np.nan) if following is None else following[:1]])
        held = following


def _message_table(log: np.ndarray, labels: dict[str, pd.CategoricalDtype]) -> pd.DataFrame:
    log = log[(log["kind"] < len(labels["kinds"].categories)) & (log["count"] > 0)]  # a killed run's unwritten rows
    lists = {"sender": "names", "receiver": "names", "kind": "kinds", "fate": "fates"}
    return pd.DataFrame(
        {
            "sent_s": log["sent_ms"] / 1000,
            "delivered_s": np.where(log["delivered_ms"] < 0, np.nan, log["delivered_ms"] / 1000),
            **{column: pd.Categorical.from_codes(log[column], dtype=labels[name]) for column, name in lists.items()},
            "count": log["count"],
            "seq": log["seq"],
            "kw": log["kw"],
        },
        copy=False,
    )
