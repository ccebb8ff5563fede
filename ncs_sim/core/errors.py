"""The one error and the one warning that users' input can cause."""

import difflib
import importlib
import inspect
import reprlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType

_short = reprlib.Repr()
_short.maxstring = _short.maxother = 80


class ScenarioError(ValueError):
    """Bad input. `problem` gives the value and the remedy; `key` and `file` say where it is."""

    def __init__(self, problem: str, key: str = "", file: str = "") -> None:
        # SimPy and pickle rebuild an exception from its args, so all three belong there.
        super().__init__(problem, key, file)
        self.problem, self.key, self.file = problem, key, file

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.problem) if part)

    def under(self, parent: str) -> "ScenarioError":
        """The same error, with its key seen from the table `parent`."""
        return ScenarioError(self.problem, ".".join(filter(None, (parent, self.key))), self.file)

    def in_file(self, file: object) -> "ScenarioError":
        return ScenarioError(self.problem, self.key, self.file or str(file))


@contextmanager
def under(parent: str) -> Iterator[None]:
    """Errors inside the block get `parent` in front of their key."""
    try:
        yield
    except ScenarioError as error:
        raise error.under(parent) from error.__cause__


class ScenarioWarning(UserWarning):
    """The run goes on, but the user should know."""


def warn(message: str) -> None:
    """The warning points at the user's own call, however deep inside it arose."""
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
