from aggbench.controllers import Context, Message
from aggbench.controllers.election.bully import Timers
from aggbench.controllers.election.sharing import SupervisoryController


def test_a_group_with_two_lcs_counts_each_unit_once():
    settings = {"timers": Timers(reliable=True), "lease_ms": 10_000, "telemetry_ms": 1000, "members": ["north"]}
    sc = SupervisoryController(Context("a", settings, 0, {}))
    sc.on_start(0)
    sc.on_message(0, Message("a", "request", {"seq": 0, "kw": 20}, None, "dso"))

    def orders_after(now_ms, lc, *members):
        kw = 10 * len(members)
        report = {"power_kw": kw, "baseline_kw": kw, "min_kw": 0, "max_kw": kw, "measured_ms": now_ms}
        sc.on_message(now_ms, Message("a", "telemetry", report | {"speaker": lc, "members": members}, None, "north"))
        return {order.body.get("speaker"): order.body["kw"] for order in sc.on_timer(now_ms)}

    assert orders_after(0, "a", "a", "b", "c") == {None: 20}
    assert orders_after(100, "d", "d") == {"a": 15, "d": 5}
    assert orders_after(200, "d", "a", "b", "c", "d") == {None: 20}
