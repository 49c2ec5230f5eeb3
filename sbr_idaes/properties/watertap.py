"""WaterTAP's activated-sludge packages, by the names that case files use."""

from importlib import import_module
from types import ModuleType

from pyomo.core.base.block import Block

from sbr_idaes.errors import InputError, unknown_name

MODELS = {"watertap:asm1": "ASM1", "watertap:asm2d": "ASM2d", "watertap:asm3": "ASM3"}


def require(module: str, place: str) -> ModuleType:
    """A module of WaterTAP, or an error that says how to install it."""
    try:
        return import_module(f"watertap.{module}")
    except ImportError as error:
        raise InputError(
            f"{place} needs WaterTAP, which could not be imported ({error}). "
            'Install it with: pip install "watertap>=1.5"'
        ) from None


def package_classes(name: str) -> tuple[type[Block], type[Block]]:
    """The property and reaction package classes of a model."""
    if name not in MODELS:
        raise unknown_name("kinetics.library", "model", name, MODELS)
    model, place = MODELS[name], f"kinetics.library: '{name}'"
    stem = f"property_models.unit_specific.activated_sludge.{model.lower()}"
    return (
        getattr(require(f"{stem}_properties", place), f"{model}ParameterBlock"),
        getattr(require(f"{stem}_reactions", place), f"{model}ReactionParameterBlock"),
    )
