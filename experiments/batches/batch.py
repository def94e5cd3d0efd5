"""Running a design into a batch folder, and reading the results back as a table."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from aggbench.experiments.batches import cluster
from aggbench.experiments.batches.folder import CELL, LEADING, RESULTS_REVISION, TABLE, BatchFolder, open_batch
from aggbench.experiments.batches.jobs import Job
from aggbench.experiments.batches.parcel import Parcel, pack
from aggbench.experiments.designs.design import Design, as_written
from aggbench.experiments.designs.designfile import labels_of
from aggbench.formats.csvfile import write_csv
from aggbench.formats.errors import InputError, RunError
from aggbench.formats.files import REPORT

ROWS_PER_PIECE = 500


@dataclass(frozen=True)
class Where:
    """Where a batch runs, and where its results go."""

    out: Path | None = None
    workers: int | None = None
    scheduler: str | None = None
    keep_runs: bool = False
    force: bool = False

    def __post_init__(self) -> None:
        if self.workers and self.scheduler:
            raise InputError("--workers", "is for a local cluster, and --scheduler brings its own workers; give one")


@dataclass(frozen=True)
class Watcher:
    """`bar(total, done)` yields a function that takes how many runs have ended; `tell` takes a line for the user."""

    bar: Callable[[int, int], AbstractContextManager[Callable[[float], None]]]
    tell: Callable[[str], None]


@dataclass(frozen=True)
class Batch:
    """A design's results. `reused` of them were there before."""

    design: Design
    folder: BatchFolder
    reused: int

    @property
    def summary(self) -> dict[str, object]:
        counts = {"total": self.design.total, "done": int(self.folder.done.sum()), "failed": self.folder.failed}
        return {**counts, "reused": self.reused, "table": self.folder.path / TABLE, "report": self.folder.path / REPORT}

    @property
    def done(self) -> np.ndarray:
        """Whether each run is done, by replicate and cell."""
        return self.folder.done[1:].reshape(self.design.replicates, -1)

    def values(self, metric: str) -> np.ndarray | None:
        """Return a metric by replicate and cell, NaN where there is none; or None if it is not a number."""
        values = np.full(self.design.total, np.nan)
        for record in self.folder.records():
            value = record.get("metrics", {}).get(metric)
            if isinstance(value, str):
                return None
            values[record["run"] - 1] = np.nan if value is None else value
        return values.reshape(self.design.replicates, -1)

    def rows(self) -> Iterator[dict[str, object]]:
        design = self.design
        labelled = labels_of(design.base.study)
        found = {key: None for record in self.folder.records() for key in record.get("metrics", {})}
        metrics = [*(key for key in labelled if key in found or not found), *(k for k in found if k not in labelled)]
        for record in self.folder.records():
            run, values = design.run(record["run"]), record.get("metrics", {})
            leading = (run.number, run.replicate, run.seed, record["status"], record.get("fingerprint"))
            yield {
                **dict(zip(LEADING, leading, strict=True)),
                **{factor.key: as_written(run.levels[factor.key]) for factor in design.factors},
                CELL: run.cell,
                **{drawn.factor.key: as_written(run.levels[drawn.factor.key]) for drawn in design.drawn},
                **{key: values.get(key) for key in metrics},
                "file": record.get("file"),
                "reason": record.get("reason"),
                "command": None if record["status"] == "done" else design.command(run),
            }

    def write_table(self) -> None:
        rows = self.rows()
        pieces = iter(lambda: list(islice(rows, ROWS_PER_PIECE)), [])
        write_csv(self.folder.path / TABLE, (pd.DataFrame(piece, dtype=object) for piece in pieces))


@contextmanager
def run_batch(design: Design, where: Where, watcher: Watcher) -> Iterator[Batch]:
    """Make the runs that the folder lacks, write the table, and yield the batch while its folder is still ours.

    Runs that failed earlier are tried again, unless a version with other results has finished the batch.
    """
    parcel = pack(design)
    if where.scheduler:  # before the folder is touched, since `force` empties it
        with cluster.connect(where.scheduler, None, 0):
            pass
    with open_batch(where.out, design, parcel, where.force) as folder:
        batch = Batch(design, folder, int(folder.done.sum()))
        resume = f"Finished runs are kept: repeat the command with --out {folder.path} to resume."
        try:
            closed = folder.revision != RESULTS_REVISION and batch.reused + folder.failed == design.total
            if batch.reused < design.total and not closed:
                _run_missing(batch, parcel, where, watcher)
            batch.write_table()
            yield batch
        except (KeyboardInterrupt, RunError) as error:
            with suppress(OSError):
                batch.write_table()
            if isinstance(error, RunError):
                raise RunError(f"{error}. {resume}") from error
            watcher.tell(resume)
            raise
        except OSError as error:
            raise RunError(f"{folder.path}: cannot be written ({error.strerror}); free some space. {resume}") from error


def _run_missing(batch: Batch, parcel: Parcel, where: Where, watcher: Watcher) -> None:
    design, folder = batch.design, batch.folder

    def job(number: int) -> tuple[int, Job]:
        draft = design.draft(design.run(number))
        paths = parcel.packed_paths(draft.data)
        return number, Job(draft=asdict(draft), paths=paths, timeout_s=design.timeout_s, keep=where.keep_runs)

    if folder.revision != RESULTS_REVISION:
        differs = f"was begun by aggbench {folder.made_by}, whose results differ from this one's"
        raise InputError(folder.path, f"{differs}; add --force to start again, or finish it with that version")
    jobs = (job(number) for number in range(1, design.total + 1) if not folder.done[number])
    with cluster.connect(where.scheduler, where.workers, design.total - batch.reused) as client:
        watcher.tell(f"{design.total - batch.reused:,} runs to make, into {folder.path}")
        with (
            watcher.bar(design.total, batch.reused) as progress,
            closing(cluster.results(client, parcel, jobs, watcher.tell)) as results,
        ):
            for ended, (number, result) in enumerate(results, batch.reused + 1):
                folder.add(number, result)
                progress(ended)
