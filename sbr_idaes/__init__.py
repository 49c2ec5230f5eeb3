"""Sequencing batch reactors and staged activated sludge for IDAES.

Names are imported on first use, so that `sbr-idaes --help` does not wait for IDAES.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo.opt import SolverFactory

if TYPE_CHECKING:  # A type checker cannot follow `__getattr__`. IDAES's block classes have no types to show.
    from sbr_idaes import studies as studies
    from sbr_idaes.cases.packages import add_kinetics as add_kinetics
    from sbr_idaes.cases.packages import measures_of as measures_of
    from sbr_idaes.cases.runner import run as run
    from sbr_idaes.cases.sheet import fix_measured_feed as fix_measured_feed
    from sbr_idaes.charts import Chart as Chart
    from sbr_idaes.charts import Panel as Panel
    from sbr_idaes.charts import Series as Series
    from sbr_idaes.errors import InputError as InputError
    from sbr_idaes.errors import SolveError as SolveError
    from sbr_idaes.kinetics import library as library
    from sbr_idaes.kinetics.matrix import Kinetics as Kinetics
    from sbr_idaes.properties.feeds import fix_feed as fix_feed
    from sbr_idaes.quantities import Units as Units
    from sbr_idaes.results.result import Result as Result
    from sbr_idaes.solvers import get_solver as get_solver
    from sbr_idaes.solvers import use_as_idaes_solver as use_as_idaes_solver
    from sbr_idaes.unit_models.continuous import ContinuousReactorData as ContinuousReactorData
    from sbr_idaes.unit_models.sbr.phases import CyclePhase as CyclePhase

_HOMES = {
    "Aeration": "unit_models.aeration",
    "BioParameterBlock": "properties.bio_properties",
    "BioReactionParameterBlock": "properties.bio_reactions",
    "Chart": "charts",
    "Chemostat": "unit_models.chemostat",
    "Clarifier": "unit_models.clarifier",
    "ContinuousReactorData": "unit_models.continuous",
    "Costs": "unit_models.costing.costs",
    "CyclePhase": "unit_models.sbr.phases",
    "InputError": "errors",
    "Kinetics": "kinetics.matrix",
    "Panel": "charts",
    "RecycleChemostat": "unit_models.recycle_chemostat",
    "Result": "results.result",
    "SequencingBatchReactor": "unit_models.sbr.unit",
    "Series": "charts",
    "SludgeSeparator": "unit_models.sludge_separator",
    "SolveError": "errors",
    "StagedActivatedSludge": "unit_models.staged_activated_sludge",
    "Units": "quantities",
    "add_kinetics": "cases.packages",
    "fix_feed": "properties.feeds",
    "fix_measured_feed": "cases.sheet",
    "get_solver": "solvers",
    "library": "kinetics",
    "measures_of": "cases.packages",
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
