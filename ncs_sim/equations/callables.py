"""Users' Python functions as nodes of expression trees."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Self, TypeVar, cast

import numpy as np

from ncs_sim.core.errors import ScenarioError, UserCodeError, shown
from ncs_sim.core.memory import Original, ReachableState, name_of
from ncs_sim.equations.expressions import Expr, call, walk

T = TypeVar("T")
Function = Callable[..., object]
Signature = Mapping[str, Expr | list[Expr]]
"""A function's arguments by name: a tree for a number, and a list of trees for an array."""

# Only math's own complaints mean that a point is outside the function's domain.
_OUTSIDE_THE_DOMAIN = re.compile("math |expected a|Singular matrix")
_FIRST_CALLS_WATCHED = 20


def fresh_copy(value: T, key: str, name: str = "") -> T:
    """A copy of a user's callable or object, which shares no memory with it."""
    try:
        return cast(T, ReachableState(value).fresh())
    except Exception as error:  # copying runs users' code
        raise ScenarioError(
            f"{name or name_of(value)} cannot be copied ({error}), and each loop and run needs "
            "a copy of its own; give it a __deepcopy__, or create that part when it is first used",
            key,
        ) from error


class UserFunction:
    """Gives a user's function its arguments as arrays, and checks what comes back."""

    def __init__(
        self, function: Function, spans: Sequence[slice | int], count: int | None, key: str
    ) -> None:
        self.function, self.spans, self.count, self.key = function, spans, count, key
        self.remembers = False
        """Whether it has a memory, so that only a copy may be called, once for each sample."""
        self._memory: ReachableState | None = None
        self._original: Original | None = None
        self._remedy, self._calls = "", 0

    def forbid_memory(self, remedy: str) -> Self:
        """From now on, a call that changes the function's state is refused."""
        self._memory, self._remedy = ReachableState(self.function), remedy
        return self

    @property
    def may_remember(self) -> bool:
        """Whether it has a memory, or its code could yet give it one."""
        return self.remembers or self._memory is None or self._memory.may_change

    def around(self, function: Function) -> "UserFunction":
        """The same for a copy of the function, which may change as long as this one does not."""
        twin = UserFunction(function, self.spans, self.count, self.key)
        twin._original = Original(self.function, self.key)
        return twin

    def __call__(self, *flat: float) -> list[float]:
        memory = self._memory
        if memory is None or not (memory.may_change or self._calls < _FIRST_CALLS_WATCHED):
            result = self._evaluate(flat)
            if self._original is not None:
                self._original.check()
            return result
        self._calls += 1
        before = memory.snapshot()
        result = self._evaluate(flat)
        if changed := memory.change_since(before):
            raise self.memory_refused(f"changes {changed}", self._remedy)
        return result

    def memory_refused(self, evidence: str, remedy: str) -> UserCodeError:
        return UserCodeError(
            f"{name_of(self.function)} {evidence} when it is called, but it is called at trial "
            f"points in any order, so it must not keep a memory; {remedy}",
            self.key,
        )

    def _evaluate(self, flat: Sequence[float]) -> list[float]:
        values = np.array(flat)
        try:
            returned = self.function(*(values[span] for span in self.spans))
            result = np.ravel(np.asarray(returned))
        except (ArithmeticError, UserCodeError):
            raise
        except Exception as error:
            if isinstance(error, ValueError) and _OUTSIDE_THE_DOMAIN.match(str(error)):
                raise
            problem = f"{name_of(self.function)} raised {type(error).__name__}: {error}; mend it"
            raise UserCodeError(problem, self.key) from error
        if self.count not in (None, result.size) or result.dtype.kind not in "fiub":
            raise UserCodeError(
                f"{name_of(self.function)} returned {shown(returned)}; it must return "
                f"{self.count or 'some'} real number(s)",
                self.key,
            )
        return result.astype(float).tolist()


