"""Derivatives that are integrated along with the state, against closed forms and CasADi's own rule."""

import casadi as ca
import numpy as np
import pytest

from sbr_idaes.numerics.integration import TOLERANCE, Ode, call
from sbr_idaes.numerics.variational import with_derivatives

X, P = np.array([2.0, 0.5]), np.array([1.5])


def decay() -> Ode:
    """The first component decays at the rate p, and the second at twice its own square."""
    x, tau, p = ca.SX.sym("x", 2), ca.SX.sym("tau"), ca.SX.sym("p")
    return Ode(x, tau, p, ca.vertcat(-p * x[0], -2 * x[1] ** 2), x[0] * x[1], np.array([10.0, 0.1]))


def test_two_integrations_in_a_row_match_the_closed_form():
    x, p, directions, ode = ca.MX.sym("x", 2), ca.MX.sym("p"), ca.MX.sym("directions", 3, 3), decay()
    end = ode.end(ode.end(x, p)[0], 2 * p)[0]
    results = with_derivatives(end, ca.vertcat(x, p), directions, TOLERANCE)
    found, slopes = call(ca.Function("linearised", [x, p, directions], results), X, P, np.eye(3))
    left, thinned = np.exp(-3 * P[0]), 1 / (1 + 4 * X[1])
    assert found.ravel() == pytest.approx(X * [left, thinned], rel=1e-7)
    assert slopes == pytest.approx(np.array([[left, 0, -3 * X[0] * left], [0, thinned**2, 0]]), abs=1e-7)


@pytest.mark.parametrize("integrals", [((), ()), ((0,), ()), ((), (0,)), ((0,), (0,))])
def test_a_rate_that_follows_from_an_earlier_integration_is_differentiated(integrals):
    x, p, directions, ode = ca.MX.sym("x", 2), ca.MX.sym("p"), ca.MX.sym("directions", 2, 2), decay()
    middle, made = ode.end(x, p, integrals[0])
    end = ode.end(middle, p * middle[1] + (made if integrals[0] else 0), integrals[1])[0] - x
    results = [*with_derivatives(end, x, directions, TOLERANCE), end, ca.jtimes(end, x, directions)]
    found = call(ca.Function("both", [x, p, directions], results), X, P, np.array([[1.0, 2.0], [0.0, -1.0]]))
    assert np.hstack(found[:2]) == pytest.approx(np.hstack(found[2:]), abs=1e-7)
