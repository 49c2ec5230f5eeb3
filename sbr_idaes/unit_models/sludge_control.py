"""Wasting that holds a network's sludge age, or its solids."""

from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.environ import units

from sbr_idaes.dynamics.plausibility import Bound
from sbr_idaes.dynamics.protocol import DynamicUnit, Figure, Schedule, Segment
from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import CONCENTRATION, FLOW, TIME, Units
from sbr_idaes.unit_models.corners import clipped, larger
from sbr_idaes.unit_models.reactor import DENSITY

_PUMP_LAG = 60 * units.s
"""The waste is a state that follows its demand. As an equation it would close a loop with its own solids."""
_RECOVERY = 2 * 86400 * units.s
"""For an offset in solids. A faster one would chase the sludge that each day's peak moves to the settler."""
_TRACE, _TRICKLE, _CORNER = 1e-9 * DENSITY, 1e-20 * units.m**3 / units.s, 1e-6


class Holding(NamedTuple):
    waste: str
    """The outflow that is adjusted, as UNIT.OUTFLOW."""
    key: str
    """What is held: srt or solids."""


class SludgeControl:
    """Adds the block `sludge` to a network. Fix its `level`, and leave the waste's flow free.

    Its one state is `share`, the waste over the flow that it and the effluent have between them.
    """

    usual_share = 0.01

    def __init__(self, network: BlockData, holding: Holding) -> None:
        self.network, self.holding, self.place = network, holding, f"sludge.{holding.key}"
        self._check_layout()
        self.holds_age = holding.key == "srt"
        self.block = block = network.sludge = pyo.Block()
        first, unit = (15 * 86400.0, units.s) if self.holds_age else (3.0, DENSITY)
        block.level = pyo.Var(initialize=first, bounds=(1e-12, None), units=unit)
        block.share = pyo.Var(initialize=self.usual_share)

        self.waste = network.links[holding.waste]
        others = [name for name in network.leaving if name not in (holding.waste, network.config.effluent)]
        fed = sum(state.flow_vol for state in network.feed_states.values())
        self.spare = fed - sum(network.links[name].flow for name in others)
        block.wasting = pyo.Constraint(expr=self.waste.flow == block.share * self.spare)
        block.needed = pyo.Expression(expr=self._needed())
        block.most = pyo.Expression(expr=self._most())
        block.control = pyo.Constraint(expr=clipped(block.needed, 0, block.most, _CORNER) - block.share == 0)
        self.reached = network.sludge_age if self.holds_age else network.solids
        # An optimiser swaps this in, so that it cannot hide in the controller's saturation.
        block.held = pyo.Constraint(expr=self.reached / block.level == 1)
        block.held.deactivate()

    def _check_layout(self) -> None:
        network, waste = self.network, self.holding.waste
        for node in (node for node in network.config.nodes if node.kind == "sbr"):
            raise InputError(f"sludge: an SBR wastes by its own keys. Give {node.place}.{self.holding.key}.")
        if not network.layout.particulate:
            raise InputError(
                f"{self.place}: the kinetics have no particulate, so there is no sludge to hold."
            )
        if waste not in (outflows := [s for node in network.config.nodes for s in node.side_streams]):
            raise unknown_name("sludge.waste", "outflow", waste, outflows)
        if (taker := network.takers[waste]) is not None:
            raise InputError(
                f"sludge.waste: '{waste}' goes to {taker}. Name an outflow that leaves the plant."
            )
        self.node = next(node for node in network.config.nodes if waste in node.side_streams)

    def _needed(self) -> Term:
        """A trace in the tanks, thickened as the waste is, gives clean water the wasting of thin sludge."""
        network, level, layout = self.network, self.block.level, self.network.layout
        own = layout.solids_in(self.waste.state)
        if self.holds_age:
            leaving = network.total_volume * (network.solids + _TRACE) / level
        else:
            holders = [unit for unit in network.parts.values() if isinstance(unit, DynamicUnit)]
            arising = {
                j: sum(state.flow_vol * layout.density(state, j) for state in network.feed_states.values())
                + sum(unit.made(network.t, j) for unit in holders if unit.is_mixed or unit.config.react)
                for j in layout.particulate
            }
            leaving = layout.solids(arising) + network.total_volume * (network.solids - level) / _RECOVERY
        source, thickening = network.node[self.node.name], 1.0
        if self.node.kind in ("clarifier", "separator"):
            inflow = source.inlet_state[network.t].flow_vol
            thickening = inflow / (sum(source.outflow.values()) + 1e-6 * inflow + _TRICKLE)
        otherwise = network.sludge_production - self.waste.flow * own
        never_zero = (own**2 + (thickening * _TRACE) ** 2 + (1e-3 * _TRACE) ** 2) ** 0.5
        return (leaving - otherwise) / ((self.spare + _TRICKLE) * never_zero)

    def _most(self) -> Term:
        """Neither the effluent nor the main outlet of the waste's unit runs dry."""
        there = (self.network.links[self.node.name].flow + self.waste.flow) / (self.spare + _TRICKLE)
        return 0.999 * (1 + there - larger(1, there, 1e-3))

    def schedule(self) -> Schedule:
        block = self.block
        return Schedule([block.share], [Segment("always", [block.control.body / _PUMP_LAG])], [block.control])

    def figures(self) -> dict[str, Figure]:
        found = {
            "srt": Figure(self.network.sludge_age, TIME),
            "solids": Figure(self.network.solids, CONCENTRATION),
        }
        found[self.holding.key] = Figure(self.block.level, found[self.holding.key].unit)
        return found | {"waste_flow": Figure(self.waste.flow, FLOW)}

    def optimising_equations(self) -> list[tuple[ConstraintData, ConstraintData]]:
        return [(self.block.control, self.block.held)]

    def plausible(self) -> list[Bound]:
        low, high = (
            f"{self.place} is not held, with {how}." for how in ("no wasting at all", "all the flow wasted")
        )
        return [
            Bound(f"{self.place} low", 1 + self.block.needed, 1.0, lambda *_: low, is_upper=False),
            Bound(f"{self.place} high", 1 + self.block.needed - self.block.most, 1.0, lambda *_: high),
        ]

    def check_held(self, shown: Units) -> None:
        unit = self.figures()[self.holding.key].unit
        wanted, reached = (pyo.value(term) / shown.size(unit) for term in (self.block.level, self.reached))
        if abs(reached / wanted - 1) > 1e-4:
            how, remedy = (
                ("no wasting at all", "Hold less, or let fewer solids escape")
                if reached < wanted
                else ("all the flow wasted", "Hold more")
            )
            raise InputError(
                f"{self.place}: {wanted:g} {shown.label(unit)} cannot be held. With {how} the plant settles "
                f"at {reached:.4g}. {remedy}."
            )
