"""The keys of a settings class, as `help()` shows them."""

import ast
import inspect
import textwrap
from functools import cache
from itertools import pairwise

from pydantic import BaseModel
from pydantic.fields import FieldInfo


@cache
def _attribute_docstrings(cls: type) -> dict[str, str]:
    """The string on the line after each field. Python drops it, so the source is read."""
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(cls))).body
    except (OSError, TypeError, SyntaxError):
        return {}
    found = {}
    for pair in pairwise(getattr(definition, "body", ())):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=key)), ast.Expr(ast.Constant(str(text))):
                found[key] = " ".join(text.split())
    return found


def key_meanings(cls: type[BaseModel]) -> dict[str, str]:
    """What each key means, inherited ones included; "" where nothing says."""
    known = {"kind": "Selects this table."}
    for base in reversed(cls.__mro__[: cls.__mro__.index(BaseModel)]):
        known |= _attribute_docstrings(base)
    return {key: known.get(key, "") for key in cls.model_fields}


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value is None or value in ((), {}, ""):
        return "optional"
    return f"default {value[0] if isinstance(value, tuple) and len(value) == 1 else value!r}"


def with_keys(cls: type[BaseModel], docstring: str) -> str:
    """The docstring, with a section of the keys before its example."""
    entries = [
        textwrap.fill(
            f"{key} ({_default(cls.model_fields[key])}): {meaning}",
            96,
            initial_indent=" " * 4,
            subsequent_indent=" " * 8,
        )
        for key, meaning in key_meanings(cls).items()
    ]
    text, mark, example = inspect.cleandoc(docstring).partition("\nExample:")
    keys = "\n".join(["Keys:", *entries]) if entries else ""
    return "\n\n".join(filter(None, [text.strip(), keys, (mark + example).strip()]))
