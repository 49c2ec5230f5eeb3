"""Directional derivatives of a chain of integrations, each integrated together with its derivatives.

CasADi's own rule integrates twice, once without the derivatives, and takes over twice as long.
"""

import math

import casadi as ca

from sbr_idaes.numerics.integration import cvodes_options

_WEIGHT = 1e-2
"""Derivatives are integrated at this share of their size, so that those that die out cost few steps."""


def with_derivatives(result: ca.MX, moving: ca.MX, directions: ca.MX, tolerance: float) -> list[ca.MX]:
    """`result`, and its derivatives as `moving` goes along each column of `directions`.

    The plain integrations in it must be those of `Ode.end`, at `tolerance`.
    """
    (result,), symbols, definitions = ca.extract([result], {"lift_shared": False, "lift_calls": True})
    lifted = [pair for pair in zip(symbols, definitions, strict=True) if not pair[0].is_empty()]
    ends = [end for end, definition in lifted if _is_plain_integration(definition)]
    calls = [definition.dep() for _, definition in lifted if _is_plain_integration(definition)]
    others = [pair for pair in lifted if not _is_plain_integration(pair[1])]
    # With the integrations cut out, what is left gives their starts and parameters, and the result.
    links = [call.dep(call.which_function().index_in(name)) for call in calls for name in ("x0", "p")]
    _, links = ca.substitute_inplace([s for s, _ in others], [d for _, d in others], [*links, result], False)

    count, sources = directions.size2(), [moving, *ends]
    of_ends = [ca.MX.sym("derivatives", end.numel(), count) for end in ends]
    seeds = [[matrix[:, k] for matrix in (directions, *of_ends)] for k in range(count)]
    of_links = [ca.hcat(columns) for columns in zip(*ca.forward(links, sources, seeds), strict=True)]

    integrated = []
    for k, call in enumerate(calls):
        (start, p), (of_start, of_p) = links[2 * k : 2 * k + 2], of_links[2 * k : 2 * k + 2]
        moves_p = ca.depends_on(p, ca.vcat(sources))
        integrator = _variational(call.which_function().oracle(), count, moves_p, tolerance)
        given = ca.veccat(p, _WEIGHT * of_p) if moves_p else p
        found = ca.reshape(integrator(x0=ca.veccat(start, _WEIGHT * of_start), p=given)["xf"], -1, count + 1)
        integrated += [found[:, 0], found[:, 1:] / _WEIGHT]
    cut = [symbol for pair in zip(ends, of_ends, strict=True) for symbol in pair]
    return list(ca.substitute_inplace(cut, integrated, [links[-1], of_links[-1]], False)[1])


def _is_plain_integration(node: ca.MX) -> bool:
    """Whether this is the end of an integration that has no integrals, events or algebraic equations."""
    if not (node.is_output() and node.dep().is_call()):
        return False
    function = node.dep().which_function()
    return bool(
        function.class_name() == "CvodesInterface"
        and function.oracle().is_a("SXFunction")
        and function.oracle().numel_out() == function.numel_out() == node.numel()
    )


def _variational(equations: ca.Function, count: int, moves_p: bool, tolerance: float) -> ca.Function:
    """The integrator of x and then its `count` derivatives. With `moves_p`, those of p follow p."""
    inputs = {name: equations.sx_in(name) for name in equations.name_in()}
    x, p, slope = inputs["x"], inputs["p"], equations(**inputs)["ode"]
    of_x, of_p = ca.SX.sym("of_x", x.numel(), count), ca.SX.sym("of_p", p.numel(), count * moves_p)
    by_x = ca.jacobian(slope, x)
    of_slope = by_x @ of_x + ca.jacobian(slope, p) @ of_p if moves_p else by_x @ of_x
    whole = ca.veccat(x, of_x)
    # Newton's method does as well without the second derivatives, which are slow to derive and to factorise.
    size = whole.numel()
    newton_matrix = ca.Function(
        "jacF",
        [inputs["t"], whole, inputs["z"], ca.veccat(p, of_p), inputs["u"]],
        [ca.diagcat(*[by_x] * (count + 1)), ca.SX(0, size), ca.SX(size, 0), ca.SX(0, 0)],
    )
    slopes = ca.densify(ca.veccat(slope, of_slope))
    problem = {"t": inputs["t"], "x": whole, "p": ca.veccat(p, of_p), "ode": slopes}
    # The error is a root mean square, in which the derivatives would dilute that of x.
    options = cvodes_options(tolerance / math.sqrt(count + 1)) | {"cache": {"jacF": newton_matrix}}
    return ca.integrator("variational", "cvodes", problem, 0.0, [1.0], options)
