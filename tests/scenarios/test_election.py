import numpy as np
import pandas as pd
import pytest

import aggbench
from aggbench.experiments.electionsweep import plan_sweep, run_sweep
from aggbench.formats.errors import InputError, Problems
from aggbench.formats.runfile.reader import RunFile
from aggbench.formats.settings import validate
from aggbench.scenarios.engine.loading import read_scenario
from aggbench.verification.measures.leaders import Leaders, backlogs
from aggbench.verification.measures.summaries import fault_marks
from aggbench.verification.report.leaderfigures import roles_figure, states_figure
from aggbench.verification.studies.election import draw
from aggbench.verification.studies.election.sweep_page import sweep_page

SHORT = {"duration_s": 14, "faults.main.at_s": 6, "dso.start_s": 1, "service.response_s": 4}
CALM = SHORT | {"duration_s": 30, "faults.main.kind": "none"}
HEADER = "name,id,group,bus,kind,rated_kw\n"


def loads(folder, rows):
    """Return the settings for 10 kW loads, each given as name, id and group."""
    (folder / "nodes.csv").write_text(HEADER + "".join(f"{row},Bus R5,load,10\n" for row in rows), encoding="utf-8")
    return {"portfolio.file": folder / "nodes.csv"}


def groups_of(run):
    events = run.events[run.events.event == "group"]
    return dict(zip(events.source, events.subject, strict=True))


def delivered_kw(run, time_s):
    return run.service.set_index("time_s").delivered_kw[time_s]


@pytest.mark.parametrize("nodes", [2, 3, 5, 10])
def test_one_level_takes_the_messages_counted_by_hand(simulate, nodes):
    found = simulate("election", SHORT | {"election.nodes": nodes, "election.levels": 1}).metrics
    pairs, left = nodes * (nodes - 1) // 2, nodes - 1
    assert found["start_messages"] == pairs + pairs + left  # calls, answers, announcements
    assert found["messages"] == pairs + (pairs - left) + (left - 1)  # the dead node is called, and does not answer
    assert found["supervisors"] == found["local_controllers"] == [f"node-{left}"]


def test_two_groups_of_three_take_the_messages_counted_by_hand(simulate):
    found = simulate("election", SHORT | {"election.nodes": 6, "election.groups": 2}).metrics
    # Each group: 3 calls, 3 answers, 2 announcements. At the top 3 calls 4, 5 and 6; 6 answers, and tells five.
    assert found["start_messages"] == 2 * 8 + 3 + 1 + 5
    # Without 6, its group: 3 calls, 1 answer, 1 announcement. At the top 3 calls three nodes, none of them yet an LC,
    # and announces to two. Then 5 calls 6, and announces to four.
    assert found["messages"] == 5 + (3 + 2) + (1 + 4)
    assert (found["supervisors"], found["local_controllers"]) == (["node-5"], ["node-3", "node-5"])


def check_takeover(tmp_path, role, seed):
    run = aggbench.run("election", SHORT | {"faults.main.target": role, "faults.main.at_s": 6.3}, seed, tmp_path, True)
    found, service = run.metrics, run.service.set_index("time_s")
    lost, leaders = {"sc": ("node-12", [4, 8, 11]), "lc": ("node-8", [4, 7, 12])}[role]
    assert found["local_controllers"] == [f"node-{number}" for number in leaders]
    assert 0.6 < found["takeover_s"] < 1.5, seed
    share_kw = (run.neutral[lost] - run.units[lost])[6]
    error_kw = (service.delivered_kw - service.requested_kw).loc[6:]
    assert share_kw == pytest.approx(found["lost_share_kw"]) and share_kw > 3
    assert -1.05 * share_kw < error_kw.min() < -share_kw / 3 and error_kw.max() < 0.1, seed
    assert abs(error_kw.iloc[-1]) < 0.1 * share_kw, seed


@pytest.mark.parametrize("role", ["sc", "lc"])
@pytest.mark.parametrize("seeds", [range(5), pytest.param(range(100), marks=pytest.mark.slow)])
def test_a_lost_leader_is_replaced_in_time_and_only_its_own_share_is_missed(tmp_path, role, seeds):
    for seed in seeds:
        check_takeover(tmp_path, role, seed)


