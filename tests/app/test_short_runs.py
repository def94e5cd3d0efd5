"""Runs that end before a fault has played out claim no more than they show."""

SHORT = {"duration_s": 12, "dso.start_s": 1, "faults.main.at_s": 4}


def said(cli, run):
    return " ".join(cli("report", run.file).out.split())


def test_an_alarm_that_is_still_open_is_said_to_be_so(cli, simulate):
    assert "may yet prove permanent" in said(cli, simulate("tc17-ts2", SHORT))
    healed = simulate("tc17-ts2", SHORT | {"duration_s": 20, "faults.main.duration_s": 6})
    assert healed.metrics["classification"] == "temporary" and "may yet" not in said(cli, healed)


def test_a_service_with_no_node_left_is_not_called_restored(simulate):
    found = simulate("election", {"duration_s": 10, "faults.main.at_s": 5, "election.nodes": 1}).metrics
    assert found["live_nodes"] == 0 and found["restoration_s"] is None


def test_delivery_is_not_judged_before_the_fault_can_show(cli, simulate):
    run = simulate("election", {"duration_s": 10, "faults.main.at_s": 5, "election.nodes": 3})
    assert "too soon after it to judge delivery" in said(cli, run)


def test_inspect_says_when_an_option_has_no_effect(cli, simulate):
    file = simulate("tc17-ts2", SHORT).file
    assert "no effect" in cli("inspect", file, "--column", "1").err
    assert cli("inspect", file).err == ""


def test_orders_from_before_the_fault_are_no_rescheduling_however_wrong_the_clock(simulate):
    found = simulate("tc17-ts2", SHORT | {"duration_s": 20, "ict.clock_error_ms": 60_000}).metrics
    assert found["accuracy_ok"] is False and found["reschedule_s"] != 0
