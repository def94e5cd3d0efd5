import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from aggbench.controllers import Context, Message
from aggbench.controllers.blackboard import Agent, Blackboard
from aggbench.controllers.mpc.central import CentralMpc, room_kw
from aggbench.controllers.mpc.feederqp import EFFORT_WEIGHT, FeederQp, Outlook

STEPS, STEP_MS = 6, 900_000
HOUSE = {"keep": 0.98, "gain": 0.2, "rated_kw": 10, "cooling_kw": 5, "sun_rise_c": 4, "trips": []}
HOUSE |= {"reference": 22, "low": 21, "high": 23, "scale": 1}
EV = {"keep": 1, "gain": 0.01, "rated_kw": 11, "cooling_kw": 0, "sun_rise_c": 0, "trips": [(3, 5, 0.2)]}
EV |= {"reference": 0.9, "low": 0.2, "high": 0.9, "scale": 0.35}
MODELS = [HOUSE, HOUSE, EV]


def case(cap_kw):
    return {
        "step_ms": STEP_MS,
        "steps": STEPS,
        "wait_ms": 100,
        "fleet": "fleet",
        "units": MODELS,
        "mpc": {"comfort_weight": 100, "cap_weight": 10, "max_iterations": 400, "settle_kw": 0.01, "max_passes": 20},
        "service": {"cap_kw": cap_kw, "start_s": 0, "duration_s": 86400, "tolerance": 0.05},
        "feeder": {"import_kw": 100, "export_kw": 10},
    }


def forecast(step=0, outdoor_c=5.0):
    levels = {"outdoor_c": outdoor_c, "sun": 0.0, "pv_kw": 0.0, "other_kw": 2.0}
    return Message("", "forecast", {"step": step, **{key: np.full(STEPS, value) for key, value in levels.items()}})


def telemetry(states, step=0):
    return Message("", "telemetry", {"measured_ms": step * STEP_MS, "state": np.array(states)})


def cost(power_kw, states, cap_kw):
    """The objective of a heating-only plan, by stepping through it."""
    total, states = 0.0, list(states)
    for step, column in enumerate(np.reshape(power_kw, (len(MODELS), STEPS)).T):
        for unit, (model, kw) in enumerate(zip(MODELS, column, strict=True)):
            state = model["keep"] * states[unit] + (1 - model["keep"]) * 5 + model["gain"] * kw
            states[unit] = state = state - 0.2 * (model is EV and step == 4)
            low = model["high"] if model is EV and 1 <= step <= 3 else model["low"]  # full a step before it leaves
            outside = max(low - state, state - model["high"], 0)
            total += ((state - model["reference"]) ** 2 + 100 * outside**2) / model["scale"] ** 2
            total += EFFORT_WEIGHT * kw**2
        total += 10 * max(column.sum() + 2 - cap_kw, 0) ** 2
    return total


def central(states, cap_kw):
    mpc = CentralMpc(Context("aggregator-1", case(cap_kw)))
    mpc.on_message(20, forecast())
    mpc.on_message(20, telemetry(states))
    return mpc, list(mpc.on_timer(100))


def negotiated(states, cap_kw, silent=""):
    names = [f"agent-{unit}" for unit in range(len(MODELS))]
    board = Blackboard(Context("board", case(cap_kw) | {"agents": names}))
    parties = {name: Agent(Context(name, case(cap_kw) | {"units": [m]})) for name, m in zip(names, MODELS, strict=True)}
    for agent, state in zip(parties.values(), states, strict=True):
        list(agent.on_message(20, telemetry([state])))
    list(board.on_message(20, forecast()))
    queue, told = [("board", action) for action in board.on_timer(100)], []
    while queue:
        sender, action = queue.pop(0)
        if not isinstance(action, Message) or action.receiver == "fleet":
            told.append(action)
        elif action.receiver == silent:
            queue += [("board", reply) for reply in board.on_timer(200)] if action.kind == "turn" else []
        else:
            action.sender = sender
            queue += [(action.receiver, r) for r in parties.get(action.receiver, board).on_message(200, action)]
    return board.plans_kw, told


@pytest.mark.parametrize("cap_kw", [1, 7, 40])
def test_a_small_case_agrees_with_an_independent_solver(cap_kw):
    states = [21.2, 21.8, 0.4]
    bounds = [(0, 10)] * 2 * STEPS + [(0, 0 if step in (3, 4) else 11) for step in range(STEPS)]
    tight = {"ftol": 1e-14, "gtol": 1e-9, "maxfun": 10**5}
    best = minimize(cost, np.ones(len(bounds)), (states, cap_kw), "L-BFGS-B", bounds=bounds, options=tight)
    mpc, _ = central([21.5, 22, 0.6], cap_kw)
    cold = central(states, cap_kw)[0].planner.schedule
    mpc.on_message(20, telemetry(states))
    list(mpc.on_timer(100))
    for schedule in (cold, mpc.planner.schedule):
        assert cost(schedule.power_kw, states, cap_kw) == pytest.approx(best.fun, rel=1e-3)
        assert schedule.power_kw.ravel() == pytest.approx(best.x, abs=0.1)