@pytest.mark.parametrize("duration_s", [180, pytest.param(3600, marks=pytest.mark.slow)])
def test_one_percent_loss_brings_no_election(simulate, duration_s):
    run = simulate("election", {"duration_s": duration_s, "ict.loss": 0.01, "faults.main.kind": "none"})
    assert (run.messages.fate == "lost").mean() == pytest.approx(0.01, rel=0.3)
    assert run.metrics["false_elections"] == 0
    assert run.events.time_s[run.events.event.str.endswith("_state")].max() < 3
    assert run.metrics["out_of_band_s"] == 0


def test_heavy_loss_brings_false_elections(simulate):
    assert simulate("election", CALM | {"duration_s": 8, "ict.loss": 0.7}).metrics["false_elections"] > 0


@pytest.mark.parametrize(("loss", "state"), [(0.5, "lossy"), (0.9, "apart")])
def test_a_lossy_group_repeats_its_messages_or_else_keeps_apart(simulate, loss, state):
    fault = {"kind": "loss", "target": "group-3", "loss": loss, "at_s": 4, "duration_s": 18}
    run = simulate("election", CALM | {"faults.main": fault, "dso.shares": [0.4]})
    links = run.events[run.events.event == "link"]
    states = links[links.time_s < 22].groupby("source").detail.last()
    assert states["node-12"] == state and (states == "apart").sum() == 4 * (state == "apart")
    assert "apart" not in links.detail[links.source.str[5:].astype(int) < 9].tolist()
    assert [delivered_kw(run, time_s) for time_s in range(16, 22)] == pytest.approx([40] * 6, abs=2)
    assert set(links.groupby("source").detail.last()) == {"clear"} and run.metrics["supervisors"] == ["node-12"]


def test_messages_that_only_overtake_each_other_are_not_taken_for_lost(simulate):
    assert "link" not in simulate("election", SHORT | {"ict.jitter_ms": 70}).events.event.tolist()


def test_the_new_sc_follows_later_requests(simulate):
    run = simulate("election")
    assert [delivered_kw(run, time_s) for time_s in (29, 59, 119)] == pytest.approx([50, 50, 65], abs=0.1)
    assert run.metrics["band_excess_kw"] < run.metrics["lost_share_kw"]
    assert set(run.events.detail[run.events.event == "role"].str.split().explode()) == {
        *("passive", "provider", "executer", "lc", "sc")
    }


def test_units_that_are_asked_for_nothing_are_committers(simulate):
    run = simulate("election", SHORT | {"dso.shares": [0.0]})
    assert run.events.detail[(run.events.event == "role") & (run.events.source == "node-1")].iloc[-1] == "committer"


@pytest.mark.parametrize("published", [False, True])
def test_a_lost_executer_is_made_up_for_and_its_group_elects_only_if_set_to(simulate, published):
    run = simulate("election", SHORT | {"faults.main.target": "executer", "election.elect_on_loss": published})
    assert run.metrics["faults"][0]["target"] == "node-11"
    assert (run.metrics["messages"] > 0) == published
    assert delivered_kw(run, 7) < 48 and delivered_kw(run, 13) == pytest.approx(50, abs=0.5)


def test_a_restarted_sc_takes_its_office_back(simulate):
    run = simulate("election", SHORT | {"faults.main.duration_s": 3})
    assert run.metrics["supervisors"] == ["node-12"]
    assert run.events.source[run.events.event == "host"].size >= 3


@pytest.mark.parametrize(("duration_s", "supervisors"), [(float("inf"), ["node-8", "node-12"]), (8, ["node-12"])])
def test_a_partition_has_an_sc_on_each_side_until_it_heals(simulate, duration_s, supervisors):
    fault = {"kind": "partition", "target": "group-3", "duration_s": duration_s}
    run = simulate("election", CALM | {"faults.main": fault | {"at_s": 6}, "dso.shares": [0.4]})
    assert run.metrics["supervisors"] == supervisors
    assert run.metrics["takeover_s"] < 1.5 and run.metrics["false_elections"] == 0
    assert delivered_kw(run, 29) == pytest.approx(40, abs=0.1)


