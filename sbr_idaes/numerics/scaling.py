"""Scales for variables and rows, taken from the values and the Jacobian at a point."""

from typing import Any

import numpy as np
from pyomo.environ import Block, Suffix
from scipy import sparse

from sbr_idaes.numerics.nlp import Nlp, Scales
from sbr_idaes.numerics.templates import Array

_NOISE = 1e-13
"""A value this small says nothing about a variable's size."""


def suffix_factors(block: Any) -> dict[int, float]:
    """The `scaling_factor` suffix entries in and above a block, by the id of their component."""
    parts = list(block.values()) if block.is_indexed() else [block]
    holders = [inner for part in parts for inner in part.block_data_objects(descend_into=Block)][::-1]
    parent = block.parent_block()
    while parent is not None:
        holders.append(parent)
        parent = parent.parent_block()
    factors = {}
    for holder in holders:
        suffix = holder.component("scaling_factor")
        if isinstance(suffix, Suffix) and suffix.active:
            for component, factor in suffix.items():
                for item in component.values() if component.is_indexed() else [component]:
                    factors[id(item)] = abs(float(factor)) or 1.0
    return factors


def suggested_factors(block: Any) -> dict[int, float]:
    """What the scalers of a block's units know of its variables' sizes, through `suggest_factors(block)`."""
    factors: dict[int, float] = {}
    for part in block.values() if block.is_indexed() else [block]:
        blocks = part.block_data_objects(active=True)
        scalers: set[Any] = {getattr(type(inner), "default_scaler", None) for inner in blocks}
        for suggest in {scaler.suggest_factors for scaler in scalers if hasattr(scaler, "suggest_factors")}:
            factors |= suggest(part)
    return factors


def given_scales(nlp: Nlp, factors: dict[int, float], default: float) -> Scales:
    """The scales that `factors` state, with `default` for the rest."""
    return Scales(
        sizes=1 / np.array([factors.get(id(variable), default) for variable in nlp.variables], dtype=float),
        weights=np.array(
            [factors.get(id(constraint), default) for constraint in nlp.constraints], dtype=float
        ),
        objective_weight=factors.get(id(nlp.objective), default),
    )


def automatic_scales(nlp: Nlp, point: Array, factors: dict[int, float]) -> Scales:
    """The scales that `factors` state, and for the rest those that make each row's largest term 1."""
    given = given_scales(nlp, factors, np.nan)
    jacobian = abs(nlp.jacobian(point))
    jacobian.data[~np.isfinite(jacobian.data)] = 0.0
    jacobian.eliminate_zeros()
    sizes = _fill_sizes(jacobian[:-1].tocoo(), given.sizes, np.abs(point))
    largest = np.zeros(jacobian.shape[0])
    entries = jacobian.tocoo()
    np.maximum.at(largest, entries.row, entries.data * sizes[entries.col])
    weights = 1 / np.where(largest > 0, largest, 1.0)
    # Far from the optimum a steep objective would otherwise loosen the final tolerance.
    objective_weight = max(weights[-1], min(1.0, 100 * weights[-1]))
    return Scales(
        sizes,
        np.where(np.isnan(given.weights), weights[:-1], given.weights),
        objective_weight if np.isnan(given.objective_weight) else given.objective_weight,
    )


def _fill_sizes(jacobian: sparse.coo_array, given: Array, values: Array) -> Array:
    """A variable is as large as its value, or as the change that first matters in one of its rows."""
    free = np.isnan(given)
    sizes = np.where(free, np.where(values > _NOISE, values, 0.0), given)
    for _ in range(8):
        terms = jacobian.data * sizes[jacobian.col]
        largest = np.zeros(jacobian.shape[0])
        np.maximum.at(largest, jacobian.row, terms)
        informative = largest[jacobian.row] > 0
        matters = np.full(len(sizes), np.inf)
        np.minimum.at(
            matters, jacobian.col[informative], (largest[jacobian.row] / jacobian.data)[informative]
        )
        unknown = sizes == 0
        # A tiny coefficient does not make a variable huge: one that has a value grows a hundredfold at most.
        grown = np.where(unknown, matters, np.minimum(matters, 100 * values))
        sizes = np.where(free & np.isfinite(matters), np.maximum(sizes, grown), sizes)
        if not np.any(unknown & (sizes > 0)):
            break
    return np.where(sizes > 0, sizes, 1.0)


def write_factor(component: Any, factor: float) -> None:
    """Store a scaling factor where IDAES looks for it: on the component's own block."""
    block = component.parent_block()
    if block.component("scaling_factor") is None:
        block.scaling_factor = Suffix(direction=Suffix.EXPORT)
    block.scaling_factor[component] = factor