@settings(max_examples=15)
@given(st.tuples(st.floats(20.5, 22), st.floats(20.5, 22), st.floats(0.25, 0.9)), st.floats(1, 20))
def test_the_negotiated_plan_never_costs_less_than_the_central_one(states, cap_kw):
    optimum = cost(central(states, cap_kw)[0].planner.schedule.power_kw, states, cap_kw)
    assert cost(negotiated(states, cap_kw)[0], states, cap_kw) >= optimum - 1e-4


def test_a_silent_agent_is_passed_over():
    plans_kw, told = negotiated([21.5, 21.5, 0.8], 10, silent="agent-0")
    assert ("passed_over", "agent-0") in [(a.event, a.subject) for a in told if not isinstance(a, Message)]
    assert not plans_kw[0].any() and plans_kw[1:, 0].sum() == pytest.approx(8, abs=0.2)


def test_an_ev_is_planned_to_be_full_a_step_before_it_leaves_though_houses_want_the_power():
    state = central([21.5, 21.5, 0.8], 10)[0].planner.schedule.state
    assert state[2, 1] == pytest.approx(0.9, abs=0.02)


def test_a_failed_solve_keeps_the_last_plan_and_says_so():
    mpc, _ = central([21.2, 21.8, 0.4], 7)
    planned_kw = mpc.planner.schedule.power_kw[:, 1]
    mpc.on_message(STEP_MS, forecast(1, outdoor_c=np.nan))
    event, setpoint = mpc.on_timer(STEP_MS + 100)
    assert event.event == "solver_failed" and setpoint.body["power_kw"] == pytest.approx(planned_kw)


def test_a_step_that_touches_the_caps_hours_is_capped():
    late = case(7) | {"service": {"cap_kw": 7, "start_s": 1000, "duration_s": 1800}}
    assert room_kw(late, forecast().body)[1].tolist() == [98, 5, 5, 5, 98, 98]


def evening(houses, low_kw=-2.0, high_kw=1.0, **mpc):
    """Return a QP of houses that only heat, and an outlook with these limits per house in its second half."""
    steps, spread = 24, np.linspace(0.8, 1.2, houses)
    units = {key: np.full(houses, HOUSE[key]) for key in ("keep", "reference", "high", "scale")}
    units |= {"gain": HOUSE["gain"] * spread, "cooling_kw": np.zeros(houses)}
    qp = FeederQp(units, steps, case(0)["mpc"] | mpc)
    ones, late = np.ones((houses, steps)), np.arange(steps) >= steps // 2
    limits_kw = houses * np.where(late, low_kw, -2), houses * np.where(late, high_kw, 1000)
    return qp, Outlook(22 * ones[:, :1], 0.04 * ones, 10 * ones, 21 * ones, *limits_kw)


@pytest.mark.parametrize("houses", [1, 30, 300])
def test_a_binding_cap_takes_few_iterations_at_any_size(houses):
    qp, outlook = evening(houses, max_iterations=25)
    assert qp.solve(outlook).power_kw[:, 12:].sum(axis=0) == pytest.approx(houses, abs=0.7)  # a soft cap


def test_a_plan_takes_up_power_that_the_feeder_cannot_export():
    qp, outlook = evening(2, low_kw=2.5, high_kw=50)
    assert qp.solve(outlook).power_kw[:, 12:].sum(axis=0).min() == pytest.approx(5, abs=0.1)


def test_no_building_takes_up_that_power_by_heating_and_cooling_at_once():
    house = {key: np.array([HOUSE[key]]) for key in ("keep", "gain", "cooling_kw", "reference", "high", "scale")}
    each, low_kw = np.ones((1, STEPS)), np.array([2.5, 2.5, 0, 0, 0, 0])  # 1.7 kW hold it at its reference
    outlook = Outlook(np.array([[22.0]]), 0.1 * each, 10 * each, 21 * each, low_kw, 50 * each[0])
    plan = FeederQp(house, STEPS, case(0)["mpc"]).solve(outlook)
    assert plan.power_kw[0, :2] == pytest.approx(2.5, abs=0.05) and plan.state[0, 1] > 22.1


def test_a_plan_does_not_depend_on_earlier_ones():
    qp, outlook = evening(2)
    first = qp.solve(outlook)
    qp.solve(evening(2, low_kw=40, high_kw=50)[1])
    assert np.array_equal(qp.solve(outlook).power_kw, first.power_kw)