@pytest.mark.system
def test_over_tcp_a_node_is_excused_until_its_backlog_has_come_and_no_longer(simulate):
    cut = {"kind": "cut", "target": "sc", "at_s": 6, "duration_s": 15}
    own = {"duration_s": 40, "ict.transport": "tcp", "faults.main": cut, "election.keepalive_s": 99}
    run = simulate("election", CALM | own)
    log = (file := RunFile(run.file)).messages()
    stuck = log[((log.sender == "node-12") | (log.receiver == "node-12")) & (log.sent_s < 21)]
    leaders = Leaders(file, "aggregator-1", excusing=True)
    assert 21 < leaders.disturbed_s[-1] == stuck.delivered_s.max() < 21 + 15
    assert [(each.node, each.from_s, each.until_s) for each in backlogs(file)] == [
        ("node-12", 21, leaders.disturbed_s[-1])
    ]
    assert (run.metrics["supervisors"], run.verdict["result"]) == (["node-12"], "passed")


@pytest.mark.system
def test_a_node_closes_its_own_stuck_connections_and_not_the_buyers(simulate):
    cut = {"kind": "cut", "target": ["dso", "node-12"], "at_s": 6, "duration_s": 15}
    run = simulate("election", CALM | {"duration_s": 40, "ict.transport": "tcp", "faults.main": cut})
    log = RunFile(run.file).messages()
    waited_s, buyers = log.delivered_s - log.sent_s, (log.sender == "dso") | (log.receiver == "dso")
    assert waited_s[~buyers].max() < 7 < waited_s[buyers].max()
    with pytest.raises(InputError, match="keepalive_s: 2 would close a link that a check waits on"):
        simulate("election", {"ict.transport": "tcp", "election.keepalive_s": 2})


@pytest.mark.parametrize("name", ["election", "tc17-elected"])
def test_the_timers_follow_the_transport_unless_they_are_set(name):
    def timers(own):
        election = validate(
            (draft := read_scenario(name).changed(own)).module.Settings, draft.data, Problems(name)
        ).election
        return election.check_s, election.check_timeout_s

    assert timers({}) == timers({"ict.transport": "datagram"}) == (0.4, 0.42)
    assert timers({"ict.transport": "tcp"}) == (0.5, 3.5)
    assert timers({"ict.transport": "tcp", "election.check_s": 0.4}) == (0.4, 3.5)


@pytest.mark.system
def test_over_tcp_steady_loss_causes_no_doubts(simulate):
    run = simulate("election", CALM | {"duration_s": 60, "ict.transport": "tcp", "ict.loss": 0.05})
    assert (run.metrics["false_elections"], run.metrics["out_of_band_s"], run.verdict["result"]) == (0, 0, "passed")


def test_nodes_join_leave_and_move(simulate, tmp_path):
    changes = {
        "in": {"at_s": 5, "nodes": "d", "action": "join"},
        "out": {"at_s": 10, "nodes": "b", "action": "leave"},
        "over": {"at_s": 15, "nodes": ["c"], "group": "north", "delay_s": 2},
    }
    own = loads(tmp_path, ["a,1,north", "b,20,north", "c,3,south", "d,40,south"])
    run = simulate("election", CALM | own | {"election.changes": changes})
    assert groups_of(run) == {"a": "north", "b": "", "c": "north", "d": "south"}
    assert (run.metrics["supervisors"], run.metrics["local_controllers"]) == (["d"], ["c", "d"])
    relief_kw = 10 - run.units.set_index("time_s")
    assert relief_kw.loc[4].tolist() == pytest.approx([20 / 3, 20 / 3, 20 / 3, 0], abs=0.2)
    assert relief_kw.loc[9].tolist() == pytest.approx([5, 5, 5, 5], abs=0.2)
    assert relief_kw.loc[29].tolist() == pytest.approx([20 / 3, 0, 20 / 3, 20 / 3], abs=0.01)


def test_groups_can_be_the_grids_substations(simulate, tmp_path):
    buses = {"a": "R2", "b": "R18", "c": "I2", "d": "C12", "e": "C3"}
    rows = "".join(f"{name},Bus {bus},load,5\n" for name, bus in buses.items())
    (tmp_path / "nodes.csv").write_text("name,bus,kind,rated_kw\n" + rows)
    run = simulate("election", SHORT | {"portfolio.file": tmp_path / "nodes.csv", "election.groups": "substations"})
    assert groups_of(run) == {name: f"Trafo {bus[0]}0-{bus[0]}1" for name, bus in buses.items()}


