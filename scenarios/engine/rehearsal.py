"""For `aggbench check`: the first seconds of a scenario, to see what its products send."""

import logging
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from aggbench.formats.errors import RunError
from aggbench.formats.runfile.reader import RunFile
from aggbench.scenarios.engine.loading import Scenario, check_scenario
from aggbench.scenarios.engine.plausibility import map_mistakes
from aggbench.scenarios.engine.runner import LOG, run_scenario
from aggbench.simulators.lab.remote.mqtt.spec import Heard

ASK_S, REHEARSE_S = 2.0, 8.0  # of simulated time
STEPS = 8  # or in simulated time so many, if that is longer
PATIENCE_S = 10.0


class _Enough(Exception):
    pass


def rehearse(scenario: Scenario) -> tuple[list[dict[str, object]], list[str]]:
    """Return a row for each product, and the cautions. Each runs by itself, with no faults and no devices."""
    with _warnings() as told:
        rows = [_rehearse(scenario, name) for name in scenario.plan.products]
    return rows, [text for text in told if text.partition(":")[0] in scenario.plan.products]


def _rehearse(scenario: Scenario, name: str) -> dict[str, object]:
    alone, heard = _alone(scenario, name), list[Heard]()
    spec, place = alone.plan.products[name], scenario.settings.simulators[name]
    timeout_s = spec.timeout_s if "timeout_s" in place.model_fields_set else PATIENCE_S
    alone.plan.products[name] = replace(spec, heard=heard, timeout_s=timeout_s)
    until_s = REHEARSE_S if spec.wall else max(REHEARSE_S, STEPS * alone.settings.step_s)
    problems, round_trip_ms = [], None

    def progress(time_s: float) -> None:
        if time_s >= until_s:
            raise _Enough

    with tempfile.TemporaryDirectory(prefix="aggbench-") as folder:
        file = Path(folder, "run.h5")
        try:
            with suppress(_Enough):
                run_scenario(alone, file, progress)
        except RunError as error:
            problems.append(str(error))
        except KeyboardInterrupt:  # with no run file to name
            raise KeyboardInterrupt from None
        if file.is_file():
            run = RunFile(file)
            made = run.events[(run.events.event == "mistake") & (run.events.source == name)]
            problems += [f"it {detail}" for detail in made.detail]
            problems += map_mistakes(run, spec, heard)
            if len(trips_ms := sorted(run.series("bridge/broker_ms").tolist())):
                round_trip_ms = round(trips_ms[len(trips_ms) // 2], 2)
    understood = sum(not each.read_as.startswith(("nothing", "the event")) for each in heard)
    if not problems and not understood:
        topics = " or ".join(dict.fromkeys([spec.topic("out"), *(route.topic for route in spec.outward)]))
        problems.append(f"it sent no message on {topics} in {until_s:g} s; see its own log, and check its topics")
    return {
        "name": name,
        "protocol": "mqtt",
        "address": place.mqtt,
        "ok": not problems,
        "about": f"{understood} messages, on the {place.clock} clock",
        "round_trip_ms": round_trip_ms,
        "problem": "\n  ".join(problems) or None,
        "sent": _summed_up(heard),
    }


def _alone(scenario: Scenario, name: str) -> Scenario:
    data = {key: value for key, value in scenario.draft.data.items() if key not in ("faults", "devices")}
    draft = replace(scenario.draft, data=data | {"simulators": {name: data["simulators"][name]}})
    changes = dict(scenario.plan.pinned)
    if scenario.settings.model_dump().get("dso", {}).get("start_s", 0) > ASK_S:
        changes["dso.start_s"] = ASK_S
    return check_scenario(draft.changed(changes))


def _summed_up(heard: list[Heard]) -> list[dict[str, object]]:
    """Return the last of each kind of payload, with how many there were."""
    keys = [(each.topic, each.read_as.partition(":")[0]) for each in heard]
    counts, last = Counter(keys), dict(zip(keys, heard, strict=True))
    return [
        {"topic": each.topic, "count": counts[key], "payload": each.payload, "read_as": each.read_as}
        for key, each in sorted(last.items())
    ]


@contextmanager
def _warnings() -> Iterator[list[str]]:
    """Keep a run's warnings from the terminal."""
    told: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        told.append(record.getMessage())
        return False

    LOG.addFilter(keep)
    try:
        yield told
    finally:
        LOG.removeFilter(keep)
