"""The Python API: run a scenario, the fault suite, a hunt or the Nordic FCR tests, or open a run."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from aggbench.formats.csvfile import write_csv
from aggbench.formats.files import REPORT, drop_report_of, file_stem, output_folder
from aggbench.formats.runfile.reader import RunFile
from aggbench.formats.runfile.tables import table_blocks, table_names
from aggbench.verification.report.runreport import metrics_of, verdict_of, write_report
from aggbench.verification.verdicts.verdict import VerdictData

if TYPE_CHECKING:
    from aggbench.experiments.batches.batch import Watcher
    from aggbench.experiments.hunt.outcome import HuntOutcome
    from aggbench.experiments.suite.outcome import SuiteOutcome
    from aggbench.verification.nordic.outcome import NordicOutcome


class Run:
    """A recorded run: its `verdict`, its `metrics`, and pandas tables named as the files that `export` writes."""

    def __init__(self, path: str | Path) -> None:
        self._run = RunFile(path)
        self.file = self._run.path
        self.scenario, self.seed, self.settings = self._run.scenario, self._run.seed, self._run.settings
        self.complete, self.simulated_s, self.wall_s = (
            self._run.complete,
            self._run.simulated_s,
            self._run.wall_s,
        )
        self.tables = table_names(self._run)

    @cached_property
    def metrics(self) -> dict[str, Any]:
        return metrics_of(self._run)

    @cached_property
    def verdict(self) -> VerdictData:
        return verdict_of(self._run, self.metrics).data()

    @property
    def fingerprint(self) -> str:
        return self._run.fingerprint

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in vars(self).get("tables", ()):
            raise AttributeError(f"this run has no {name!r}; its tables are {', '.join(vars(self).get('tables', ()))}")
        table = vars(self)[name] = pd.concat(table_blocks(self._run, name), ignore_index=True)
        return table

    def __repr__(self) -> str:
        return f"<Run {self.scenario}, seed {self.seed}, {self.simulated_s:g} s, in {self.file}>"

    def export(self, out: str | Path | None = None, force: bool = False) -> list[Path]:
        """Write each table as a CSV file, and return the files."""
        folder = output_folder(out, f"{self.scenario}-csv", [f"{table}.csv" for table in self.tables], force)
        for table in self.tables:
            write_csv(folder / f"{table}.csv", table_blocks(self._run, table))
        return [folder / f"{table}.csv" for table in self.tables]

    def report(self, out: str | Path | None = None, force: bool = False) -> Path:
        """Write the HTML report, and return its file."""
        path = output_folder(out, f"{self.scenario}-report", [REPORT], force) / REPORT
        write_report({self.scenario: self._run}, {self.scenario: self.metrics}, path)
        return path


def open_run(path: str | Path) -> Run:
    """Open a run file, also one that was cut short."""
    return Run(path)


def run(
    scenario: str | Path,
    overrides: Mapping[str, Any] | None = None,
    seed: int | None = None,
    out: str | Path | None = None,
    force: bool = False,
) -> Run:
    """Run a shipped scenario or a TOML file into the folder `out` (by default a new one under `results/`).

    Raises InputError before anything runs, or RunError with the run so far in its `file`.
    """
    from aggbench.scenarios.engine.loading import load_scenario
    from aggbench.scenarios.engine.runner import run_scenario

    checked = load_scenario(scenario, overrides if seed is None else {**(overrides or {}), "seed": seed})
    name = f"{file_stem(checked.draft.name)}.h5"
    file = output_folder(out, checked.draft.name, [name], force) / name
    drop_report_of([file])
    run_scenario(checked, file)
    return Run(file)


def test(
    scenario: str | Path,
    overrides: Mapping[str, Any] | None = None,
    seeds: int = 3,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    force: bool = False,
) -> "SuiteOutcome":
    """Run the standard fault suite on a scenario's set-up. Returns its `result`, its `report` and its `cases`."""
    from aggbench.experiments.batches.batch import Where
    from aggbench.experiments.suite.running import run_suite
    from aggbench.scenarios.engine.loading import load_scenario

    checked = load_scenario(scenario, overrides)
    return run_suite(checked, seeds, Where(Path(out) if out else None, workers, scheduler, force=force), _quiet())


test.__test__ = False  # type: ignore[attr-defined]  # or pytest would take it for a test of whoever imports it


def hunt(
    scenario: str | Path,
    overrides: Mapping[str, Any] | None = None,
    runs: int = 200,
    seed: int | None = None,
    all: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    force: bool = False,
) -> "HuntOutcome":
    """Search for faults that break a controller. Returns `runs`, `report`, `found`, `tried` and `repeats`."""
    from aggbench.experiments.batches.batch import Where
    from aggbench.experiments.hunt.running import Quest, run_hunt
    from aggbench.scenarios.engine.loading import load_scenario

    checked = load_scenario(scenario, overrides)
    where = Where(Path(out) if out else None, workers, scheduler, force=force)
    return run_hunt(checked, Quest(runs, seed, all), where, _quiet())


def prequalify_fcr(
    product: str,
    overrides: Mapping[str, Any] | None = None,
    logs: str | Path | Sequence[str | Path] | None = None,
    scenario: str | Path = "fcr",
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    force: bool = False,
) -> "NordicOutcome":
    """Simulate the Nordic FCR tests, or judge `logs` of them. Returns `passed`, `capacity_kw` and `requirements`."""
    from aggbench.experiments.batches.batch import Where
    from aggbench.experiments.nordic.running import prequalify, product_named

    files = None if logs is None else [*map(Path, [logs] if isinstance(logs, str | Path) else logs)]
    where = Where(Path(out) if out else None, workers, scheduler, force=force)
    return prequalify(product_named(product), scenario, overrides or {}, files, where, _quiet())


def _quiet() -> "Watcher":
    from aggbench.experiments.batches.batch import Watcher

    return Watcher(lambda total, done: nullcontext(lambda ended: None), logging.getLogger("aggbench").warning)
