"""The base of every settings class. One class serves Python and TOML alike."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from ncs_sim.core.errors import ScenarioError, shown, suggest
from ncs_sim.core.units import plain

_folder: ContextVar[Path] = ContextVar("folder", default=Path())

_REMEDIES = {
    "model_type": "give a table of keys here",
    "dict_type": "give a table of keys here",
    "tuple_type": "give a list here; in TOML, a list of tables is headed [[like.this]]",
    "string_type": "give text in quotes",
    "bool_type": "write true or false",
    "bool_parsing": "write true or false",
}


if TYPE_CHECKING:
    _Base = BaseModel
else:

    class _ShowsKeys(type(BaseModel)):
        """Makes `help()` show a class's keys, and not pydantic's many methods."""

        @property
        def __doc__(cls) -> str:
            from ncs_sim.core.keys import with_keys

            return with_keys(cls, vars(cls).get("__doc__") or "")

        def __dir__(cls) -> list[str]:
            names = super().__dir__()
            return [n for n in names if not (n.startswith(("_", "model_")) or n in vars(BaseModel))]

    class _Base(BaseModel, metaclass=_ShowsKeys):
        model_config = ConfigDict(defer_build=True)


class Settings(_Base):
    """Frozen, with unknown keys refused. Every failure is a ScenarioError that names its key.

    Validators raise ScenarioError(problem, key), with the key relative to their own table.
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        arbitrary_types_allowed=True,
        allow_inf_nan=False,
    )

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise _explain(error, type(self), values) from None

    def given(self) -> dict[str, Any]:
        """The keys that were set, and `kind`, as nested dicts and lists that rebuild this."""
        return {
            key: _as_data(getattr(self, key))
            for key in type(self).model_fields
            if key == "kind" or key in self.model_fields_set
            if getattr(self, key) is not None
        }

    def __repr_args__(self) -> Iterator[tuple[str, object]]:
        return ((key, getattr(self, key)) for key in self.given())


def _as_data(value: object) -> object:
    if isinstance(value, Settings):
        return value.given()
    if type(value) is tuple or type(value) is list:
        return [_as_data(item) for item in value]
    if type(value) is dict:
        return {key: _as_data(item) for key, item in value.items()}
    return value


def _explain(error: ValidationError, cls: type[Settings], values: object) -> ScenarioError:
    # A misspelt key is the likely cause of any other complaint, such as a missing key.
    first = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    key, kind = _key_of(first["loc"], values), first["type"]
    context = first.get("ctx", {})
    if isinstance(context.get("error"), ScenarioError):
        return context["error"].under(key)
    value = shown(first["input"])
    if kind == "extra_forbidden":
        problem = f"unknown key (= {value}); {suggest(key, cls.model_fields)}"
        return ScenarioError(problem, key, unknown_key=True)
    if kind == "missing":
        return ScenarioError("this key is missing; add it", key)
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"]) or [context["expected"]]
        return ScenarioError(f"{value} is unknown; {suggest(str(first['input']), choices)}", key)
    remedy = _REMEDIES.get(kind) or first["msg"].replace("Input should", "it should")
    return ScenarioError(f"{value} does not fit; {remedy}", key)


def _key_of(location: tuple[int | str, ...], values: object) -> str:
    """A path such as loops.arm.count. Entries of lists go by their name, or else count from 1."""
    parts = []
    for step in location:
        if isinstance(step, int):
            if isinstance(values, list | tuple) and step < len(values):
                values = values[step]
            name = values.get("name") if isinstance(values, Mapping) else None
            parts.append(name[:80] if isinstance(name, str) and name else str(step + 1))
        elif isinstance(values, Mapping) and (step in values or step.isidentifier()):
            values = values.get(step)
            parts.append(step[:80])
    return ".".join(parts)


def fold_case(value: object) -> object:
    return re.sub(r"[_ ]", "-", plain(value[:200]).lower()) if isinstance(value, str) else value


AnyCase = BeforeValidator(fold_case)
"""For choices: Annotated[Literal["round-robin", ...], AnyCase] also takes "Round_Robin"."""


def by_kind(
    *classes: type[Settings], default: str | None = None, methods: tuple[str, ...] = ()
) -> BeforeValidator:
    """Validate a table, or a bare kind, as the class whose `kind` field it names.

    Any other object is a user's own component, and passes if it has one of `methods`.
    """
    kinds = {cls.model_fields["kind"].default: cls for cls in classes}

    def build(value: object) -> object:
        if isinstance(value, str):
            value = {"kind": value}
        if isinstance(value, Mapping):
            given = value.get("kind", default)
            if given is None:
                raise ScenarioError(f"this key is missing; give one of {', '.join(kinds)}", "kind")
            kind = fold_case(given)
            if not isinstance(kind, str) or kind not in kinds:
                raise ScenarioError(
                    f"{shown(given)} is unknown; {suggest(shown(given).strip(chr(39)), kinds)}",
                    "kind",
                )
            for key in (key for key in value if key not in kinds[kind].model_fields):
                if owners := [name for name, cls in kinds.items() if key in cls.model_fields]:
                    raise ScenarioError(
                        f"the kind {kind!r} has no such key (= {shown(value[key])}); remove it, "
                        f"or set kind to one that has it: {', '.join(owners)}",
                        key,
                    )
            return kinds[kind](**{**value, "kind": kind})
        if isinstance(value, type):
            raise ScenarioError(
                f"{value.__name__} is a class; give an instance, {value.__name__}()"
            )
        if isinstance(value, classes) or any(hasattr(value, method) for method in methods):
            return value
        own = f", or an object with the method {' or '.join(methods)}" if methods else ""
        raise ScenarioError(f"{shown(value)} does not fit; give a table with a kind{own}")

    return BeforeValidator(build)


@contextmanager
def files_relative_to(folder: Path) -> Iterator[None]:
    """Inside the block, `File` fields are read as relative to `folder`."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def _locate(value: object) -> Path:
    if not isinstance(value, str | Path) or not str(value) or "\0" in str(value):
        raise ScenarioError(f"{shown(value)} is not a path; give a file name in quotes")
    return (_folder.get() / value).absolute()


def _check_name(value: object) -> str:
    # Joiners are invisible, but Persian words and emoji need them.
    name = value if isinstance(value, str) else ""
    visible = re.sub("[\u200c\u200d]", "", name)
    if not visible or len(name) > 100 or not visible.isprintable():
        raise ScenarioError(f"{shown(value)} is no name; give 1 to 100 printable characters")
    return name


File = Annotated[Path, BeforeValidator(_locate)]
Name = Annotated[str, BeforeValidator(_check_name)]