def wrap(
    function: Function, signatures: Sequence[Signature], count: int | None, key: str
) -> tuple[UserFunction, list[Expr]]:
    """The function, and its operands in the first of the `signatures` that it takes."""
    for signature in signatures:
        try:
            inspect.signature(function).bind(*signature)
        except TypeError:
            continue
        except ValueError:  # a built-in without a signature
            pass
        operands: list[Expr] = []
        spans: list[slice | int] = []
        for argument in signature.values():
            start = len(operands)
            operands += argument if isinstance(argument, list) else [argument]
            spans.append(slice(start, len(operands)) if isinstance(argument, list) else start)
        return UserFunction(function, spans, count, key), operands
    wanted = " or ".join(f"({', '.join(signature)})" for signature in signatures)
    raise ScenarioError(f"{name_of(function)} has other arguments; it must take {wanted}", key)


@contextmanager
def _refused_at(key: str) -> Iterator[None]:
    try:
        yield
    except UserCodeError as error:
        raise ScenarioError(error.problem, key) from error.__cause__


def _sign_of_memory(wrapped: UserFunction, point: list[float]) -> str:
    """Try a copy, which also finds a wrong shape before the run, and the count if none is set."""
    trial = wrapped
    with suppress(ScenarioError):  # what cannot be copied is no worse off without a memory
        trial = UserFunction(
            fresh_copy(wrapped.function, ""), wrapped.spans, wrapped.count, wrapped.key
        )
    memory = ReachableState(trial.function)
    before, results = memory.snapshot(), []
    with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
        # Outside its domain it fails, which the run reports if it gets there.
        results.append(trial(*point))
        wrapped.count = len(results[0])
        with suppress(ArithmeticError, ValueError, UserCodeError):
            trial(*(value + 1e-3 for value in point))  # at rest, an integral would not move
        results.append(trial(*point))
    if changed := memory.change_since(before):
        return f"changes {changed}"
    differ = len(results) == 2 and not np.allclose(
        results[0], results[1], 1e-6, 1e-9, equal_nan=True
    )
    return "gives another value each time" if differ else ""


def call_function(
    function: Function,
    signatures: Sequence[Signature],
    count: int | None,
    start: Mapping[str, float],
    key: str,
    remedy: str,
    may_remember: bool = False,
) -> tuple[Expr, ...]:
    """Trees that call `function`, whose variables begin at `start`, or else at zero.

    `key` is the path from the loop, such as plant.dynamics. Unless the function `may_remember`,
    a memory is refused with the `remedy`. A `count` of None is as many results as it gives.
    """
    own_key = key.rpartition(".")[2]
    wrapped, operands = wrap(function, signatures, count, own_key)
    wrapped.key = key
    memory = ReachableState(function)
    if memory.has_generator:
        raise ScenarioError(
            f"{name_of(function)} keeps its memory in a generator, which cannot be copied for "
            "each loop and run; write a class that keeps it in attributes",
            own_key,
        )
    with _refused_at(own_key):
        if may_remember and memory.assigns:
            wrapped.remembers = True
        else:
            point = [start.get(o, 0.0) if isinstance(o, str) else 0.0 for o in operands]
            sign = _sign_of_memory(wrapped, point)
            if sign and not may_remember:
                raise wrapped.memory_refused(sign, remedy)
            wrapped.remembers = bool(sign)
    if wrapped.count is None:
        raise ScenarioError(f"{name_of(function)} is undefined at the start; mend it", own_key)
    return call(wrapped.forbid_memory(remedy), operands, wrapped.count)


def functions_in(*trees: Expr) -> list[UserFunction]:
    return [node for node in walk(*trees) if isinstance(node, UserFunction)]


def with_fresh_functions(trees: Sequence[Expr]) -> tuple[Expr, ...]:
    """The trees, calling copies of their functions. Methods of one object still share it."""
    old = functions_in(*trees)
    functions = [wrapped.function for wrapped in old]
    try:
        copies = fresh_copy(functions, old[0].key, name_of(functions[0]))
    except ScenarioError:
        if any(wrapped.remembers for wrapped in old):
            raise
        return tuple(trees)
    new: dict[int, object] = {
        id(wrapped): wrapped.around(function) for wrapped, function in zip(old, copies, strict=True)
    }

    def visit(node: object) -> object:
        if isinstance(node, tuple) and id(node) not in new:
            new[id(node)] = tuple(map(visit, node))
        return new.get(id(node), node)

    return cast(tuple[Expr, ...], tuple(map(visit, trees)))
