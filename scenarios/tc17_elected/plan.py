"""From the settings of TC17 with elected aggregators to each simulator's."""

from dataclasses import dataclass, replace

from aggbench.formats.errors import Problems
from aggbench.formats.runfile.facts import Facts
from aggbench.scenarios import tc17
from aggbench.scenarios.parts.elections.hierarchy import ROLES, check_size, plan_ict, renamed
from aggbench.scenarios.parts.elections.hosting import plan_hosted
from aggbench.scenarios.parts.elections.membership import check_nodes, plan_membership
from aggbench.scenarios.tc17.plan import Tc17Plan, watched
from aggbench.scenarios.tc17_elected.settings import ElectedSettings
from aggbench.simulators.grid.model import grid_model
from aggbench.simulators.hosts.controllers import Member
from aggbench.simulators.hosts.election import ElectionSetup
from aggbench.simulators.ict.network import IctSetup


@dataclass(kw_only=True)
class ElectedPlan(Tc17Plan):
    election: ElectionSetup
    fixed_ict: IctSetup | None  # the same faults, for the comparison with TC17's own `aggregators`


def prepare(settings: ElectedSettings, problems: Problems) -> ElectedPlan:
    election = settings.election
    timers = election.plan(settings, problems)
    if not settings.portfolio.file:  # before so many are generated
        check_nodes(settings.portfolio.units, problems)
    # TC17 knows no roles or groups, so it sizes the test by the faults' times, and they are checked below.
    unchecked = {name: fault.model_copy(update={"kind": "none"}) for name, fault in settings.faults.items()}
    fixed = tc17.prepare(settings.model_copy(update={"faults": unchecked}), problems)
    grid, units, aggregators = grid_model(settings.grid.file), fixed.ders.units, fixed.aggregators.members
    places = plan_membership(election, units, settings.portfolio, grid, settings.duration_s, problems)
    members: dict[str, Member] = {}
    for name, aggregator in aggregators.items():
        members |= (own := plan_hosted(name, aggregator, "activate", places, timers, election.levels))
        check_size(own, problems, "portfolio.units")
    ict = plan_ict(settings, problems, members, ("dso", "dispatch"))

    # TC17's metrics go by aggregator. A fixed aggregator stands for its SC, and has nothing like the other roles.
    roles = {f"{name}/{role}": [name] for name in aggregators for role in ROLES}
    owners = {unit: [owner] for unit, owner in zip(units["name"], units["aggregator"], strict=True)}
    facts: Facts = {
        **fixed.facts,
        "faults": [renamed(fault, roles | owners) for fault in ict.faults],
        "ids": places.ids,
    }
    same = [renamed(fault, {f"{name}/sc": [name] for name in aggregators}) for fault in ict.faults]
    comparable = not any(name in roles for fault in same for name in (*fault["targets"], *(fault["peers"] or ())))
    return ElectedPlan(
        **vars(replace(fixed, ict=watched(settings, ict, fixed.ders, nodes=True), facts=facts)),
        election=ElectionSetup(members, fixed.fleets),
        fixed_ict=replace(fixed.ict, faults=same, reach=None) if election.compare and comparable else None,
    )
