"""What TC17's dispatch unit could have done at each step."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aggbench.formats.runfile.facts import OfferFacts
from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery, stretches
from aggbench.verification.verdicts.relief import Reach, by_name, heard, reach_of


@dataclass(frozen=True)
class Options:
    """Arrays with an entry per step; the dictionaries are by aggregator."""

    up: np.ndarray  # the dispatch unit is
    informed: np.ndarray  # it is up, has heard the request, and can reach the DSO
    usable: dict[str, np.ndarray]  # reachable, and not in its hold-off
    most_kw: dict[str, np.ndarray]  # what it has offered, as far as the units that it can reach could give that
    reach: Reach

    @classmethod
    @lru_cache(maxsize=1)  # the metrics and the verdict both need it
    def of(cls, run: RunFile) -> "Options | None":
        delivery = Delivery.of(run)
        rows = len(delivery.time_s)
        if not rows or not {"links/reach", "units/room_kw"} <= set(run.names):
            return None
        links, room_kw, relief_kw = (
            by_name(run, name, rows) for name in ("links/reach", "units/room_kw", "units/fleet_kw")
        )
        usable = {name: _without_hold_off(run, _reachable(run, links, name)) for name in room_kw}
        offered_kw = dict.fromkeys(room_kw, 0.0)
        for offer in run.facts["offers"]:
            offered_kw[offer["aggregator"]] += offer["volume_kw"]
        most_kw, low_kw, high_kw = {}, np.zeros(rows), np.zeros(rows)
        for name, free in usable.items():
            share = links[f"{name}/units"]
            most_kw[name] = np.minimum(share * room_kw[name], offered_kw[name])
            low_kw += np.where(free, (1 - share) * relief_kw[name], relief_kw[name])
            high_kw += np.where(free, most_kw[name], relief_kw[name])
        up, linked = links["dispatch"] == 1, links["dso"] == 1
        knows = up & heard(run, delivery, "dispatch", up)
        blind = ~linked & ~np.all(list(usable.values()), axis=0)  # only the meter tells what a silent aggregator gives
        return cls(up, knows & linked, usable, most_kw, reach_of(run, delivery, links, knows & ~blind, low_kw, high_kw))


def _reachable(run: RunFile, links: dict[str, np.ndarray], name: str) -> np.ndarray:
    """An elected aggregator runs on its nodes. With none of them in reach it is silent, and until they have elected."""
    reachable = links[name] == 1
    if election := run.settings.get("election"):
        electing_rows = int(np.ceil((2 * election["answer_s"] + election["wait_s"]) / run.settings["step_s"]))
        for start, end in stretches(links[f"{name}/units"] == 0):
            reachable[start : end + electing_rows] = False
    return reachable


def _without_hold_off(run: RunFile, reachable: np.ndarray) -> np.ndarray:
    """After a silence long enough to be struck for, it may be left out until it has been steady for the hold-off."""
    dispatch, step_s, timeout_s = run.settings["dispatch"], run.settings["step_s"], run.facts["timeout_s"]
    hold_rows = int(np.ceil((dispatch["hold_off_s"] + timeout_s) / step_s))
    usable, held_until, since, last_end = reachable.copy(), 0, 0, None
    for start, end in stretches(~reachable):
        if last_end is None or (start - last_end) * step_s >= dispatch["heartbeat_s"]:
            since = start  # a shorter return may fall between two heartbeats, and so need not break the silence
        last_end = end
        if start < held_until or (end - since) * step_s >= dispatch["permanent_after_s"] - timeout_s:
            held_until = end + hold_rows
            usable[end:held_until] = False
    return usable


def merit_blocks(
    offers: list[OfferFacts], volume_kw: np.ndarray, most_kw: dict[str, np.ndarray]
) -> list[tuple[OfferFacts, np.ndarray]]:
    """Return what is taken of each offer when a volume is bought as cheaply as can be."""
    left_kw, room_kw, taken = np.maximum(volume_kw, 0.0), dict(most_kw), []
    for offer in sorted(offers, key=lambda offer: offer["price"]):
        if (name := offer["aggregator"]) in room_kw:
            kw = np.clip(np.minimum(left_kw, room_kw[name]), 0.0, offer["volume_kw"])
            left_kw, room_kw[name] = left_kw - kw, room_kw[name] - kw
            taken.append((offer, kw))
    return taken
