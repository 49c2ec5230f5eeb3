"""Scaling from the model's present values: each concentration by its component's peak."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from idaes.core import StateBlockData
from idaes.core.scaling import CustomScalerBase

from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.dynamics.plant import is_batch
from sbr_idaes.numerics.nlp import compiled
from sbr_idaes.numerics.scaling import automatic_scales, suffix_factors, write_factor
from sbr_idaes.unit_models.reactor import LiquorUnitData, ReactorData


def concentration_factors(block: Any) -> dict[int, float]:
    """Scaling factors, by the variable's id, for every concentration in a block.

    Their own values will not do: a substrate that has run out is rounding noise, not a tiny quantity.
    """
    parts = list(outer_blocks(block))
    factors: dict[int, float] = {}
    units = [part for part in parts if isinstance(part, LiquorUnitData)]
    for layout in {id(unit.layout.sample.params): unit.layout for unit in units}.values():
        package = layout.sample.params
        states = [part for part in parts if isinstance(part, StateBlockData) and part.params is package]
        holders = [u for u in units if isinstance(u, ReactorData) and u.layout.sample.params is package]
        tables = [variables for reactor in holders for variables in _concentration_tables(reactor)]
        per_variable = np.array([layout.density_per_variable(j) for j in layout.components])
        streams = (
            np.abs([[v.value or 0.0 for v in layout.variables(state)] for state in states]) * per_variable
        )
        peaks = dict(zip(layout.components, streams.max(axis=0).tolist(), strict=True))
        for table in tables:
            for index, variable in table.items():
                peaks[index[-1]] = max(peaks[index[-1]], abs(variable.value or 0.0))
        least = 1e-6 * max(peaks.values()) or 1e-3
        of_density = {j: 1 / max(peak, least) for j, peak in peaks.items()}
        of_variable = (per_variable * list(of_density.values())).tolist()
        for reactor in filter(is_batch, holders):
            reacting = [reactor.profile[name] for name, phase in reactor.phases.items() if phase.react]
            states += [state for profile in reacting for state in profile.state.values()]
            tables += [profile.slope for profile in reactor.profile.values()]
            # Where the oxygen controller shuts the air off, the applied kLa is noise too.
            for name in reactor.oxygen_setpoint:
                if kla := reactor.kla[name].value:
                    factors.update(
                        (id(applied), 1 / kla) for applied in reactor.profile[name].aeration.values()
                    )
        for state in states:
            factors.update(zip(map(id, layout.variables(state)), of_variable, strict=True))
        for table in tables:
            factors.update((id(variable), of_density[index[-1]]) for index, variable in table.items())
    return factors


def _concentration_tables(reactor: Any) -> list[Any]:
    """A reactor's own variables that hold density terms. The component is their last index."""
    if not is_batch(reactor):
        return [reactor.conc]
    profiles = [profile.conc for profile in reactor.profile.values()]
    return [reactor.conc_start, reactor.conc_mean, reactor.conc_moment, *profiles]


class ReactorScaler(CustomScalerBase):
    """Scales an initialized unit: variables by their sizes, and rows so that the largest term is 1."""

    suggest_factors = staticmethod(concentration_factors)
    """For `get_solver()`, on a model that was never scaled."""

    def variable_scaling_routine(
        self, model: Any, overwrite: bool = False, submodel_scalers: Any = None
    ) -> None:
        nlp, known = compiled(model), concentration_factors(model)
        kept = {} if overwrite else suffix_factors(model)
        sizes = automatic_scales(nlp, nlp.point(), known | kept).sizes
        factors = [(variable, 1 / size) for variable, size in zip(nlp.variables, sizes.tolist(), strict=True)]
        # Inputs are scaled too, since an optimisation or an arc may free them.
        for part in outer_blocks(model):
            for variable in part.component_data_objects(pyo.Var, descend_into=False):
                if variable.fixed and (variable.value or id(variable) in known):
                    factors.append((variable, known.get(id(variable)) or 1 / abs(variable.value)))
        for variable, factor in factors:
            if id(variable) not in kept:
                write_factor(variable, factor)

    def constraint_scaling_routine(
        self, model: Any, overwrite: bool = False, submodel_scalers: Any = None
    ) -> None:
        nlp, factors = compiled(model), suffix_factors(model)
        for constraint in nlp.constraints if overwrite else ():
            factors.pop(id(constraint), None)
        weights = automatic_scales(nlp, nlp.point(), factors).weights
        for constraint, weight in zip(nlp.constraints, weights.tolist(), strict=True):
            write_factor(constraint, weight)
