"""Reading a design, and checking all that can be checked before the first run."""

import json
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import Field

from aggbench.experiments.designs.design import Design, Drawn, Factor, Run, is_number
from aggbench.experiments.designs.fractions import LETTERS
from aggbench.experiments.designs.layouts import SIZES, LayoutSettings, lay_out
from aggbench.formats.errors import InputError, Problems, suggest
from aggbench.formats.settings import validate
from aggbench.formats.tomlfile import flatten, merge, read_toml
from aggbench.scenarios.engine import catalog
from aggbench.scenarios.engine.labs import refuse_equipment
from aggbench.scenarios.engine.loading import Draft, check_scenario, read_scenario

MAX_RUNS = 200_000
MAX_LEVELS = 100
LOAD_S = 120.0
CHECK_IN_FULL = 200  # cells; of a larger design, also those that bring a new level or a new extreme
DISTRIBUTIONS = {"uniform": "[least, greatest]", "triangular": "[least, likeliest, greatest]", "choice": "[a, b, ...]"}


class DesignSettings(LayoutSettings):
    scenario: str
    """A shipped name or a file."""
    replicates: int = Field(1, ge=1)
    """The runs of each cell."""
    responses: list[str] = Field(default_factory=list)
    """The metrics that the report analyses. By default, the first six that vary."""
    timeout_s: float = Field(3600, gt=0, le=1e6)
    """The time on the wall clock after which a run is ended."""
    send: list[str] = Field(default_factory=list)
    """Further files or folders that your controller reads, to be sent to the workers."""


Keyed = dict[str, tuple[Any, Path]]  # scenario keys as written, each with its value and the folder of its paths


@dataclass
class Entries:
    """`place` is the table in which the factors stand."""

    fixed: Keyed
    factors: Keyed
    random: Keyed
    place: str = "factors"

    @staticmethod
    def is_drawn(key: str) -> bool:
        return key.rpartition(".")[2] in DISTRIBUTIONS


def read_design(name: str | Path, overrides: Mapping[str, Any] | None = None) -> Design:
    """Read a shipped design or a file."""
    path, problems = catalog.locate(name, "design"), Problems(name)
    data, tables = read_with_overrides(path, overrides, DesignSettings, ("fixed", "factors", "random"), problems)
    settings = validate(DesignSettings, data, problems)
    return build_design(path, settings, Entries(tables["fixed"], tables["factors"], tables["random"]), problems)


def read_with_overrides(
    path: Path,
    overrides: Mapping[str, Any] | None,
    model: type[DesignSettings],
    names: Sequence[str],
    problems: Problems,
) -> tuple[dict[str, Any], dict[str, Keyed]]:
    """Return a file's own keys, and its tables of scenario keys. Any other override is a fixed key of the scenario."""
    data = read_toml(path)
    tables = {name: _entries(data.pop(name, {}), path.parent, name, problems) for name in names}
    for key, value in (overrides or {}).items():
        head, _, rest = key.partition(".")
        if head in model.model_fields:
            # One way of sizing a fraction takes the place of the file's.
            replaced = set(SIZES) - set(overrides or ()) if key in SIZES or (key, value) == ("design", "full") else ()
            data = merge({k: v for k, v in data.items() if k not in replaced}, {key: _from_working_folder(key, value)})
        elif head in tables:
            tables[head] |= _entries({rest: value} if rest else value, Path(), head, problems)
        else:
            tables["fixed"] |= _entries({key: value}, Path(), head, problems)
    return data, tables


def _entries(table: Any, folder: Path, place: str, problems: Problems) -> Keyed:
    if not isinstance(table, Mapping):
        problems.add(place, f"is a table of scenario keys, and cannot be set to {table!r}")
        return {}
    plain = json.loads(json.dumps(table, default=lambda moment: moment.isoformat()))
    return {key.replace('"', "").replace("'", ""): (value, folder) for key, value in flatten(plain)}


def _from_working_folder(key: str, value: Any) -> Any:
    """Paths on the command line start from the working folder, and not from the file's."""
    if key == "scenario" and isinstance(value, str) and Path(value).is_file():
        return str(Path(value).absolute())
    if key == "send" and isinstance(value, list):
        return [str(Path(item).absolute()) if isinstance(item, str) else item for item in value]
    return value


