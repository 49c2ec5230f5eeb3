"""The keys of a case's [aeration]."""

from typing import Literal

from sbr_idaes.schema import Amount, Table


class AerationTable(Table):
    diffuser: Literal["fine", "coarse"] = "fine"
    depth: Amount | None = None
    clearance: Amount | None = None
    alpha: Amount | None = None
    beta: Amount | None = None
    fouling: Amount | None = None
    theta: Amount | None = None
    sote: Amount | None = None
    sote_per_metre: Amount | None = None
    altitude: Amount | None = None
    air_temperature: Amount | None = None
    blower_efficiency: Amount | None = None
    inlet_loss: Amount | None = None
    outlet_loss: Amount | None = None
