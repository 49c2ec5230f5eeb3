"""Sequencing batch reactors and staged activated sludge for IDAES.

Names are imported on first use, so that `sbr-idaes --help` does not wait for IDAES.
"""

from importlib import import_module
from typing import Any

from pyomo.opt import SolverFactory

_HOMES = {
    "BioParameterBlock": "properties.bio_properties",
    "BioReactionParameterBlock": "properties.bio_reactions",
    "Chemostat": "unit_models.chemostat",
    "CyclePhase": "unit_models.sbr.phases",
    "InputError": "errors",
    "Kinetics": "kinetics.matrix",
    "RecycleChemostat": "unit_models.recycle_chemostat",
    "Result": "results.result",
    "SequencingBatchReactor": "unit_models.sbr.unit",
    "SludgeSeparator": "unit_models.sludge_separator",
    "SolveError": "errors",
    "StagedActivatedSludge": "unit_models.staged_activated_sludge",
    "Units": "quantities",
    "fix_feed": "properties.feeds",
    "get_solver": "solvers",
    "library": "kinetics",
    "studies": "studies",
    "run": "cases.runner",
    "use_as_idaes_solver": "solvers",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("library", "studies"):
        return import_module(f"{__name__}.kinetics.library" if name == "library" else f"{__name__}.studies")
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)


@SolverFactory.register("ipopt_casadi", doc="IPOPT from CasADi's wheel, in process")
def _ipopt_casadi(**settings: Any) -> Any:
    return import_module(f"{__name__}.numerics.ipopt").IpoptCasadi(**settings)