def labels_of(study: str) -> dict[str, str]:
    """Return a study's metrics, each with its label."""
    from aggbench.verification.report.runreport import labels_for
    from aggbench.verification.studies import study_named

    found = study_named(study)
    assert found
    return labels_for(found)


def build_design(path: Path, settings: DesignSettings, entries: Entries, problems: Problems) -> Design:
    """Return the checked design, or raise every problem at once."""
    base = None
    with problems.under("scenario"):
        base = read_scenario(settings.scenario, path.parent)
    if base is None:
        raise InputError(problems.source, *problems.found)
    if (file := catalog.locate(settings.scenario, "scenario", path.parent)).parent.parent != catalog.SHIPPED:
        base = replace(base, source=str(file.absolute()))
    for response in settings.responses:
        if response not in labels_of(base.study):
            cure = suggest(response, labels_of(base.study))
            problems.add("responses", f"{response!r} is no metric of {base.name}; {cure}")
    send = [(path.parent / Path(name).expanduser()).absolute() for name in settings.send]
    for file in send:
        if not file.exists():
            problems.add("send", f"{file}: no such file; check the path")

    fixed = Draft("", "", "", {})
    # A simulator's command brings a default folder with it, so one that is given must come later.
    for key, (value, folder) in sorted(entries.fixed.items(), key=lambda entry: entry[0].endswith(".folder")):
        fixed = fixed.changed({key: value}, folder)
    start = replace(base, data=merge(base.data, fixed.data))
    factors = [f for key, entry in entries.factors.items() if (f := _factor(key, *entry, start, problems))]
    drawn = [d for key, entry in entries.random.items() if (d := _drawn(key, *entry, start, problems))]
    _check_keys([*entries.fixed, *(f.key for f in factors), *(d.factor.key for d in drawn)], problems)
    if not 1 <= len(entries.factors) <= len(LETTERS):
        example = 'such as "ict.loss" = [0.0, 0.05]'
        problems.add(entries.place, f"there are {len(entries.factors)}; give from 1 to {len(LETTERS)}, {example}")
    if not factors or len(factors) != len(entries.factors) or len(factors) > len(LETTERS):
        problems.raise_any()

    layout = lay_out(settings, factors, problems)
    design = Design(
        path.name.partition(".")[0],
        base,
        fixed.data,
        factors,
        drawn,
        layout,
        settings.replicates,
        settings.seed,
        list(dict.fromkeys(settings.responses)),
        settings.timeout_s,
        send,
    )
    if design.total > MAX_RUNS:
        most = MAX_RUNS // len(layout.cells)
        problems.add("replicates", f"gives {design.total:,} runs, and the limit is {MAX_RUNS:,}; use at most {most:,}")
    _check_cells(design, problems)
    problems.raise_any()
    _check_nothing_is_shared(design, problems)
    problems.raise_any()
    return design


def _factor(key: str, levels: Any, folder: Path, start: Draft, problems: Problems) -> Factor | None:
    if not isinstance(levels, list) or not 2 <= len(levels) <= MAX_LEVELS:
        problems.add(key, f"needs a list of 2 to {MAX_LEVELS} levels; a single value belongs under [fixed]")
        return None
    if repeated := [level for number, level in enumerate(levels) if level in levels[:number]]:
        problems.add(key, f"has the level {repeated[0]!r} twice; give each once, and use replicates")
    factor = Factor(key, levels, folder)
    if not factor.has_range:
        return factor
    # TOML's 10 may stand for 10.0, so the scenario says which it is.
    trial = start.changed({key: levels[0]})
    try:
        checked = dict(flatten(validate(trial.module.Settings, trial.data, Problems("")).model_dump()))
    except InputError:
        return factor
    return replace(factor, whole=isinstance(checked.get(key), int) and all(isinstance(x, int) for x in levels))