def test_losing_every_node_is_a_result(cli):
    faults = [
        "faults.main.target=aggregator-1/units",
        "faults.late={kind='crash',target='sc',at_s=32}",
        "duration_s=40",
    ]
    outcome = cli("run", "election", "--out=out", *(f"--set={setting}" for setting in faults))
    assert outcome.status == 0 and "No node is left" in outcome.out and "found no live node" in outcome.out
    [found] = (line["metrics"] for line in cli("report", "out/election.h5", "--json").json)
    assert (found["supervisors"], found["takeover_s"], found["restoration_s"]) == ([], None, None)


def test_syslab_regroups_and_its_report_draws(simulate, browser, tmp_path):
    run = simulate("election-syslab")
    found = run.metrics
    assert pd.Series(groups_of(run)).value_counts().sort_index().tolist() == [3, 5, 2]
    assert found["replace_s"] < 2 and 7 < found["regroup_s"] < 8.5 and found["takeover_s"] < 1.5
    assert found["local_controllers"] == ["house-1", "house-5", "pv-3"] and found["false_elections"] == 0
    assert np.isfinite(run.service.grid_kw).all()
    assert found["steady_s"] == pytest.approx(found["regroup_s"] - 7)
    text, service = browser(run.report(tmp_path)), run.service.set_index("time_s")
    assert "which the scenario sets 7 s after the first order" in text
    assert "All is steady after the order" not in text
    assert abs(service.delivered_kw - service.requested_kw).loc[15:35].max() < 1 and "With no fault" not in text
    assert run.verdict["result"] == "passed"


@pytest.mark.parametrize("mover", ["a", "b"], ids=["a follower", "the LC"])
def test_a_node_that_changes_group_takes_its_share_along(simulate, tmp_path, mover):
    own = loads(tmp_path, ["a,1,north", "b,2,north", "c,3,south", "d,4,south", "e,5,south"])
    move = {"at_s": 10, "nodes": mover, "group": "south"}
    run = simulate("election", CALM | own | {"duration_s": 16, "election.changes.over": move})
    assert [delivered_kw(run, time_s) for time_s in range(9, 16)] == pytest.approx([25] * 7, abs=1.25)


def test_the_report_remarks_on_delivery_that_leaves_the_band_before_any_fault(simulate):
    leave = {"at_s": 10, "nodes": ["node-9", "node-10", "node-11", "node-12"], "action": "leave"}
    run = simulate("election", CALM | {"duration_s": 16, "election.changes.out": leave})
    said = " ".join(found.text for found in draw({"run": RunFile(run.file)}, {"run": run.metrics}).findings)
    assert "With no fault yet, delivery was out of the band for" in said and "from 11 to" in said
    assert "Nodes had just joined, left or changed group" in said


def test_a_crashed_node_is_drawn_as_crashed_until_it_restarts(simulate):
    run = RunFile(simulate("election", SHORT | {"faults.main.duration_s": 3}).file)
    for drawn in (states_figure("", run, ["node-12"], {}, (0, 14)), roles_figure("", run, ["node-12"], {})):
        spans = [(*bar["base"], *bar["x"]) for bar in drawn["data"] if bar["name"] == "crashed"]
        assert spans and spans == [pytest.approx((6, 3), abs=0.002)] * len(spans)


def test_the_service_is_lost_with_the_access_point_and_returns_with_it(simulate):
    fault = {"kind": "crash", "target": "aggregator-1/access", "at_s": 6, "duration_s": 20}
    run = simulate("election", CALM | {"duration_s": 45, "faults.main": fault})
    assert [delivered_kw(run, time_s) for time_s in (9, 25, 44)] == pytest.approx([50, 0, 50], abs=0.5)
    assert (run.metrics["takeover_s"], run.metrics["supervisors"]) == (0, ["node-12"])
    assert "crash of aggregator-1 (access point)" in fault_marks(RunFile(run.file))


def test_names_stay_text(simulate, browser, tmp_path):
    own = loads(tmp_path, ["<script>alert(1)</script>,1,=SUM(A1)", "../é,2,=SUM(A1)", "a/sc,3,<b>x"])
    run = simulate("election", SHORT | own)
    assert run.metrics["supervisors"] == ["../é"]
    assert "<script>alert(1)</script>, group" in browser(run.report(tmp_path / "report"))


