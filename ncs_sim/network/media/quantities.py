"""Lengths, powers and currents, as numbers or as text with their one unit."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from ncs_sim.core.units import Number, Positive


def _in(unit: str) -> BeforeValidator:
    def strip(value: object) -> object:
        return value.strip().removesuffix(unit) if isinstance(value, str) else value

    return BeforeValidator(strip)


Metres = Annotated[Number, Field(ge=-1e9, le=1e9), _in("m")]
Decibels = Annotated[Number, Field(ge=-300, le=300), _in("dB")]
Dbm = Annotated[Number, Field(ge=-300, le=300), _in("dBm")]
Volts = Annotated[Positive, Field(ge=1e-9, le=1e9), _in("V")]
Milliamperes = Annotated[Positive, Field(ge=1e-9, le=1e9), _in("mA")]
MilliampereHours = Annotated[Positive, Field(le=1e9), _in("mAh")]
