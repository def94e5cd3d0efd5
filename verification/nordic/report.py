"""A prequalification's report: what a TSO looks for."""

import numpy as np

from aggbench.verification.nordic.evidence import Evidence
from aggbench.verification.nordic.loop import MARGIN, RADIUS, Loop
from aggbench.verification.nordic.outcome import CutOff, NordicOutcome
from aggbench.verification.nordic.requirements import (
    EARLY_POWER,
    EARLY_S,
    NADIR_S,
    OVER,
    UNDER,
    Judgement,
    Response,
    judge,
)
from aggbench.verification.nordic.rules import RULES
from aggbench.verification.report.figures import BLUE, GREEN, GREY, INK, ORANGE, RED, Trace, figure, line
from aggbench.verification.report.page import Coloured, Figure, Finding, Page, Section, Table

LAST_WORD = (
    f"The rules are the Nordic TSOs' {RULES}. Not tested here: energy management with a limited reservoir (3.5), "
    "static and stepwise reserves (3.1.3, 3.4.2), mode shifting, several reserves at once (3.6), the start and end of "
    "provision (3.7), the measuring equipment (4), and other operating points (5.1). The TSO's own tool has the last "
    "word."
)


def findings(outcome: NordicOutcome) -> list[Finding]:
    judgement, title = outcome.judgement, outcome.evidence.product.title
    if not outcome.passed:
        text = f"Failed: {', '.join(judgement.failed)}. Nothing may be sold."
    elif judgement.factor < 1:
        text = f"Passed with a reduction: {outcome.capacity_kw:,g} of the {judgement.declared_kw:,g} kW may be sold."
    else:
        text = f"Passed: {outcome.capacity_kw:,g} kW may be sold."
    amber = outcome.passed and bool(outcome.cautions)
    if amber:
        text += f" Cautions: {', '.join(outcome.cautions)}."
    found = [Finding(title, text, outcome.passed, amber)]
    found += [Finding(name, caution, amber=True) for name, caution in outcome.cautions.items()]
    found.append(Finding("Delay", _delay(outcome)))
    if outcome.cut_off and "cut_off" not in outcome.cautions:
        found.append(Finding("Cut off", cut_off_text(outcome.cut_off)))
    return found


def cut_off_text(cut: CutOff) -> str:
    lasted = f"Cut off from the aggregator, the units keep half of their response or more for {cut.lasted_s:.0f} s."
    held = f"After a minute they give {cut.held_kw:,g} kW"
    return f"{lasted} {held}, and they answer a new call with {cut.follows_kw:,g} kW."


def requirements_table(judgement: Judgement) -> Table:
    rows = []
    for name, each in judgement.requirements.items():
        result = Coloured("passed", "passed") if each.passed else Coloured("failed", "failed")
        if each.passed and each.factor < 1:
            result = Coloured(f"passed at {each.factor:.1%}", "amber")
        rows.append([name, result, round(each.value, 3), round(each.limit, 4), f"{each.reason}."])
    return Table(["Requirement", "Result", "Value", "Limit", "Why"], rows, prose=True)


def page(outcome: NordicOutcome) -> Page:
    evidence, product = outcome.evidence, outcome.evidence.product
    about = "Powers are shares of the declared capacity, and energies are seconds of it."
    sections = [Section("Requirements", about, tables=[requirements_table(outcome.judgement)])]
    for played in evidence.sequences:
        figures = _sequence_figures(Response(played, evidence.declared_kw, product.direction), outcome)
        about = f"From {played.log.source}. The response is positive for more generation or less load."
        sections.append(Section(f"The {played.sequence.name}", about, figures))
    about = (
        "Both figures are of a Nordic system in which all of this reserve behaves as the one under test. The Nyquist "
        "curve must pass to the right of the circle. The closed loop's gain must stay under its limit."
    )
    figures = [_nyquist(evidence.loop), _closed_loop(evidence.loop, outcome.requirements["performance"].factor)]
    sections.append(Section("Stability and performance", about, figures, [_sines_table(evidence)]))
    sections.append(Section("The sines", "The periods that were fitted.", _sine_figures(evidence), folded=True))
    if cut := outcome.cut_off:
        ideal = line("ideal", cut.log.time_s, evidence.declared_kw * product.ideal(cut.log.hz), INK)
        traces = [ideal, line("response", cut.log.time_s, cut.log.kw, BLUE)]
        drawn = figure("Response", traces, "kW", marks={"cut": cut.at_s})
        sections.append(Section("With the aggregator cut off", cut_off_text(cut), [drawn]))
    sections.append(Section("What was tested", LAST_WORD, tables=[Table(["", ""], outcome.set_up, prose=True)]))
    return Page(f"Nordic prequalification: {product.title}", findings(outcome), sections)


def _delay(outcome: NordicOutcome) -> str:
    spare_s, delay = outcome.spare_delay_s, outcome.delay
    if spare_s is None:
        return "It would fail without the network's delay too." if delay else "It has no delay to spare."
    beyond = " and ".join(judge(outcome.evidence.delayed(spare_s + 0.003)).failed)
    text = f"The whole response could come {1000 * spare_s:,.0f} ms later before it fails {beyond}."
    if spare_s < 0:
        text = f"The whole response would have to come {-1000 * spare_s:,.0f} ms sooner."
    if 0 < (left_kw := judge(outcome.evidence.delayed(spare_s)).capacity_kw) < outcome.evidence.declared_kw:
        text += f" {left_kw:,g} kW could then be sold."
    if delay is None:
        return text
    if delay.most_ms is None:
        return f"{text} A lower ict.latency_ms does not bring that about."
    passes = "would pass" if spare_s < 0 else "would still pass"
    most = (
        f"By the shortest sine, it {passes} with {delay.most_ms:,.0f} ms each way between the aggregator and its units"
    )
    if delay.or_more:
        most += ", the most that was tried"
    return f"{most}; it has {delay.now_ms:,.0f} ms now. {text}"


