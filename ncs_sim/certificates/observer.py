"""The key `observer` of [loops.sensor]."""

import cmath
from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.settings import AnyCase, Settings
from ncs_sim.core.units import parse_number, plain


def _pole(value: object) -> float | str:
    """A complex pole is kept as text, which every file format can hold."""
    if isinstance(value, str) and value.strip().endswith(("i", "j")):
        try:
            value = complex(plain(value).replace(" ", "")[:-1] + "j")
        except ValueError:
            raise ScenarioError(f'{shown(value)} is no pole; write it like "-2+3j"') from None
    pole = value if isinstance(value, complex) else complex(parse_number(value))
    if not (cmath.isfinite(pole) and pole.real < 0):
        raise ScenarioError(
            f"with the pole {shown(value)} the estimate would not converge; give rates in 1/s, "
            "with negative real parts"
        )
    return str(pole).strip("()") if pole.imag else pole.real


def _poles(value: object) -> tuple[float | str, ...]:
    listed = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_pole, listed if isinstance(listed, list | tuple) else [listed]))


class Observer(Settings):
    """Lets a dynamic trigger work from a linear plant's outputs, by estimating the state.

    The sensor corrects its estimate at each sample, and sleeps in between. Give `"kalman"`, or
    the poles of the estimation error.

    Example: `sensor={"observer": "kalman"}`, or `sensor={"observer": {"poles": [-4, -5]}}`.
    """

    kind: Annotated[Literal["kalman", "poles"], AnyCase] = "poles"
    """With "kalman" the gains are those of a stationary Kalman filter for the loop's noise."""
    poles: Annotated[tuple[float | str, ...], BeforeValidator(_poles)] | None = None
    """One rate in 1/s for each state of the plant. Complex ones come in pairs, like "-2+3j"."""

    @model_validator(mode="before")
    @classmethod
    def _from_kind(cls, value: object) -> object:
        return {"kind": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind == "kalman" and self.poles is not None:
            raise ScenarioError("a Kalman filter chooses its own poles; remove them", "poles")
        if self.kind == "poles" and not self.poles:
            raise ScenarioError('this key is missing; give poles, or observer = "kalman"', "poles")
        if Counter(self.rates) != Counter(pole.conjugate() for pole in self.rates):
            raise ScenarioError(
                f"{shown(list(self.poles or ()))} holds a complex pole without its conjugate; "
                "give both",
                "poles",
            )
        return self

    @property
    def rates(self) -> tuple[complex, ...]:
        """The poles as numbers."""
        return tuple(map(complex, self.poles or ()))

    def check(self, states: int) -> None:
        """Raise ScenarioError unless the poles fit a plant with so many states."""
        if self.poles is not None and len(self.poles) != states:
            raise ScenarioError(
                f"there are {len(self.poles)} poles for {states} states; give one for each state "
                "of the plant",
                "poles",
            )
