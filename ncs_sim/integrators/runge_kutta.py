"""Adaptive DOP853, written out for one system as straight-line Python.

On a small system this is some thirty times quicker than array arithmetic. A span far shorter than
the natural step, such as a packet's delay, first tries Merson's pair, with 5 stages for 12.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ncs_sim.core.matrices import Array
from ncs_sim.equations.codegen import MATH_ERRORS, Code, as_tuple, indented
from ncs_sim.equations.expressions import quadratic_form, variables
from ncs_sim.integrators import tableau
from ncs_sim.systems.ode import State, System

_POINTS_AT_ONCE = 4096  # keeps the stages in the processor's cache

# No name in it may hide a function of the equations, such as step or floor.
_ADVANCE = """\
def generated(now, x, held, left, natural, cost, least_size, limit, budget, mode, record):
    {start} = x
    {held} = held
    if left < 0.02 * natural < {max_step!r}:
        h = left
        try:
{short_attempt}
            if error <= 1.0 and {reach} <= limit:
                record([now, mode, *x, *held])
                return {end}, cost + gain, natural, 0.0, budget - 1
        except (ArithmeticError, ValueError):
            pass
    least = left * 1e-15
    while budget:
        budget -= 1
        if natural > {max_step!r}:
            natural = {max_step!r}
        # Equal steps, so that no sliver is left at the end.
        h = left if left <= natural else left / (left // natural + 1.0)
        try:
{attempt}
        except (ArithmeticError, ValueError):
            error = 1e99
        if error <= 1.0:
            record([now, mode, *x, *held])
            x = {start} = {end}
            cost += gain
            proposal = h * 0.9 * error ** -0.125 if error > 1e-8 else h * 9.0
            # A step cut short says little about a longer one.
            if proposal > natural or h > 0.5 * natural:
                natural = proposal
            if {reach} > limit:
                budget = 0
            if h == left:
                return x, cost, natural, 0.0, budget
            now += h
            left -= h
        else:
            natural = h * (0.9 * error ** -0.125 if error < 1e5 else 0.2)
            if natural < least:
                return x, cost, 0.0, left, budget
    return x, cost, natural, left, budget
"""


def _mix(weights: Sequence[float], column: int) -> str:
    return " + ".join(f"{w!r} * k{stage}_{column}" for stage, w in enumerate(weights) if w)


class RungeKuttaFlow:
    def __init__(self, system: System, tolerance: float, max_step: float) -> None:
        self.system = system
        self.indices = range(len(system.states))
        self.start, self.end = (as_tuple([f"{c}{i}" for i in self.indices]) for c in "sz")
        code = Code([*system.rates, quadratic_form(system.weights, system.errors)], system.held)
        shifted = any(system.equilibrium)
        reach = " + ".join(f"abs(z{i})" for i in self.indices) if shifted else "size"
        full = self._stages(code, tableau.DOP853) + self._scales(tableau.DOP853, tolerance)
        short = self._stages(code, tableau.MERSON) + self._scales(tableau.MERSON, tolerance)
        self.advance = code.define(
            _ADVANCE.format(
                start=self.start,
                end=self.end,
                held=as_tuple(system.held),
                reach=reach,
                max_step=min(max_step, 1e9),
                attempt="\n".join(indented(full + self._blended_error(tolerance), 3)),
                short_attempt="\n".join(indented(short + self._short_error(tolerance), 3)),
            ).splitlines()
        )

    def _stages(self, code: Code, method: tableau.Method) -> list[str]:
        """One step of length h, from s0, s1, ... to z0, z1, ..."""
        system = self.system
        needed = variables(*system.rates, *system.errors)
        lines = list(code.setup)
        for stage, weights in enumerate(method.stages):
            if "t" in needed:
                lines.append(f"t = now + {method.nodes[stage]!r} * h")
            lines += [
                f"{name} = s{i}" + (f" + h * ({_mix(weights, i)})" if stage else "")
                for i, name in enumerate(system.states)
                if name in needed
            ]
            # No stage depends on the cost, so only the weighted ones compute it.
            weighted = method.weights[stage] or method.error[stage]
            results = code.results if weighted else code.results[: len(self.indices)]
            lines += [*code.lines, *(f"k{stage}_{i} = {text}" for i, text in enumerate(results))]
        for i in self.indices:
            lines += [f"m{i} = {_mix(method.weights, i)}", f"z{i} = s{i} + h * m{i}"]
        return lines

    def _scales(self, method: tableau.Method, tolerance: float) -> list[str]:
        """The cost's gain, and relative errors e0, e1, ... of the states and, last, the cost."""
        n, centre = len(self.indices), self.system.equilibrium
        shifts = [f" - {value!r}" if value else "" for value in centre]
        rounding = 1e-14 / tolerance * sum(map(abs, centre))
        scales = [f"0.5 * (abs(s{i}{shifts[i]}) + a{i}) + base" for i in self.indices]
        scales.append(
            f"abs(cost + gain) + least_size * least_size + {rounding * rounding + 1e-300!r}"
        )
        return [
            f"m{n} = {_mix(method.weights, n)}",
            f"gain = h * m{n}",
            *(f"a{i} = abs(z{i}{shifts[i]})" for i in self.indices),
            f"size = {' + '.join(f'a{i}' for i in self.indices)}",
            "base = least_size + 1e-4 * size" + (f" + {rounding!r}" if rounding else ""),
            *(f"scale{i} = {scale}" for i, scale in enumerate(scales)),
            *(f"e{i} = ({_mix(method.error, i)}) / scale{i}" for i in range(n + 1)),
        ]

    def _squares(self, letter: str) -> str:
        return " + ".join(f"{letter}{i} * {letter}{i}" for i in range(len(self.indices) + 1))

    def _short_error(self, tolerance: float) -> list[str]:
        # The last term is NaN, and so a rejection, if the state has overflowed.
        return [f"error = h * sqrt({self._squares('e')}) * {10 / tolerance!r} + 0.0 * size"]

    def _blended_error(self, tolerance: float) -> list[str]:
        """Hairer's blend of the estimates of order 5 and 3."""
        lower = [w - e for w, e in zip(tableau.WEIGHTS, tableau.ERROR_3, strict=True)]
        lower = [w if abs(w) > 1e-12 else 0.0 for w in lower]
        columns = range(len(self.indices) + 1)
        return [
            *(f"f{i} = (m{i} - ({_mix(lower, i)})) / scale{i}" for i in columns),
            f"fifth = {self._squares('e')}",
            f"error = fifth / (sqrt(fifth + 0.01 * ({self._squares('f')})) + 1e-300)",
            f"error = h * error * {1 / tolerance!r} + 0.0 * size",
        ]

    def _one_step(self, vector: bool) -> Callable[..., Any]:
        code = Code(self.system.rates, self.system.held)
        body = [f"{self.start} = x", f"{as_tuple(self.system.held)} = held"]
        body += self._stages(code, tableau.DOP853)
        head = "def generated(now, x, held, h):"
        return code.define([head, *indented([*body, f"return {self.end}"])], vector)

    @cached_property
    def _step_scalar(self) -> Callable[..., Any]:
        return self._one_step(vector=False)

    @cached_property
    def _step_vector(self) -> Callable[..., Any]:
        return self._one_step(vector=True)

    def replay(self, t: Array, x: Array, held: Array, offsets: Array) -> Array:
        # Part of an accepted step is at least as accurate as the whole, so one step will do.
        states = np.empty(x.shape)
        for first in range(0, len(t), _POINTS_AT_ONCE):
            part = slice(first, first + _POINTS_AT_ONCE)
            states[:, part] = self._step_vector(t[part], x[:, part], held[:, part], offsets[part])
        return states

    def path(self, t: float, x: State, held: State, offsets: Array) -> Array:
        points = []
        for offset in offsets.tolist():
            try:
                points.append(self._step_scalar(t, x, held, offset))
            except MATH_ERRORS:
                points.append((np.nan,) * len(x))
        return np.array(points).T
