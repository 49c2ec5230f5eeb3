"""The studies that are timed against the first release. They use the public interface alone.

As a script it times one of them on whichever `sbr_idaes` is first on the path, and prints JSON:
python public_work.py NAME POINTS
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable

import sbr_idaes

LEAST_AERATION = {
    "type": "optimize",
    "minimize": "sbr.phase.aerate.duration * sbr.phase.aerate.kla",
    "subject_to": ["effluent.S_NH <= 1"],
    "vary": {"sbr.phase.aerate.duration": [0.5, 6], "sbr.phase.aerate.kla": [1, 20]},
}
DRAWS = {
    "sbr.srt": {"distribution": "loguniform", "low": "5 d", "high": "40 d"},
    "sbr.exchange_ratio": {"distribution": "uniform", "low": 0.2, "high": 0.45},
    "sbr.phase.aerate.kla": {"distribution": "uniform", "low": "6 1/h", "high": "15 1/h"},
    "feed.concentration.X_S": {"distribution": "lognormal", "mean": 202.32, "sd": 40},
    "feed.concentration.S_NH": {"distribution": "lognormal", "mean": 31.56, "sd": 6},
    "kinetics.parameters.mu_A": {"distribution": "uniform", "low": "0.4 1/d", "high": "0.8 1/d"},
}


def optimum(case: str, **overrides: object) -> str:
    return f"objective {sbr_idaes.run(case, overrides).to_dict()['objective']:.5g}"


def sweep(points: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        result = sbr_idaes.run(
            "asm1-sweep", {"study.samples": points, "study.vary": DRAWS}, jobs=2, journal=folder
        )
    return f"{result.to_dict()['solved']} of {points} solved"


def diagram() -> str:
    return f"{len(sbr_idaes.run('wang-figure-7-4').to_dict()['regions'])} regions"


def main(name: str, points: int) -> None:
    """The answer is printed too, since a time counts only for the same one."""
    studies: dict[str, Callable[[], str]] = {
        "aeration": lambda: optimum("asm1", study=LEAST_AERATION),
        "design": lambda: optimum("asm1-design"),
        "municipal": lambda: optimum("municipal"),
        "sweep": lambda: sweep(points),
        "diagram": diagram,
    }
    sbr_idaes.run("wang-c2")
    began = time.perf_counter()
    answer = studies[name]()
    seconds, flowsheets = time.perf_counter() - began, sys.modules["sbr_idaes.flowsheets"]
    sources = [sbr_idaes.__file__, flowsheets.__file__]
    print(json.dumps({"seconds": seconds, "answer": answer, "sources": sources}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
