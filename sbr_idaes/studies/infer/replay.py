"""A once-through tank whose growth rate and yield are given as functions of time: Storer's eqs. 17 to 20."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock

from sbr_idaes.dynamics.forcing import Forcing
from sbr_idaes.dynamics.plant import plant_of
from sbr_idaes.dynamics.simulation import simulate
from sbr_idaes.kinetics.inference import FeedHistory
from sbr_idaes.kinetics.matrix import Kinetics
from sbr_idaes.numerics.templates import Array
from sbr_idaes.properties.bio_properties import BioParameterBlock
from sbr_idaes.properties.bio_reactions import BioReactionParameterBlock
from sbr_idaes.properties.feeds import fix_feed
from sbr_idaes.quantities import CONCENTRATION, FLOW, TIME, VOLUME, Units
from sbr_idaes.unit_models.chemostat import Chemostat

_MATRIX = {
    "soluble": ["S"],
    "biomass": ["X"],
    "parameters": {"mu": 1.0, "Y": 1.0},
    "processes": {"growth": {"rate": "mu * X", "stoichiometry": {"X": 1, "S": "-1 / Y"}}},
}


@dataclass
class BrokenLines:
    """Values at knots, joined by straight lines and level beyond the ends."""

    time: Array
    growth_rate: Array
    observed_yield: Array


def replay(
    lines: BrokenLines, feed: FeedHistory, biomass: float, substrate: float, time: Array, units: Units
) -> tuple[Array, Array]:
    """Biomass and substrate at rising times, from their first values. Substrate may fall below zero."""
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.properties = BioParameterBlock(kinetics=Kinetics(_MATRIX, units))
    m.fs.reactions = BioReactionParameterBlock(property_package=m.fs.properties)
    m.fs.tank = tank = Chemostat(property_package=m.fs.properties, reaction_package=m.fs.reactions)
    tank.volume.fix(units.size(VOLUME))
    fix_feed(tank, {"S": max(feed.substrate.max(), substrate, biomass)}, flow=1.0, units=units)
    plant, inlet, mass = plant_of(m), tank.inlet_state[0], units.size(CONCENTRATION)
    seconds, changes = (time - time[0]) * units.size(TIME), []
    for variable, instants, values, ramp in (
        (m.fs.reactions.parameter["mu"], lines.time, lines.growth_rate, True),
        (m.fs.reactions.parameter["Y"], lines.time, lines.observed_yield, True),
        (inlet.flow_vol, feed.time, feed.dilution * units.size(FLOW), False),
        (inlet.conc_mass_comp["S"], feed.time, feed.substrate * mass, False),
    ):
        later = instants > time[0]
        first = np.interp(time[0], instants, values) if ramp else values[~later][-1]
        changes.append(
            (
                plant.direction([variable], np.ones(1)),
                np.append(0.0, instants[later] - time[0]) * units.size(TIME),
                np.append(first, values[later]) - variable.value,
                ramp,
            )
        )
    start = mass * np.array([substrate, biomass])
    course = simulate(plant, start, Forcing(plant.values(), changes), seconds).asked / mass
    return course[:, 1], course[:, 0]
