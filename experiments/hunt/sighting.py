"""What a hunt takes from a run: its verdict, and the moments at which something happened in it."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from random import Random

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.verdicts.verdict import VerdictData

NUMBER = re.compile(r"-?\d[\d.,]*")
HUNG = re.compile(r"still running after \w*timeout_s = |gave no answer to `\w+` in ")
PER_LABEL = 3
MAX_LABELS = 200


@dataclass(frozen=True)
class Moment:
    """An event in a controller's log, or the middle of a message's flight."""

    at_s: float
    names: tuple[str, ...]  # whom it concerns
    in_flight: bool = False


@dataclass(frozen=True)
class Sighting:
    verdict: VerdictData
    fingerprint: str | None = None  # None if its process was lost
    content: bytes = field(default=b"", repr=False)  # the run file
    mistakes: tuple[str, ...] = ()

    @property
    def failed(self) -> list[str]:
        """The requirements that it broke, the earliest first. A run that stopped is judged on that alone."""
        checks = self.verdict["requirements"]
        names = [name for name, check in checks.items() if check["result"] == "failed"]
        return ["runs"] if "runs" in names else sorted(names, key=lambda name: checks[name]["at_s"] or 0.0)

    def failure(self, requirement: str) -> str:
        """Return what tells this failure from another. For `runs`, that includes the error and its line."""
        if requirement != "runs":
            return requirement
        reason = self.verdict["requirements"]["runs"]["reason"]
        errors, places = re.findall(r"\w+(?:Error|Exception)\b", reason), re.findall(r"[\w.-]+, line \d+", reason)
        return " ".join(["runs", *(["hang"] if self.hung else [*errors[:1], *places[-1:]])])

    @property
    def hung(self) -> bool:
        return bool(HUNG.search(self.verdict["requirements"]["runs"]["reason"]))

    def fails_as(self, other: "Sighting", requirement: str) -> bool:
        both_fail = requirement in self.failed and requirement in other.failed
        return both_fail and self.failure(requirement) == other.failure(requirement)


def moments_in(run: RunFile, entities: Collection[str], random: Random) -> dict[str, list[Moment]]:
    """Return a few moments of each sort, by a label that is the same from run to run."""
    found: dict[str, list[Moment]] = {}
    events = run.events[~run.events.source.isin(["ict", "bench"]) & (run.events.time_s > 0)]
    for at_s, source, event, subject, detail in events.itertuples(index=False):
        about = [word for word in (subject, detail) if word not in entities and not NUMBER.search(word)]
        found.setdefault(" ".join([event, *about]), []).append(Moment(at_s, (subject, source)))
    found = {label: random.sample(some, min(len(some), PER_LABEL)) for label, some in [*found.items()][:MAX_LABELS]}
    log = run.messages().dropna(subset="delivered_s")
    columns = [log[name].to_numpy() for name in ("sent_s", "delivered_s", "sender", "receiver")]
    for kind, rows in log.groupby("kind", observed=True).indices.items():
        chosen = [rows[random.randrange(len(rows))] for _ in range(PER_LABEL)]
        flights = zip(*(column[chosen].tolist() for column in columns), strict=True)
        found[f"message {kind}"] = [Moment(round((a + b) / 2, 3), (one, other), True) for a, b, one, other in flights]
    return found
