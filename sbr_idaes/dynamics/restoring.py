"""Leaves a model as it was found, however the work on it ends."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from sbr_idaes.dynamics.blocks import outer_blocks


@contextmanager
def restoring(
    block: BlockData, keep: Literal["nothing", "solution", "design"] = "solution"
) -> Iterator[None]:
    """Put back which variables are fixed, and the values outside the SBRs' profiles.

    After a success, "solution" keeps the free variables' new values, and "design" the fixed ones' too.
    """
    before = [
        (variable, variable.fixed, variable.value)
        for part in outer_blocks(block)
        for variable in part.component_data_objects(pyo.Var, descend_into=False)
        if variable.parent_component().local_name != "elements"  # They follow the mesh.
    ]
    kept = "nothing"
    try:
        yield
        kept = keep
    finally:
        for variable, fixed, value in before:
            variable.fixed = fixed
            if (kept == "nothing" or (kept == "solution" and fixed)) and variable.value != value:
                variable.set_value(value, skip_validation=True)
