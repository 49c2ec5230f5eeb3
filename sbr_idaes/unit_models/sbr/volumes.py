"""The liquid that an SBR's cycle moves. All volumes are shares of `volume`, for 2 L as for 20,000 m³."""

import pyomo.environ as pyo
from pyomo.environ import units

from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.numerics.templates import Term
from sbr_idaes.unit_models.corners import larger
from sbr_idaes.unit_models.sbr.phases import crests
from sbr_idaes.unit_models.sbr.wasting import add_wasting

LOWEST_LEVEL = 1e-4


def add_volumes(unit: DynamicUnit) -> None:
    names, doses = list(unit.phases), list(unit.doses)
    unit.cycle_time = pyo.Var(initialize=3600.0 * len(names), bounds=(1e-3, None), units=units.s)
    unit.exchange_ratio = pyo.Var(initialize=0.3, bounds=(0, None), doc="Volume fed per cycle / volume")
    unit.dose_ratio = pyo.Var(doses, initialize=0, doc="Volume dosed per cycle / volume")
    unit.intake_ratio = pyo.Expression(expr=unit.exchange_ratio + sum(unit.dose_ratio.values()))
    unit.waste_ratio = pyo.Var(initialize=0, doc="Volume wasted per cycle / volume")
    unit.draw_ratio = pyo.Var(initialize=0.3, bounds=(0, None), doc="Volume drawn per cycle / volume")
    unit.level = pyo.Var(names, initialize=1, bounds=(LOWEST_LEVEL, None), doc="Volume at the start / volume")
    unit.rise = pyo.Var(
        names, initialize=0, doc="Level at the end of a phase, less that at the cycle's start"
    )
    tops = [unit.rise[names[k]] for k in crests(list(unit.phases.values()))]
    unit.highest_rise = pyo.Var(range(len(tops)), initialize=0, doc="The highest rise so far")

    def brings(flow: Term, ratio: Term) -> Term:
        return flow * unit.cycle_time == unit.working_tanks * ratio * unit.volume

    unit.cycle_time_sum = pyo.Constraint(expr=unit.cycle_time == sum(unit.duration.values()))
    unit.throughput = pyo.Constraint(expr=brings(unit.intake.flow_vol, unit.exchange_ratio))
    unit.dosing = pyo.Constraint(doses, rule=lambda b, d: brings(b.doses[d].flow_vol, b.dose_ratio[d]))
    add_wasting(unit)
    unit.drawing = pyo.Constraint(expr=unit.draw_ratio == unit.intake_ratio - unit.waste_ratio)

    def rise_before(name: str) -> Term:
        return 0 if name == names[0] else unit.rise[unit.phase_names.prev(name)]

    unit.rise_sum = pyo.Constraint(names, rule=lambda b, p: b.rise[p] == rise_before(p) + b.net_inflow(p))
    unit.highest_rise_so_far = pyo.Constraint(
        range(len(tops)),
        rule=lambda b, k: b.highest_rise[k] == (larger(b.highest_rise[k - 1], tops[k]) if k else tops[0]),
    )
    unit.level_below_top = pyo.Constraint(
        names, rule=lambda b, p: b.level[p] == 1 - b.highest_rise[len(tops) - 1] + rise_before(p)
    )
