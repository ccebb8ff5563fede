"""Typed equations to expression trees. The text is only ever parsed, never executed."""

import math
import re
from collections.abc import Callable, Collection, Mapping

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.units import plain
from ncs_sim.equations.expressions import OPERATIONS, Expr, minus, total
from ncs_sim.equations.simplify import fold

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|<=|>=|\S",
)
_SIGNS = str.maketrans({"×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "≤": "<=", "≥": ">="})
_CONSTANTS = {"pi": math.pi, "π": math.pi}
# From other languages. The group is a name that would make the text innocent.
_HABITS = (
    (r"()(?<![<>=!])=(?!=)", "give only the right-hand side"),
    (r"()[=!]=", "compare with <, <=, > or >="),
    (r"\b(np|numpy|math)\.", "write the function's name alone, as in sin(q)"),
    (r"()(?<![\d.])\.[*/^]", "leave out the point, since every variable is a scalar"),
    (r"\b(e)\s*(\^|\*\*)", "write exp(...)"),
)


def _operation(name: str) -> Callable[..., Expr]:
    return lambda *operands: (name, *operands)


# name: (how many arguments it may take, the tree it stands for)
_FUNCTIONS: dict[str, tuple[tuple[int, ...], Callable[..., Expr]]] = {
    **{
        name: ((1,), _operation(name))
        for name in (
            *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
            *("exp", "log", "sqrt", "abs", "sign", "step", "floor"),
        )
    },
    **{f"arc{name}": ((1,), _operation(f"a{name}")) for name in ("sin", "cos", "tan")},
    **{name: ((2,), _operation(name)) for name in ("atan2", "min", "max")},
    "clip": ((3,), _operation("clip")),
    "ln": ((1,), _operation("log")),
    "log10": ((1,), lambda x: ("/", ("log", x), math.log(10))),
    "sat": ((1, 2), lambda x, limit=1.0: ("clip", x, ("neg", limit), limit)),
    "mod": ((2,), lambda x, y: minus(x, ("*", y, ("floor", ("/", x, y))))),
    "square": ((1,), lambda x: minus(("*", 2.0, ("step", ("sin", x))), 1.0)),
}


DRAWS = ("uniform", "normal")
NEIGHBOURS = "neighbours"
_WHERE_TO_DRAW = "draw it once in `parameters`, and use that name here"
# Functions that only some keys allow, and whose nodes the caller removes.
# name: (how many arguments it takes, the remedy elsewhere)
_WORDS = {
    **dict.fromkeys(DRAWS, (2, _WHERE_TO_DRAW)),
    NEIGHBOURS: (1, "use it in the controller of a loop that has a graph"),
}
_DEAD_TIME = "for a dead time, write the input's name alone, and give the plant an input_delay"


def parse(
    text: str, scope: Mapping[str, Expr], key: str, rule: bool = False, words: Collection[str] = ()
) -> Expr:
    """Parse `text`, in which each name of `scope` stands for its tree, and `words` may be called.

    A comparison is 1 where it holds and 0 elsewhere. In a `rule` it is its margin instead,
    which is positive where it holds, so that the crossing can be located.
    """
    try:
        if len(text) > limits.EXPRESSION_CHARACTERS:
            raise ScenarioError(
                f"is longer than the limit of {limits.EXPRESSION_CHARACTERS:,} characters; "
                "shorten it"
            )
        for pattern, remedy in _HABITS:
            if (habit := re.search(pattern, text)) and habit[1] not in scope:
                raise ScenarioError(f"has {habit[0].strip()!r}; {remedy}")
        tree = _Parser(plain(text).translate(_SIGNS), scope, rule, words).whole()
        _measure(tree, {})
    except ScenarioError as error:
        raise ScenarioError(f"{shown(text)} {error.problem}", key) from None
    return tree


def _too_deep() -> ScenarioError:
    return ScenarioError(
        f"is nested deeper than the limit of {limits.EXPRESSION_DEPTH} levels; flatten it"
    )


def _measure(
    tree: Expr, known: dict[int, tuple[int, float | None]], depth: int = 0
) -> tuple[int, float | None]:
    """A tree's size and, if it is constant, its value. Refuses what is too big or undefined."""
    if not isinstance(tree, tuple):
        return 1, None if isinstance(tree, str) else tree
    if tree[0] == "item":
        return 1, None
    if depth > limits.EXPRESSION_DEPTH:
        raise _too_deep()
    if id(tree) not in known:
        sizes, values = zip(*[_measure(part, known, depth + 1) for part in tree[1:]], strict=True)
        if sum(sizes) > limits.EXPRESSION_NODES:
            raise ScenarioError(
                f"has more than the limit of {limits.EXPRESSION_NODES:,} terms; shorten it"
            )
        if tree[0] == "/" and values[1] == 0:
            raise ScenarioError("divides by zero; check the numbers and parameters in it")
        constant = None not in values and tree[0] in OPERATIONS
        known[id(tree)] = 1 + sum(sizes), _constant(tree[0], values) if constant else None
    return known[id(tree)]


def _constant(operation: str, operands: tuple[float, ...]) -> float:
    value = fold(operation, operands)
    if value is None:
        raise ScenarioError(
            f"takes {operation!r} of {' and '.join(f'{x:g}' for x in operands)}, which is too "
            "large or undefined; check the numbers and parameters in it"
        )
    return value


class _Parser:
    """Recursive descent; each method reads one level of precedence, loosest first."""

    def __init__(
        self, text: str, scope: Mapping[str, Expr], rule: bool, words: Collection[str]
    ) -> None:
        self.text, self.scope, self.rule, self.words = text, scope, rule, words
        self.tokens = ["", *reversed(_TOKEN.findall(text))]
        self.depth = 0

    def take(self, *wanted: str) -> str:
        return self.tokens.pop() if self.tokens[-1] in wanted else ""

    def unexpected(self, expected: str) -> ScenarioError:
        token = self.tokens[-1]
        if not token:
            return ScenarioError(f"ends too early; add {expected}")
        if token == "," and re.search(r"\d,\d", self.text):
            return ScenarioError("seems to have a decimal comma; use a decimal point")
        if expected != "a value" and (token == "(" or token[0].isalnum()):
            return ScenarioError(f"lacks an operator before {shown(token)}; write products with *")
        return ScenarioError(f"has {shown(token)} where {expected} should be; correct it")

    def whole(self) -> Expr:
        tree = self.either()
        if self.tokens[-1]:
            raise self.unexpected("an operator")
        return tree

    def either(self) -> Expr:
        tree = self.both()
        while self.take("or"):
            tree = ("max", tree, self.both())
        return tree

    def both(self) -> Expr:
        tree = self.comparison()
        while self.take("and"):
            tree = ("min", tree, self.comparison())
        return tree

    def comparison(self) -> Expr:
        left, tree = self.sum(), None
        while sign := self.take("<", "<=", ">", ">="):
            right = self.sum()
            high, low = (left, right) if sign[0] == ">" else (right, left)
            if self.rule:
                test = minus(high, low)
                if sign.endswith("="):  # a tie fires too, but not 0 ≥ 0, which holds at rest
                    test = ("+", test, ("*", 1e-14, ("abs", high)))
            elif sign.endswith("="):
                test = ("step", minus(high, low))
            else:
                test = minus(1.0, ("step", minus(low, high)))
            left, tree = right, test if tree is None else ("min", tree, test)
        return left if tree is None else tree

    def sum(self) -> Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else ("neg", self.product()))
        return total(terms)

    def product(self) -> Expr:
        tree = self.power()
        while sign := self.take("*", "/"):
            tree = (sign, tree, self.power())
        return tree

    def power(self) -> Expr:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise _too_deep()
        if sign := self.take("+", "-"):
            tree = self.power() if sign == "+" else ("neg", self.power())
        else:
            tree = self.atom()
            if self.take("^", "**"):
                tree = ("^", tree, self.power())
        self.depth -= 1
        return tree

    def atom(self) -> Expr:
        if self.take("("):
            tree = self.either()
            self.close()
            return tree
        token = self.tokens[-1]
        if re.match(r"\.?[0-9]", token):
            number = float(self.tokens.pop())
            if math.isinf(number):
                raise ScenarioError(f"has the number {shown(token)}, which is too large; reduce it")
            return number
        if not NAME.fullmatch(token):
            raise self.unexpected("a value")
        self.tokens.pop()
        is_value = token in self.scope or token in _CONSTANTS
        if (token in _FUNCTIONS or not is_value) and self.take("("):
            return self.function(token)
        if not is_value:
            raise ScenarioError(
                f"uses the unknown variable {shown(token)}; {suggest(token, self.scope)}"
            )
        if self.tokens[-2:] == ["t", "("]:
            remedy = _DEAD_TIME if self.tokens[-3] == "-" else f"write {token} alone"
            raise ScenarioError(
                f"writes {shown(token)} as a function of t; {remedy}, or write a product with *"
            )
        return self.scope[token] if token in self.scope else _CONSTANTS[token]

    def function(self, name: str) -> Expr:
        counts, build = self.look_up(name)
        operands = [self.either()]
        while self.take(","):
            operands.append(self.either())
        self.close()
        if len(operands) not in counts:
            comma = ", and decimals with a point" if re.search(r"\d,\d", self.text) else ""
            raise ScenarioError(
                f"gives {name} {len(operands)} argument(s); "
                f"give it {' or '.join(map(str, counts))}{comma}"
            )
        return build(*operands)

    def look_up(self, name: str) -> tuple[tuple[int, ...], Callable[..., Expr]]:
        word = name.lower().replace("neighbors", NEIGHBOURS)
        if word in _FUNCTIONS:
            return _FUNCTIONS[word]
        if word in self.words:
            return (_WORDS[word][0],), _operation(word)
        if word in _WORDS:
            raise ScenarioError(f"cannot use {name}(...) here; {_WORDS[word][1]}")
        remedy = _DEAD_TIME if word == "delay" else suggest(name, [*_FUNCTIONS, *self.words])
        raise ScenarioError(f"uses the unknown function {shown(name)}; {remedy}")

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected("')'")
