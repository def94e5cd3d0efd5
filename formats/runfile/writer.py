"""Writing the HDF5 run file. Its layout is described in docs/reference/run-file.md."""

import errno
import json
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypedDict

import h5py
import numpy as np

from aggbench.formats.runfile.facts import Facts

FORMAT = "aggbench-run"
FORMAT_VERSION = 2
MESSAGE = np.dtype(
    [
        ("sent_ms", "<i8"),
        ("delivered_ms", "<i8"),
        ("sender", "<i4"),
        ("receiver", "<i4"),
        ("kind", "<i2"),
        ("fate", "<i1"),
        ("count", "<i4"),
        ("seq", "<i8"),
        ("kw", "<f4"),
    ]
)
FATES = ("delivered", "lost", "cut", "crashed", "in-flight")
EVENT = np.dtype([("time_ms", "<i8"), *((name, "<i4") for name in ("source", "event", "subject", "detail"))])
LAG = np.dtype([("time_ms", "<i8"), ("lag_ms", "<f4")])
UNITS = {"kw": "kW", "kvar": "kvar", "kwh": "kWh", "pu": "pu", "ms": "ms", "s": "s", "hz": "Hz", "c": "degC"}
LOG_CHUNK_ROWS = 4096
RESERVE_BYTES = 2_000_000


class Header(TypedDict):
    study: str
    scenario: str
    seed: int
    started: str
    settings: Mapping[str, object]
    facts: Facts
    versions: dict[str, str]


class RunWriter:
    """Appends and flushes as the run goes, so that memory stays flat and a killed run still opens."""

    def __init__(self, path: Path, header: Header, chunk_rows: int) -> None:
        if path.is_file():  # whoever has the earlier run open keeps it, and HDF5 would not truncate it under them
            path.resolve().unlink()
        # Without a chunk cache memory does not grow with the run, and without a lock
        # a viewer can open a run that is still going.
        self.file = h5py.File(path, "w", rdcc_nbytes=0, locking=False)
        self._folder, self._size = path.absolute().parent, 0
        self._chunk_rows = chunk_rows
        self._datasets: dict[str, h5py.Dataset] = {}
        self._words: dict[str, int] = {}
        self.file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, complete=False)
        self.file.attrs.update(simulated_s=0.0, wall_s=np.nan, failure="")
        for key, value in header.items():
            if isinstance(value, Mapping):
                self.file[key] = json.dumps(value)
            else:
                self.file.attrs[key] = value
        self.labels("messages/fates", FATES)
        self._append("messages/log", np.empty(0, MESSAGE), LOG_CHUNK_ROWS)
        self._append("events/log", np.empty(0, EVENT), 256)
        self.file.flush()

    def labels(self, name: str, texts: Sequence[str]) -> None:
        """Add texts to a list of names."""
        if texts:
            clean = [text.replace("\0", " ").encode(errors="replace").decode() for text in texts]
            self._append(name, np.array(clean, dtype=h5py.string_dtype()), 256)

    def series(self, group: str, name: str, rows: np.ndarray) -> None:
        new = f"series/{group}/{name}" not in self._datasets
        dataset = self._append(f"series/{group}/{name}", rows, self._chunk_rows)
        if new:
            dataset.attrs["unit"] = UNITS.get(name.rpartition("_")[2], "1")

    def messages(self, rows: np.ndarray) -> None:
        self._append("messages/log", rows, LOG_CHUNK_ROWS)

    def lags(self, rows: Sequence[tuple[int, float]]) -> None:
        """Lag is no result, so it lies outside `series/` and the fingerprint."""
        self._append("realtime/lag", np.array(rows, LAG), 256)

    def events(self, events: Sequence[Sequence[Any]]) -> None:
        """Append rows of time_ms, source, event, subject and detail."""
        known = len(self._words)
        rows = [(e[0], *(self._words.setdefault(word, len(self._words)) for word in e[1:])) for e in events]
        if len(self._words) > known:
            self.labels("events/words", list(self._words)[known:])
        self._append("events/log", np.array(rows, dtype=EVENT), 256)

    def commit(self, **attributes: Any) -> None:
        """Flush the data, and only then say how far the run has come.

        HDF5 can spoil a file when a write fails, so a run stops while there is still room for its last rows.
        """
        self.file.flush()
        for key, value in attributes.items():
            self.file.attrs.modify(key, value)
        self.file.flush()
        size = self.file.id.get_filesize()
        grown, self._size = size - self._size, size
        ending = "complete" in attributes
        if not ending and shutil.disk_usage(self._folder).free < RESERVE_BYTES + 3 * grown:
            raise OSError(errno.ENOSPC, "the disk is nearly full")

    def close(self) -> None:
        self._datasets.clear()
        with suppress(OSError, RuntimeError):  # all is flushed, or the failure to flush has been raised
            self.file.close()

    def _append(self, name: str, rows: np.ndarray, chunk_rows: int) -> h5py.Dataset:
        if name not in self._datasets:
            columns = rows.shape[1:]
            packing = {} if rows.dtype.hasobject else {"compression": "gzip", "compression_opts": 1, "shuffle": True}
            self._datasets[name] = self.file.create_dataset(
                name,
                shape=(0, *columns),
                maxshape=(None, *(size or None for size in columns)),
                chunks=(chunk_rows, *(max(1, min(size, 1024)) for size in columns)),
                dtype=rows.dtype,
                **packing,
            )
        dataset = self._datasets[name]
        if len(rows):
            _extend(dataset.id, np.ascontiguousarray(rows))
        return dataset


def _extend(dataset: h5py.h5d.DatasetID, rows: np.ndarray) -> None:
    """Do what `resize` and an assignment do, at a fraction of their cost."""
    start, *columns = dataset.shape
    dataset.set_extent((start + len(rows), *columns))
    place = dataset.get_space()
    place.select_hyperslab((start, *(0 for _ in columns)), (len(rows), *columns))
    dataset.write(h5py.h5s.create_simple(rows.shape), place, rows)
