"""The pages of messages, metrics and the suite's cases, each from where they are declared."""

import ast
import inspect
import tomllib
from collections.abc import Iterator
from importlib import import_module
from importlib.resources import files
from itertools import zip_longest

from aggbench.controllers.messages import KINDS
from aggbench.verification.measures.labels import labels_of
from docs.generate.markdown import table

MESSAGES = """
# Messages

These are the keys of each message's `body`.

A *fleet* is all of one aggregator's units, at the address `NAME/units`. A message to or from a fleet stands for one
message per unit, each with its own delay and fate. `message.units` holds the positions in the fleet that its arrays are
for, or None for all. Telemetry is handed over when the last of its units' reports has arrived.

The messages that [elected nodes](../../studies/election.md) send each other are not listed.
"""
METRICS = """
# Metrics

Metrics are worked out from the run file alone. What never happened is null, not zero.
[Run TC17](../../guides/run-tc17.md) explains the band and the times t1 to t4, and
[Contracts](../contracts.md#indices) the indices `eta`, `epsilon` and `ndc`.
"""
# Each heading's declarations, as `module:Class` under aggbench.verification.
DECLARED = {
    "TC17": ("studies.tc17.recovery:Recovery", "studies.tc17.metrics:Metrics"),
    "TC17 with elected aggregators, in addition": ("studies.tc17_elected.metrics:Metrics",),
    "Election": ("studies.election.metrics:Takeover", "studies.election.metrics:Metrics"),
    "FCR": ("studies.fcr.metrics:Metrics",),
    "FRR": ("studies.frr.metrics:Metrics",),
    "PowerMax": ("studies.powermax.metrics:Metrics",),
    "Voltage control": ("studies.voltage.metrics:Metrics",),
    "Any run with a power flow": ("measures.grid:GridMetrics",),
    "Any run on the wall clock": ("measures.realtime:LagMetrics",),
    "Any run with a product on the wall clock": ("measures.bridge:BridgeMetrics",),
    "Each device, by its name under `devices`": ("measures.hardware:DeviceMetrics",),
}
CASES = """
# The suite's cases

These are the cases that [`aggbench test`](../../guides/controller.md) runs. Those that are marked run once more over
[TCP](../network.md#tcp), as `CASE-tcp`. If the scenario sets `ict.transport`, every case has that transport instead.
`NAME` is each aggregator in turn. If there are more than 20, so many are taken from the cheapest to the dearest.
"""


def messages() -> Iterator[str]:
    yield MESSAGES
    for kind in KINDS:
        yield f"## `{kind.name}`, from the {' or '.join(kind.senders)} to the {kind.receiver}"
        yield f"Studies: {kind.studies}."
        rows = (
            (f"`{key.name}`{', optional' if key.optional else ''}", key.shape.value, key.meaning) for key in kind.fields
        )
        yield table(("Key", "Holds", "Meaning"), rows)


def metrics() -> Iterator[str]:
    yield METRICS
    for heading, declarations in DECLARED.items():
        yield f"## {heading}"
        yield table(("Metric", "Meaning"), (row for declaration in declarations for row in _metrics(declaration)))


def _metrics(declaration: str) -> Iterator[tuple[str, str]]:
    """Yield the metrics that a class itself declares, each with its docstring, or else with its label in reports."""
    module, _, name = declaration.partition(":")
    declared = getattr(import_module(f"aggbench.verification.{module}"), name)
    definition = ast.parse(inspect.getsource(declared)).body[0]
    assert isinstance(definition, ast.ClassDef)
    for field, after in zip_longest(definition.body, definition.body[1:]):
        if isinstance(field, ast.AnnAssign):
            key = ast.unparse(field.target)
            docstring = ast.literal_eval(after.value) if isinstance(after, ast.Expr) else None
            yield f"`{key}`", docstring or f"{labels_of(declared)[key]}."


def suite_cases() -> Iterator[str]:
    cases = tomllib.loads(files("aggbench.experiments.suite").joinpath("cases.toml").read_text("utf-8"))["cases"]
    yield CASES
    rows = (
        (f"`{name}{'-NAME' * case.get('each', False)}`", case["about"], "Yes" * case.get("tcp", False))
        for name, case in cases.items()
    )
    yield table(("Case", "What happens", "TCP"), rows)
