"""An FMU's equations as plain functions, through FMPy.

Our integrators call them at trial points in any order, so the FMU must have no memory but its
continuous states. It may switch between equations, as a saturation does.
"""

import ctypes
import tempfile
import zipfile
from collections.abc import Sequence
from contextlib import chdir
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple
from weakref import finalize

import numpy as np

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, UserCodeError, import_extra
from ncs_sim.core.files import read_bytes
from ncs_sim.core.matrices import Array

_EVENT_ITERATIONS = 100


class Setting(NamedTuple):
    """A parameter's value."""

    type: str
    reference: int
    value: float


class Package:
    """An FMU's file, unpacked into a folder that lasts as long as this does."""

    def __init__(self, path: Path) -> None:
        fmpy = import_extra("fmpy", "fmi", "fmu")
        try:
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
                text = archive.getinfo("modelDescription.xml").file_size
            if size > limits.FMU_BYTES or text > limits.FMU_DESCRIPTION_BYTES:
                raise ValueError(
                    f"unpacked, it is past the limit of {limits.FMU_BYTES / 1e6:g} MB, or "
                    f"{limits.FMU_DESCRIPTION_BYTES / 1e6:g} MB for its description"
                )
            self.description = fmpy.read_model_description(path, validate=False)
            self._temporary = tempfile.TemporaryDirectory(prefix="ncs-sim-fmu-")
            self.folder = str(fmpy.extract(path, self._temporary.name))
        except Exception as error:  # FMPy raises nothing more specific
            raise ScenarioError(
                f"{path.name!r} cannot be read as an FMU ({error}); export it again", "fmu"
            ) from None
        if self.description.modelExchange is None or self.description.fmiVersion == "1.0":
            raise ScenarioError(
                f"{path.name!r} is for Co-Simulation only, or for FMI 1, and the plant must be "
                "integrated up to each packet; export it for Model Exchange, in FMI 2 or 3",
                "fmu",
            )
        if fmpy.platform not in fmpy.supported_platforms(path):
            raise ScenarioError(
                f"{path.name!r} has no binary for {fmpy.platform}; export it for this platform, "
                "or compile its sources with `fmpy compile`",
                "fmu",
            )


def package_of(path: Path) -> Package:
    if not path.is_file():
        try:
            read_bytes(path, 0)
        except ScenarioError as error:
            raise error.under("fmu") from None
    return _package(path, path.stat().st_mtime_ns, path.stat().st_size)


@lru_cache(maxsize=8)
def _package(path: Path, _changed: int, _size: int) -> Package:
    return Package(path)


def _doubles(values: Sequence[float] | Array) -> "ctypes.Array[ctypes.c_double]":
    return (ctypes.c_double * len(values))(*values)


class _Point(NamedTuple):
    t: float
    x: Array
    inputs: Array


