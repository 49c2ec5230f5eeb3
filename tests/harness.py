"""The checks that every unit must pass. A subclass says how to build one, and what it must give."""

import io

import pyomo.environ as pyo
import pytest
from idaes.core.initialization import InitializationStatus
from idaes.core.scaling import get_scaling_factor
from idaes.core.util import DiagnosticsToolbox
from idaes.core.util.model_statistics import degrees_of_freedom
from pyomo.network import Port
from pyomo.util.check_units import assert_units_consistent
from pytest import approx

import sbr_idaes

INLETS = ("inlet", "recycle")


def fixed_values(m):
    """Leaves out an SBR's profiles, which get a new mesh."""
    return {
        v.name: v.value for v in m.component_data_objects(pyo.Var) if v.fixed and ".profile[" not in v.name
    }


class UnitHarness:
    """The unit is `m.fs.unit`. Its kinetics conserve a sum of components, weighted by `conserved`."""

    conserved: dict
    reported: tuple

    def build(self):
        """A model with the unit's inlet fixed, and none of its design."""
        raise NotImplementedError

    def design(self, unit):
        """The variables that the unit's page says to fix, each with its value in SI."""
        raise NotImplementedError

    def expected(self, unit):
        """Expressions, each with a value in SI that does not come from the package."""
        raise NotImplementedError

    def supplied(self, unit):
        """What enters other than by a port, in the weights of `conserved`."""
        return 0.0

    def outlets(self, unit):
        ports = unit.component_objects(Port, descend_into=False)
        return [port for port in ports if port.local_name not in INLETS]

    def square(self):
        m = self.build()
        for variable, value in self.design(m.fs.unit):
            variable.fix(value)
        return m

    @pytest.fixture(scope="class")
    @classmethod
    def m(cls):
        m = cls().square()
        m.fixed_before, m.initializer = fixed_values(m), m.fs.unit.default_initializer()
        m.status = m.initializer.initialize(m.fs.unit)
        return m

    def test_degrees_of_freedom(self):
        m = self.build()
        design = self.design(m.fs.unit)
        assert degrees_of_freedom(m) == len(design)
        for variable, value in design:
            variable.fix(value)
        assert degrees_of_freedom(m) == 0

    def test_units_and_structure(self):
        m = self.square()
        assert_units_consistent(m)
        DiagnosticsToolbox(m).assert_no_structural_warnings(
            ignore_evaluation_errors=True, ignore_unit_consistency=True
        )

    def test_initializes_with_no_guess(self, m):
        assert m.status == m.initializer.summary[m.fs.unit]["status"] == InitializationStatus.Ok
        assert degrees_of_freedom(m) == 0
        for row in m.component_data_objects(pyo.Constraint, active=True):
            residual = pyo.value(row.body - row.upper) * (get_scaling_factor(row) or 1)
            assert abs(residual) < 1e-8, row.name

    def test_initializing_leaves_what_is_fixed(self, m):
        assert fixed_values(m) == m.fixed_before

    def test_initializing_leaves_what_is_free(self):
        m = self.square()
        freed = [self.design(m.fs.unit)[0][0], m.fs.unit.inlet.flow_vol[0]]
        for variable in freed:
            variable.unfix()
        before = fixed_values(m), [variable.value for variable in freed]
        m.fs.unit.initialize()
        assert (fixed_values(m), [variable.value for variable in freed]) == before

    def test_solution(self, m):
        pyo.assert_optimal_termination(sbr_idaes.get_solver().solve(m))
        for expression, value in self.expected(m.fs.unit):
            assert pyo.value(expression) == approx(value, rel=2e-5, abs=1e-12), expression.name

    def test_conservation(self, m):
        unit = m.fs.unit

        def carried(ports):
            flows = [(port, port.flow_vol[0].value) for port in ports]
            mass = sum(
                q * w * port.conc_mass_comp[0, j].value
                for port, q in flows
                for j, w in self.conserved.items()
            )
            return sum(q for _, q in flows), mass

        water, mass = carried(unit.component(name) for name in INLETS if unit.component(name) is not None)
        assert carried(self.outlets(unit)) == approx((water, mass + self.supplied(unit)), rel=1e-8, abs=0)
        for port in self.outlets(unit):
            assert port.temperature[0].value == approx(unit.inlet.temperature[0].value)
            assert min(variable.value for variable in port.conc_mass_comp.values()) >= 0

    def test_report(self, m):
        text = io.StringIO()
        m.fs.unit.report(ostream=text)
        for word in "Stream Table", "inlet", *self.reported:
            assert word in text.getvalue()
