"""How users and stock IDAES initializers get hold of IPOPT."""

from collections.abc import Mapping
from typing import Any

from pyomo.opt import SolverFactory

from sbr_idaes.numerics.ipopt import IpoptCasadi


def get_solver(options: Mapping[str, Any] | None = None, **_: Any) -> IpoptCasadi:
    """IPOPT with automatic scaling, which needs no separately installed binary. `options` are IPOPT's."""
    return IpoptCasadi(options, auto_scale=True)


def use_as_idaes_solver() -> None:
    """Make stock IDAES and WaterTAP initializers use `ipopt_casadi`, for the rest of this process.

    They ask for their solvers by name, down to those of each state block, so the names are redirected.
    """
    import idaes.core.solvers  # noqa: F401  It registers the names that are replaced here.

    for name in "ipopt", "ipopt_v2", "ipopt-watertap":
        SolverFactory.unregister(name)
        SolverFactory.register(name, doc="IPOPT from CasADi, with automatic scaling")(get_solver)
