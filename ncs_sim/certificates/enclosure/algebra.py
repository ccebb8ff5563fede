"""Exact derivatives of the equations, in a form in which equal terms cancel.

Every expression becomes a polynomial, with rational coefficients, in atoms such as x0 or
sin(x0 + 1). A general computer algebra system would simplify more, but its time has no bound,
and every recheck of a cached certificate would have to import it.
"""

import math
from collections.abc import Hashable, Mapping
from fractions import Fraction
from typing import NamedTuple

from ncs_sim.certificates.enclosure.model import LoopEquations, Unprovable
from ncs_sim.equations.expressions import JUMPING, OPERATIONS

Monomial = tuple[tuple[int, int], ...]
"""Pairs of an atom's number and its power, sorted."""
Polynomial = dict[Monomial, Fraction]

_WORK_LIMIT = 4_000_000
_EXPANDED_TERMS = 400
_LARGEST_POWER = 64
_PARTIAL = ("inverse", "power", "log", "tan", "asin", "acos")
_TOO_LARGE = (
    "the equations are too large, or hold too large numbers or powers, to be differentiated; "
    "simplify them"
)


class Atom(NamedTuple):
    operation: str
    inner: Polynomial
    constants: tuple[float, ...]
    variables: frozenset[str]

    @property
    def name(self) -> str:
        """Of an atom that is a variable."""
        return min(self.variables)


def constant(value: float | Fraction) -> Polynomial:
    # A float stands for the decimal that was typed, so that 3*0.1*x - 0.3*x cancels.
    exact = Fraction(repr(value)) if isinstance(value, float) else Fraction(value)
    return {(): exact} if exact else {}


def _is_constant(polynomial: Polynomial) -> bool:
    return not any(polynomial)


def _number(polynomial: Polynomial) -> float:
    return float(polynomial.get((), 0))


def _merge(left: Monomial, right: Monomial, sign: int = 1) -> Monomial:
    powers = dict(left)
    for atom, power in right:
        powers[atom] = powers.get(atom, 0) + sign * power
    return tuple(sorted(pair for pair in powers.items() if pair[1]))


def _leading(polynomial: Polynomial) -> Monomial:
    return max(polynomial, key=lambda monomial: monomial[::-1])


