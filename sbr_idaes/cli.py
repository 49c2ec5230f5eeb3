"""The command line: arguments in, exit status out. IDAES is imported only by commands that need it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sbr_idaes.cases import reader
from sbr_idaes.cases.overrides import read_setting
from sbr_idaes.errors import InputError, SolveError

if TYPE_CHECKING:
    from sbr_idaes.results.result import Result

_as_json = click.option("--json", "as_json", is_flag=True, help="Print the whole result as JSON.")
_out = click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Write JSON, CSV, plots and an HTML report here.",
)


@contextmanager
def _exit_status() -> Iterator[None]:
    try:
        yield
    except (InputError, SolveError) as error:
        click.echo(f"Error: {''.join(c if c.isprintable() else ' ' for c in str(error))}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 3)
    except KeyboardInterrupt as interrupt:
        click.echo(f"\nInterrupted. {interrupt}".rstrip(), err=True)
        sys.exit(130)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sbr-idaes")
def main() -> None:
    """Solve sequencing batch reactors and activated-sludge stages, and say whether they are stable.

    Exit status: 0 solved, 1 validation failed, 2 bad input, 3 not solved, infeasible or out of time,
    130 interrupted.
    """
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")


@main.command()
@click.argument("case")
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="PATH=VALUE",
    help='Override a key, as in sbr.srt="20 d". Repeatable.',
)
@_as_json
@_out
@click.option("--jobs", type=int, default=1, metavar="N", help="Run a sweep in N local processes.")
@click.option("--scheduler", metavar="ADDRESS", help="Run a sweep on the Dask cluster at this address.")
def run(
    case: str, settings: tuple[str, ...], as_json: bool, out: Path | None, jobs: int, scheduler: str | None
) -> None:
    """Run CASE: a case file, or the name of a bundled case.

    A sweep with --out keeps its finished points there, and resumes if it is run again.
    """
    with _exit_status():
        path, overrides = reader.find(case), dict(map(read_setting, settings))
        # Libraries log to standard output, which must hold the result alone.
        with redirect_stdout(sys.stderr):
            from sbr_idaes.cases.runner import run as run_case
            from sbr_idaes.reports.files import check_writable

            if out is not None:
                check_writable(out)
            result = run_case(path, overrides, jobs=jobs, scheduler=scheduler, journal=out)
        _deliver(result, as_json, out)


def _deliver(result: "Result", as_json: bool, out: Path | None) -> None:
    from sbr_idaes.reports import files, terminal

    written = [] if out is None else files.write(result, out)
    stale = [] if out is None else files.left_over(out, written, result.sources)
    if as_json:
        click.echo(files.as_json(result))
    else:
        terminal.print_result(result)
    for warning in result.warnings:
        click.echo(f"Warning: {terminal.printable(warning)}", err=True)
    if out is not None:
        click.echo(
            f"Wrote {next(p for p in written if p.suffix == '.html')}, and the data and plots beside it.",
            err=True,
        )
    if stale:
        names = terminal.printable(", ".join(stale[:8])) + ", ..." * (len(stale) > 8)
        click.echo(f"Warning: these files in {out} are not from this run: {names}", err=True)


@main.command()
@click.argument("works", nargs=-1)
@_as_json
@_out
def validate(works: tuple[str, ...], as_json: bool, out: Path | None) -> None:
    """Run the published experiments and tables, and print predicted against published.

    WORKS are any of ko, wang, lobo, storer, harder, wade, bsm1 and asm2d; the default is all. The exit
    status is 1 if a check that should hold fails.
    """
    with _exit_status():
        with redirect_stdout(sys.stderr):
            from sbr_idaes.reports.files import check_writable
            from sbr_idaes.validation import validate as run_validation

            if out is not None:
                check_writable(out)
            result = run_validation(works)
        _deliver(result, as_json, out)
    sys.exit(0 if result.data["passed"] else 1)


@main.command("list")
def list_names() -> None:
    """Name the bundled cases and the library's kinetics."""
    from sbr_idaes.kinetics import library
    from sbr_idaes.properties.watertap import MODELS

    cases = {name: reader.title_of(path) for name, path in reader.bundled().items()}
    kinetics = {name: library.load(name).description for name in library.names()}
    kinetics |= {name: f"WaterTAP's {model} packages (needs WaterTAP)" for name, model in MODELS.items()}
    width = max(map(len, [*cases, *kinetics])) + 2
    for heading, entries in (
        ("Cases (sbr-idaes run NAME):", cases),
        ('\nKinetics (library = "NAME"):', kinetics),
    ):
        click.echo(heading)
        for name, description in entries.items():
            click.echo(f"  {name:{width}}{description}")


@main.command()
@click.argument("name")
@click.option("--from", "source", default="template", metavar="CASE", help="Copy a bundled case instead.")
def new(name: str, source: str) -> None:
    """Write NAME.toml, a commented case to edit. It never overwrites a file."""
    with _exit_status():
        original = reader.find_bundled(source)
        content, path = original.read_bytes(), Path(name.removesuffix(original.suffix) + original.suffix)
        try:
            with path.open("xb") as file:
                file.write(content)
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: not written ({getattr(error, 'strerror', None) or error}).") from None
        click.echo(
            f"Wrote {path}. Edit it, then: {'python' if path.suffix == '.py' else 'sbr-idaes run'} {path}"
        )
