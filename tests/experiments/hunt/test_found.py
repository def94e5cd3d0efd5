"""What the hunt has found in our own controllers and in the verdict, each in its shrunk form. None may fail again."""

import pytest

OFFERS = [
    {"aggregator": f"aggregator-{n % 3 + 1}", "volume_kw": kw, "price": 10 * 2**n}
    for n, kw in enumerate([12.36, 22.66, 22.66, 74.15, 62.33, 62.33])
]
ALL_GO_APART = [("delay", "node-2", 0, 1, {"delay_ms": 3200}), ("partition", "aggregator-1/units", 3, 60)]
# The scenario, its seed, the requests, and the faults: kind, target, start, length and any further keys.
FOUND = {
    "units that still do not hear are not counted on again every minute": (
        "tc17-ts2", 622, [[0, 67]], [("cut-down", "aggregator-3/units", 19, 600)],
    ),
    "units that did not hear their set-points are used last for a while": (
        "tc17-ts2", 622, [[0, 67]],
        [("cut-down", "aggregator-3/units", 19, 30), ("cut-down", "aggregator-3/units", 56, 30)],
    ),
    "units that do not hear are not counted on again after a restart": (
        "tc17-ts2", 363, [[0, 64], [80, 230]],
        [("cut-down", "aggregator-1/units", 15, 75), ("crash", "aggregator-1", 54, 0.1)],
    ),
    "a trial that was never sent is not passed": (
        "tc17-ts2", 855, [[0, 140]],
        [("cut-down", "aggregator-1/units", 16.661, 151.23), ("crash", "dispatch", 47.821, 3),
         ("crash", "aggregator-1", 47.929, 0.1)],
    ),
    "a shortfall that is reported just after a rise is no false one": (
        "tc17-ts2", 658, [[0, 95], [80, 0], [100, 92], [130, 220]], [("cut", "aggregator-2", 16, 85)],
    ),
    "nothing more is handed back to an aggregator that has crashed again": (
        "tc17-ts2", 345, [[0, 97], [40, 48]],
        [("crash", "aggregator-2", at_s, length_s) for at_s, length_s in
         [(16.598, 11.171), (30.673, 11.171), (50.306, 28.026), (84.015, 11.171), (100.869, 11.171), (117.723, 14.59)]],
    ),
    "two that return together share one step of the hand-back": (
        "tc17-ts2", 223, [[0, 87], [20, 50], [120, 220]],
        [("cut" if n in (3, 6) else "crash", ["aggregator-1", "aggregator-2"], at_s, 11.287)
         for n, at_s in enumerate([31.483, 45.084, 58.686, 73.27, 85.888, 99.489, 113.091])],
    ),
    "each of many crashes is covered within seconds": (
        "tc17-ts2", 0, [[0, 110]],
        [("crash", ["aggregator-1", "aggregator-2"], round(22.03 + 26.59 * n, 2), 11.37) for n in range(7)],
    ),
    "one that is back at its share takes on no more while another is on its way": (
        "tc17-ts2", 23, [[0, 60]],
        [("crash", ["aggregator-1", "aggregator-2"], round(26.49 + 25.72 * n, 2), 15.48) for n in range(7)],
    ),
    "units that let go of their shares are set aside before a silence can excuse them": (
        "tc17-ts2", 792, [[0, 110], [40, 210], [50, 100], [80, 220]],
        [("cut-down", "aggregator-1/units", 10.099, 75), ("cut", "aggregator-1/units", 29.154, 9.873),
         ("cut", "aggregator-1", 35.635, 9.57), ("crash", "dispatch", 35.647, 0.5)],
    ),
    "an aggregator that returns without its units is not ramped down": (
        "tc17-ts2", 792, [[0, 100]],
        [("cut-down", "aggregator-1/units", 10.099, 75), ("cut", "aggregator-1/units", 29.154, 5),
         ("cut", "aggregator-1", 30.752, 5)],
    ),
    "mere loss does not start a hold-off anew": (
        "tc17-ts2", 569, [[0, 74], [80, 220]],
        [("loss", "aggregator-2", 9, 90, {"loss": 0.3}), ("cut", "aggregator-2", 15.6, 30)],
    ),
    "an LC that is cut off does not make up for members who still deliver": (
        "tc17-elected", 822, [[0, 82]],
        [("cut", "aggregator-1/lc", 17.179, 6.175), ("cut-up", "aggregator-1/lc", 25.526, 14.522),
         ("cut", "aggregator-1/lc", 42.22, 6.175), ("cut-up", "aggregator-1/lc", 50.567, 14.523)],
    ),
    "an ack is overdue by its own order's age": (
        "tc17-ts2", 60, [[0, 220]],
        [("cut", "aggregator-1/units", 10, 20), ("delay", "aggregator-3", 27, 20, {"delay_ms": 1900})],
    ),
    "a restarted dispatch unit counts silence from its start": (
        "tc17-ts2", 135, [[0, 67]],
        [("loss", "dispatch", 14.815, 73.303, {"loss": 0.7}), ("crash", "dispatch", 31.675, 33.477)],
    ),
    "units that return get their share back": (
        "tc17-ts2", 79, [[0, 78]], [("crash", ["aggregator-1/units", "aggregator-3/units"], 45.699, 24.211)],
    ),
    "late reports are not held against the units": (
        "tc17-ts2", 900, [[0, 130], [20, 59]],
        [("delay", "aggregator-3/units", 12.4, 43.2, {"delay_ms": 12000}), ("cut", "aggregator-1", 22.3, 28.8),
         ("crash", "aggregator-2", 43.2, 48.8)],
    ),
    "units on a slow link get time to follow each new share": (
        "tc17-ts2", 137, [[0, 110], [20, 51], [50, 160], [60, 46], [90, 210], [110, 87], [140, 34]],
        [("crash", "aggregator-2/units", 15, 60), ("delay", "aggregator-3/units", 43, 40, {"delay_ms": 4000}),
         ("delay", "aggregator-3/units", 99, 40, {"delay_ms": 4000})],
    ),
    "an order that late readings do not show yet is not blamed on the silent": (
        "tc17-ts2", 64, [[0, 170], [50, 23]],
        [("crash", "aggregator-3", 18, 50), ("delay", "aggregator-2/units", 50, 50, {"delay_ms": 4500})],
    ),
    "readings that have stopped do not freeze the silent share": (
        "tc17-ts2", 471, [[0, 200], [60, 27]],
        [("crash", "aggregator-1", 58.4, 29.1), ("cut-up", "aggregator-3/units", 58.7, 68.1)],
    ),
    "an aggregator that restarts without its units offers nothing": (
        "tc17-ts2", 899, [[0, 110]], [("cut", "aggregator-1/units", 9.2, 60), ("crash", "aggregator-1", 39.7, 0.1)],
    ),
    "units that are silent for a whole lease deliver nothing": (
        "tc17-ts2", 82, [[0, 34]],
        [("crash", "aggregator-3", 18.7, 55), ("crash", ["aggregator-1/units", "aggregator-3/units"], 19.3, 55)],
    ),
    "units that could not hear are taken back when they can": (
        "tc17-ts2", 297, [[0, 43]], [("crash", "aggregator-1", 23, 80), ("cut-down", "aggregator-3/units", 45, 27)],
    ),
    "a report is held against what was missing at its time": (
        "tc17-ts2", 457, [[0, 97], [70, 280], [110, 50]],
        [("cut", "aggregator-1/units", 20.7, 58), ("crash", "aggregator-2", 23.1, 30.4),
         ("crash", "aggregator-1", 59.4, 63.6)],
    ),
    "cut off from the meter, it cannot know that there is no shortfall": (
        "tc17-ts2", 38, [[0, 180]], [("partition", "dispatch", 11.9, 75), ("crash", "dispatch", 42, 0.7)],
    ),
    "a unit that is silent but counted on is not released": (
        "tc17-ts2", 995, [[0, 74]],
        [("crash", "aggregator-1", 16.3, 56), ("loss", "aggregator-2/units", 21.2, 65, {"loss": 0.7})],
    ),
    "units that keep dropping out are used last": (
        "tc17-ts2", 1, [[0, 120]], [("crash", "aggregator-1/units", 20.3 + 12 * n, 7) for n in range(5)],
    ),
    "units that are heard now and then are released, and stay so": (
        "tc17-ts2", 524, [[0, 82], [50, 30]],
        [("cut", "aggregator-3/units", round(20.258 + 8.98 * n, 3), 7.83) for n in range(6)],
    ),
    "the same under a steady demand": (
        "tc17-ts2", 524, [[0, 82]],
        [("cut", "aggregator-3/units", round(20.258 + 8.98 * n, 3), 7.83) for n in range(8)],
    ),
    "shares too small to be missed one by one are missed together": (
        "tc17-ts2", 624, [[0, 38]],
        [("cut-down", "aggregator-3/units", 11, 40), ("cut-down", "aggregator-3/units", 61, 15)],
    ),
    "a slow leader does not win again and again": (
        "election", 137, [[0, 40]], [("delay", "lc", 27.7, 46.6, {"delay_ms": 790})],
    ),
    "a leader with a bad link stands back": ("election", 329, [[0, 53]], [("loss", "lc", 63.5, 49, {"loss": 0.5})]),
    "the SC's group loses half its messages": ("election", 0, [[0, 40]], [("loss", "group-3", 20, 55, {"loss": 0.5})]),
    "another group loses most of them": ("election", 0, [[0, 40]], [("loss", "group-1", 20, 55, {"loss": 0.7})]),
    "all nodes lose half of them": ("election", 0, [[0, 40]], [("loss", "aggregator-1/units", 20, 55, {"loss": 0.5})]),
    "a node that cannot send need not agree": ("election", 481, [[0, 45]], [("cut-up", "lc", 13.7, 30)]),
    "nobody has to agree while all are down": ("election", 346, [[0, 27]], [("crash", "aggregator-1/units", 12.7, 20)]),
    "half of a group's messages are just too late": (
        "election", 252, [[0, 9.4]], [("delay", "group-2", 12, 40, {"delay_ms": 190})],
    ),
    "an SC that was away does not blame the groups": (
        "tc17-elected", 793, [[0, 220]], [("cut", "aggregator-1/sc", 5, 4.5)],
    ),
    "a node that missed the others' going apart is summoned": (
        "election", 299, [[0, 35]], [*ALL_GO_APART, ("cut", "node-12", 1, 5)],
    ),
}  # fmt: skip
OVER_TCP = {
    "a struck aggregator is not taken back at a volume that it cannot give": (
        "tc17-ts2", 276, [[0, 84], [50, 30]],
        [("cut", "aggregator-3", 16, 40), ("loss", "aggregator-3/units", 42, 50, {"loss": 0.5})],
    ),
    "a struck aggregator whose units keep dropping out is relieved of its volume": (
        "tc17-ts2", 10, [[0, 60], [50, 45]],
        [("cut", "aggregator-2", 16, 60), ("loss", "aggregator-2/units", 38, 70, {"loss": 0.5})],
    ),
    "a link is held up behind a delayed message": (
        "tc17-ts2", 37, [[0, 42], [20, 140], [40, 29], [60, 76], [90, 260], [110, 89]],
        [("crash", "aggregator-1/units", 24, 10), ("cut", "aggregator-1", 33.4, 20),
         ("delay", "aggregator-2", 39.844, 8.482, {"delay_ms": 21000})],
    ),
    "a link is held up behind a slow handshake": (
        "election", 677, [[0, 24], [25, 91], [95, 86]],
        [("cut-down", "group-2", 6.042, 7.245), ("cut", "group-1", 13.15, 55),
         ("delay", "node-8", 58.417, 43.216, {"delay_ms": 29000}),
         ("delay", "node-7", 77.264, 18.127, {"delay_ms": 29000})],
    ),
    "a leader whose link keeps stalling keeps apart": (
        "election", 636, [[0, 46]], [("loss", "sc", 8.6, 36, {"loss": 0.3})],
    ),
    "short stalls on all links set no node apart": (
        "election", 0, [[0, 46]], [("loss", "aggregator-1/units", 12, 55, {"loss": 0.1})],
    ),
    "nodes whose links stall do not take office in turn": (
        "election", 1, [[0, 46]], [("loss", "group-3", 8, 60, {"loss": 0.3})],
    ),
    "on sound links a crash is noticed soon": (
        "election", 766, [[0, 16], [60, 63], [110, 87], [135, 86]],
        [("crash", "aggregator-1", round(19.697 + 18.563 * n, 3), 7.495) for n in range(7)],
    ),
    "a node that is parted from the rest soon releases its unit": (
        "election", 631, [[0, 42], [60, 17], [120, 98]],
        [("partition", "lc", round(29.326 + 11.1925 * n, 3), 8.677) for n in range(7)],
    ),
    "two leaders do not take turns while the link between them backs off": (
        "election", 828, [[0, 14]], [("cut", "node-9", 9, 66)],
    ),
    "an elected aggregator whose nodes were all down is held off like any silent one": (
        "tc17-elected", 919, [[0, 220]], [("crash", "aggregator-1/units", 24, 30)],
    ),
    "a node that comes back takes leave of those still apart": (
        "election", 156, [[0, 86]], [("loss", "sc", 1.231, 53.344, {"loss": 0.3}), ("cut", "lc", 2, 55)],
    ),
    "an SC that was alone does not blame the groups when it is back": (
        "tc17-elected", 931, [[0, 38], [40, 82], [60, 180]],
        [("cut", "aggregator-2/sc", 20.861, 74.501), ("cut-up", "aggregator-2/lc", 23.048, 70.085),
         ("crash", "aggregator-2", 58.655, 13.348)],
    ),
    "the highest node is summoned after a restart": (
        "election", 299, [[0, 35]], [*ALL_GO_APART, ("crash", "node-12", 1, 14)],
    ),
    "the lowest node hears that the others are apart": (
        "election", 299, [[0, 35]], [*ALL_GO_APART, ("crash", "node-1", 1, 14)],
    ),
    "a stall at the SC is not held against the groups": (
        "tc17-elected", 793, [[0, 220]], [("cut", "aggregator-1/sc", 5, 3)],
    ),
    "a group whose links come back one by one has several LCs": (
        "tc17-elected", 881, [[0, 190], [70, 30], [80, 130], [100, 74], [130, 110]],
        [("partition", "aggregator-2/sc", 13.542, 52.329), ("cut-down", "aggregator-2/units", 15.118, 65.904)],
    ),
}  # fmt: skip


