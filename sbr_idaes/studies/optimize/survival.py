"""Whether the state at an optimum is real, and how near its populations are to being lost."""

from contextlib import suppress

from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.seeding import seeded_state
from sbr_idaes.numerics.equilibria import Equilibrium, Group, absent_groups, distance, mask_without, newton
from sbr_idaes.numerics.integration import IntegrationError
from sbr_idaes.numerics.shooting import candidate, confirmed, integrating_to
from sbr_idaes.numerics.templates import Array, values_of

LEAST_MARGIN = 1e-3
"""The share of the rates by which an optimum stands back from a fold."""

_NEAR_WASHOUT = 0.05
"""A population is near washout if rates slower by this share would lose it, to first order."""


def state_near(plant: Plant, x: Array, p: Array, known: Equilibrium | None = None) -> Equilibrium | None:
    """The equilibrium that Newton's method finds from x, stable or not. `known` lends its Jacobian."""
    if plant.discrete:  # Each Jacobian costs ten cycles, so Broyden's method goes first.
        with suppress(IntegrationError):
            with integrating_to(plant, 1e-6):
                known = known or Equilibrium.at(plant, x, p)
            state = confirmed(plant, candidate(plant, known, p, 1e-7), p, 1e-7)
            if state and state.absent == known.absent and distance(plant, state.x - x, x) < 0.02:
                return state
    root = newton(plant, x, p, mask_without(plant, absent_groups(plant, x)))
    return None if root is None else Equilibrium.at(plant, root, p)


def with_slower_rates(plant: Plant, x: Array, known: Equilibrium | None = None) -> Array | None:
    """The state after the rates have slowed a little, or None on a fold.

    The fold's eigenvalue would not show it: that grows as the root of the mesh's error.
    """
    factors = [unit.rate_factor for unit in plant.units]
    p = plant.values() - plant.direction(factors, 0.5 * LEAST_MARGIN * values_of(factors))
    state = state_near(plant, x, p, known)
    if state is None or state.absent != absent_groups(plant, x) or not state.stable:
        return None
    return state.x if distance(plant, state.x - x, x, floor=1.0) < 0.5 else None


def near_washout(plant: Plant, x: Array, slower: Array) -> list[Group]:
    """The living populations that dwindle fast on the way from x to the state `with_slower_rates`."""
    later = x + (slower - x) * _NEAR_WASHOUT / (0.5 * LEAST_MARGIN)
    return [g for g in plant.groups if x[list(g.leaders)].any() and later[list(g.leaders)].sum() < 0]


def with_more_survivors(plant: Plant, state: Equilibrium, p: Array) -> Equilibrium | None:
    """What `steady` finds at this design, if that keeps a population which cannot grow from a trace."""
    seeded = seeded_state(plant, p) if state.absent else None
    return seeded if seeded and seeded.stable and len(seeded.absent) < len(state.absent) else None
