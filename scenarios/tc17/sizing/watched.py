"""From `grid.watch` to the congestion point."""

import math
import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from aggbench.formats.errors import InputError, suggest
from aggbench.formats.grids import Net, names_of
from aggbench.scenarios.tc17.settings import LimitedGridSettings
from aggbench.scenarios.tc17.sizing.survey import Survey
from aggbench.simulators.grid.model import GridModel
from aggbench.simulators.grid.point import Point
from aggbench.simulators.grid.reference import BRANCH_ENDS, BranchEnd, table_row

CONNECTION = {"import": 1, "export": -1}
BY_INDEX = re.compile(r"(line|trafo3w|trafo|transformer) +(index +)?([0-9]{1,18})", re.IGNORECASE)
NO_FLOW_KW = 1e-3


@dataclass(frozen=True)
class Watched:
    """Against `import` units relieve by drawing less, and against `export` by drawing more."""

    name: str
    point: Point
    direction: Literal["import", "export"]

    def keys(self, net: Net) -> dict[str, object]:
        """Return the settings that choose this very point, whatever the run's length and load."""
        if (branch := self.point.branch) is None:
            return {"grid.limit_kw": self.point.limit} if math.isfinite(self.point.limit) else {}
        forward = self.point.sign == _forward_sign(self.point.end)
        return {"grid.watch": by_index(net, branch), "grid.direction": "forward" if forward else "reverse"}


def find_point(given: LimitedGridSettings, survey: Survey, times_s: list[float], cure: str) -> Watched:
    """A branch is watched in the direction of its flow at the time at which it is most loaded."""
    if given.watch in CONNECTION:
        point = Point(CONNECTION[given.watch], given.limit_kw or math.inf)
        return Watched(f"the {given.watch}", point, "import" if point.sign > 0 else "export")
    grid, loading = survey.grid, survey.at_start(cure).loading
    rated = np.isfinite(loading)
    if given.watch == "worst" and not rated.any():
        raise InputError(grid.source, 'has no line or transformer with a rating; set grid.watch = "import" or "export"')
    branch = int(np.where(rated, loading, -1).argmax()) if given.watch == "worst" else find_branch(given.watch, grid)
    name = grid.branches[branch]
    kind, row = table_row(grid.net, branch)
    if not grid.net[kind].in_service.iloc[row] or not grid.supplied[grid.ends_of(branch)].any():
        raise InputError(name, "is out of service, or cut off from the grid connection; watch another")
    if not rated[branch]:
        raise InputError(name, f"has no rating; give it a {'max_i_ka' if kind == 'line' else 'sn_mva'} in the grid")

    candidates = []
    for end in range(3 if kind == "trafo3w" else 1):  # each winding has its own rating
        point = Point(1, given.max_loading, branch, end, grid.rated_kva(BranchEnd(branch, end)))
        flows = filter(None, map(replace(survey, point=point).flow, times_s))
        candidates.append((point, max(flows, key=lambda flow: flow.watched_loading).watched_kva))
    point, kva = max(candidates, key=lambda found: abs(found[1]) / found[0].rated_kva)
    if given.direction:
        point = replace(point, sign=_forward_sign(point.end) * (1 if given.direction == "forward" else -1))
    elif kva.real < -NO_FLOW_KW:
        point = replace(point, sign=-1)
    ends = [bus for bus in grid.ends_of(branch) if grid.supplied[bus]]
    if not (strongest := max(replace(survey, point=point).respond(ends).effect, key=abs)):
        why = "it is open at one end, or other paths take the power"
        raise InputError(name, f"has a flow that no unit could change, since {why}; watch another")
    return Watched(name, point, "import" if strongest > 0 else "export")


def find_branch(text: str, grid: GridModel) -> int:
    """A name as it is written comes before one in another case. `line index 7` is never a name."""
    net, text = grid.net, text.strip()
    names = [name for kind in BRANCH_ENDS for name in names_of(net[kind])]
    found = {branch for branch, name in enumerate(names) if name == text and text}
    if (match := BY_INDEX.fullmatch(text)) and (match[2] or text.islower() or not found):
        wanted = f"{match[1].lower().replace('transformer', 'trafo')} index {int(match[3])}"
        indexed = {branch for branch in range(len(names)) if by_index(net, branch) == wanted}
        found = indexed if match[2] else found | indexed
    found = found or {branch for branch, name in enumerate(names) if name.casefold() == text.casefold() and text}
    if not found:
        known = ["import", "export", "worst", *grid.branches]
        raise InputError(repr(text), f"is no line or transformer of {grid.source}; {suggest(text, known)}")
    if len(found) > 1:
        choice = " or ".join(repr(by_index(net, branch)) for branch in sorted(found)[:4])
        raise InputError(repr(text), f"could be several branches; write {choice}")
    return found.pop()


def by_index(net: Net, branch: int) -> str:
    kind, row = table_row(net, branch)
    return f"{kind} index {net[kind].index[row]}"


def _forward_sign(end: int) -> int:
    """Forward is into a branch's first end, and out of the others."""
    return -1 if end else 1
