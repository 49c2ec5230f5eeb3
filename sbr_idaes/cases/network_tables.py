"""The keys of each type of [[unit]]."""

from typing import Annotated, Literal

from pydantic import Field

from sbr_idaes.cases.tables import Name, RawTable, SbrTable, SettlingTable
from sbr_idaes.errors import InputError, shorten, unknown_name
from sbr_idaes.schema import Amount, Table, validate
from sbr_idaes.unit_models.layout import MAX_STREAMS


class UnitTable(Table):
    name: Name
    type: str
    inlets: Annotated[list[str], Field(min_length=1, max_length=MAX_STREAMS)]
    outflows: Annotated[dict[Name, Amount], Field(max_length=MAX_STREAMS)] = {}


class TankTable(UnitTable):
    volume: Amount
    kla: Amount | None = None
    oxygen_setpoint: Amount | None = None
    oxygen_saturation: Amount | None = None


class PointSeparatorTable(UnitTable):
    carryover: Amount = 0.0


class ClarifierTable(UnitTable, SettlingTable):
    area: Amount
    depth: Amount
    feed_layer: Amount | None = None
    react: bool = False
    model: Literal["godunov", "bsm"] = "godunov"


class SbrUnitTable(UnitTable, SbrTable):
    pass


_TYPES: dict[str, type[UnitTable]] = {
    "tank": TankTable,
    "splitter": UnitTable,
    "separator": PointSeparatorTable,
    "clarifier": ClarifierTable,
    "sbr": SbrUnitTable,
}


def read_units(tables: list[RawTable]) -> list[UnitTable]:
    found = []
    for number, table in enumerate(tables, 1):
        place = f"unit.{shorten(table.get('name', number))}"
        if "type" not in table:
            raise InputError(f"{place}.type: this key is required.")
        if (kind := str(table["type"])) not in _TYPES:
            raise unknown_name(f"{place}.type", "type", kind, _TYPES)
        found.append(validate(_TYPES[kind], table, place))
    return found
