"""The keys of a case file, apart from those of its kinetics and its study."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from sbr_idaes.cases.aeration_table import AerationTable
from sbr_idaes.properties.feeds import UNSTATED_TEMPERATURE
from sbr_idaes.quantities import read_celsius
from sbr_idaes.schema import Amount, Table
from sbr_idaes.unit_models.layout import MAX_UNITS
from sbr_idaes.unit_models.sbr.phases import MAX_DOSES, MAX_PHASES
from sbr_idaes.unit_models.staged_activated_sludge import MAX_STAGES

FORMAT = 1

RawTable = dict[str, Any]
"""A TOML table that is not checked yet."""

Name = Annotated[str, Field(min_length=1, max_length=100)]


class UnitsTable(Table):
    time: str = "h"
    volume: str = "m3"
    concentration: str = "g/m3"


class LibraryTable(Table):
    library: str
    parameters: dict[str, Amount] = {}
    temperature_coefficients: dict[str, float] = {}
    """Its other form, a word, is taken out before this table is checked."""
    reference_temperature: float | None = None


class FeedTable(Table):
    flow: Amount | None = None
    temperature: Amount | None = None
    concentration: dict[str, Amount] = {}
    measured: dict[str, Amount] | None = None
    sewage: Literal["raw", "settled"] = "raw"
    fractions: dict[str, Amount] = {}
    pattern: RawTable | None = None

    @property
    def has_flow(self) -> bool:
        """A pattern's file may bring it."""
        return self.flow is not None or "file" in (self.pattern or {})

    @property
    def celsius(self) -> float:
        given = self.temperature
        return UNSTATED_TEMPERATURE if given is None else read_celsius(given, "feed.temperature")


class SegmentTable(Table):
    fill: Amount | None = None
    kla: Amount | None = None
    oxygen_setpoint: Amount | None = None


class PhaseTable(Table):
    name: Name
    duration: Amount
    fill: Amount = 0.0
    draw: Amount = 0.0
    waste: Amount = 0.0
    kla: Amount | None = None
    oxygen_setpoint: Amount | None = None
    react: bool = True
    settle: bool | None = None
    dose: dict[str, Amount] = {}
    until: str | None = None
    spare_to: Name | None = None
    segments: Amount = 1.0
    segment: dict[str, SegmentTable] = {}

    @model_validator(mode="before")
    @classmethod
    def _gather_segments(cls, given: object) -> object:
        """A segment's own values stand under its number, as in its paths."""
        if not isinstance(given, dict) or not (own := {k: v for k, v in given.items() if str(k).isdigit()}):
            return given
        return {k: v for k, v in given.items() if k not in own} | {"segment": own}


class DoseTable(Table):
    flow: Amount
    concentration: dict[str, Amount] = {}


class SettlingTable(Table):
    layers: Amount | None = None
    depth: Amount | None = None
    svi: Amount | None = None
    svi_correlation: str | None = None
    settling_velocity: Amount | None = None
    hindrance: Amount | None = None
    max_settling_velocity: Amount | None = None
    flocculation: Amount | None = None
    unsettleable: Amount | None = None


class SbrTable(SettlingTable):
    volume: Amount
    tanks: Amount = 1.0
    out_of_service: Amount = 0.0
    exchange_ratio: Amount | None = None
    cycle_time: Amount | None = None
    srt: Amount | None = None
    solids: Amount | None = None
    carryover: Amount | None = None
    buffer: Amount | None = None
    pulses: bool = False
    retained: dict[str, Amount] = {}
    oxygen_saturation: Amount | None = None
    aeration_efficiency: Amount | None = None
    phase: Annotated[list[PhaseTable], Field(min_length=1, max_length=MAX_PHASES)]


class SeparatorTable(Table):
    recycle_ratio: Amount
    carryover: Amount = 0.0


class BatchTable(Table):
    volume: Amount = 1.0
    kla: Amount | None = None
    oxygen_saturation: Amount | None = None


class StageTable(Table):
    name: Name | None = None
    volume: Amount
    kla: Amount | None = None
    oxygen_setpoint: Amount | None = None
    oxygen_saturation: Amount | None = None
    separator: SeparatorTable | None = None
    waste_fraction: Amount | None = None
    srt: Amount | None = None
    solids: Amount | None = None
    waste_from: Literal["tank", "underflow"] = "tank"
    waste_liquor: Literal["lost", "returned"] = "lost"
    parameters: dict[str, Amount] = {}


class SludgeTable(Table):
    waste: str
    srt: Amount | None = None
    solids: Amount | None = None


class ReportTable(Table):
    units: Literal["metric", "us"] = "metric"


class CaseTable(Table):
    format: Annotated[int, Field(ge=1, le=FORMAT)] = FORMAT
    title: Annotated[str, Field(max_length=500)] = ""
    units: UnitsTable = UnitsTable()
    kinetics: RawTable
    feed: FeedTable = FeedTable()
    dose: Annotated[dict[str, DoseTable], Field(max_length=MAX_DOSES)] = {}
    sbr: SbrTable | None = None
    stage: Annotated[list[StageTable], Field(min_length=1, max_length=MAX_STAGES)] | None = None
    unit: Annotated[list[RawTable], Field(min_length=1, max_length=MAX_UNITS)] | None = None
    effluent: str | None = None
    sludge: SludgeTable | None = None
    batch: BatchTable | None = None
    aeration: AerationTable | None = None
    costs: RawTable | None = None
    permit: RawTable = {}
    report: ReportTable = ReportTable()
    study: RawTable = {}
