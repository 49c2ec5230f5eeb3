"""An SBR's full model, seen as the closed forms see it: from the fill on, in the user's units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from sbr_idaes.dynamics.forcing import Forcing
from sbr_idaes.dynamics.motion import Motion
from sbr_idaes.dynamics.plant import plant_of
from sbr_idaes.dynamics.seeding import check_design, seeded_state
from sbr_idaes.dynamics.solution import check_not_negative
from sbr_idaes.dynamics.timeline import Timeline
from sbr_idaes.errors import InputError, listed
from sbr_idaes.kinetics.closed_forms import ClosedForms, Content, Operation
from sbr_idaes.kinetics.growth_and_decay import recognise
from sbr_idaes.numerics.equilibria import Equilibrium
from sbr_idaes.numerics.piecewise import passages
from sbr_idaes.numerics.templates import Array
from sbr_idaes.properties.bio_reactions import BioReactionParameterData
from sbr_idaes.quantities import CONCENTRATION, RATE, TIME, ZERO_CELSIUS, Units
from sbr_idaes.results.readout import Readout
from sbr_idaes.unit_models.sbr.phases import CyclePhase

# The substrate may run out early in a long phase, so the points crowd toward its start too.
_CROWDED = np.append(0.0, np.geomspace(1e-4, 1, 1500))
PROFILE_POINTS = 401
_END = np.ones(1)
_MOST_KLA_TRIALS = 25


@dataclass
class FullState:
    """A periodic cycle. `time` counts reacting time from the fill, and holds the even `PROFILE_POINTS`."""

    equilibrium: Equilibrium
    before_fill: Array
    start: Content
    time: Array
    profile: dict[str, Array]


class FullCycle:
    """Reads the model's present values each time, so a caller may change them between calls."""

    def __init__(self, model: BlockData, units: Units | None) -> None:
        self.plant = plant = plant_of(model)
        if plant.tanks or len(plant.cycles) != 1:
            raise InputError("study.type: a shortcut study takes one SBR, and no other reactor.")
        self.unit, self.readout = plant.cycles[0].unit, Readout(plant, units)
        self.units, self.components = self.readout.units, self.unit.layout.components
        if not isinstance(self.unit.biology.reactions, BioReactionParameterData):
            raise InputError(
                'kinetics: the closed forms need a matrix, such as library = "lobo", not a foreign package.'
            )
        unit = self.unit
        beyond = {"until": unit.until, "dose": unit.doses, "retained": unit.retained, "layers": unit.layers}
        if used := [key for key, given in (beyond | {"solids": unit.config.hold_solids}).items() if given]:
            raise InputError(
                f"study.type: the closed forms take one feed, fixed times, a sludge age and a carryover, so "
                f"a shortcut study cannot take {listed(used)}. Use steady."
            )
        if len(plant.states) != len(self.components):
            raise InputError("study.type: a shortcut study takes an SBR whose outflows do not return to it.")
        self._per_density = self.readout.per_density(self.unit)
        self._motion = Motion(plant, (), is_forced=False)

    @cached_property
    def phases(self) -> list[CyclePhase]:
        """The schedule, turned so that it starts with the first fill after an outflow."""
        phases = list(self.unit.phases.values())
        moving = [phase for phase in phases if phase.fill or phase.draw or phase.waste]
        pairs = zip(moving[-1:] + moving[:-1], moving, strict=True)
        first = phases.index(next(now for last, now in pairs if now.fill and (last.draw or last.waste)))
        return phases[first:] + phases[:first]

    def duration(self, phase: CyclePhase) -> float:
        return float(pyo.value(self.unit.planned(phase.name)) / self.units.size(TIME))

    @property
    def field_factor(self) -> float:
        """The kLa in the balances, over the one that is stated."""
        return float(pyo.value(self.unit.field_factor)) if self.unit.diffusers else 1.0

    def kla(self, phase: CyclePhase) -> float:
        stated = self.unit.kla[phase.name].value if phase.has_air else 0.0
        return float(self.field_factor * stated / self.units.size(RATE))

    def setpoint(self, phase: CyclePhase) -> float:
        if not phase.oxygen_control:
            return np.inf
        return float(self.unit.oxygen_setpoint[phase.name].value / self.units.size(CONCENTRATION))

    @property
    def reacting(self) -> list[CyclePhase]:
        return [phase for phase in self.phases if phase.react and self.duration(phase) > 0]

    @property
    def cycle_time(self) -> float:
        return sum(map(self.duration, self.phases))

    def operation(self) -> Operation:
        unit = self.unit
        check_design(self.plant, self.plant.values())
        if not (reaction_time := sum(map(self.duration, self.reacting))) > 0:
            raise InputError("sbr.phase: no phase of any length reacts.")
        return Operation(
            reaction_time,
            unit.exchange_ratio.value,
            unit.waste_ratio.value,
            self._content(self._feed()),
            unit.carryover.value,
            sum(self.kla(phase) * self.duration(phase) for phase in self.reacting) / reaction_time,
            pyo.value(unit.oxygen_saturation) / self.units.size(CONCENTRATION) if unit.kla else 0.0,
            self.setpoint(max(self.reacting, key=self.duration)),
        )

    def closed_forms(self) -> ClosedForms:
        operation, reactions = self.operation(), self.unit.biology.reactions
        numbers = {name: variable.value for name, variable in reactions.parameter.items()}
        numbers["temperature"] = self.unit.feed.temperature.value - ZERO_CELSIUS
        kinetics = reactions.config.property_package.config.kinetics
        model = recognise(kinetics, numbers, operation.feed, self.units)
        if not model.mu_max > model.decay:
            raise InputError(
                "kinetics.parameters: decay is at least as fast as the fastest growth, so nothing can live."
            )
        if model.oxygen and not operation.kla > 0:
            raise InputError("sbr.phase: the closed forms are for aerobic growth. Give the reaction a kla.")
        return ClosedForms(model, operation)

    def _feed(self) -> Array:
        return np.array([pyo.value(self.unit.layout.density(self.unit.feed, j)) for j in self.components])

    def _content(self, densities: Array) -> Content:
        return dict(zip(self.components, (densities * self._per_density).tolist(), strict=True))

    def filled(self, before_fill: Array) -> Content:
        """The tank as it would be if the whole fill came at once."""
        mixed = before_fill + self.unit.exchange_ratio.value * (self._feed() - before_fill)
        return self._content(np.maximum(mixed, 0))

    def with_biomass(self, before_fill: Array, name: str, after_fill: float) -> Array:
        changed, k = before_fill.copy(), self.components.index(name)
        shortfall = (after_fill - self.filled(before_fill)[name]) / self._per_density[k]
        changed[k] = max(changed[k] + shortfall / (1 - self.unit.exchange_ratio.value), 0.0)
        return changed

    def _paths(self, x: Array, phases: list[CyclePhase], stops: Mapping[CyclePhase, Array]) -> list[Array]:
        """The content in each phase in turn: at its `stops`, or else as it ends.

        Phases are picked from the timeline, since a time cannot tell an instant draw from the fill after it.
        """
        p = self.plant.values()
        timeline = Timeline(self._motion, Forcing(p, []), 0.0, np.inf, p, x)
        flows = (piece for piece in timeline if not piece.law.is_jump)
        piece_of = dict(zip(self.unit.phases.values(), flows, strict=False))
        pieces = [replace(piece_of[phase], stops=stops.get(phase, _END)) for phase in phases]
        paths = [passage.states for passage in passages(pieces, x, np.zeros(0))]
        check_not_negative(self.plant, self.unit, np.vstack([x, *paths]))
        return paths

    def next_cycle(self, before_fill: Array) -> Array:
        return np.asarray(self._paths(before_fill, self.phases, {})[-1][-1])

    def periodic_state(self) -> FullState:
        state = seeded_state(self.plant, self.plant.values())
        listed = list(self.unit.phases.values())
        lead_in = self._paths(state.x, listed[: listed.index(self.phases[0])], {})
        before_fill = lead_in[-1][-1] if lead_in else state.x
        edges = np.cumsum([0.0, *map(self.duration, self.reacting)])
        even, grids, times = np.linspace(0, edges[-1], PROFILE_POINTS), {}, []
        for phase, early, late in zip(self.reacting, edges[:-1], edges[1:], strict=True):
            grids[phase] = np.union1d(_CROWDED, np.clip((even - early) / (late - early), 0, 1).round(12))
            times.append(early + (late - early) * grids[phase])
        paths = dict(zip(self.phases, self._paths(before_fill, self.phases, grids), strict=True))
        path = np.vstack([paths[phase] for phase in self.reacting])
        profile = self.readout.series(self.unit, np.where(path > 1e-10 * self.plant.scale, path, 0.0))
        return FullState(state, before_fill, self.filled(before_fill), np.concatenate(times), profile)

    def kla_needed(self, oxygen: str, lowest: float, guess: float) -> float | None:
        """The one kLa, in every aerated phase and without control, at which oxygen dips to `lowest`.

        It changes the model's aeration. None if no kLa is found.
        """
        saturation = pyo.value(self.unit.oxygen_saturation)
        for setpoint in self.unit.oxygen_setpoint.values():
            setpoint.set_value(0.999 * saturation)
        top = saturation / self.units.size(CONCENTRATION)
        # Secant steps in logarithms, from the closed form's slope: the deficit falls as 1 / kLa.
        kla, slope, step, last_miss = guess, -1.0, 0.0, 0.0
        for _ in range(_MOST_KLA_TRIALS):
            for variable in self.unit.kla.values():
                variable.set_value(kla * self.units.size(RATE))
            state = self.periodic_state()
            deficit = top - oxygen_dip(state.profile[oxygen])
            if state.equilibrium.absent or not deficit > 0:
                break
            if abs(miss := math.log(deficit / (top - lowest))) < 1e-4:
                return kla
            slope = min((miss - last_miss) / step, -0.1) if step else slope
            step, last_miss = min(max(-miss / slope, -1.0), 1.0), miss
            kla *= math.exp(step)
        return None


def oxygen_dip(levels: Array) -> float:
    """The lowest oxygen level, apart from the first moments, when air makes up for the feed's lack of it."""
    falling = np.flatnonzero(np.diff(levels) < 0)
    return float(levels[falling[0] if len(falling) else -1 :].min())
