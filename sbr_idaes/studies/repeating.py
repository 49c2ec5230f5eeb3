"""The state that repeats with a plant's inflow, or with an SBR's pulses."""

from collections.abc import Sequence

import pandas as pd
from pyomo.core.base.expression import ExpressionData

from sbr_idaes.dynamics.period_map import PeriodMap
from sbr_idaes.dynamics.real_time import RealTime
from sbr_idaes.quantities import TIME
from sbr_idaes.results.course_readout import CourseReadout
from sbr_idaes.results.design import add_design
from sbr_idaes.results.presentation import verdict_on
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result
from sbr_idaes.studies.pattern import Pattern, rhythm_of

_FOR_CONDITIONS = 1e-9
"""The integrator's tolerance where it seeks the moment at which a phase ends."""


class Repeating:
    """Solves one model by shooting, for whatever values its fixed variables have."""

    def __init__(
        self,
        readout: Readout,
        pattern: Pattern | None,
        tolerance: float,
        peaks: Sequence[ExpressionData] = (),
    ) -> None:
        rhythm, self.readout, self.tolerance = rhythm_of(pattern, readout), readout, tolerance
        self.map = PeriodMap(RealTime(readout.plant, _FOR_CONDITIONS), rhythm)
        self.course = CourseReadout(readout, self.map.real, peaks)

    def result(self, study: str) -> Result:
        readout, state = self.readout, self.map.repeating(self.tolerance)
        self.record = record = self.map.record(state.x, self.course.gauges, self.course.levels)
        self.course.check_signs(record)
        data = {"method": "shooting", "period": self.map.period / readout.units.size(TIME)}
        data |= {"stable": bool(state.multipliers[0] < 1), "multipliers": state.multipliers}
        data |= self.course.keys(record, state.x) | {"error": state.error}
        with record.loaded():
            data["balance_closure"] = max(record.closures())
            for unit in readout.plant.reactors:
                unit.check_period(readout.units)
        result = Result(study, readout.units, verdict_on(data, readout), data)
        self.course.add_to(result, record, data, "profile", "The inflow and the effluent over one period")
        with record.loaded():
            add_design(result, data, readout)
        checks = [
            ("distance from the state that repeats (relative)", f"{state.error:.1e}"),
            ("balance closure (relative)", f"{data['balance_closure']:.1e}"),
        ]
        result.tables["Checks"] = pd.DataFrame(checks, columns=["check", "value"])
        if not data["stable"]:
            result.warnings.append(
                "This state is unstable, so the plant will not repeat. Run a transient study."
            )
        return result
