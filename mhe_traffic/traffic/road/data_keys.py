"""The `[data]` table of a road file says what a file of readings does not say about itself."""

from datetime import datetime
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BeforeValidator, PositiveFloat, ValidationInfo, field_validator
from pydantic import Field as Key

from mhe_traffic.traffic.table import ANY_CASE, Table
from mhe_traffic.traffic.units import unit_named, unit_names

Role = Literal[
    "time", "date", "start", "end", "interval", "sensor", "vehicle", "trip", "link", "position", "postmile",
    "lane", "lanes", "flow", "speed", "density", "occupancy", "observed", "freeway", "direction",
    "kind", "part", "length", "order", "travel_time", "class", "year", "month", "day", "hour", "minute",
    "second",
]  # fmt: skip


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Name = Annotated[str, Key(min_length=1, coerce_numbers_to_str=True)]
Names = Annotated[tuple[Name, ...], BeforeValidator(_listed)]
NoValue = Annotated[float | Name, Key(union_mode="left_to_right")]


class DataKeys(Table):
    """Every key is optional. `docs/readings.md` describes them, and the agencies' formats use them too."""

    columns: dict[Annotated[Role, ANY_CASE], Name] | None = None
    where: dict[str, Names] | None = None
    time_unit: str | None = None
    position_unit: str | None = None
    speed_unit: str | None = None
    flow_unit: str | None = None
    density_unit: str | None = None
    occupancy_unit: str | None = None
    per_lane: bool | None = None
    per_vehicle: bool | None = None
    no_value: Annotated[tuple[NoValue, ...], BeforeValidator(_listed)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    interval_s: float | None = Key(default=None, ge=0, le=86_400)
    stamp: Annotated[Literal["start", "end", "inside"], ANY_CASE] | None = None
    day_first: bool | None = None
    year_first: bool | None = None
    time_zone: str | None = None
    time_zero: datetime | None = None
    vehicle_length_m: PositiveFloat | None = None
    least_observed: float | None = Key(default=None, ge=0, le=1)

    @field_validator(
        "time_unit", "position_unit", "speed_unit", "flow_unit", "density_unit", "occupancy_unit"
    )
    @classmethod
    def _known_unit(cls, text: str | None, about: ValidationInfo) -> str | None:
        kind = str(about.field_name).removesuffix("_unit")
        unit = unit_named(kind, text)
        if text is not None and unit is None:
            raise ValueError(f"there is no unit {text!r}; choose from {unit_names(kind)}")
        return unit.name if unit else None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            b"a\0\0\0".decode(name or "utf-8", "replace")
        except (LookupError, ValueError):
            raise ValueError(
                f'there is no encoding {name!r}; name one like "cp1250" or "shift_jis"'
            ) from None
        return name

    @property
    def zone(self) -> ZoneInfo | None:
        """Return the time zone, if one is named."""
        return ZoneInfo(self.time_zone) if self.time_zone else None

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            return name if name is None else ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            for zone in available_timezones():
                if zone.lower() == str(name).lower():
                    return zone
            raise ValueError(f'there is no zone {name!r}; name one like "America/Chicago"') from None
