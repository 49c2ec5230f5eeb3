"""One file per question asked of a plant. Each study takes a model built by hand, or from a case file."""

from sbr_idaes.studies.compare import compare
from sbr_idaes.studies.continuation import continuation
from sbr_idaes.studies.diagram import Mark, diagram
from sbr_idaes.studies.fit.experiment import Experiment
from sbr_idaes.studies.fit.study import fit
from sbr_idaes.studies.front import front
from sbr_idaes.studies.infer.study import infer
from sbr_idaes.studies.margins import margins
from sbr_idaes.studies.optimize.study import optimize
from sbr_idaes.studies.parameter_space import Axis
from sbr_idaes.studies.pattern import Pattern, Storm, peak
from sbr_idaes.studies.scenarios.scenario import Scenario
from sbr_idaes.studies.scenarios.study import optimize_scenarios
from sbr_idaes.studies.shortcut.study import shortcut
from sbr_idaes.studies.states import states
from sbr_idaes.studies.steady import steady
from sbr_idaes.studies.sweep.study import sweep
from sbr_idaes.studies.transient.change import Change
from sbr_idaes.studies.transient.study import transient
from sbr_idaes.studies.verify import verify

__all__ = [
    "Axis",
    "Change",
    "Experiment",
    "Mark",
    "Pattern",
    "Scenario",
    "Storm",
    "compare",
    "continuation",
    "diagram",
    "fit",
    "front",
    "infer",
    "margins",
    "optimize",
    "optimize_scenarios",
    "peak",
    "shortcut",
    "states",
    "steady",
    "sweep",
    "transient",
    "verify",
]
