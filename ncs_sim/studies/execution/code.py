"""Sends Python code to a worker, so that it runs what this process would.

Pickle sends a module's function by its name, and a worker would then run whatever it imports
under that name: an older file, or the same file without the globals that were changed since. So
users' modules travel by value. Installed packages stay by name, and the worker checks them.
"""

import dis
import hashlib
import io
import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import cloudpickle

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.memory import is_users
from ncs_sim.core.version import __version__

_PACKAGE = Path(__file__).parents[2]
_INSTALLED = ("site-packages", "dist-packages")

Modules = dict[str, ModuleType]


@cache
def source_digest() -> str:
    """Two installs from git may share a version number, so the source counts too."""
    names = sorted(path.relative_to(_PACKAGE).parts for path in _PACKAGE.rglob("*.py"))
    # Only a wheel has the examples inside the package, and git may change line endings.
    sources = (_PACKAGE.joinpath(*name).read_bytes() for name in names if name[0] != "examples")
    return __version__ + hashlib.sha256(b"".join(sources).replace(b"\r\n", b"\n")).hexdigest()


def _file_of(module: str | None) -> str | None:
    found = sys.modules.get(module or "")
    return vars(found).get("__file__") if isinstance(found, ModuleType) else None


@cache
def _is_installed(file: str) -> bool:
    return any(part in _INSTALLED for part in Path(file).parts)


def _is_ours(module: str | None) -> bool:
    return (module or "").startswith("ncs_sim.")


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def global_names(code: CodeType) -> list[str]:
    return sorted({name for each in _nested(code) for name in each.co_names})


def _stamp(definition: FunctionType | type) -> str:
    """A digest of the code of a function or of a class's methods, and of the numbers it reads."""
    members = vars(definition).values() if isinstance(definition, type) else [definition]
    content: list[object] = []
    for function in (member for member in members if isinstance(member, FunctionType)):
        for code in _nested(function.__code__):
            values = (*code.co_consts, *map(function.__globals__.get, code.co_names))
            content += [code.co_code, *(value for value in values if type(value) in (int, float))]
    return hashlib.sha256(repr(content).encode()).hexdigest()


class _Surveyor(cloudpickle.Pickler):
    """Notes the users' modules that functions import as they run, and what stays by name."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.imported: Modules = {}
        self.stamps: list[tuple[FunctionType | type, str]] = []

    def reducer_override(self, value: object) -> object:
        if isinstance(value, FunctionType | type) and not _is_ours(value.__module__):
            if _is_installed(_file_of(value.__module__) or ""):
                self.stamps.append((value, _stamp(value)))
            elif isinstance(value, FunctionType) and is_users(value.__module__):
                self._note_imports(value)
        return super().reducer_override(value)

    def _note_imports(self, function: FunctionType) -> None:
        steps = [step for code in _nested(function.__code__) for step in dis.get_instructions(code)]
        # A relative import has no name of its own, so the function's package stands for it.
        names = [step.argval for step in steps if step.opname == "IMPORT_NAME"]
        names += [function.__globals__.get("__package__") or ""] * bool(names)
        roots = {name.partition(".")[0] for name in names}
        self.imported |= {
            name: module for name, module in _users_modules() if name.partition(".")[0] in roots
        }


def _users_modules() -> list[tuple[str, ModuleType]]:
    listed = list(sys.modules.items())
    return [
        (name, module)
        for name, module in listed
        if (file := _file_of(name) or "").endswith(".py") and not _is_installed(file)
        if is_users(name) and module.__name__ == name != "__main__"
    ]


def pack(value: object) -> bytes:
    with ExitStack() as stack:
        chosen = cloudpickle.list_registry_pickle_by_value()
        for name, module in _users_modules():
            if name not in chosen:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        modules: Modules = {}
        while True:  # a module that is imported at run time may import another in the same way
            survey = _Surveyor()
            survey.dump((value, modules))
            if survey.imported.keys() <= modules.keys():
                return cloudpickle.dumps((value, modules, survey.stamps))
            modules |= survey.imported


def unpack(packed: bytes) -> tuple[object, Modules]:
    """The value, and the modules that must be `standing_in` while it is used."""
    value, modules, stamps = pickle.loads(packed)
    for definition, stamp in stamps:
        if _stamp(definition) != stamp:
            raise ScenarioError(
                f"a worker's {definition.__module__}.{definition.__qualname__} differs from yours "
                "in its code or its globals; install the same version there and leave its globals "
                "alone, or run with jobs = 1 and no cluster"
            )
    return value, modules


@contextmanager
def standing_in(modules: Modules) -> Iterator[None]:
    """Inside the block, an import of one of these names gives the sender's module."""
    before = {name: sys.modules[name] for name in modules if name in sys.modules}
    sys.modules.update(modules)
    try:
        yield
    finally:
        for name in modules:
            sys.modules.pop(name, None)
        sys.modules.update(before)
