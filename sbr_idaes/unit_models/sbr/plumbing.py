"""How an SBR's tanks meet the streams around them when the inflow varies: the buffer, and the outflows."""

import pyomo.environ as pyo
from pyomo.environ import units

from sbr_idaes.dynamics.protocol import Buffer, DynamicUnit, Plumbing


def add_intake(unit: DynamicUnit) -> None:
    """Add the stream that leaves a buffer. Nothing reacts there, so a constant feed passes as it is."""
    if not unit.config.has_buffer:
        return
    layout, time = unit.layout, unit.flowsheet().time
    unit.buffer = pyo.Var(initialize=0, bounds=(0, None), units=units.m**3, doc="What it holds at its lowest")
    unit.intake_state = unit.build_states(time)
    unit.intake_flow = pyo.Constraint(expr=unit.intake.flow_vol == unit.feed.flow_vol)
    unit.intake_content = pyo.Constraint(
        layout.components, rule=lambda b, j: layout.variable(b.intake, j) == layout.variable(b.feed, j)
    )
    unit.carry_over(unit, "intake_conditions", time, unit.inlet_state.__getitem__, unit.intake_state)


def plumbing_of(unit: DynamicUnit) -> Plumbing:
    t, has_buffer = unit.flowsheet().time.first(), unit.config.has_buffer
    streams = ["effluent", "waste", *["intake"] * has_buffer]
    names = ["level_below_top", *(f"{stream}_{part}" for stream in streams for part in ("flow", "content"))]
    return Plumbing(
        [unit.effluent_state[t], unit.waste_state[t]],
        list(unit.level.values()),
        [row for name in names for row in unit.component(name).values()],
        unit.config.pulses,
        Buffer(unit.feed, unit.intake, unit.buffer) if has_buffer else None,
    )
