"""From an equilibrium found by integration to IPOPT's solution of the Pyomo model, with its error."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from sbr_idaes.deadline import note_stage
from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.dynamics.integrated import after_finer_step
from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.protocol import DynamicUnit, Outline
from sbr_idaes.dynamics.segments import CycleModel, Profile
from sbr_idaes.dynamics.sizes import concentration_factors
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.equilibria import Equilibrium, distance
from sbr_idaes.numerics.integration import TOLERANCE
from sbr_idaes.numerics.ipopt import solve_square
from sbr_idaes.numerics.nlp import compiled
from sbr_idaes.numerics.refinement import Miss, refine
from sbr_idaes.numerics.templates import Array, assign, values_of

DEFAULT_TOLERANCE = 1e-5

_SMALLEST_SIZE = 1e-4
"""Errors in a component that stays below this share of its scale are measured against that share."""


class NegativeConcentration(InputError):
    """The kinetics consume something that the feed does not bring."""

    def __init__(self, message: str, components: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.components = components


@dataclass
class Accuracy:
    """The largest relative difference from the integrator, and IPOPT's iterations."""

    error: float
    iterations: int


def check_not_negative(plant: Plant, reactor: DynamicUnit, conc: Array, is_passing: bool = True) -> None:
    """Refuse concentrations, one row per instant, that fall clearly below zero.

    For a passing moment of a cycle, or a tank on the way through a network, that is below where the rate
    laws follow them.
    """
    lowest = conc.min(axis=0)
    for cycle in (cycle for cycle in plant.cycles if is_passing and cycle.unit is reactor):
        lowest = lowest + 0.99 * cycle.equations.leeway_at(cycle.arguments()[:-1])
    if is_passing and plant.networks and not reactor.is_cyclic and lowest.min() < 0:
        lowest = lowest + 0.99 * plant.leeway(reactor)
    lowest = lowest / plant.scale[plant.indices_of(reactor)]
    if below := [j for j, low in zip(reactor.layout.components, lowest, strict=True) if low < -1e-5]:
        remedy = "aerate more, or" if reactor.biology.oxygen in below else "add it to the feed, or"
        raise NegativeConcentration(
            f"{', '.join(f'feed.concentration.{j}' for j in below)}: the kinetics drive "
            f"{' and '.join(below)} below zero, because they consume more than there is. "
            f"To mend that, {remedy} use rate laws that stop when it runs out.",
            below,
        )


def check_reacting_layers(plant: Plant, states: Array) -> None:
    """Refuse states, one to a row, in which a clarifier's own reactions take something below zero."""
    for unit in plant.continuous:
        if unit.is_mixed or unit.component("reaction") is None:
            continue
        is_below = (states / plant.scale).min(axis=0) < -1e-5
        found = (j for (host, j), low in zip(plant.sites, is_below, strict=True) if low and host is unit)
        if below := list(dict.fromkeys(found)):
            raise NegativeConcentration(
                f"{unit.key}.react: the kinetics drive {' and '.join(below)} below zero in its layers, "
                "because they consume more than there is. Leave react out, or use rate laws that stop when "
                "it runs out.",
                below,
            )


def discretise(
    plant: Plant, cycle: CycleModel, tolerance: float, widest: float = 1.0
) -> tuple[list[Profile], Array]:
    """Fit a loaded SBR's meshes and fill in its profiles. Returns them, and each component's size.

    No element of a reacting phase is wider than `widest`.
    """
    unit, arguments, sketch = cycle.unit, cycle.arguments(), cycle.sketch()
    check_not_negative(plant, unit, sketch)
    sizes = np.maximum(sketch.max(axis=0), _SMALLEST_SIZE * plant.scale[plant.indices_of(unit)])
    profiles = [segment.fitted(arguments, sizes, tolerance, widest) for segment in cycle.segments]
    check_not_negative(plant, unit, np.vstack([profile.conc for profile in profiles]))
    dips, outlines = cycle.dips(sizes), []
    for segment, profile in zip(cycle.segments, profiles, strict=True):
        segment.write(profile, arguments, dips)
        outlines.append(Outline(profile.conc, [node[: profile.count] for node in segment.variables()]))
    unit.note_outlines(outlines)
    return profiles, sizes


def solve_at(plant: Plant, x: Array, tolerance: float = DEFAULT_TOLERANCE) -> Accuracy:
    """Solve the Pyomo model by IPOPT from the equilibrium x, refining until the two agree."""
    note_stage("solving the model by IPOPT, at a state that the integrator had found")
    p = plant.values()

    def attempt(local: float) -> Accuracy | Miss:
        nonlocal x
        found = _solved_on_meshes(plant, x, p, local)
        if isinstance(found, Accuracy) and found.error <= tolerance:
            _restore_zeros(plant, x)
            return found
        miss = found if isinstance(found, Miss) else Miss.off_by(found.error, tolerance)
        if not plant.cycles:
            return replace(miss, factor=0.0)
        if isinstance(found, Accuracy) and (root := after_finer_step(plant, x, p)) is not None:
            # The state itself may have been at fault, which no finer mesh mends.
            miss.factor, x = miss.factor if distance(plant, root - x, x) < 0.1 * tolerance else 1.0, root
        return miss

    advice = (
        "The design may sit right on a stability limit, or outside a bound that was set on a variable. Move "
        "an input by a percent, or raise study.tolerance."
        if tolerance >= DEFAULT_TOLERANCE
        else "Raise study.tolerance: so tight a one is near the rounding error of a plant with slow modes."
    )
    with _reference_for(plant, tolerance):
        return refine(
            attempt,
            tolerance,
            lambda fault: (
                f"The plant has a steady state, but IPOPT's solution of the model {fault}. {advice}"
            ),
        )


