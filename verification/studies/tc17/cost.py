"""What the dispatch unit's activations cost, over the cheapest for the same volume from the reachable aggregators."""

import numpy as np
import pandas as pd

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.delivery import Delivery, service_start_s, stretches
from aggbench.verification.studies.tc17.alarms import Traffic
from aggbench.verification.studies.tc17.reach import Options, merit_blocks
from aggbench.verification.verdicts.cautions import lasting
from aggbench.verification.verdicts.relief import by_name

# For so long an aggregator that has just returned, or got its units back, may still be moving to its share.
HAND_BACK_S = 30.0


def cost_ratio(run: RunFile, delivery: Delivery, options: Options | None) -> tuple[float, float] | None:
    """Return the ratio, and when the excess was greatest. None where the cheapest costs nothing, or is not known."""
    if options is None:
        return None
    time_s, offers, log = delivery.time_s, run.facts["offers"], run.messages(("activate",))
    log = log[log.sender == "dispatch"].dropna(subset=["delivered_s", "kw"])
    counted = options.up & (time_s >= service_start_s(run))
    relief_kw, response_s = by_name(run, "units/fleet_kw", len(time_s)), run.settings["service"]["response_s"]
    back_rows = int(np.ceil(HAND_BACK_S / delivery.step_s))
    paid, total_kw, most_kw = np.zeros(len(time_s)), np.zeros(len(time_s)), {}
    hostless, links = _hostless(run, time_s), by_name(run, "links/reach", len(time_s))
    for name, orders in _by_receiver(log, options).items():
        usable = options.usable[name] & ~hostless.get(name, np.False_)
        settled = usable & counted
        for _, back in stretches(~usable):
            settled[back : back + back_rows] = False
        lasted_kw = pd.Series(options.most_kw[name]).rolling(back_rows + 1, min_periods=1).min().to_numpy()
        last = np.searchsorted(orders[0], time_s, side="right")
        ordered_kw, given_kw = np.append(0.0, orders[1])[last], relief_kw[name]
        # An order that is not what is delivered, such as one with an old number, is not the order in force.
        # But units that are cut off hold their last set-point, whatever is ordered.
        held_kw = (1 - links[f"{name}/units"]) * np.maximum(given_kw, 0.0)
        astray_kw = np.maximum(given_kw - held_kw - ordered_kw, ordered_kw - given_kw)
        unheeded = lasting(astray_kw > delivery.tolerance_kw, delivery.step_s, response_s)
        ordered_kw = np.maximum(np.where(unheeded, given_kw, ordered_kw), 0.0) * settled
        blocks = merit_blocks(offers, ordered_kw, {name: np.full(len(time_s), np.inf)})
        paid += sum(offer["price"] * kw for offer, kw in blocks)
        # What is ordered beyond its offers is paid as the dearest of all, or doing so would seem thrifty.
        paid += max(offer["price"] for offer in offers) * (ordered_kw - sum(kw for _, kw in blocks))
        total_kw, most_kw[name] = total_kw + ordered_kw, np.maximum(lasted_kw * settled, ordered_kw)
    blocks = merit_blocks(offers, total_kw, most_kw)
    least = sum(offer["price"] * kw for offer, kw in blocks)
    least = least + max(offer["price"] for offer in offers) * (total_kw - sum(kw for _, kw in blocks))
    if not np.sum(least) > 0:
        return None
    return round(float(paid.sum() / least.sum()), 6), float(time_s[np.argmax(paid - least)])


def _hostless(run: RunFile, time_s: np.ndarray) -> dict[str, np.ndarray]:
    """Return when each elected aggregator was silent for a timeout, from a moment at which a fault held a node of its.

    A takeover can last that long over TCP, and no dispatch unit can buy from it meanwhile.
    """
    if not run.settings.get("election"):
        return {}
    traffic, links = Traffic(run), by_name(run, "links/reach", len(time_s))
    hostless = {name: np.zeros(len(time_s), dtype=bool) for name in traffic.names}
    for name, silent in hostless.items():
        for start_s, end_s in traffic.silences(traffic.heard(name).delivered_s, traffic.in_time_s):
            onset = (start_s <= time_s) & (time_s <= start_s + traffic.timeout_s)
            if (links[f"{name}/units"][onset] < 1).any():
                silent |= (start_s <= time_s) & (time_s <= end_s)
    return hostless


def _by_receiver(log: pd.DataFrame, options: Options) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return when each aggregator's orders were sent, and their volumes."""
    groups = dict(iter(log.groupby("receiver", observed=True)))
    return {
        name: (groups[name].sent_s.to_numpy(), groups[name].kw.to_numpy(float))
        if name in groups
        else (np.empty(0), np.empty(0))
        for name in options.usable
    }
