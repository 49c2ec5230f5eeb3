"""Scaling from the model's present values: each concentration by its component's peak."""

import pyomo.environ as pyo
from idaes.core.scaling import CustomScalerBase
from pyomo.core.base.block import BlockData

from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.dynamics.sizes import concentration_factors
from sbr_idaes.numerics.nlp import compiled
from sbr_idaes.numerics.scaling import automatic_scales, suffix_factors, write_factor


class ReactorScaler(CustomScalerBase):
    """Scales an initialized unit: variables by their sizes, and rows so that the largest term is 1."""

    suggest_factors = staticmethod(concentration_factors)
    """For `get_solver()`, on a model that was never scaled."""

    def variable_scaling_routine(
        self, model: BlockData, overwrite: bool = False, submodel_scalers: object = None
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
        self, model: BlockData, overwrite: bool = False, submodel_scalers: object = None
    ) -> None:
        nlp, factors = compiled(model), suffix_factors(model)
        for constraint in nlp.constraints if overwrite else ():
            factors.pop(id(constraint), None)
        weights = automatic_scales(nlp, nlp.point(), factors).weights
        for constraint, weight in zip(nlp.constraints, weights.tolist(), strict=True):
            write_factor(constraint, weight)