def _sequence_figures(response: Response, outcome: NordicOutcome) -> list[Figure]:
    log, starts_s, declared_kw = response.played.log, response.played.starts_s, response.declared_kw
    ideal_kw = declared_kw * outcome.evidence.product.ideal(log.hz)

    def traces(move: int, start_s: float, end_s: float) -> list[Trace]:
        rows = (start_s <= log.time_s) & (log.time_s <= end_s)
        ideal = line("ideal", log.time_s[rows], ideal_kw[rows], INK)
        return [ideal, line("response", log.time_s[rows], log.kw[rows] - response.rest_kw(move), BLUE)]

    def limit(name: str, move: int, share: float, start_s: float, end_s: float, first: bool = True) -> Trace:
        kw = [response.way(move) * share * declared_kw] * 2
        return line(name, [start_s, end_s], kw, RED, dash="dash", legendgroup=name, showlegend=first)

    whole, factor = traces(2, -np.inf, np.inf), outcome.requirements["steady_state"].factor
    for move in response.held:
        for share in (UNDER, OVER):
            whole.append(limit("limits", move, share * factor, starts_s[move], starts_s[move + 1], len(whole) == 2))
    figures = [figure("Applied frequency", [line("frequency", log.time_s, log.hz, INK)], "Hz")]
    figures.append(figure("Response", whole, "kW"))
    if response.direction:
        early_s, nadir_s = starts_s[4] + EARLY_S, starts_s[0] + NADIR_S
        least = limit("least power", 4, EARLY_POWER * outcome.requirements["power"].factor, early_s, early_s + 15)
        rising = [*traces(4, starts_s[4] - 2, early_s + 15), least]
        figures.append(figure("Activation, ramp 5", rising, "kW", marks={"7.5 s": early_s}))
        above = limit("overshoot counts beyond this", 0, min(abs(response.at(0, NADIR_S)), 0.5), nadir_s, nadir_s + 40)
        falling = [*traces(0, starts_s[0] - 2, nadir_s + 40), above]
        figures.append(figure("Deactivation, ramps 1 and 2", falling, "kW", marks={"4.4 s": nadir_s}))
    return figures


def _nyquist(loop: Loop) -> Figure:
    turn, points = np.exp(2j * np.pi * np.linspace(0, 1, 121)), loop.nyquist
    traces = [
        line(f"{name}, {radius:g}", radius * turn.real - 1, radius * turn.imag, colour, dash=dash)
        for name, radius, colour, dash in (("circle", RADIUS, GREY, "dot"), ("limit", RADIUS * MARGIN, RED, "solid"))
    ]
    labels = [*(f"{period_s:g} s" for period_s in loop.periods_s), ""]
    traces.append(
        line("F G", points.real, points.imag, BLUE, mode="lines+markers+text", text=labels, textposition="middle right")
    )
    traces.append(line("-1", [-1], [0], RED, mode="markers", showlegend=False))
    reach = max(2.5, 1.2 * abs(points[-2]))
    axes = {"xaxis": {"range": [-reach - 1, 1.5]}, "yaxis": {"range": [-reach - 1, reach / 2], "scaleanchor": "x"}}
    return figure("Nyquist curve", traces, "Imaginary part", "Real part", None, 460, **axes)


def _closed_loop(loop: Loop, factor: float) -> Figure:
    traces = [line("limit", loop.periods_s, loop.allowed_gain, RED)]
    traces.append(line("gain", loop.periods_s, loop.closed_gain(), BLUE, mode="lines+markers"))
    if factor < 1:
        traces.append(line("reduced", loop.periods_s, loop.closed_gain(factor), GREEN, mode="lines+markers"))
    ticks = {"xaxis": loop.periods_s.tolist(), "yaxis": [0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50]}
    axes = {axis: {"type": "log", "tickvals": values} for axis, values in ticks.items()}
    return figure("Closed-loop gain", traces, "Gain", "Period (s)", None, 460, **axes)


def _sines_table(evidence: Evidence) -> Table:
    loop = evidence.loop
    columns = abs(loop.response), np.degrees(np.angle(loop.response)), loop.closed_gain(), loop.allowed_gain
    rows = [
        [sine.period_s, *(round(float(value), 3) for value in (*values, sine.nonlinearity)), sine.log.source]
        for sine, *values in zip(evidence.sines, *columns, strict=True)
    ]
    header = ["Period (s)", "Gain of F", "Phase (degrees)", "Closed-loop gain", "Its limit", "Linearity", "Log"]
    return Table(header, rows[::-1])


def _sine_figures(evidence: Evidence) -> list[Figure]:
    product, figures = evidence.product, []
    for sine in evidence.sines[::-1]:
        log, middle_kw = sine.log, sine.fitted_kw.mean()
        ideal_kw = evidence.declared_kw * (product.centre_hz - log.hz) / product.band_hz
        traces = [line("ideal", log.time_s, ideal_kw, INK), line("response", log.time_s, log.kw - middle_kw, BLUE)]
        traces.append(line("fitted", log.time_s, sine.fitted_kw - middle_kw, ORANGE, dash="dot"))
        figures.append(figure(f"{sine.period_s:g} s", traces, "kW about the middle", height=280))
    return figures
