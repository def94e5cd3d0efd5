"""The collector: writes what every simulator records to the HDF5 run file."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from aggbench.controllers.messages import VIEWS
from aggbench.formats.runfile.writer import MESSAGE, Header, RunWriter
from aggbench.simulators.base import Inputs, Simulator
from aggbench.simulators.recording import Logged, Record

# A second bench in the same run has the simulators `PREFIX` and `PREFIX-NAME`. One series of it is kept, by its group
# and name, as `PREFIX/NAME`.
COMPARISONS = {"fixed": ("units", "delivered_kw"), "alone": ("grid", "vm_pu")}


@dataclass(frozen=True)
class CollectorSetup:
    file: Path
    header: Header


class Collector(Simulator[CollectorSetup]):
    model = "Collector"
    Setup = CollectorSetup
    inputs = ("records",)

    def __init__(self) -> None:
        super().__init__()
        self.writer: RunWriter | None = None
        self.postpone: Callable[[Callable[[], None]], None] | None = None  # in real time, to an idle moment
        self._serials: dict[str, int] = {}
        self._events: list[Logged] = []
        self._written_ms = -1

    def setup(self, settings: CollectorSetup) -> None:
        rows = self.timing.flush_ms // self.timing.step_ms
        self.writer = RunWriter(settings.file, settings.header, rows)

    def advance(self, time_ms: int, inputs: Inputs) -> int:
        write = partial(self._write, list(inputs.get("records", {}).values()), time_ms, time_ms)
        if self.postpone and 0 < time_ms < self.timing.end_ms:
            self.postpone(write)
        else:
            write()
        return self.timing.next_multiple(time_ms, self.timing.flush_ms)

    def write_first(self, records: Iterable[Record]) -> None:
        """Write the first step's records ahead of its own step. They hold every name, which can take seconds."""
        self._write(records, 0, 0)

    def close(
        self,
        wall_s: float,
        last_events: Sequence[tuple[str, str, str, str]],
        failure: str = "",
        records: Iterable[Record] = (),
        reached_ms: int = 0,
    ) -> bool:
        """Finish the file, and return whether the run is complete. After a failure, pass what was drained.

        `last_events` have no time: they came when the run was over.
        """
        complete = self._written_ms == self.timing.end_ms and not failure
        if self.writer:
            if not complete:
                self._write(records, max(reached_ms, self._written_ms), 2**62)
            self.writer.events([(self._written_ms, *event) for event in last_events])
            self.writer.commit(complete=complete, wall_s=wall_s, failure=failure)
            self.finalize()
        return complete

    def finalize(self) -> None:
        writer, self.writer = self.writer, None
        if writer:
            writer.close()

    def _write(self, records: Iterable[Record], time_ms: int, events_before_ms: int) -> None:
        assert self.writer
        for record in sorted(records, key=lambda record: (record["source"], record["serial"])):
            if record["serial"] > self._serials.get(record["source"], -1):
                self._serials[record["source"]] = record["serial"]
                self._write_record(self.writer, _as_compared(record) if is_comparison(record["source"]) else record)
        # Simulators work ahead by different amounts, so later events wait: the log has one order.
        self._events.sort(key=lambda event: (event.time_ms, event.source))
        ready = [event[1:] for event in self._events if event.time_ms < events_before_ms]
        del self._events[: len(ready)]
        self.writer.events(ready)
        self.writer.commit(simulated_s=time_ms / 1000)
        self._written_ms = time_ms

    def _write_record(self, writer: RunWriter, record: Record) -> None:
        for name, columns in record["columns"].items():
            writer.labels(f"columns/{name}", columns)
        for group, series in record["series"].items():
            for name, values in series.items():
                rows = np.asarray(values)
                dtype = np.int64 if name == "time_ms" else np.float32 if rows.ndim > 1 else np.float64
                writer.series(group, name, rows.astype(dtype, copy=False))
        self._events.extend(record["events"])
        if lags := record.get("lags"):
            writer.lags(lags)
        if messages := record.get("messages"):
            writer.labels("messages/names", messages["names"])
            writer.labels("messages/kinds", messages["kinds"])
            log = np.empty(len(messages["log"]["sent_ms"]), MESSAGE)
            for name, values in messages["log"].items():
                log[name] = values
            writer.messages(log)


def is_comparison(simulator: str) -> bool:
    return simulator.partition("-")[0] in COMPARISONS


def _as_compared(record: Record) -> Record:
    """Of a second bench, keep one series and what its dispatch unit made of the aggregators."""
    prefix = record["source"].partition("-")[0]
    group, name = COMPARISONS[prefix]
    series, columns = record["series"].get(group), record["columns"].get(f"{group}/{name}")
    views = [event for event in record["events"] if event.source == "dispatch" and event.event in VIEWS]
    return Record(
        source=record["source"],
        serial=record["serial"],
        series={prefix: {"time_ms": series["time_ms"], name: series[name]}} if series else {},
        columns={f"{prefix}/{name}": columns} if columns else {},
        events=[event._replace(source=f"{prefix} dispatch") for event in views],
    )