class _Instance:
    """One instance, which the copies of a plant share unless their numbers differ."""

    def __init__(self, package: Package, equations: "FmuEquations") -> None:
        from fmpy.simulation import instantiate_fmu

        description = package.description
        if description.modelExchange.canBeInstantiatedOnlyOncePerProcess:
            package = Package(equations.path)  # a copy of the library is loaded apart
        self._package, self._name, self._inputs = package, equations.path.name, equations.inputs
        self._size, self._switches = (
            len(description.derivatives),
            description.numberOfEventIndicators,
        )
        with chdir(Path.cwd()):  # FMPy stays in the library's folder if that does not load
            self._fmu = fmu = instantiate_fmu(package.folder, description, "ModelExchange")
        finalize(self, fmu.freeInstance)
        self._is_fmi2 = description.fmiVersion == "2.0"
        self._set = fmu.setReal if self._is_fmi2 else fmu.setFloat64
        self.get = fmu.getReal if self._is_fmi2 else fmu.getFloat64
        for kind, reference, value in equations.settings:
            typed = value if kind in ("Real", "Float64") else int(value)
            getattr(fmu, f"set{kind}")([reference], [typed])
        if self._is_fmi2:
            fmu.setupExperiment(startTime=0.0)
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
        self._settle()
        fmu.getContinuousStates(x := _doubles([0.0] * self._size), self._size)
        self.x0 = np.array(x)
        self._last = _Point(0.0, self.x0, np.array(self.get(self._inputs))), self._derivatives()
        self._signs = self._indicators()

    def _refusal(self, what: str) -> UserCodeError:
        return UserCodeError(
            f"{self._name!r} {what}, but it is evaluated at trial points in any order; export a "
            "model whose continuous states are its only memory",
            "plant.fmu",
        )

    def _settle(self) -> bool:
        """Leave event mode. Returns whether the event moved the continuous states."""
        fmu, moved = self._fmu, False
        update = fmu.newDiscreteStates if self._is_fmi2 else fmu.updateDiscreteStates
        for _ in range(_EVENT_ITERATIONS):
            again, ends, _, jumped, timed, _ = update()
            if ends or timed:
                raise self._refusal("ends the run" if ends else "schedules time events")
            moved |= bool(jumped)
            if not again:
                fmu.enterContinuousTimeMode()
                return moved
        raise self._refusal("does not settle after an event")

    def _indicators(self) -> list[bool]:
        if not self._switches:
            return []
        self._fmu.getEventIndicators(z := _doubles([0.0] * self._switches), self._switches)
        return [value > 0 for value in z]

    def _place(self, point: _Point) -> bool:
        """Returns whether the FMU had to switch its equations there."""
        self._fmu.setTime(point.t)
        self._fmu.setContinuousStates(_doubles(point.x), self._size)
        self._set(self._inputs, point.inputs)
        if self._indicators() == self._signs:
            return False
        self._fmu.enterEventMode()
        if self._settle():
            raise self._refusal("resets a state at an event")
        self._signs = self._indicators()
        return True

    def _derivatives(self) -> Array:
        fmu = self._fmu
        read = fmu.getDerivatives if self._is_fmi2 else fmu.getContinuousStateDerivatives
        read(rates := _doubles([0.0] * self._size), self._size)
        return np.array(rates)

    def move_to(self, point: _Point) -> Array:
        """The derivatives there."""
        if self._place(point):
            # A switch without a memory is undone by going back.
            self._place(self._last[0])
            if not np.allclose(self._derivatives(), self._last[1], 1e-5, 1e-9, equal_nan=True):
                raise self._refusal("remembers an event, as a hysteresis does")
            self._place(point)
        self._last = point, self._derivatives()
        return self._last[1]


@dataclass(frozen=True)
class FmuEquations:
    """It pickles without its instance, which each process makes for itself."""

    path: Path
    settings: tuple[Setting, ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    def __reduce__(self) -> tuple[object, ...]:
        return FmuEquations, (self.path, self.settings, self.inputs, self.outputs)

    @cached_property
    def _instance(self) -> _Instance:
        return _Instance(package_of(self.path), self)

    def initial_state(self) -> Array:
        try:
            return self._instance.x0
        except UserCodeError as error:
            raise ScenarioError(error.problem, "fmu") from None
        except Exception as error:  # FMPy raises nothing more specific
            raise ScenarioError(
                f"{self.path.name!r} does not start ({error}); check the FMU and its parameters",
                "fmu",
            ) from None

    def rates(self, t: float, x: Array, u: Array, w: Sequence[float] | Array = ()) -> Array:
        from fmpy.fmi1 import FMICallException

        try:
            return self._instance.move_to(_Point(t, x, np.concatenate([u, w])))
        except (FMICallException, UserCodeError) as error:
            # After an error an instance may not be used again.
            vars(self).pop("_instance", None)
            if isinstance(error, UserCodeError):
                raise
            raise ArithmeticError(str(error)) from None

    def measure(self, t: float, x: Array, u: Array, w: Array) -> list[float]:
        self.rates(t, x, u, w)
        return self._instance.get(self.outputs)
