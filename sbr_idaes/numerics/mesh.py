"""Radau collocation meshes, fitted to an exact trajectory."""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sbr_idaes.errors import SolveError
from sbr_idaes.numerics.integration import Ode
from sbr_idaes.numerics.templates import Array

POINTS = 5
"""Radau points per element. The error is of order 6 inside an element, and 9 at its end."""

MAX_ELEMENTS = 400
_REDISTRIBUTIONS = 4
_LARGEST_DENSE = 20

_NODES = np.array(ca.collocation_points(POINTS, "radau"))
_POWERS = np.arange(POINTS)
_INTEGRAL = (_NODES[:, None] ** (_POWERS + 1) / (_POWERS + 1)) @ np.linalg.inv(_NODES[:, None] ** _POWERS)
"""Integrates slopes at the nodes from 0 up to each node."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """Element edges from 0 to 1."""

    edges: Array

    @classmethod
    def uniform(cls, elements: int) -> "Mesh":
        return cls(np.linspace(0.0, 1.0, elements + 1))

    def finer(self, factor: float) -> "Mesh":
        """More elements, spread in the same way."""
        count = len(self.widths)
        return Mesh(
            np.interp(np.linspace(0, count, math.ceil(factor * count) + 1), range(count + 1), self.edges)
        )

    @property
    def widths(self) -> Array:
        return np.diff(self.edges)

    @property
    def grid(self) -> Array:
        """0, then every collocation point."""
        inner = self.edges[:-1, None] + self.widths[:, None] * _NODES
        return np.append(0.0, np.minimum(inner.ravel(), 1.0))

    @property
    def weights(self) -> Array:
        """The collocation's own quadrature, which closes its balances exactly."""
        return np.outer(self.widths, _INTEGRAL[-1]).ravel()


def element_errors(ode: Ode, p: Array, mesh: Mesh, path: Array, sizes: Array) -> Array:
    """Each element's largest error over its row of `sizes`, were it started on the exact path.

    This is one Newton step of the collocation equations, taken from the exact values.
    """
    count, n = len(mesh.widths), path.shape[1]
    slopes, nonzeros, (rows, columns) = ode.along(path[1:], p, mesh.grid[1:])
    integral = mesh.widths[:, None, None] * _INTEGRAL
    rise = path[1:].reshape(count, POINTS, n) - path[:-1:POINTS, None, :]
    defect = (rise - integral @ slopes.reshape(count, POINTS, n)) / sizes[:, None]
    relative = nonzeros.reshape(count, POINTS, -1) * (sizes[:, columns] / sizes[:, rows])[:, None]
    coupling = integral[..., None] * relative[:, None]
    first = n * np.arange(count * POINTS).reshape(count, POINTS)
    places = np.broadcast_arrays(first[:, :, None, None] + rows, first[:, None, :, None] + columns)
    if n <= _LARGEST_DENSE:
        matrices = np.zeros((count * POINTS * n, POINTS * n))
        matrices[places[0], places[1] % (POINTS * n)] = coupling
        matrices = np.eye(POINTS * n) - matrices.reshape(count, POINTS * n, -1)
        errors = np.linalg.solve(matrices, defect.reshape(count, -1, 1))
    else:
        shape, entries = (defect.size, defect.size), np.nan_to_num(coupling.ravel())
        matrix = sparse.csc_array((entries, (places[0].ravel(), places[1].ravel())), shape)
        errors = splu(sparse.csc_array(sparse.eye_array(defect.size) - matrix)).solve(defect.ravel())
    return np.asarray(np.nan_to_num(np.abs(errors.reshape(count, -1)).max(axis=1), nan=np.inf))


def fit_mesh(
    ode: Ode,
    x: Array,
    p: Array,
    mesh: Mesh,
    sizes: Array,
    tolerance: float,
    widest: float = 1.0,
    local: Array | float = 0.0,
) -> tuple[Mesh, Array]:
    """A mesh whose elements each meet the tolerance, and the exact path on it. `mesh` is kept if it does.

    A state's error counts against its entry of `sizes`, plus `local` times its value in the element.
    """
    for attempt in range(40):
        path = ode.path(x, p, mesh.grid)
        highest = np.abs(path[1:]).reshape(len(mesh.widths), POINTS, -1).max(axis=1)
        excess = element_errors(ode, p, mesh, path, sizes + local * highest) / tolerance
        crowding = np.maximum(excess ** (1 / (POINTS + 1)), mesh.widths / widest / (1 + 1e-9))
        if crowding.max() <= 1:
            return mesh, path
        if attempt < _REDISTRIBUTIONS:
            wanted = np.append(0.0, np.cumsum(np.clip(1.25 * crowding, 0.5, 4.0)))
            # Moving the edges is cheap, while another number of them means a new model.
            count, fewest = int(np.ceil(wanted[-1])), wanted[-1] * (0.87 if attempt < 2 else 1.0)
            count = len(mesh.widths) if fewest <= len(mesh.widths) <= 1.6 * count else count
            edges = np.interp(np.linspace(0, wanted[-1], count + 1), wanted, mesh.edges)
        else:
            pieces = np.where(crowding > 1, np.clip(np.ceil(crowding), 2, 3), 1).astype(int)
            spans = zip(mesh.edges[:-1], mesh.edges[1:], pieces, strict=True)
            edges = np.concatenate([*(np.linspace(a, b, k, endpoint=False) for a, b, k in spans), [1.0]])
        if len(edges) > MAX_ELEMENTS + 1:
            break
        mesh = Mesh(edges)
    raise SolveError(
        f"No mesh of up to {MAX_ELEMENTS} elements per phase meets the tolerance. Try a larger "
        "study.tolerance, or check for a half-saturation constant that is far too small."
    )
