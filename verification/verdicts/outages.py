"""When a service was out, and whether the request was within reach meanwhile."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import stretches
from aggbench.verification.verdicts.verdict import Check, against, inconclusive, limit

OUTAGE_S = 30.0
MOST_MISSING = 0.1  # of the time in which a service is due


@dataclass(frozen=True)
class Service:
    """Flags for each step. A step that a device left out is neither `out` nor `good`."""

    time_s: np.ndarray
    step_s: float
    out: np.ndarray
    good: np.ndarray
    due: np.ndarray
    hold_s: float = 0.0

    @classmethod
    def of_qos(cls, time_s: np.ndarray, step_s: float, qos: np.ndarray, due: np.ndarray) -> "Service":
        return cls(time_s, step_s, due & (qos > 1 + 1e-9), due & (qos <= 1 + 1e-9), due)

    @cached_property
    def outages(self) -> list[slice]:
        """An outage begins when the service goes out, and ends once it has been back for `hold_s`."""
        found: list[slice] = []
        for start, end in stretches(self.out):
            if found and self.seconds(self.good[found[-1].stop : start]) < self.hold_s:
                start = found.pop().start
            found.append(slice(start, end))
        return found

    def seconds(self, flags: np.ndarray) -> float:
        return round(float(np.count_nonzero(flags) * self.step_s), 3)

    def longest(self, counts: np.ndarray | bool = True) -> tuple[float, float | None]:
        """Return the most time out of any outage, in the steps that count, and when the first of those was."""
        spells = self.spells(counts)
        return (round(sum(long_s for _, long_s in spells), 3), spells[0][0]) if spells else (0.0, None)

    def spells(self, counts: np.ndarray | bool = True) -> list[tuple[float, float]]:
        """Return the start and the length of each unbroken part of that outage."""
        counted = self.out & counts
        worst = max(self.outages, key=lambda rows: np.count_nonzero(counted[rows]), default=slice(0))
        time_s, counted = self.time_s[worst], counted[worst]
        return [(float(time_s[start]), self.seconds(counted[start:end])) for start, end in stretches(counted)]

    @property
    def unseen(self) -> str:
        """Why too little of it was measured to pass it, if that is so."""
        missing = self.due & ~self.out & ~self.good
        if np.count_nonzero(missing) > max(MOST_MISSING * np.count_nonzero(self.due), 1):
            return f"Delivery is unknown for {self.seconds(missing):g} of the {self.seconds(self.due):g} s that count"
        return ""


def keeps_to(service: Service, most: float, what: str, idle: str = "") -> Check:
    """Judge a contract that allows so many steps of non-delivery. `idle` says why it asked for nothing, if so."""
    count = int(np.count_nonzero(service.out))
    if 0 < (steps := np.count_nonzero(service.due)) <= most:
        idle = idle or f"The service was due in {steps} steps, and {most:g} may be missed; make the run longer"
    if count <= most and (doubt := idle or service.unseen):
        return inconclusive(doubt)
    at_s = service.longest()[1]
    when = "" if at_s is None else f", the longest spell from {at_s:g} s"
    return against(most, count, at_s, f"{what} in {count} of {service.due.sum()} steps{when}; {most:g} are allowed")


def lost_service(run: RunFile, service: Service) -> dict[str, str]:
    out_s, at_s = service.longest()
    if out_s <= limit(run, "outage_s", OUTAGE_S):
        return {}
    return {"service_lost": f"the service was out for {out_s:g} s, from {at_s:g} s"}