def _drawn(entry: str, numbers: Any, folder: Path, start: Draft, problems: Problems) -> Drawn | None:
    key, _, distribution = entry.rpartition(".")
    if distribution not in DISTRIBUTIONS:
        forms = ", ".join(f"{{ {name} = {form} }}" for name, form in DISTRIBUTIONS.items())
        problems.add(entry, f"is no distribution; write one of {forms}")
        return None
    if distribution == "choice":
        factor = _factor(key, numbers, folder, start, problems)
        return Drawn(factor, distribution) if factor else None
    size = DISTRIBUTIONS[distribution].count(",") + 1
    good = isinstance(numbers, list) and len(numbers) == size and Factor(key, numbers).has_range
    if not good or numbers != sorted(numbers) or numbers[0] == numbers[-1]:
        problems.add(key, f"write it as {{ {distribution} = {DISTRIBUTIONS[distribution]} }}, in finite numbers")
        return None
    factor = _factor(key, [numbers[0], numbers[-1]], folder, start, problems)
    return Drawn(replace(factor, levels=numbers), distribution) if factor else None


def _check_keys(keys: list[str], problems: Problems) -> None:
    for number, key in enumerate(keys):
        if key in keys[:number]:
            problems.add(key, "is given twice, such as both fixed and varied; keep one")
        if key == "seed":
            problems.add(key, "differs by replicate; set `seed` and `replicates` at the top of the file")


def _check_cells(design: Design, problems: Problems) -> None:
    found: dict[str, list[Run]] = {}
    runs = list(_runs_to_check(design))
    for run in runs:
        try:
            with _time_limit(problems):
                refuse_equipment(check_scenario(design.draft(run)))
        except _Hung:
            problems.raise_any()
        except InputError as error:
            for problem in error.problems:
                found.setdefault(problem, []).append(run)
            if run.number > len(design.factors) and any(len(hit) == run.number for hit in found.values()):
                runs = runs[: run.number]  # every cell so far has the same problem
                break
    for problem, hit in found.items():
        # The levels that the failing runs share, and that some other run lacks.
        shared = [
            f"{key} = {level!r}"
            for key, level in hit[0].levels.items()
            if all(run.levels[key] == level for run in hit) and any(run.levels[key] != level for run in runs)
        ]
        named = problem.partition(":")[0] in design.varied
        problems.found.append(problem if named or not shared else f"{problem} (with {', '.join(shared[:4])})")


def _check_nothing_is_shared(design: Design, problems: Problems) -> None:
    """Runs overlap, and one that times out is killed with no chance to send a safe set-point."""
    for data in design.at_each_level():
        for name, device in data.get("devices", {}).items():
            if device.get("protocol") != "mosaik" and not device.get("emulate"):
                cure = "set emulate = true, and repeat single cases on the equipment with `aggbench run`"
                problems.add(f"devices.{name}", f"is real equipment, which a batch's runs cannot share; {cure}")
        for name, place in data.get("simulators", {}).items():
            if "connect" in place:
                problems.add(f"simulators.{name}.connect", "serves one run only; give a cmd that starts it for each")
            if place.get("mqtt", "embedded") != "embedded":
                cure = 'set it to "embedded", with a cmd that starts the product for each'
                problems.add(f"simulators.{name}.mqtt", f"is one broker, which a batch's runs cannot share; {cure}")


class _Hung(BaseException):
    """Not an Exception, so that it passes through code that catches those."""


@contextmanager
def _time_limit(problems: Problems) -> Iterator[None]:
    """A check imports the user's controller, and that may never end. Windows has no timer to break into it."""

    def give_up(_: int, frame: Any) -> None:
        place = f"{Path(frame.f_code.co_filename).name}, line {frame.f_lineno}"
        problems.add("scenario", f"is still loading after {LOAD_S:g} s, at {place}; a controller's import must end")
        raise _Hung

    if not hasattr(signal, "setitimer") or threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, LOAD_S)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def _runs_to_check(design: Design) -> Iterator[Run]:
    columns = list(zip(*design.layout.cells, strict=True))
    sampled = design.layout.kind == "latin-hypercube"
    cells = set(range(min(len(design.layout.cells), CHECK_IN_FULL)))
    for factor, column in zip(design.factors, columns, strict=True):
        ranged = sampled and all(map(is_number, column))
        cells |= {
            column.index(level)
            for level in ((min(column), max(column)) if ranged else factor.levels)
            if level in column
        }
    yield from (design.run(cell + 1) for cell in sorted(cells))
    first = design.run(1)
    unlisted = [drawn.factor for drawn in design.drawn]
    if sampled:
        unlisted += design.factors
    for factor in unlisted:
        yield from (replace(first, number=0, levels=first.levels | {factor.key: level}) for level in factor.levels)
