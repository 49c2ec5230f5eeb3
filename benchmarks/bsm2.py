"""WaterTAP's BSM2 plant, simulated and then optimised by `get_solver()`: python -m benchmarks.bsm2"""

import contextlib
import io
import time
from typing import Any

import pyomo.environ as pyo
from watertap.flowsheets.full_water_resource_recovery_facility import BSM2

import sbr_idaes

KNOWN_COST = 0.2776
"""The levelised cost of water at a known local optimum, in $/m³. The problem has several."""


def main() -> None:
    sbr_idaes.use_as_idaes_solver()
    solves = []

    def solve(block: Any, **_: Any) -> Any:
        began = time.perf_counter()
        results = sbr_idaes.get_solver().solve(block)
        solves.append((results, time.perf_counter() - began))
        return results

    BSM2.solve = solve  # The flowsheet's own function discards the verdict.
    with contextlib.redirect_stdout(io.StringIO()):
        model = BSM2.main()[0]
    for name, (results, seconds) in zip(("Simulation", "Optimisation"), solves, strict=True):
        print(f"{name}: {results.solver.message}, {results.solver.iterations} iterations, {seconds:.1f} s")
        pyo.assert_optimal_termination(results)
    cost = pyo.value(model.fs.costing.LCOW)
    print(f"Levelised cost of water: {cost:.4f} $/m3")
    if cost > KNOWN_COST + 5e-5:
        raise SystemExit(f"The cost should be {KNOWN_COST} at most.")


if __name__ == "__main__":
    main()
