"""Judging the logs of real tests."""

import re
from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path

from aggbench.formats.errors import InputError, NoSeries, Problems
from aggbench.formats.files import REPORT, output_folder
from aggbench.verification.nordic.doubts import cautions, refuse_misleading, stale_power
from aggbench.verification.nordic.evidence import Evidence, gather
from aggbench.verification.nordic.logfiles import MEASURED, LogFile, LogSettings, read_log
from aggbench.verification.nordic.outcome import NordicOutcome
from aggbench.verification.nordic.requirements import judge, spare_delay_s
from aggbench.verification.nordic.rules import Product

WINDOWS_OWN = ("Thumbs.db", "desktop.ini")


def read_logs(product: Product, paths: Sequence[Path], settings: LogSettings) -> list[LogFile]:
    """A folder stands for all the files in it."""
    problems, found = Problems("the logs"), []
    files = [file for path in paths for file in (sorted(path.glob("[!.]*")) if path.is_dir() else [path])]
    for file in {file.resolve(): file for file in files if file.name not in WINDOWS_OWN}.values():
        try:
            found.append(read_log(file, product, settings))
        except NoSeries as error:
            problems.add(str(file), f"{error.problems[0]}; if it is no log, leave it out")
        except InputError as error:
            for problem in error.problems:
                problems.add(str(file), re.sub(r"set (read\.\w+) \(or --[\w-]+\)", r"set logs.\1", problem))
    problems.raise_any()
    return found


def stated_capacity_kw(files: Sequence[LogFile]) -> float | None:
    stated = {round(file.capacity_kw, 3): file.log.source for file in files if file.capacity_kw}
    if len(stated) > 1:
        each = " and ".join(f"{kw:,g} kW in {source}" for kw, source in stated.items())
        raise InputError("the logs", f"state several capacities, {each}; judge one at a time, or set service.bid_kw")
    return next(iter(stated), None)


def judge_logs(
    product: Product, files: Sequence[LogFile], declared_kw: float, settings: LogSettings, out: Path | None, force: bool
) -> NordicOutcome:
    problems = Problems("the logs")
    sequences, sines = gather(product, [file.log for file in files], problems)
    evidence = Evidence(product, declared_kw, sequences, sines, settings.meter_lag_s)
    refuse_misleading(evidence, problems)
    judgement, report = judge(evidence), output_folder(out, product.name, [REPORT], force) / REPORT
    outcome = NordicOutcome(evidence, judgement, cautions(evidence, judgement), spare_delay_s(evidence), report)
    outcome.cautions |= stale_power(evidence)
    if any(file.measured for file in files) and not settings.meter_lag_s:
        taken = f"{MEASURED} is taken as the applied frequency. If it lags that, the response seems faster than it is"
        outcome.cautions["measured"] = f"{taken}; set logs.meter_lag_s."
    outcome.set_up = [["Declared capacity (kW)", declared_kw], ["The meter's lag (s)", settings.meter_lag_s]]
    for file in files:
        digest = sha256(Path(file.log.source).read_bytes()).hexdigest()[:16]
        outcome.set_up.append([file.log.source, ". ".join([f"SHA-256 starts with {digest}", *file.doubts])])
    return outcome