def case(scenario, seed, requests, faults):
    """Return the settings for a row like those of FOUND."""
    own = {"seed": seed, "dso.start_s": 10, "dso.requests": requests, "require.bite": False}
    own |= {"faults.main.kind": "none", "faults.main.at_s": 1}
    for number, (kind, target, at_s, duration_s, *more) in enumerate(faults):
        own[f"faults.f{number}"] = dict(*more, kind=kind, target=target, at_s=at_s, duration_s=duration_s)
    if scenario != "election":
        own["dispatch.offers"] = OFFERS
    return own


@pytest.mark.suite
@pytest.mark.parametrize("name", FOUND | OVER_TCP)
def test_a_finding_stays_mended(simulate, name):
    scenario, seed, requests, faults = (FOUND | OVER_TCP)[name]
    own = case(scenario, seed, requests, faults) | {"ict.transport": "tcp" if name in OVER_TCP else "datagram"}
    end_s = max(at_s + duration_s for _, _, at_s, duration_s, *_ in faults)
    verdict = simulate(scenario, own | {"duration_s": round(end_s + (90 if name in OVER_TCP else 50))}).verdict
    assert verdict["result"] == "passed", verdict["reason"]


@pytest.mark.suite
def test_an_aggregator_that_is_silent_in_its_takeovers_cannot_be_bought_from(simulate):
    faults = [("cut", "group-4", 29.656 + 7.5355 * number, 5.174) for number in range(7)]
    own = case("tc17-elected", 140, [[0, 0], [40, 100], [60, 150], [70, 87], [80, 220]], faults)
    run = simulate("tc17-elected", own | {"duration_s": 125, "ict.transport": "tcp", "election.compare": False})
    assert run.events.query("event == 'unresponsive'").subject.nunique() == 3
    assert run.metrics["cost_ratio"] < 1.01 and run.verdict["result"] == "passed"


