"""Walks a flowsheet without entering the discretised profiles, which hold most of its components."""

from collections.abc import Iterator

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData


def outer_blocks(block: BlockData) -> Iterator[BlockData]:
    """A block and the active ones within it, in order, without the SBRs' discretised profiles."""
    if block.active:
        yield block
        for inner in block.component_map(pyo.Block, active=True).values():
            if not (inner.local_name == "profile" and getattr(type(block), "is_cyclic", False)):
                for part in inner.values():
                    yield from outer_blocks(part)
