"""The published experiments and tables, run by this package and set beside what their authors report."""

from collections.abc import Sequence
from importlib import import_module

from sbr_idaes.errors import InputError, SolveError, unknown_name
from sbr_idaes.measurements.benchmark_inflow import BenchmarkMissing
from sbr_idaes.results.result import Result
from sbr_idaes.studies.progress import progress
from sbr_idaes.validation.comparison import Evidence, statement
from sbr_idaes.validation.summary import summarise

__all__ = ["validate"]

_WORKS = ("ko", "wang", "lobo", "storer", "harder", "wade", "bsm1", "asm2d")


def validate(works: Sequence[str] = ()) -> Result:
    """Predicted against published.

    The result's key `passed` is false if anything disagrees that is not a known disagreement.

    Args:
        works: Some of ko, wang, lobo, storer, harder, wade, bsm1 and asm2d. By default all.
    """
    asked = [work.casefold() for work in ([works] if isinstance(works, str) else works)]
    for work in asked:
        if work not in _WORKS:
            raise unknown_name("WORKS", "work", work, _WORKS)
    modules = {work: import_module(f"{__name__}.{work}") for work in dict.fromkeys(asked or _WORKS)}
    found = {work: Evidence(module.TITLE) for work, module in modules.items()}
    checks = [(check, found[work]) for work, module in modules.items() for check in module.CHECKS]
    with progress("Checks", len(checks)) as advance:
        for check, evidence in checks:
            try:
                check(evidence)
            except BenchmarkMissing as error:
                evidence.not_run[check.__name__.replace("_", " ")] = str(error)
            except (InputError, SolveError) as error:
                evidence.add(
                    statement(
                        check.__name__.replace("_", " "),
                        "the run",
                        "solved",
                        f"failed: {str(error).removesuffix('.')}",
                    )
                )
            advance()
    return summarise(found)
