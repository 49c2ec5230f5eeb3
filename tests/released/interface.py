"""The Python interface as plain data, and the test of whether an old call still binds."""

import dataclasses
import inspect
from pkgutil import resolve_name

_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
_VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def find(name):
    """The object at `MODULE:ATTRIBUTE.ATTRIBUTE`."""
    return resolve_name(name)


def parameters_of(function):
    """Each parameter's name, kind and default. The default is None if the parameter is required."""
    factories = {}
    if dataclasses.is_dataclass(function):
        fields = dataclasses.fields(function)
        factories = {
            f.name: f.default_factory() for f in fields if f.default_factory is not dataclasses.MISSING
        }
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(factories.get(p.name, p.default))]
        for p in inspect.signature(function).parameters.values()
    ]


def unbound(old, new):
    """Why some call that fitted the `old` parameters fails, or means something else, with the `new`."""
    by_name = {name: (kind, default) for name, kind, default in new}
    positions = [(name, default) for name, kind, default in new if kind in _POSITIONAL]
    for position, (name, kind, default) in enumerate(old):
        if kind in _VARIADIC:
            if kind not in [kind for _, kind, _ in new]:
                yield f"it no longer takes any further arguments ({name})"
        elif name not in by_name:
            yield f"{name} is gone"
        elif kind in _POSITIONAL and [n for n, _ in positions[position : position + 1]] != [name]:
            yield f"{name} is no longer argument {position + 1}"
        elif kind != "POSITIONAL_ONLY" and by_name[name][0] == "POSITIONAL_ONLY":
            yield f"{name} is no longer a keyword"
        elif default is not None and by_name[name][1] != default:
            yield f"the default of {name} was {default}, and is {by_name[name][1]}"
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and kind not in _VARIADIC and default is None:
            yield f"{name} is new and required"


def config_of(block_class):
    """An IDAES block's options with their defaults, which is what its `CONFIG` gives each new block."""
    options = block_class._ComponentDataClass.CONFIG
    return {key: _spelt(options[key]) for key in options}


def _spelt(default):
    if hasattr(default, "value") and hasattr(default, "declare"):
        return repr(default.value())
    return "useDefault" if type(default) is object else repr(default)


def kinetics_of(kinetics):
    """What a case or a program can name in a library model, with the published values."""
    groups = {key: list(getattr(kinetics, key)) for key in ("soluble", "particulate", "biomass")}
    return groups | {
        "oxygen": kinetics.oxygen,
        "alkalinity": kinetics.alkalinity,
        "units": dataclasses.asdict(kinetics.units),
        "reference_temperature": kinetics.reference_temperature,
        "parameters": {name: parameter.value for name, parameter in kinetics.parameters.items()},
        "measures": dict.fromkeys(kinetics.measures, True),
        "processes": dict.fromkeys(kinetics.processes, True),
    }


def instances():
    """One object of each plain class, for the attributes that only an instance has."""
    import sbr_idaes
    from sbr_idaes import studies

    return {
        "Axis": studies.Axis("label", 1),
        "Change": studies.Change(None, [0], [1]),
        "CyclePhase": sbr_idaes.CyclePhase("fill"),
        "Experiment": studies.Experiment(None, None),
        "Kinetics": sbr_idaes.library.load("monod"),
        "Mark": studies.Mark("name", []),
        "Result": sbr_idaes.Result("study", sbr_idaes.Units(), "verdict", {}),
        "Units": sbr_idaes.Units(),
        "solver": sbr_idaes.get_solver(),
    }
