"""Inputs that are tied to others: the shares of a cycle, and the segments of a phase."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count, takewhile

import numpy as np
from pyomo.core.base.var import VarData

from sbr_idaes.cases.case_plant import is_share
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import values_of
from sbr_idaes.studies.inputs import Input
from sbr_idaes.unit_models.reactor import Figure

_BY_SEGMENT = re.compile(r"(.*\.phase\..+)\.(fill|draw|waste|kla|oxygen_setpoint)")

Figures = Mapping[str, Figure]


def segments_of(path: str, figures: Figures) -> list[str]:
    """The paths of a phase's value in each of its segments. It has none unless it is cut."""
    parts = _BY_SEGMENT.fullmatch(path)
    if not parts or path not in figures or figures[path].expression.is_variable_type():
        return []
    return list(takewhile(figures.__contains__, (f"{parts[1]}.{k}.{parts[2]}" for k in count(1))))


def phase_inputs(
    paths: Sequence[str], figures: Figures, alone: Callable[[str], Input], place: str
) -> list[Input]:
    """A phase moves all its segments. The shares that are not varied take up the rest, in proportion."""
    inputs = [
        _together(path, [*map(alone, own)]) if (own := segments_of(path, figures)) else alone(path)
        for path in paths
    ]
    varied = {id(variable) for moved in inputs for variable in moved.variables}
    for moved in (moved for moved in inputs if is_share(moved.name)):
        others = [share for share in _kin(moved.variables[0]) if id(share) not in varied]
        if not others:
            raise InputError(
                f"{place}: the shares sum to 1, so leave one phase's share out, to take up the rest."
            )
        moved.variables = [*moved.variables, *others]
        moved.rates = np.append(moved.rates, -_proportions(others))
    return inputs


def share_groups(paths: Collection[str], figures: Figures) -> Iterator[tuple[list[str], list[str]]]:
    """For each set of shares that sums to 1 and has some in `paths`: those, and the rest."""
    named = {id(figure.expression): path for path, figure in figures.items() if is_share(path)}
    shares = (figures[path].expression for path in paths if is_share(path) and path in figures)
    for group in dict.fromkeys(tuple(named[id(other)] for other in _kin(share)) for share in shares):
        yield [path for path in group if path in paths], [path for path in group if path not in paths]


def _kin(share: VarData) -> list[VarData]:
    table = share.parent_component()
    return list(table[share.index()[0], :] if table.dim() == 2 else table.values())


def _proportions(shares: Sequence[VarData]) -> np.ndarray:
    sizes = values_of(shares)
    return sizes / sizes.sum() if sizes.sum() > 1e-12 else np.full(len(sizes), 1 / len(sizes))


def _together(path: str, parts: list[Input]) -> Input:
    variables, total = [part.variables[0] for part in parts], sum(part.value for part in parts)
    # The phase's share is their sum, and its aeration their mean.
    per_whole = 1 if is_share(path) else len(parts)
    rates = parts[0].rates[0] * per_whole * _proportions(variables)
    return replace(parts[0], name=path, value=total / per_whole, variables=variables, rates=rates)