@pytest.mark.parametrize("scenario", ["election", "election-syslab"])
def test_lockstep_gives_the_same_results(simulate, scenario):
    faults = {
        "main": {"at_s": 2.5, "duration_s": 2.013},
        "split": {"kind": "partition", "target": ["lc", "executer"], "at_s": 3.107, "duration_s": 1.2},
    }
    busy = SHORT | {"duration_s": 7, "ict.loss": 0.02, "ict.jitter_ms": 30, "faults": faults}
    if scenario == "election-syslab":
        busy |= {f"election.changes.{name}.at_s": 1 for name in ("first", "second", "third")}
    assert simulate(scenario, busy).fingerprint == simulate(scenario, busy | {"ict.lockstep": True}).fingerprint


def test_packing_the_message_log_early_changes_nothing(simulate, monkeypatch, tmp_path):
    usual = simulate("election", SHORT)
    monkeypatch.setattr("aggbench.simulators.ict.simulator.PACK_FLIGHTS", 0)
    assert aggbench.run("election", SHORT, out=tmp_path).fingerprint == usual.fingerprint


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"election.nodes": 3, "election.groups": 4}, "4 is more groups than the 3 nodes"),
        ({"election.groups": 0}, "a number from 1 up"),
        ({"election.nodes": 1, "election.groups": {"a": ["node-1"], "b": []}}, "election.groups.b: is an empty group"),
        ({"election.nodes": 1, "election.groups": {"a": ["node-1"], "b": ["node-1"]}}, "node-1 is already in a"),
        ({"election.nodes": 2, "election.groups": {"a": ["node-1"]}}, "no group has node-2"),
        ({"election.nodes": 1, "election.groups": {"dso": ["node-1"]}}, "already the name of something else"),
        ({"election.answer_s": 0.05}, "election.answer_s: 0.05 is not longer than a round trip"),
        ({"ict.links.slow": {"between": ["node-1", "node-2"], "latency_ms": 150}}, "takes up to 0.31 s"),
        ({"ict.links.slow": {"between": ["node-1", "sc"]}}, "'sc' is no single node"),
        ({"ict.processing_ms": 80}, "takes up to 0.21 s"),
        ({"election.wait_s": 0.22}, "ends before a winner can announce"),
        ({"election.nodes": 2000, "election.levels": 1}, "the limit is 500,000"),
        ({"election.changes.x": {"at_s": 1, "nodes": "node-13", "action": "leave"}}, "'node-13' is no node"),
        ({"election.changes.x": {"at_s": 1, "nodes": "node-1"}}, "a move needs the name of a group"),
        ({"faults.main.target": "executor"}, "did you mean executer?"),
    ],
)
def test_bad_settings_are_refused_with_the_reason(tmp_path, overrides, words):
    with pytest.raises(InputError) as refusal:
        aggbench.run("election", overrides, out=tmp_path)
    assert words in str(refusal.value)


def test_a_nodes_file_has_all_its_problems_named_at_once(tmp_path):
    with pytest.raises(InputError) as refusal:
        aggbench.run("election", loads(tmp_path, ["a,7,x", "b,7,x", "c,1.5,"]) | {"election.check_s": 0.01})
    wanted = ("line 3: the id 7 is also on line 2", "line 4: id is 1.5", "line 4: group is empty", "election.check_s")
    assert [words for words in wanted if words not in str(refusal.value)] == []


@pytest.mark.system
def test_the_sweep_shows_that_two_levels_need_fewer_messages(cli, browser):
    [printed] = cli("election-sweep", "--nodes", "2,10,21,40", "--one-level-up-to", 21, "--json").json
    table = pd.read_csv(printed["table"]).set_index(["levels", "nodes"])
    assert table.start_messages[1].to_dict() == {nodes: nodes**2 - 1 for nodes in (2, 10, 21)}
    assert (table.messages[2][[10, 21]] < table.messages[1][[10, 21]] / 2).all()
    text = browser(printed["report"])
    assert "fewer messages than one from 10 nodes up" in text and "no less time than one" in text
    assert cli("election-sweep", "--nodes", "9-3").status == 2


def test_with_a_time_for_each_message_two_levels_are_faster_too():
    slow, rows = {"ict.processing_ms": 20, "election.check_s": 2, "election.check_timeout_s": 4}, []
    run_sweep(plan_sweep([4, 21], 21, slow), rows.append)
    table = pd.DataFrame(rows)
    for key in ("settle_s", "takeover_s"):
        time_s = table.pivot(index="nodes", columns="levels", values=key)
        assert time_s[2][21] < time_s[1][21] and time_s[2][4] > time_s[1][4]
    assert sum("less time than one from 21 nodes up" in found.text for found in sweep_page(table, 20).findings) == 2