@pytest.mark.suite
def test_what_units_hold_while_they_are_cut_off_is_not_billed_as_an_order(simulate):
    faults = [("crash", "aggregator-2", 11.801, 20), ("cut", "aggregator-3/units", 29.465, 5)]
    run = simulate("tc17-ts2", case("tc17-ts2", 316, [[0, 180], [30, 0], [60, 67]], faults) | {"duration_s": 120})
    assert run.metrics["cost_ratio"] < 1.01 and run.verdict["result"] == "passed"


@pytest.mark.suite
def test_an_sc_that_is_deposed_again_and_again_still_gives_orders(simulate):
    own = {"seed": 866, "duration_s": 123, "ict.transport": "tcp", "require.bite": False, "faults.main.kind": "none"}
    own |= {"dso.start_s": 5, "dso.requests": [[0, 28], [30, 15], [60, 96], [75, 86]]}
    losses = [
        ("node-12", 14.532, 1.419, 0.7),
        ("group-3", 15.063, 51.932, 0.5),
        ("aggregator-1/units", 15.43, 0.456, 0.7),
    ]
    for number, (target, at_s, duration_s, loss) in enumerate(losses, 1):
        when = {"at_s": at_s, "duration_s": duration_s}
        own[f"faults.fault-{number}"] = when | {"kind": "loss", "target": target, "loss": loss}
    own["faults.fault-4"] = {"kind": "cut", "target": "node-12", "at_s": 23.506, "duration_s": 10.217}
    own["faults.fault-5"] = {"kind": "crash", "target": "lc", "at_s": 24.498, "duration_s": 0.584}
    assert simulate("election", own).verdict["result"] == "passed"


