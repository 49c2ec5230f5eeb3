"""The size of each concentration in a model: the peak of its component."""

import numpy as np
from idaes.core import StateBlockData
from pyomo.core.base.block import BlockData

from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.properties.streams import StreamLayout


def concentration_factors(block: BlockData) -> dict[int, float]:
    """Scaling factors, by the variable's id, for every concentration in a block.

    Their own values will not do: a substrate that has run out is rounding noise, not a tiny quantity.
    """
    parts = list(outer_blocks(block))
    factors: dict[int, float] = {}
    layouts = [layout for part in parts if isinstance(layout := part.__dict__.get("layout"), StreamLayout)]
    for layout in {id(layout.sample.params): layout for layout in layouts}.values():
        package = layout.sample.params
        states = [part for part in parts if isinstance(part, StateBlockData) and part.params is package]
        holders = [u for u in parts if isinstance(u, DynamicUnit) and u.layout.sample.params is package]
        by_component: dict[str, list] = {j: [] for j in layout.components}
        for table in (table for unit in holders for table in unit.concentration_tables()):
            for index, variable in table.items():
                by_component[index[-1]].append(variable)
        per_variable = np.array([layout.density_per_variable(j) for j in layout.components])
        streams = [layout.variables(state) for state in states]
        peaks = np.abs([[v.value or 0.0 for v in stream] for stream in streams]).max(axis=0) * per_variable
        held = [max([abs(v.value or 0.0) for v in own], default=0.0) for own in by_component.values()]
        peaks = np.maximum(peaks, held)
        of_density = 1 / np.maximum(peaks, 1e-6 * peaks.max() or 1e-3)
        for stream in streams:
            factors.update(zip(map(id, stream), (per_variable * of_density).tolist(), strict=True))
        for own, factor in zip(by_component.values(), of_density.tolist(), strict=True):
            factors.update(dict.fromkeys(map(id, own), factor))
    for unit in (part for part in parts if isinstance(part, DynamicUnit)):
        factors.update((id(variable), 1 / size) for variable, size in unit.idle_sizes())
    return factors
