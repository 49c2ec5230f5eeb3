"""What all input tables share: strict types, and errors that name the key."""

import math
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError

from sbr_idaes.errors import InputError, shorten, unknown_name


def _number_or_text(given: object) -> float | str:
    if isinstance(given, str):
        return given
    if isinstance(given, bool) or not isinstance(given, int | float):
        raise ValueError("should be a number, or text in quotes")
    if abs(given) > 1e100 or math.isnan(given):
        raise ValueError("should be a finite number")
    return float(given)


Amount = Annotated[float | str, PlainValidator(_number_or_text)]
"""A bare number, or text: a quantity with its unit, or an expression."""


Positive = Annotated[float, Field(gt=0, lt=1e12)]


class Table(BaseModel):
    """A table of a TOML file. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


TableT = TypeVar("TableT", bound=Table)


def validate(table: type[TableT], given: object, place: str = "") -> TableT:
    """The table checked against its schema, or an InputError for the first fault."""
    try:
        return table.model_validate(given)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        fault = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    path = ".".join(filter(None, [place, *_readable(fault["loc"], given)]))
    if fault["type"] == "extra_forbidden":
        raise unknown_name(path, "key", str(fault["loc"][-1]), _keys_at(table, fault["loc"][:-1]))
    if fault["type"] == "missing":
        raise InputError(f"{path}: this key is required.")
    cause = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if fault["type"] in ("model_type", "dict_type"):
        cause = "should be a table"
    found = "" if fault["type"] in ("too_long", "too_short") else f" (found {shorten(repr(fault['input']))})"
    raise InputError(f"{path}: {cause}{found}.")


def _readable(location: tuple[int | str, ...], given: Any) -> list[str]:
    """A location with list entries called by their name, or else counted from 1."""
    parts = []
    for key in location:
        try:
            given = given[key]
        except (LookupError, TypeError):
            given = None
        name = given.get("name") if isinstance(given, dict) else None
        parts.append(shorten(key if isinstance(key, str) else name if isinstance(name, str) else key + 1))
    return parts


def _keys_at(table: type[Table], location: tuple[int | str, ...]) -> list[str]:
    for key in location:
        if key in table.model_fields:
            table = _table_in(table.model_fields[str(key)].annotation) or table
    return list(table.model_fields)


def _table_in(annotation: object) -> type[Table] | None:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)
