"""How far a symbol may go below zero before an expression meets a pole."""

from collections.abc import Iterator

import casadi as ca

_NEED_POSITIVE = (ca.OP_SQRT, ca.OP_LOG, ca.OP_POW, ca.OP_CONSTPOW)


def _operations(expressions: ca.SX) -> Iterator[ca.SX]:
    pending, seen = expressions.nonzeros(), set()
    while pending:
        if (node := pending.pop()).element_hash() not in seen and node.n_dep():
            seen.add(node.element_hash())
            pending += [node.dep(k) for k in range(node.n_dep())]
            yield node


def distance_to_pole(expressions: ca.SX, symbols: ca.SX, k: int, most: float) -> ca.SX:
    """For symbol k, from where all `symbols` are zero, to first order. It is written in the other symbols."""
    distance, own = ca.SX(most), symbols[k]
    for node in _operations(expressions):
        code = node.op()
        if code not in (ca.OP_DIV, ca.OP_INV, *_NEED_POSITIVE):
            continue
        argument = node.dep(int(code == ca.OP_DIV))
        if ca.depends_on(argument, own):
            pair = ca.vertcat(argument, ca.jacobian(argument, own))
            value, slope = ca.substitute(pair, symbols, ca.SX.zeros(symbols.shape)).elements()
            reach = ca.fabs(value) / (ca.fabs(slope) + 1e-100)
            if not ca.symvar(reach) and not float(reach) > 0:
                return ca.SX(0)
            distance = ca.fmin(distance, reach)
    return distance
