"""Someone else's mosaik simulator, stepped as mosaik would step it.

A time-based simulator is stepped at the times that it returns. Any other is also stepped at each electrical step, if it
has inputs then or has returned no time. `max_advance` lies just before the next input that could trigger it, or else
past the run's end.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from aggbench.formats.errors import RunError, suggest
from aggbench.simulators.lab.remote.connection import Remote
from aggbench.simulators.lab.remote.wireform import number, plain

SOURCE = "aggbench.bench"  # where its inputs come from
Values = Mapping[str, Mapping[str, Any]]  # by entity and attribute


class ThirdParty:
    """Inputs hold from one exchange to the next, through any steps that the simulator asks for in between."""

    def __init__(self, remote: Remote) -> None:
        self.remote = remote
        self.tick_ms = round(remote.place.time_resolution * 1000)
        self.next_ms: int | None = 0  # the step that it last asked for
        self._time_based = remote.meta.get("type", "time-based") == "time-based"
        self._old = str(remote.meta.get("api_version", "2")) < "3"  # it knows no max_advance
        self._held: Values = {}
        self._ready = False

    def attributes(self, model: str) -> Collection[str]:
        models = self.remote.meta["models"]
        if not isinstance(models.get(model), dict):
            raise self.remote.error(f"has no model {model}", suggest(model, models) if models else "")
        lists = (models[model].get(key) for key in ("attrs", "trigger", "non-trigger", "persistent", "non-persistent"))
        return [str(name) for names in lists if isinstance(names, list) for name in names]

    def takes(self, model: str, attribute: str) -> bool:
        return attribute in self.attributes(model) or bool(self.remote.meta["models"][model].get("any_inputs"))

    def create(
        self,
        model: str,
        inputs: Sequence[str],
        outputs: Sequence[str],
        settings: Any,
        params: Mapping[str, object] | None = None,
    ) -> str:
        """Make one entity, and return its id. It is given `settings` if its model takes them."""
        lacking = [name for name in inputs if not self.takes(model, name)]
        if lacking := lacking + [name for name in outputs if name not in self.attributes(model)]:
            has = ", ".join(dict.fromkeys(self.attributes(model))) or "none"
            raise self.remote.error(
                f"lacks the attribute {' and '.join(lacking)} in its model {model}", f"it has {has}"
            )
        takes = self.remote.meta["models"][model].get("params") or ()
        made = self.remote.call(
            "create", 1, model, **plain({"settings": settings} if "settings" in takes else {}) | plain(params or {})
        )
        try:
            return str(made[0]["eid"])
        except (LookupError, TypeError):
            raise self.remote.error(
                "answered `create` without an entity", 'return [{"eid": ..., "type": ...}]'
            ) from None

    def exchange(self, time_ms: int, inputs: Values, outputs: Mapping[str, Sequence[str]]) -> Values:
        """Bring it to a time, and return the outputs. Those that it leaves out are None."""
        timing, fed = self.remote.timing, any(inputs.values())
        # As in mosaik, it may go ahead until an input could trigger it, or else until the run is over.
        triggered = fed and not self._time_based
        free_ms = max(timing.end_ms, time_ms) + timing.step_ms
        while self.next_ms is not None and self.next_ms < time_ms:
            self.step(self.next_ms, self._held, time_ms - self.tick_ms if triggered else free_ms)
        if self.next_ms in (time_ms, None) or triggered:
            self.step(time_ms, inputs, time_ms + timing.step_ms - self.tick_ms if triggered else free_ms)
        self._held = inputs
        return self.get(outputs)

    def next_exchange_ms(self, time_ms: int) -> int:
        """Return the next time after an exchange at which it would take an input, at least a step later."""
        return max(time_ms + self.remote.timing.step_ms, self.next_ms or 0 if self._time_based else 0)

    def step(self, time_ms: int, inputs: Values, max_advance_ms: int) -> None:
        if not self._ready:
            self._ready = True
            self.remote.call("setup_done")
        self.remote.time_ms, time = time_ms, time_ms // self.tick_ms
        given = {
            eid: {name: {SOURCE: plain(v)} for name, v in values.items()} for eid, values in inputs.items() if values
        }
        asked = self.remote.call("step", time, given, *(() if self._old else (max_advance_ms // self.tick_ms,)))
        if (asked is not None or self._time_based) and (type(asked) is not int or asked <= time):
            raise self.remote.error(f"answered `step` with {asked!r:.40}", f"return a whole time after {time}")
        self.next_ms = None if asked is None else asked * self.tick_ms

    def get(self, outputs: Mapping[str, Sequence[str]]) -> Values:
        data = self.remote.call("get_data", outputs)
        try:
            return {eid: {name: data.get(eid, {}).get(name) for name in names} for eid, names in outputs.items()}
        except AttributeError:
            raise self.remote.error("answered `get_data` wrongly", "return {eid: {attribute: value}}") from None

    def number(self, values: Mapping[str, object], attribute: str) -> float:
        """Return an output as a number, or NaN if there is none."""
        try:
            return number(values[attribute]) if attribute in values else math.nan
        except (TypeError, OverflowError) as error:
            raise self.bad(attribute, error) from None

    def bad(self, attribute: str, error: Exception) -> RunError:
        reason = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        return self.remote.error(f"gave a bad `{attribute}`", reason)
