"""A digest of everything that decides a run's row, so that no other run is taken for it."""

import hashlib
import io
import json
from types import CodeType, FunctionType, ModuleType

import cloudpickle

from ncs_sim.core.memory import is_users
from ncs_sim.studies.execution.code import global_names, source_digest

_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl"),
    *("__builtins__", "__cached__", "__file__", "__loader__", "__path__", "__spec__"),
}


def fingerprint(data: object) -> str | None:
    """None if `data` holds a Python object whose content cannot be read."""
    try:
        text = json.dumps([source_digest(), data], default=_digest_of_object)
    except Exception:  # pickling runs users' code
        return None
    return hashlib.sha256(text.encode()).hexdigest()


def _digest_of_object(value: object) -> str:
    stream = io.BytesIO()
    _ByContent(stream).dump(value)
    return hashlib.sha256(stream.getvalue()).hexdigest()


class _ByContent(cloudpickle.Pickler):
    """Writes users' functions, classes and modules by what they hold, and not by name or place.

    Its output is only ever hashed. The contents go in as state, which allows for cycles.
    """

    def reducer_override(self, value: object) -> object:
        if isinstance(value, CodeType):
            return tuple, ((value.co_code, value.co_consts, value.co_names, value.co_varnames),)
        if isinstance(value, ModuleType) and is_users(value.__name__):
            return list, (), _members(value)
        if isinstance(value, type) and is_users(value.__module__):
            return list, (), (value.__qualname__, value.__bases__, _members(value))
        if isinstance(value, FunctionType) and is_users(value.__module__):
            used = [(name, value.__globals__.get(name)) for name in global_names(value.__code__)]
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            defaults = value.__defaults__, value.__kwdefaults__
            return list, (), (value.__code__, used, cells, defaults, vars(value))
        return super().reducer_override(value)


def _members(space: object) -> list[tuple[str, object]]:
    return [item for item in vars(space).items() if item[0] not in _BOOKKEEPING]
