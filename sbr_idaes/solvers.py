"""How users and stock IDAES initializers get hold of IPOPT."""

import sys
from collections.abc import Mapping, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from pyomo.opt import SolverFactory

from sbr_idaes.numerics.ipopt import IpoptCasadi

_WATERTAP_SOLVERS = "watertap_solvers"
"""The package that registers `ipopt-watertap` when it is first imported."""


def get_solver(options: Mapping[str, object] | None = None, **settings: Any) -> IpoptCasadi:
    """IPOPT with automatic scaling, which needs no separately installed binary.

    Args:
        options: IPOPT's own, such as `{"tol": 1e-9}`.
        **settings: Those of Pyomo's `ipopt_v2`, such as `tee`, and `time_limit` in seconds.
    """
    return IpoptCasadi(options, **settings | {"auto_scale": True})


def use_as_idaes_solver() -> None:
    """Make stock IDAES and WaterTAP initializers use `ipopt_casadi`, for the rest of this process.

    They ask for their solvers by name, down to those of each state block, so the names are redirected.
    """
    import idaes.core.solvers  # noqa: F401  It registers the names that are replaced here.

    for name in "ipopt", "ipopt_v2", "ipopt-watertap":
        _redirect(name)
    if _WATERTAP_SOLVERS not in sys.modules and not any(isinstance(f, _AfterWaterTap) for f in sys.meta_path):
        sys.meta_path.insert(0, _AfterWaterTap())


def _redirect(name: str) -> None:
    SolverFactory.register(name, doc="IPOPT from CasADi, with automatic scaling")(get_solver)


class _AfterWaterTap(MetaPathFinder, Loader):
    """Lets WaterTAP's solvers be imported as usual, and then takes back the name that they register."""

    _loader: Loader

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != _WATERTAP_SOLVERS:
            return None
        for finder in sys.meta_path:
            spec = None if finder is self else finder.find_spec(name, path, target)
            if spec is not None and spec.loader is not None:
                self._loader, spec.loader = spec.loader, self
                return spec
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _redirect("ipopt-watertap")
