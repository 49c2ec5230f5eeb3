"""The state that a plant reaches when it is seeded with plenty of healthy sludge."""

import numpy as np

from sbr_idaes.deadline import note_stage
from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.equilibria import Equilibrium
from sbr_idaes.numerics.integration import IntegrationError
from sbr_idaes.numerics.search import MAX_GROUPS, Search
from sbr_idaes.numerics.shooting import CLOSE, continued_state, settle_quickly
from sbr_idaes.numerics.templates import Array

_MOST_RETENTION = 1000.0


def check_design(plant: Plant, p: Array, is_passing: bool = False) -> None:
    """Refuse inputs that describe no plant. Leaves the model's flows at their values for `p`."""
    plant.load(plant.scale, p, integrate=False)
    for network in plant.networks:
        network.check_flows(is_passing)
    for unit in plant.units:
        unit.check_design(is_passing)


def generous_seed(plant: Plant, p: Array, power: float = 1.0) -> Array:
    """Clean water with each population at twice the feed's strength, times the retention of solids."""
    check_design(plant, p)
    x = plant.state_from(lambda unit, j: 0.0)
    strength = max(plant.feed_strength(p), plant.concentration_scale.max())
    for group in plant.groups:
        hosts = [plant.sites[k][0] for k in group.leaders]
        losses = np.clip([_loss(host, group.name) for host in hosts], 1 / _MOST_RETENTION, 1.0)
        group.seed(x, 2 * strength / losses**power)
    return x


def _loss(reactor: DynamicUnit, j: str) -> float:
    return reactor.solids_loss() * (1 - reactor.kept_back(j))


def check_solids_can_go(plant: Plant, p: Array) -> None:
    """Refuse a plant in which some solid can neither leave nor be consumed: it has no steady state."""
    check_design(plant, p)
    generator = np.random.default_rng(0)
    for reactor in plant.reactors:
        loses_none = reactor.solids_loss() <= 0
        trapped = {j for j in reactor.layout.particulate if loses_none or reactor.kept_back(j) >= 1}
        if not trapped:
            continue
        indices = dict(zip(reactor.layout.components, plant.indices_of(reactor), strict=True))
        solids = [indices[j] for j in reactor.layout.particulate]
        for exponent in -9, -9, -2, -2, 0, 0, 2, 2:
            x = plant.scale * 10.0 ** (exponent + generator.uniform(-1, 1, len(plant.scale)))
            x[solids] = plant.scale[solids] * 10.0 ** generator.uniform(2, 4, len(solids))
            x[list(plant.handovers)] = [handover.first for handover in plant.handovers.values()]
            try:
                effect = np.diag(plant.linearise(x, p, np.eye(len(x)))[1])
            except IntegrationError:
                continue
            trapped -= {
                j for j in trapped if effect[indices[j]] < -1e-7 and plant.residual(x, p)[indices[j]] < 0
            }
        if trapped and not loses_none:
            raise InputError(
                f"{reactor.key}.retained.{min(trapped)}: all of it is kept back and none decays, so there is "
                "no steady state. Keep less than 1."
            )
        if trapped:
            raise InputError(
                f"{reactor.solids_exit()}: {', '.join(sorted(trapped))} can never leave the plant and never "
                "decays, so there is no steady state. Waste some sludge, or give a carryover above zero."
            )


def seeded_state(plant: Plant, p: Array, close: float = CLOSE) -> Equilibrium:
    """Washout only if nothing else is stable, and unstable only if nothing is."""
    note_stage("following the plant from a seed of sludge")
    check_solids_can_go(plant, p)
    # A moderate seed settles in far fewer steps. Whatever it loses gets a second chance below.
    state = _from_last_state(plant, p, close) or settle_quickly(plant, generous_seed(plant, p, power=0.5), p)
    if state is None or state.absent or not state.stable:
        state = _better(state, settle_quickly(plant, _reseeded(plant, p, state), p))
    plant.unsearched = []
    in_doubt = bool(plant.groups) and (state is None or _rank(state) < (True, 1))
    if in_doubt and len(plant.groups) > MAX_GROUPS:
        plant.unsearched = sorted({group.name for group in plant.groups})
    elif in_doubt:
        note_stage("searching all states, since the seed had led to no stable, living one")
        search = Search(plant, p, generous_seed(plant, p), plant.blocks)
        for x in search.run():
            state = _better(state, Equilibrium.at(plant, x, p))
        plant.unsearched = sorted(set(search.incomplete))
    if state is None:
        raise SolveError(
            "No steady state was found: the plant may oscillate, or something may pile up without limit. "
            "Run a transient study to see what it does."
        )
    plant.last_state = state
    return state


def _from_last_state(plant: Plant, p: Array, close: float) -> Equilibrium | None:
    """The state next to the last one found, if a seeded plant would reach it too.

    It must be stable and have every population. More sludge could only settle elsewhere by consuming
    a left-over substrate that holds growth back, so there must be none.
    """
    last = plant.last_state
    if last is None or last.absent or not (plant.discrete and last.stable):
        return None
    state = continued_state(plant, last, p, close)
    if state is None or state.absent or not state.stable:
        return None
    living = [k for group in plant.groups for k in group.leaders]
    effect = state.jacobian[living] * state.x / state.x[living, None]
    dissolved = np.array([j not in reactor.layout.particulate for reactor, j in plant.sites])
    left_over = dissolved & plant.fed(p) & (state.x > 0.1 * plant.scale)
    return None if np.any(effect[:, left_over] < -1e-6) else state


def _reseeded(plant: Plant, p: Array, state: Equilibrium | None) -> Array:
    seed = generous_seed(plant, p)
    if state is None or not state.stable or len(state.absent) == len(plant.groups):
        return seed
    lost = [k for group in state.absent for k in group.members]
    x = state.x.copy()
    x[lost] = seed[lost]
    return x


def _rank(state: Equilibrium) -> tuple[bool, int]:
    return state.stable, len(state.system.groups) - len(state.absent)


def _better(first: Equilibrium | None, second: Equilibrium | None) -> Equilibrium | None:
    return second if first is None or (second is not None and _rank(second) > _rank(first)) else first