class Algebra:
    """The atoms of one model. Polynomials are never changed once they are returned."""

    def __init__(self) -> None:
        self.atoms: list[Atom] = []
        self.partial: list[Polynomial] = []
        """What must be defined throughout a region, even if it has since cancelled."""
        self._numbers: dict[Hashable, int] = {}
        self._slopes: dict[int, dict[str, Polynomial]] = {}
        self._work = 0

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > _WORK_LIMIT:
            raise Unprovable(_TOO_LARGE)

    def variables(self, polynomial: Polynomial) -> frozenset[str]:
        atoms = {atom for monomial in polynomial for atom, _ in monomial}
        return frozenset().union(*(self.atoms[atom].variables for atom in atoms))

    def atom(self, operation: str, inner: Polynomial, *constants: float) -> Polynomial:
        key = (operation, frozenset(inner.items()), constants)
        if key not in self._numbers:
            self._numbers[key] = len(self.atoms)
            self.atoms.append(Atom(operation, inner, constants, self.variables(inner)))
        return {((self._numbers[key], 1),): Fraction(1)}

    def variable(self, name: str) -> Polynomial:
        if name not in self._numbers:
            self._numbers[name] = len(self.atoms)
            self.atoms.append(Atom("variable", {}, (), frozenset([name])))
        return {((self._numbers[name], 1),): Fraction(1)}

    def _accumulate(self, total: Polynomial, terms: Polynomial) -> None:
        self._spend(len(terms))
        for monomial, factor in terms.items():
            if monomial not in total:
                total[monomial] = factor
            elif value := total[monomial] + factor:
                total[monomial] = value
            else:
                del total[monomial]

    def add(self, left: Polynomial, right: Polynomial, sign: int = 1) -> Polynomial:
        total = dict(left)
        self._accumulate(total, right if sign == 1 else self._scale(right, (), Fraction(sign)))
        return total

    def _scale(self, polynomial: Polynomial, monomial: Monomial, factor: Fraction) -> Polynomial:
        if max(factor.numerator.bit_length(), factor.denominator.bit_length()) > 4000:
            raise Unprovable(_TOO_LARGE)
        self._spend(len(polynomial) * (1 + len(monomial)))
        return {
            _merge(own, monomial) if monomial else own: value * factor
            for own, value in polynomial.items()
        }

    def times(self, left: Polynomial, right: Polynomial) -> Polynomial:
        if len(left) > len(right):
            left, right = right, left
        if len(left) > 1 and len(left) * len(right) > _EXPANDED_TERMS:
            left, right = self.atom("group", left), self.atom("group", right)
        total: Polynomial = {}
        for monomial, factor in left.items():
            self._accumulate(total, self._scale(right, monomial, factor))
        return total

    def _power(self, base: Polynomial, exponent: float) -> Polynomial:
        if not exponent.is_integer() or abs(exponent) > _LARGEST_POWER:
            return self._function("power", base, exponent)
        if exponent < 0:
            base = self._inverse(base)
        elif len(base) > 1 and exponent > 4:
            base = self.atom("group", base)
        result = constant(1)
        for _ in range(int(abs(exponent))):
            result = self.times(result, base)
        return result

    def _inverse(self, inner: Polynomial) -> Polynomial:
        scale = constant(1 / inner[_leading(inner)]) if inner else constant(math.inf)
        if _is_constant(inner):
            return scale
        return self.times(scale, self._function("inverse", self.times(scale, inner)))

    def _function(self, operation: str, inner: Polynomial, *constants: float) -> Polynomial:
        known = len(self.atoms)
        result = self.atom(operation, inner, *constants)
        if operation in _PARTIAL and len(self.atoms) > known:
            self.partial.append(result)
        return result

    def _extreme(self, operation: str, left: Polynomial, right: Polynomial) -> Polynomial:
        if _is_constant(left):
            left, right = right, left
        if not _is_constant(right):
            return self.add(right, self._extreme(operation, self.add(left, right, -1), {}))
        edge = _number(right)
        bounds = (edge, math.inf) if operation == "max" else (-math.inf, edge)
        return self.atom("clip", left, *bounds)

    def _apply(self, operation: str, operands: list[Polynomial]) -> Polynomial:
        first, last = operands[0], operands[-1]
        match operation:
            case "+":
                return self.add(first, last)
            case "neg":
                return self.add({}, first, -1)
            case "*":
                return self.times(first, last)
            case "/":
                return self.times(first, self._inverse(last))
            case "^" if _is_constant(last) and _number(last) in (2, 3, 4):
                return self._power(first, _number(last))
            case _ if all(map(_is_constant, operands)):
                return constant(float(OPERATIONS[operation](*map(_number, operands))))
            case _ if operation in JUMPING:
                raise Unprovable(
                    f"the equations jump ({operation}, or a comparison), and the proof needs "
                    "bounded slopes; use a steep tanh or sat instead"
                )
            case "^" if _is_constant(last):
                return self._power(first, _number(last))
            case "^":
                return self.atom("exp", self.times(last, self._apply("log", [first])))
            case "sqrt":
                return self._power(first, 0.5)
            case "min" | "max":
                return self._extreme(operation, first, last)
            case "clip":
                low = operands[1]
                if _is_constant(low) and _is_constant(last) and _number(low) <= _number(last):
                    return self.atom("clip", first, _number(low), _number(last))
                self._power(self.add(last, low, -1), 0.5)  # with crossed limits, clip jumps
                return self._extreme("min", self._extreme("max", first, low), last)
            case "atan2":
                self._function("log", last)  # only the right half plane is free of the cut
                return self.atom("atan", self._apply("/", operands))
        return self._function(operation, first)

    def rates(self, model: LoopEquations, values: Mapping[str, Polynomial]) -> list[Polynomial]:
        """F, with each variable standing for its entry of `values`."""
        done: list[Polynomial] = []
        try:
            for node in model.nodes:
                if isinstance(node, tuple):
                    done.append(self._apply(node[0], [done[place] for place in node[1:]]))
                elif isinstance(node, str):
                    if node not in values:
                        raise Unprovable(
                            "the equations depend on time or on a signal, and the proof needs "
                            "them not to; make that term a disturbance"
                        )
                    done.append(values[node])
                else:
                    done.append(constant(node))
        except (ArithmeticError, ValueError):
            raise Unprovable(
                "the equations are undefined or overflow when the disturbance is zero; check them"
            ) from None
        return [done[place] for place in model.rates]

    def _outer_slope(self, number: int) -> Polynomial:
        """An atom's derivative by its argument; at a kink, any slope between the two sides."""
        operation, inner, constants, _ = self.atoms[number]
        itself: Polynomial = {((number, 1),): Fraction(1)}
        one = constant(1)
        match operation:
            case "group":
                return one
            case "exp":
                return itself
            case "log":
                return self._inverse(inner)
            case "inverse":
                return {((number, 2),): Fraction(-1)}
            case "power":
                lower = self.atom("power", inner, constants[0] - 1)
                return self.times(constant(constants[0]), lower)
            case "cos":
                return self.add({}, self.atom("sin", inner), -1)
            case "tan" | "tanh":
                return self.add(one, self.times(itself, itself), 1 if operation == "tan" else -1)
            case "atan":
                return self._inverse(self.add(one, self._square(inner)))
            case "asin" | "acos":
                root = self.atom("power", self.add(one, self._square(inner), -1), -0.5)
                return self.add({}, root, 1 if operation == "asin" else -1)
        slopes = {"sin": "cos", "sinh": "cosh", "cosh": "sinh", "abs": "sign", "clip": "between"}
        return self.atom(slopes[operation], inner, *constants)

    def _square(self, inner: Polynomial) -> Polynomial:
        # Left unexpanded, a square is seen not to be negative.
        return self._power(self.atom("group", inner) if len(inner) > 1 else inner, 2.0)

    def gradient(self, polynomial: Polynomial) -> dict[str, Polynomial]:
        """The derivative by each variable that appears."""
        totals: dict[str, Polynomial] = {}
        for monomial, factor in polynomial.items():
            for atom, power in monomial:
                rest = _merge(monomial, ((atom, 1),), -1)
                for name, slope in self._atom_gradient(atom).items():
                    terms = self._scale(slope, rest, factor * power)
                    self._accumulate(totals.setdefault(name, {}), terms)
        return totals

    def _atom_gradient(self, number: int) -> dict[str, Polynomial]:
        if number not in self._slopes:
            atom = self.atoms[number]
            if atom.operation == "variable":
                self._slopes[number] = {atom.name: constant(1)}
            else:
                outer = self._outer_slope(number)
                inner = self.gradient(atom.inner)
                self._slopes[number] = {name: self.times(outer, inner[name]) for name in inner}
        return self._slopes[number]

    def cancel(self, polynomial: Polynomial, always: bool) -> Polynomial:
        """Use p·(1/p) = 1, as in x²/(1 + x²) = 1 − 1/(1 + x²): `always`, or if that is shorter."""
        result = dict(polynomial)
        for _ in range(50):
            quotients = [(term, *found) for term in result if (found := self._divide(term))]
            if not quotients or len(result) > 10 * _EXPANDED_TERMS:
                break
            for term, rest, inverse in quotients:
                if term in result:
                    zero = self._scale(self.atoms[inverse].inner, ((inverse, 1),), Fraction(-1))
                    zero = self.add(zero, constant(1))
                    self._accumulate(result, self._scale(zero, rest, result[term]))
        return result if always or len(result) < len(polynomial) else polynomial

    def _divide(self, monomial: Monomial) -> tuple[Monomial, int] | None:
        """Split off an inverse together with the leading term of its denominator."""
        for number, _ in monomial:
            if self.atoms[number].operation == "inverse":
                divisor = (*_leading(self.atoms[number].inner), (number, 1))
                rest = _merge(monomial, divisor, -1)
                if all(power > 0 for _, power in rest):
                    return rest, number
        return None
