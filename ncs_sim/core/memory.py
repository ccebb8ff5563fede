"""The memory of users' callables and objects: finding it, watching it, and copying it.

It may lie in attributes, in a closure, in a partial's arguments, in default arguments or in the
globals that a function names. A list outside the object that is only ever appended to is the
user's log, and no memory: it is neither watched nor copied.
"""

import copy
import dis
import random
import sys
import sysconfig
from collections import Counter, deque
from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import count, islice, pairwise
from pathlib import Path
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    GeneratorType,
    MethodType,
    ModuleType,
)
from typing import NamedTuple, TypeVar

import numpy as np

from ncs_sim.core.errors import UserCodeError, warn

T = TypeVar("T")

_INSTALLED = (
    str(Path(__file__).parents[1]),
    *(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")),
)
_SCALARS = (bool, int, float, complex, str, bytes, type(None), np.generic)
_CONTAINERS = (list, tuple, set, deque, dict)
_MUTATORS = {
    *("append", "appendleft", "extend", "insert", "pop", "popleft", "remove", "clear", "add"),
    *("update", "setdefault", "fill", "sort", "next", "setattr", "copyto"),
}
_NAMED_PLACES = ("GLOBAL", "DEREF", "ATTR", "METHOD")
_ENTRIES_WATCHED = 1000


@cache
def is_users(module: str | None) -> bool:
    """Whether a module is the user's own, and not an installed library."""
    if module == "__main__" or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    return file is not None and not any(Path(file).is_relative_to(root) for root in _INSTALLED)


def name_of(value: object) -> str:
    """What a message calls a user's callable or object."""
    if isinstance(value, partial):
        return name_of(value.func)
    return getattr(value, "__qualname__", type(value).__name__).rpartition("<locals>.")[2]


class _Usage(NamedTuple):
    """What a piece of code does with the names outside it."""

    globals: frozenset[str]
    read: tuple[str, ...]
    """A name for each time that it is loaded for anything but `name.append(...)`."""
    assigns: bool
    """Whether it assigns to an attribute, a global or a variable of its closure."""
    may_write: bool
    edited: frozenset[str]
    """The names in `name[...] = ...`, and in calls such as `name.append(...)`."""


def _edited(code: CodeType) -> Iterator[str]:
    loaded: dict[object, str] = {}  # by the line and column at which the expression begins
    for step, following in pairwise(dis.get_instructions(code)):
        verb, _, place = step.opname.partition("_")
        begins = step.positions and (step.positions.lineno, step.positions.col_offset)
        if verb == "LOAD" and place in _NAMED_PLACES:
            loaded[begins] = step.argval
            if following.opname in ("LOAD_METHOD", "LOAD_ATTR") and following.argval in _MUTATORS:
                yield step.argval
        elif step.opname in ("STORE_SUBSCR", "STORE_SLICE") and begins in loaded:
            yield loaded[begins]


@cache
def _usage(code: CodeType) -> _Usage:
    inner = [_usage(const) for const in code.co_consts if isinstance(const, CodeType)]
    named = {name for usage in inner for name in usage.globals}
    read = [name for usage in inner for name in usage.read]
    assigns, may_write = any(u.assigns for u in inner), any(u.may_write for u in inner)
    for step, following in pairwise(dis.get_instructions(code)):
        verb, _, place = step.opname.partition("_")
        if place == "GLOBAL":
            named.add(step.argval)
        if verb == "LOAD" and place in _NAMED_PLACES and following.argval != "append":
            read.append(step.argval)
        outside = place in ("ATTR", "GLOBAL") or step.argval in code.co_freevars
        assigns |= verb == "STORE" and outside
        in_place = step.opname == "BINARY_OP" and step.argrepr.endswith("=")
        may_write |= in_place or step.opname in ("STORE_SUBSCR", "STORE_SLICE")
    may_write |= assigns or not _MUTATORS.isdisjoint(code.co_names)
    edited = frozenset(_edited(code)).union(*(usage.edited for usage in inner))
    return _Usage(frozenset(named), tuple(read), assigns, may_write, edited)


class _Part(NamedTuple):
    name: str
    value: object
    outside: bool = False
    """Whether it lies outside every instance, so that it may be a log."""


def _cells(function: FunctionType) -> Iterator[_Part]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            yield _Part(name, cell.cell_contents, True)


def _globals(function: FunctionType) -> Iterator[_Part]:
    space = function.__globals__
    if is_users(space.get("__name__")):
        names = _usage(function.__code__).globals
        yield from (_Part(name, space[name], True) for name in sorted(names) if name in space)


def _class_members(owner: type) -> Iterator[_Part]:
    for cls in owner.__mro__:
        if is_users(cls.__module__):
            for name, member in vars(cls).items():
                if name == "__call__" or not name.startswith("__"):
                    yield _Part(name, member, True)


def _parts(name: str, value: object) -> Iterator[_Part]:
    """What `value` refers to. Nothing looks inside a library's objects, which may hold caches."""
    match value:
        case FunctionType():
            yield from _cells(value)
            yield from _globals(value)
            yield _Part("a default argument", (value.__defaults__, value.__kwdefaults__))
            yield from (_Part(*item) for item in vars(value).items())
        case MethodType():
            yield from (_Part(name, value.__self__), _Part(name, value.__func__))
        case BuiltinMethodType():
            yield _Part(name, value.__self__)
        case type():
            yield from _class_members(value)
        case partial():
            yield _Part("an argument of the partial", (value.func, value.args, value.keywords))
        case dict() | list() | tuple() | set() | deque():
            entries = value.values() if isinstance(value, dict) else value
            yield from (_Part(name, entry) for entry in islice(entries, _ENTRIES_WATCHED))
        case _ if is_users(type(value).__module__) or type(value).__module__ == "types":
            yield from (_Part(*item) for item in getattr(value, "__dict__", {}).items())
            for member in _class_members(type(value)):
                if type(member.value).__name__ == "member_descriptor":
                    yield _Part(member.name, getattr(value, member.name, None))
                else:
                    yield member


def _content(value: object) -> Hashable:
    """What can change in `value` itself, apart from its parts."""
    match value:
        case np.ndarray():
            return value.flat[:: 1 + value.size // _ENTRIES_WATCHED].tobytes()
        case np.random.Generator():
            return repr(value.bit_generator.state)
        case random.Random():
            return value.getstate()
        case count():
            return repr(value)
    return len(value) if isinstance(value, _CONTAINERS) else None


def _reach(root: object, logs: frozenset[str] = frozenset()) -> Iterator[_Part]:
    seen: dict[int, object] = {}  # holding a value keeps its id unique
    stack = [_Part("its state", root)]
    while stack:
        part = stack.pop()
        if isinstance(part.value, _SCALARS):
            yield part
        elif id(part.value) not in seen and not (part.outside and part.name in logs):
            seen[id(part.value)] = part.value
            yield part
            stack.extend(_parts(part.name, part.value))


def _called(code: list[tuple[_Part, _Usage]]) -> Iterator[_Usage]:
    """Those that a call may run: a setter that no other code names is left out."""
    names = {"__call__"}
    while running := [entry for entry in code if not entry[0].outside or entry[0].name in names]:
        code = [entry for entry in code if entry[0].outside and entry[0].name not in names]
        for _, usage in running:
            names.update(usage.read)
            yield usage


class ReachableState:
    """Everything that a callable or an object can reach, and could remember things in."""

    def __init__(self, root: object) -> None:
        self.root = root
        everything = list(_reach(root))
        code = [
            (part, _usage(part.value.__code__))
            for part in everything
            if isinstance(part.value, FunctionType) and is_users(part.value.__module__)
        ]
        usages = [usage for _, usage in code]
        lists = {part.name for part in everything if isinstance(part.value, list | deque)}
        self.reads = Counter(name for usage in usages for name in usage.read)
        """How often its code loads each name."""
        self._logs = frozenset(lists).difference(self.reads)
        self.has_generator = any(isinstance(part.value, GeneratorType) for part in everything)
        stores = {
            part.name
            for part in _reach(root, self._logs)
            if isinstance(part.value, (*_CONTAINERS, np.ndarray))
        }
        self.assigns = any(usage.assigns or usage.edited & stores for usage in _called(code))
        """Whether its code writes to something that outlasts a call."""
        self.may_change = any(usage.may_write for usage in usages) or any(
            isinstance(part.value, np.random.Generator | random.Random) for part in everything
        )

    def snapshot(self) -> list[tuple[str, Hashable]]:
        return [
            (name, repr(value) if isinstance(value, _SCALARS) else _content(value))
            for name, value, _ in _reach(self.root, self._logs)
        ]

    def change_since(self, before: list[tuple[str, Hashable]]) -> str:
        """The name of something that differs from a snapshot, or ""."""
        after = self.snapshot()
        if after == before:
            return ""
        return next((entry[0] for entry in after if entry not in before), "its state")

    def fresh(self) -> object:
        """A deep copy that, unlike `copy.deepcopy`, also gives functions a memory of their own."""
        owned = {id(part.value): part.value for part in _reach(self.root, self._logs)}
        memo: dict[int, object] = {
            id(value): value
            for _, value, _ in _reach(self.root)
            if isinstance(value, ModuleType)
            or (isinstance(value, list | deque) and id(value) not in owned)
        }
        functions = [value for value in owned.values() if isinstance(value, FunctionType)]
        _copy_functions(functions, memo)
        result = copy.deepcopy(self.root, memo)
        for key, value in owned.items():
            # A list that was written in the class's body is one list for all its instances.
            own = getattr(memo.get(key), "__dict__", {})
            for name, member, _ in _class_members(type(value)):
                if isinstance(member, (*_CONTAINERS, np.ndarray)) and name not in self._logs:
                    own.setdefault(name, copy.deepcopy(member, memo))
        return result


def _copy_functions(functions: list[FunctionType], memo: dict[int, object]) -> None:
    """Enter a copy of each in `memo`. Those that shared a cell or their globals still do."""
    spaces: dict[int, dict[str, object]] = {}
    cells: dict[int, CellType] = {}
    twins = []
    for function in functions:
        space = function.__globals__
        if is_users(space.get("__name__")):
            space = spaces.setdefault(id(space), dict(space))
        closure = tuple(cells.setdefault(id(c), CellType()) for c in function.__closure__ or ())
        twins.append(FunctionType(function.__code__, space, function.__name__, None, closure))
        memo[id(function)] = twins[-1]
    for function, twin in zip(functions, twins, strict=True):
        own = dict(zip(twin.__code__.co_freevars, twin.__closure__ or (), strict=True))
        for name, value, _ in _cells(function):
            own[name].cell_contents = _copy_if_possible(value, memo)
        for name, value, _ in _globals(function):
            twin.__globals__[name] = _copy_if_possible(value, memo)
        twin.__defaults__ = _copy_if_possible(function.__defaults__, memo)
        twin.__kwdefaults__ = _copy_if_possible(function.__kwdefaults__, memo)
        vars(twin).update(_copy_if_possible(vars(function), memo))


def _copy_if_possible(value: T, memo: dict[int, object]) -> T:
    """An open file or a lock that a function names stays shared."""
    trial = dict(memo)
    try:
        result = copy.deepcopy(value, trial)
    except (TypeError, copy.Error):
        return value
    memo.update(trial)
    return result


class Original:
    """A user's callable or object, which must stay as it is while its copies run.

    It changes all the same if its methods keep their memory in a global, or in their class.
    """

    def __init__(self, root: object, key: str, refuse: bool = True) -> None:
        self._memory, self._key, self._refuse, self._calls = ReachableState(root), key, refuse, 0
        self._before = self._memory.snapshot()

    def check(self) -> None:
        """Call this after each call of a copy. It looks after the 1st, 2nd, 4th, 8th, ..."""
        self._calls += 1
        if self._calls.bit_count() > 1 or not (name := self._memory.change_since(self._before)):
            return
        problem = (
            f"{name_of(self._memory.root)} changes {name}, which all its copies and runs share; "
            "keep a memory in attributes of self"
        )
        # What is named only once is most likely a counter, which no result depends on.
        if self._refuse and self._memory.reads[name] > 1:
            raise UserCodeError(problem, self._key)
        warn(problem)
        self._before = self._memory.snapshot()
