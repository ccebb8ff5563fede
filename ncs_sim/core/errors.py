"""The one error and the one warning that users' input can cause."""

import difflib
import importlib
import inspect
import reprlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

_short = reprlib.Repr()
_short.maxstring = _short.maxother = 80
_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("warnings", default=())


class ScenarioError(ValueError):
    """Bad input, which is refused. It prints as "file: key: problem".

    Attributes:
        problem: The value that does not fit, and the remedy.
        key: Where it stands, as a path such as "loops.arm.count"; or "".
        file: The scenario file; or "" if the scenario was built in Python.
        unknown_key: Whether the key itself is at fault, so that no value would do.

    Example:
        >>> import ncs_sim
        >>> try:
        ...     ncs_sim.load("tabuada", {"duration": "soon"})
        ... except ncs_sim.ScenarioError as error:
        ...     print(error.key)
        duration
    """

    def __init__(
        self, problem: str, key: str = "", file: str = "", unknown_key: bool = False
    ) -> None:
        # SimPy and pickle rebuild an exception from its args, so all of them belong there.
        super().__init__(problem, key, file, unknown_key)
        self.problem, self.key, self.file, self.unknown_key = problem, key, file, unknown_key

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.problem) if part)

    def at(self, key: str) -> "ScenarioError":
        """The same error, with another key."""
        return ScenarioError(self.problem, key, self.file, self.unknown_key)

    def under(self, parent: str) -> "ScenarioError":
        """The same error, with its key seen from the table `parent`."""
        return self.at(".".join(filter(None, (parent, self.key))))

    def in_file(self, file: object) -> "ScenarioError":
        """The same error, in `file` unless it already names one."""
        return ScenarioError(self.problem, self.key, self.file or str(file), self.unknown_key)


@contextmanager
def under(parent: str) -> Iterator[None]:
    """Errors inside the block get `parent` in front of their key."""
    try:
        yield
    except ScenarioError as error:
        raise error.under(parent) from error.__cause__


class UserCodeError(Exception):
    """A fault in a user's function or object, on its way out of a run as a ScenarioError.

    It is no ValueError, which the integrators take for a point outside an equation's domain.
    """

    def __init__(self, problem: str, key: str) -> None:
        super().__init__(problem, key)
        self.problem, self.key = problem, key

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


@contextmanager
def refusing_faults() -> Iterator[None]:
    """Report a fault of users' code in the block as bad input, with its own traceback."""
    try:
        yield
    except UserCodeError as error:
        cause = error.__cause__
        while isinstance(cause, UserCodeError):  # SimPy chains a copy to the original
            cause = cause.__cause__
        raise ScenarioError(error.problem, error.key) from cause


class ScenarioWarning(UserWarning):
    """The run goes on, but its result may not mean what you expect.

    It is issued through Python's `warnings`, so the usual filters apply.

    Example:
        >>> import warnings, ncs_sim
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ncs_sim.ScenarioWarning)  # raise, and do not go on
        ...     result = ncs_sim.simulate(ncs_sim.load("tabuada", {"duration": 0.1}))
    """


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that gains each distinct warning of the block. They are still issued."""
    messages: list[str] = []
    token = _collectors.set((*_collectors.get(), messages))
    try:
        yield messages
    finally:
        _collectors.reset(token)


def warn(message: str) -> None:
    """The warning points at the user's own call, however deep inside it arose."""
    for messages in _collectors.get():
        if message not in messages:
            messages.append(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("ncs_sim", "simpy"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ScenarioWarning, stacklevel=level)


def shown(value: object) -> str:
    """A value as messages quote it: never longer than a line."""
    try:
        return _short.repr(value)
    except ValueError:  # Python refuses to print integers of thousands of digits
        return "a huge number"


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, and the choices."""
    names = dict.fromkeys(known)
    if not names:
        return "there are none to choose from"
    folded = {name.casefold(): name for name in names}
    near = difflib.get_close_matches(word[:100].casefold(), folded, n=1)
    choices = ", ".join(list(names)[:30]) + (", ..." if len(names) > 30 else "")
    return (f"did you mean {folded[near[0]]!r}? " if near else "") + f"Choose from: {choices}"


def import_extra(module: str, extra: str, key: str = "") -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ScenarioError(
            f"this needs the package {module!r}; install the extra {extra!r} by running "
            f'pip install ".[{extra}]" in the ncs-sim folder',
            key,
        ) from None