@contextmanager
def _reference_for(plant: Plant, tolerance: float) -> Iterator[None]:
    """The integrator's own error grows to a hundred times its tolerance, and must stay well below ours."""
    before, odes = plant.tolerance, [phase.ode for cycle in plant.cycles for phase in cycle.segments]
    plant.tolerance = min(before, max(1e-13, 1e-4 * tolerance))
    try:
        for ode in odes:
            ode.path_tolerance = min(TOLERANCE, plant.tolerance)
        yield
    finally:
        plant.tolerance = before
        for ode in odes:
            ode.path_tolerance = TOLERANCE


def _solved_on_meshes(plant: Plant, x: Array, p: Array, tolerance: float) -> Accuracy | Miss:
    """One solve by IPOPT, from the integrator's profiles on meshes that are fitted to a tolerance."""
    _load_checked(plant, x, p)
    fitted = [discretise(plant, cycle, tolerance) for cycle in plant.cycles]
    reported, floors = _reported(plant, [sizes for _, sizes in fitted])
    exact = values_of(reported)
    with only_equations(plant.block):
        nlp = compiled(plant.block)
        outcome = solve_square(nlp, concentration_factors(plant.block))
    if not outcome.converged:
        return Miss.unsolved(outcome)
    assign(nlp.variables, outcome.point)
    errors = [np.max(np.abs(values_of(reported) - exact) / (np.abs(exact) + floors))]
    for cycle, (profiles, sizes) in zip(plant.cycles, fitted, strict=True):
        pairs = zip(cycle.segments, profiles, strict=True)
        errors += [np.max(np.abs(segment.read().conc - profile.conc) / sizes) for segment, profile in pairs]
    return Accuracy(float(max(errors)), outcome.iterations)


def _load_checked(plant: Plant, x: Array, p: Array) -> None:
    plant.load(x, p)
    for unit in plant.units:
        unit.check_design()
    for tank in plant.tanks:
        check_not_negative(plant, tank, x[None, plant.indices_of(tank)])
    for network in plant.networks:
        discharged = values_of(
            network.layout.density(network.effluent_state[plant.time], j) for j in network.layout.components
        )
        check_not_negative(plant, plant.reactors[-1], discharged[None], is_passing=False)
    check_reacting_layers(plant, x[None])
    for cycle in plant.cycles:
        unit = cycle.unit
        outlets = values_of(unit.outlet_concentrations(plant.time)).reshape(-1, len(cycle.states))
        densities = outlets * [unit.layout.density_per_variable(j) for j in unit.layout.components]
        check_not_negative(plant, unit, np.vstack([x[plant.indices_of(unit)], densities]), is_passing=False)


def integrate_at(plant: Plant, state: Equilibrium, tolerance: float) -> Accuracy | None:
    """Give the model a periodic state, but for its profiles. None if only `solve_at` can vouch for it."""
    p = plant.values()
    if not plant.cycles:
        return None
    x = after_finer_step(plant, state.x, p, state.jacobian)
    if x is None or (error := distance(plant, x - state.x, x)) > tolerance:
        return None
    _load_checked(plant, x, p)
    for cycle in plant.cycles:
        sketch = cycle.sketch()
        check_not_negative(plant, cycle.unit, sketch)
        if not cycle.unit.peaks_at_starts(sketch):
            return None
    return Accuracy(error, 0)


def _reported(plant: Plant, sizes: list[Array]) -> tuple[list[VarData], Array]:
    """The variables that results quote, and the size below which each one's error counts as absolute."""
    variables, floors = [], []
    variables += plant.states[: len(plant.tank_slopes)]
    floors.append(_SMALLEST_SIZE * plant.scale[: len(plant.tank_slopes)])
    for cycle, peaks in zip(plant.cycles, sizes, strict=True):
        unit = cycle.unit
        leaving = [mean for mean in cycle.outputs if id(mean) in plant.in_ports]
        variables += cycle.states + leaving
        floor = np.maximum(1e-3 * peaks, _SMALLEST_SIZE * plant.scale[plant.indices_of(unit)])
        by_name = dict(zip(unit.layout.components, floor.tolist(), strict=True))
        floors += [floor, np.array([by_name[mean.index()[-1]] for mean in leaving])]
    return variables, np.concatenate(floors)


def _restore_zeros(plant: Plant, x: Array) -> None:
    """What is absent is exactly zero, not IPOPT's rounding noise."""
    assign(plant.states, np.where(x == 0, 0.0, np.nan))


@contextmanager
def only_equations(block: BlockData) -> Iterator[None]:
    """Switch off a block's objectives and inequalities for a while."""
    others = [
        item
        for part in outer_blocks(block)
        for item in part.component_data_objects(
            (pyo.Objective, pyo.Constraint), active=True, descend_into=False
        )
        if item.ctype is pyo.Objective or not item.equality
    ]
    for item in others:
        item.deactivate()
    try:
        yield
    finally:
        for item in others:
            item.activate()
