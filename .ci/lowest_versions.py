"""Prints pip constraints that hold each dependency, those of the extras too, at its declared lower bound."""

import re
import tomllib
from pathlib import Path

BOUNDED = re.compile(r"([\w.-]+)(?:\[[\w,]+\])?>=([\d.]+)")
DEVELOPMENT_EXTRAS = ("test", "lint", "benchmark", "docs")


def lowest_versions(project: dict) -> list[str]:
    extras = [
        group for name, group in project["optional-dependencies"].items() if name not in DEVELOPMENT_EXTRAS
    ]
    pins = []
    for requirement in (item for group in (project["dependencies"], *extras) for item in group):
        if not (found := BOUNDED.match(requirement)):
            raise SystemExit(f"pyproject.toml: give '{requirement}' a lower bound, written as NAME>=VERSION.")
        pins.append(f"{found[1]}=={found[2]}")
    return pins


if __name__ == "__main__":
    pyproject = Path(__file__).parents[1] / "pyproject.toml"
    print(*lowest_versions(tomllib.loads(pyproject.read_text("utf-8"))["project"]), sep="\n")
