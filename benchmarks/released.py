"""The released runs that are too long for the tests: python -m benchmarks.released

It compares them with the figures in tests/released, runs each copied flowsheet as a script, and has
`validate` take each released work. The exit status is 1 if anything differs.
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import chdir
from functools import partial

import click

from sbr_idaes.validation import validate
from tests.released.runs import LONG, PROGRAMS, breaks_of

WORKS = ["ko", "wang", "lobo", "storer", "harder", "bsm1"]


def script_faults(name: str) -> list[str]:
    shutil.copy(PROGRAMS / name, "my_plant.py")
    done = subprocess.run([sys.executable, "my_plant.py"], capture_output=True, text=True)
    return [] if done.returncode == 0 and done.stdout.strip() else [done.stderr or "It printed nothing."]


def validation_faults() -> list[str]:
    result = validate(WORKS)
    return [] if result.to_dict()["passed"] else [result.verdict]


CHECKS: dict[str, Callable[[], list[str]]] = {
    **{name: partial(breaks_of, name) for name in LONG},
    **{path.name: partial(script_faults, path.name) for path in sorted(PROGRAMS.glob("*.py"))},
    "validate": validation_faults,
}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(CHECKS)))
def main(names: tuple[str, ...]) -> None:
    broken = False
    for name in names or CHECKS:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            faults = CHECKS[name]()
        click.echo("\n    ".join([f"{name}: {'BROKEN' if faults else 'as released'}", *faults]))
        broken |= bool(faults)
    sys.exit(broken)


if __name__ == "__main__":
    main()
