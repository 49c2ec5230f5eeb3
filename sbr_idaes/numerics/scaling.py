"""Scales for variables and rows, taken from the values and the Jacobian at a point."""

import math
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.suffix import SuffixFinder
from pyomo.environ import Block, Constraint, Objective, Suffix, Var
from scipy import sparse

from sbr_idaes.numerics.nlp import Nlp, Scales
from sbr_idaes.numerics.templates import Array

_NOISE = 1e-13
"""A value this small says nothing about a variable's size."""
_EXTREME = 1e30
"""No size that is inferred from coefficients is above this, or below its inverse."""


def suffix_factors(block: Block | BlockData) -> dict[int, float]:
    """What the `scaling_factor` suffixes in and above a block state, by the id of each component.

    Pyomo's precedence decides: an item's own entry, then its container's, each from the outermost block;
    then the entry for None, from the innermost.
    """
    parts = list(block.values()) if block.is_indexed() else [block]
    holders = [inner for part in parts for inner in part.block_data_objects(descend_into=Block)][::-1]
    parent = block.parent_block()
    while parent is not None:
        holders.append(parent)
        parent = parent.parent_block()
    listed: list[tuple[ComponentData, float | None]] = []
    has_default = False
    for holder in holders:
        suffix = holder.component("scaling_factor")
        for key, factor in suffix.items() if isinstance(suffix, Suffix) and suffix.active else ():
            if key is None:
                has_default = True
            else:
                listed += [(item, factor) for item in (key.values() if key.is_indexed() else [key])]
    stated = {id(item): (item, factor) for item, factor in listed}
    # The finder is slow, and is needed only where entries compete.
    is_contested = has_default or len(stated) < len(listed)
    for item in block.model().component_data_objects((Var, Constraint, Objective)) if has_default else ():
        stated.setdefault(id(item), (item, None))

    inside = SuffixFinder("scaling_factor", context=None if block.is_indexed() else block)
    above = SuffixFinder("scaling_factor")
    factors = {}
    for key, (item, factor) in stated.items():
        if is_contested:
            # The finder misses entries for a Reference, or on a block beside the item's.
            factor = next((f for f in (inside.find(item), above.find(item)) if f is not None), factor)
        if factor is None:
            continue
        factors[key] = abs(float(factor)) or 1.0
        if not math.isfinite(factors[key]):
            raise ValueError(f"The scaling factor of {item.name} is {factor}. It must be finite.")
    return factors


def suggested_factors(block: Block | BlockData) -> dict[int, float]:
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
    jacobian = sound = _magnitudes(nlp, point)
    is_noise = (point != 0) & (np.abs(point) <= _NOISE * np.fmin(given.sizes, 1.0))
    if is_noise.any():
        # A coefficient that vanishes with the noise, as that of S in X × S does with X, is noise itself.
        sound, quiet = jacobian.copy(), np.abs(nlp.jacobian(np.where(is_noise, 0.0, point)).data)
        sound.data[quiet < 1e-3 * jacobian.data] = 0.0
    entries = sound[:-1].tocoo()
    entries.eliminate_zeros()
    sizes = _fill_sizes(entries, given.sizes, np.abs(point))
    largest = largest_terms(sound, sizes)
    if not largest.all():
        faint = largest_terms(jacobian, sizes)
        largest = np.where(largest > 0, largest, np.where(faint > 1 / _EXTREME, faint, 1.0))
    weights = 1 / np.maximum(largest, np.finfo(float).tiny)
    # Far from the optimum a steep objective would otherwise loosen the final tolerance.
    objective_weight = max(weights[-1], min(1.0, 100 * weights[-1]))
    return Scales(
        sizes,
        np.where(np.isnan(given.weights), weights[:-1], given.weights),
        objective_weight if np.isnan(given.objective_weight) else given.objective_weight,
    )


def _magnitudes(nlp: Nlp, point: Array) -> sparse.csc_array:
    jacobian = nlp.jacobian(point)
    jacobian.data = np.where(np.isfinite(jacobian.data), np.abs(jacobian.data), 0.0)
    return jacobian


def largest_terms(magnitudes: sparse.csc_array, sizes: Array) -> Array:
    """The largest product of a coefficient and its variable's size in each row."""
    largest = np.zeros(magnitudes.shape[0])
    with np.errstate(over="ignore"):
        terms = magnitudes.data * np.repeat(sizes, np.diff(magnitudes.indptr))
    np.maximum.at(largest, magnitudes.indices, np.minimum(terms, np.finfo(float).max))
    return largest


@np.errstate(over="ignore")
def _fill_sizes(jacobian: sparse.coo_array, given: Array, values: Array) -> Array:
    """A variable is as large as its value, or as the change that first matters in one of its rows."""
    free = np.isnan(given)
    sizes = np.where(free, np.where(values > _NOISE, values, 0.0), given)
    for _ in range(8):
        terms = jacobian.data * sizes[jacobian.col]
        largest = np.zeros(jacobian.shape[0])
        np.maximum.at(largest, jacobian.row, terms)
        changes = largest[jacobian.row] / jacobian.data
        informative = (changes > 1 / _EXTREME) & ((changes < _EXTREME) | (sizes[jacobian.col] > 0))
        matters = np.full(len(sizes), np.inf)
        np.minimum.at(matters, jacobian.col[informative], changes[informative])
        unknown = sizes == 0
        # A tiny coefficient does not make a variable huge: one that has a value grows a hundredfold at most.
        grown = np.where(unknown, matters, np.minimum(matters, 100 * values))
        sizes = np.where(free & np.isfinite(matters), np.maximum(sizes, grown), sizes)
        if not np.any(unknown & (sizes > 0)):
            break
    return np.where(sizes > 0, sizes, 1.0)


def write_factor(component: ComponentData, factor: float) -> None:
    """Store a scaling factor where IDAES looks for it: on the component's own block."""
    block = component.parent_block()
    if block.component("scaling_factor") is None:
        block.scaling_factor = Suffix(direction=Suffix.EXPORT)
    block.scaling_factor[component] = factor