@pytest.mark.suite
def test_a_late_message_does_not_make_lossy_nodes_give_up_their_links(simulate):
    own = {"seed": 866, "duration_s": 100, "require.bite": False, "faults.main.kind": "none"}
    own |= {"dso.start_s": 5, "dso.requests": [[0, 79]]}
    own["faults.fault-1"] = {"kind": "loss", "target": "node-12", "at_s": 14.5, "duration_s": 0.8, "loss": 0.7}
    own["faults.fault-2"] = {"kind": "loss", "target": "group-3", "at_s": 15.063, "duration_s": 40, "loss": 0.5}
    own["faults.fault-3"] = {"kind": "delay", "target": "node-9", "at_s": 21.5, "duration_s": 2, "delay_ms": 3400}
    assert simulate("election", own).verdict["result"] == "passed"


@pytest.mark.suite
def test_a_node_whose_link_is_sound_again_does_not_stand_back(simulate):
    own = {"seed": 866, "duration_s": 123, "ict.transport": "tcp", "require.bite": False, "faults.main.kind": "none"}
    own |= {"dso.start_s": 5, "dso.requests": [[0, 19], [35, 79]]}
    own["faults.fault-1"] = {
        "kind": "loss",
        "target": "aggregator-1/units",
        "at_s": 14.532,
        "duration_s": 1,
        "loss": 0.7,
    }
    own["faults.fault-2"] = {"kind": "loss", "target": "group-3", "at_s": 15.063, "duration_s": 51.932, "loss": 0.5}
    own["faults.fault-3"] = {"kind": "delay", "target": "node-9", "at_s": 21.5, "duration_s": 3.84, "delay_ms": 3400}
    run = simulate("election", own)
    assert run.events.query("event == 'sc_stands_back' and time_s > 67").empty and run.verdict["result"] == "passed"


