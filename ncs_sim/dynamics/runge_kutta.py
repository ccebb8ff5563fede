"""Adaptive DOP853, written out for one system as straight-line Python.

On a small system this is some thirty times quicker than array arithmetic.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ncs_sim.core.matrices import Array
from ncs_sim.dynamics import tableau
from ncs_sim.dynamics.codegen import MATH_ERRORS, Code, as_tuple, indented
from ncs_sim.dynamics.expressions import quadratic_form, variables
from ncs_sim.dynamics.flow import State, System

_POINTS_AT_ONCE = 4096  # keeps the stages in the processor's cache

_ADVANCE = """\
def generated(now, x, held, left, step, cost, floor, limit, budget, mode, record):
    {start} = x
    {held} = held
    least = left * 1e-15
    while budget:
        budget -= 1
        if step > {max_step!r}:
            step = {max_step!r}
        # Equal steps, so that no sliver is left at the end.
        h = left if left <= step else left / (left // step + 1.0)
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
            if proposal > step or h > 0.5 * step:
                step = proposal
            if h == left:
                return x, cost, step, 0.0, budget
            now += h
            left -= h
            if size > limit:
                break
        else:
            step = h * (0.9 * error ** -0.125 if error < 1e5 else 0.2)
            if step < least:
                return x, cost, 0.0, left, budget
    return x, cost, step, left, budget
"""


def _mix(weights: Sequence[float], column: int) -> str:
    return " + ".join(f"{w!r} * k{stage}_{column}" for stage, w in enumerate(weights) if w)


class RungeKuttaFlow:
    def __init__(self, system: System, tolerance: float, max_step: float) -> None:
        self.system = system
        self.indices = range(len(system.states))
        self.start, self.end = (as_tuple([f"{c}{i}" for i in self.indices]) for c in "sz")
        code = Code([*system.rates, quadratic_form(system.weights, system.errors)], system.held)
        attempt = self._stages(code) + self._error(tolerance)
        self.advance = code.define(
            _ADVANCE.format(
                start=self.start,
                end=self.end,
                held=as_tuple(system.held),
                max_step=min(max_step, 1e9),
                attempt="\n".join(indented(attempt, 3)),
            ).splitlines()
        )

    def _stages(self, code: Code) -> list[str]:
        """One step of length h, from s0, s1, ... to z0, z1, ..."""
        system = self.system
        needed = variables(*system.rates, *system.errors)
        lines = list(code.setup)
        for stage, weights in enumerate(tableau.STAGES):
            if "t" in needed:
                lines.append(f"t = now + {tableau.NODES[stage]!r} * h")
            lines += [
                f"{name} = s{i}" + (f" + h * ({_mix(weights, i)})" if stage else "")
                for i, name in enumerate(system.states)
                if name in needed
            ]
            # No stage depends on the cost, so only the weighted ones compute it.
            results = code.results if tableau.WEIGHTS[stage] else code.results[: len(self.indices)]
            lines += [*code.lines, *(f"k{stage}_{i} = {text}" for i, text in enumerate(results))]
        for i in self.indices:
            lines += [f"m{i} = {_mix(tableau.WEIGHTS, i)}", f"z{i} = s{i} + h * m{i}"]
        return lines

    def _error(self, tolerance: float) -> list[str]:
        """Hairer's blend of the estimates of order 5 and 3, over the states and the cost."""
        n = len(self.indices)
        lower = [w - e for w, e in zip(tableau.WEIGHTS, tableau.ERROR_3, strict=True)]
        lower = [w if abs(w) > 1e-12 else 0.0 for w in lower]
        lines = [f"m{n} = {_mix(tableau.WEIGHTS, n)}", f"gain = h * m{n}"]
        shifts = [f" - {value!r}" if value else "" for value in self.system.equilibrium]
        lines += [f"a{i} = abs(z{i}{shifts[i]})" for i in self.indices]
        lines += [f"size = {' + '.join(f'a{i}' for i in self.indices)}"]
        rounding = 1e-14 / tolerance * sum(map(abs, self.system.equilibrium))
        lines += ["base = floor + 1e-4 * size" + (f" + {rounding!r}" if rounding else "")]
        scales = [f"0.5 * (abs(s{i}{shifts[i]}) + a{i}) + base" for i in self.indices]
        scales.append(f"abs(cost + gain) + floor * floor + {rounding**2 + 1e-300!r}")
        for i, scale in enumerate(scales):
            lines += [
                f"scale = {scale}",
                f"e{i} = ({_mix(tableau.ERROR_5, i)}) / scale",
                f"f{i} = (m{i} - ({_mix(lower, i)})) / scale",
            ]
        fifth, third = (" + ".join(f"{c}{i} * {c}{i}" for i in range(n + 1)) for c in "ef")
        return [
            *lines,
            f"fifth = {fifth}",
            f"error = h * fifth / (sqrt(fifth + 0.01 * ({third})) + 1e-300) * {1 / tolerance!r}",
            "error += 0.0 * size",  # NaN, and so a rejection, if the state has overflowed
        ]

    def _one_step(self, vector: bool) -> Callable[..., Any]:
        code = Code(self.system.rates, self.system.held)
        body = [f"{self.start} = x", f"{as_tuple(self.system.held)} = held", *self._stages(code)]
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
