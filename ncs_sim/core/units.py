"""Numbers, times and rates as people type them, and the field types built on them."""

import math
import numbers
import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from ncs_sim.core import limits
from ncs_sim.core.clock import TICK
from ncs_sim.core.errors import ScenarioError, shown

_DASHES = str.maketrans(dict.fromkeys("−–—‐‑", "-"))
_QUANTITY = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,4})?) ?(.*)", re.S)
_SUPERSCRIPTS = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+")


def _spellings(*rows: tuple[str, str]) -> dict[str, Decimal]:
    return {word: Decimal(factor) for words, factor in rows for word in words.split()}


_SECONDS = _spellings(
    ("ps", "1e-12"),
    ("ns nsec", "1e-9"),
    ("us μs usec μsec microsecond microseconds", "1e-6"),
    ("ms msec millisecond milliseconds", "1e-3"),
    ("s sec secs second seconds", "1"),
    ("min mins minute minutes", "60"),
    ("h hr hour hours", "3600"),
)
_BITS_PER_SECOND = {
    prefix + unit: Decimal(10) ** power
    for prefix, power in (("", 0), ("k", 3), ("m", 6), ("g", 9))
    for unit in ("bit/s", "bits/s", "bit/sec", "bps", "b/s", "bit", "baud", "bd")
}
_PER_SECOND = _spellings(("hz /s 1/s", "1"), ("khz /ms", "1e3"))
_FRACTIONS = _spellings(("%", "1e-2"), ("ppm", "1e-6"))


def plain(text: str) -> str:
    """Text with typographic signs, superscripts and odd spaces in their keyboard forms."""
    text = _SUPERSCRIPTS.sub(lambda power: f"^({power[0]})", text)
    return " ".join(unicodedata.normalize("NFKC", text).translate(_DASHES).split())


def _quantity(value: object, units: Mapping[str, Decimal], what: str, example: str) -> float:
    def refuse(why: str, remedy: str = f"write it like {example}") -> ScenarioError:
        return ScenarioError(f"{shown(value)} {why}; {remedy}")

    if isinstance(value, str):
        text = plain(value[:200])
        if re.search(r"\b(copy\b|(uniform|normal) ?\()", text):
            raise refuse(
                "varies between copies, which this key cannot",
                "give a number, or type the equations and vary one of their parameters",
            )
        if re.search(r"\d,\d", text):
            raise refuse(
                "has a comma, which may be a decimal comma or a thousands separator",
                "use a decimal point and no separators",
            )
        match = _QUANTITY.fullmatch(text)
        if match is None or len(value) > 200:
            raise refuse(f"is not {what}")
        unit = match[2].replace(" ", "")
        if units is _BITS_PER_SECOND and re.search(r"B(/[sS]|ps)$", unit):
            raise refuse("may mean bytes or bits a second", "write bit/s, kbit/s or Mbit/s")
        if unit and unit.casefold() not in units:
            raise refuse(f"is not {what}: the unit {shown(unit)} is unknown")
        # Decimal arithmetic makes "100 ms" the very float that 0.1 is.
        number = float(Decimal(match[1]) * units.get(unit.casefold(), 1))
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
    else:
        raise refuse(f"is not {what}")
    if not math.isfinite(number):
        raise refuse("is not a finite number")
    return number


def parse_number(value: object) -> float:
    return _quantity(value, {}, "a number", "0.5 or 1e-3")


def parse_fraction(value: object) -> float:
    return _quantity(value, _FRACTIONS, "a fraction", '0.05, "5 %" or "50 ppm"')


def parse_frequency(value: object) -> float:
    return _quantity(value, _PER_SECOND, "a frequency", '100 or "100 Hz"')


def parse_bit_rate(value: object) -> float:
    rate = _quantity(value, _BITS_PER_SECOND, "a bit rate", '125000 or "125 kbit/s"')
    if not 1 <= rate <= 1000e9:
        raise ScenarioError(f"{shown(value)} is out of range; give between 1 bit/s and 1000 Gbit/s")
    return rate


def parse_time(value: object) -> float:
    seconds = _quantity(value, _SECONDS, "a time", '0.1 (seconds), "100 ms" or "50 us"')
    if seconds < 0:
        raise ScenarioError(f"{shown(value)} is negative; give a time of 0 or more")
    if seconds > limits.SECONDS:
        raise ScenarioError(
            f"{shown(value)} is past the limit of {limits.SECONDS:,} s; give a shorter time"
        )
    return seconds


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time, such as "ms"; None if it is not one."""
    factor = _SECONDS.get(plain(unit).casefold())
    return None if factor is None else float(factor)


def parse_integer(value: object) -> int:
    if isinstance(value, str) and re.fullmatch(r"0[xX][0-9a-fA-F]{1,15}", value.strip()):
        return int(value, 16)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        if abs(int(value)) >= 2**63:
            raise ScenarioError(f"{shown(value)} is too large; stay below 2^63")
        return int(value)
    number = _quantity(value, {}, "a whole number", "8")
    if not number.is_integer():
        raise ScenarioError(f"{shown(value)} is not a whole number; write it like 8")
    return parse_integer(int(number))


def _parse_probability(value: object) -> float:
    if 1 < (share := parse_fraction(value)) <= 100:
        raise ScenarioError(f'{shown(value)} is above 1; for a percentage write "{share:g} %"')
    return share


def _at_least_a_tick(seconds: float) -> float:
    if seconds < TICK:
        raise ScenarioError(f"{seconds:g} s is too short; give a positive time of 1 ps or more")
    return seconds


Number = Annotated[float, BeforeValidator(parse_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(parse_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(parse_number)]
Probability = Annotated[float, Field(ge=0, le=1), BeforeValidator(_parse_probability)]
Integer = Annotated[int, BeforeValidator(parse_integer)]
Natural = Annotated[int, Field(ge=0), BeforeValidator(parse_integer)]
Count = Annotated[int, Field(ge=1), BeforeValidator(parse_integer)]
Time = Annotated[float, BeforeValidator(parse_time)]
PositiveTime = Annotated[Time, AfterValidator(_at_least_a_tick)]
BitRate = Annotated[float, BeforeValidator(parse_bit_rate)]
Frequency = Annotated[float, Field(gt=0), BeforeValidator(parse_frequency)]


def show_time(seconds: float) -> str:
    """A time for people to read, such as 43.2 ms."""
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if abs(seconds) >= size or not seconds:
            return f"{seconds / size:.4g} {unit}" if seconds < 1e4 else f"{seconds:.0f} s"
    return f"{seconds * 1e9:.4g} ns"
