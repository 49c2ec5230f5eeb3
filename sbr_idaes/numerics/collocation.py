"""Radau collocation of a generated differential equation, as Pyomo expressions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import casadi as ca
import numpy as np
from pyomo.core.expr import LinearExpression, MonomialTermExpression, SumExpression
from scipy.interpolate import BarycentricInterpolator

from sbr_idaes.numerics.mesh import POINTS, Mesh
from sbr_idaes.numerics.templates import Bundle, Term

NODES = Mesh.uniform(1).grid
"""An element's start and its points, from 0 to 1."""

_WEIGHTS = Mesh.uniform(1).weights.tolist()
_BASIS = BarycentricInterpolator(NODES, np.eye(len(NODES)))
_POWERS = np.arange(len(NODES))
_DERIVATIVE = (
    (_POWERS * NODES[1:, None] ** (_POWERS - 1.0)) @ np.linalg.inv(NODES[:, None] ** _POWERS)
).tolist()
"""The slope at each collocation point, from the values at an element's start and at its points."""

Nodes = Sequence[Sequence[Term]]
"""The state at each point of a mesh's grid."""


def _weighted(weights: Sequence[float], terms: Sequence[Term]) -> Term:
    if all(hasattr(term, "fixed") for term in terms):
        return LinearExpression([MonomialTermExpression(pair) for pair in zip(weights, terms, strict=True)])
    return sum(weight * term for weight, term in zip(weights, terms, strict=True))


def collocation_equations(nodes: Nodes, spans: Nodes, slopes: Nodes) -> Iterator[list[Term]]:
    """The equations at each node after the first, where the state has `slopes` per unit of τ.

    `spans` has each element's width once for each state, in that state's units.
    """
    for number, at_node in enumerate(slopes):
        weights, around, widths = _stencil(nodes, spans, number)
        triples = zip(zip(*around, strict=True), widths, at_node, strict=True)
        yield [_weighted(weights, values) == width * slope for values, width, slope in triples]


def _stencil(nodes: Nodes, widths: Sequence[Term], number: int) -> tuple[list[float], Nodes, Term]:
    element, own = divmod(number, POINTS)
    return _DERIVATIVE[own], nodes[element * POINTS : (element + 1) * POINTS + 1], widths[element]


def mean_of(values: Sequence[Term], widths: Sequence[Term]) -> Term:
    """The mean over τ of values at the nodes after the first. This quadrature closes the balances exactly."""
    by_element = (values[first : first + POINTS] for first in range(0, len(values), POINTS))
    return SumExpression([w * _weighted(_WEIGHTS, own) for w, own in zip(widths, by_element, strict=True)])


@dataclass(frozen=True, eq=False)
class Collocated:
    """The equations above for a CasADi `law`, as bundles that compile at once.

    The law takes what varies from node to node, with the state first, and then the constants. It gives
    `size` slopes, and then the integrands of the means.
    """

    law: ca.Function
    size: int

    def at_nodes(
        self, rows: Nodes, nodes: Nodes, widths: Sequence[Term], arguments: Nodes
    ) -> Iterator[Bundle]:
        """For the `rows` of `collocation_equations`, where the law has those `arguments`."""
        for number, (equations, given) in enumerate(zip(rows, arguments, strict=True)):
            weights, around, width = _stencil(nodes, widths, number)
            leaves = [*weights, width, *chain(*around), *given]
            yield Bundle([side for row in equations for side in row.args], self._residuals, leaves)

    def _residuals(self, leaves: ca.SX) -> ca.SX:
        edges = np.cumsum([0, len(NODES), 1, len(NODES) * self.size, self.law.numel_in(0)]).tolist()
        weights, width, around, given = ca.vertsplit(leaves, edges)
        return ca.mtimes(ca.reshape(around, self.size, -1), weights) - width * self.law(given)[: self.size]

    def of_means(
        self, rows: Sequence[Term], widths: Sequence[Term], varying: Nodes, constants: Sequence[Term]
    ) -> Bundle:
        """For rows that say `mean == mean_of(integrand, widths)`."""
        count, points = len(rows), len(varying)
        edges = np.cumsum([0, count, len(widths), sum(map(len, varying)), len(constants)]).tolist()

        def residuals(leaves: ca.SX) -> ca.SX:
            means, by_element, at_nodes, shared = ca.vertsplit(leaves, edges)
            given = ca.vertcat(ca.reshape(at_nodes, -1, points), ca.repmat(shared, 1, points))
            integrands = self._integrands(count).map(points)(given)
            return means - ca.mtimes(integrands, ca.kron(by_element, ca.SX(_WEIGHTS)))

        leaves = [*(row.args[0] for row in rows), *widths, *chain(*varying), *constants]
        return Bundle([side for row in rows for side in row.args], residuals, leaves)

    def _integrands(self, count: int) -> ca.Function:
        (given,) = self.law.sx_in()
        return ca.Function("integrands", [given], [self.law(given)[self.size : self.size + count]])


def between(nodes: Nodes, mesh: Mesh, tau: float) -> list[Term]:
    """The collocation polynomial at some τ, so that a mesh need not follow the times that are asked for."""
    element = int(np.clip(np.searchsorted(mesh.edges, tau) - 1, 0, len(mesh.widths) - 1))
    weights = _BASIS((tau - mesh.edges[element]) / mesh.widths[element]).tolist()
    around = zip(*nodes[element * POINTS : (element + 1) * POINTS + 1], strict=True)
    return [_weighted(weights, values) for values in around]