@pytest.mark.suite
@pytest.mark.parametrize(("heartbeat_s", "back_s", "struck"), [(1, 38.8, False), (2, 32.9, True)])
def test_a_short_return_breaks_a_silence_only_if_a_heartbeat_gets_through(simulate, heartbeat_s, back_s, struck):
    faults = [("cut", "aggregator-1", 15.3, back_s - 15.3), ("cut", "aggregator-1", back_s + 1.233, 45.767 - back_s)]
    own = case("tc17-ts2", 0, [[0, 55], [40, 220]], faults)
    run = simulate("tc17-ts2", own | {"duration_s": 112, "dispatch.heartbeat_s": heartbeat_s})
    assert (run.events.event == "permanent").any() == struck and run.verdict["result"] == "passed"


@pytest.mark.suite
def test_units_on_a_slow_link_are_not_set_aside_for_lagging_a_ramp(simulate):
    faults = [
        ("cut", "aggregator-2", 9.575, 10.613),
        ("delay", "aggregator-2/units", 17.227, 70.488, {"delay_ms": 3400}),
        ("crash", "aggregator-3/units", 20.13, 1.235),
        ("crash", "aggregator-2", 20.84, 0.1),
    ]
    run = simulate("tc17-ts2", case("tc17-ts2", 1, [[0, 36]], faults) | {"duration_s": 153, "portfolio.placement": 0})
    assert run.events.query("event == 'set_aside'").empty and run.verdict["result"] == "passed"
