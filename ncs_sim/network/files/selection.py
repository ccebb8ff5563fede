"""Naming the messages of a file in a scenario: by name, by a pattern of names, or by id."""

import re
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Annotated, Protocol, TypeVar

from pydantic import BeforeValidator

from ncs_sim.core.errors import ScenarioError, shown, suggest

EXTENDED_FLAG = 1 << 31  # DBC files add it to a 29-bit id

Value = TypeVar("Value")


class Named(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def id(self) -> int: ...


def _as_text(value: object) -> object:
    return hex(value) if type(value) is int and 0 <= value < 1 << 63 else value


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str | int) else value


Selector = Annotated[str, BeforeValidator(_as_text)]
Selectors = Annotated[tuple[Selector, ...], BeforeValidator(_as_list)]


class Catalogue:
    """Finds the positions of a file's messages."""

    def __init__(self, messages: Sequence[Named]) -> None:
        self._count = len(messages)
        self._by_name: dict[str, list[int]] = {}
        self._by_id: dict[int, list[int]] = {}
        for position, message in enumerate(messages):
            self._by_name.setdefault(message.name, []).append(position)
            self._by_id.setdefault(message.id, []).append(position)

    def find(self, selector: str, key: str) -> list[int]:
        if re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}|[0-9]{1,18}", selector):
            identifier = int(selector, 16 if "x" in selector.lower() else 10)
            if found := self._by_id.get(identifier & ~EXTENDED_FLAG):
                return found
            known = ", ".join(map(hex, sorted(self._by_id)[:30]))
            more = ", ..." if len(self._by_id) > 30 else ""
            raise ScenarioError(
                f"no message has the id {identifier:#x}; choose from: {known}{more}", key
            )
        if selector in self._by_name:
            return self._by_name[selector]
        names = [name for name in self._by_name if fnmatchcase(name, selector[:200])]
        if not names:
            raise ScenarioError(
                f"no message is called {shown(selector)}; {suggest(selector, self._by_name)}", key
            )
        return [position for name in names for position in self._by_name[name]]

    def chosen(self, include: Iterable[str] | None, exclude: Iterable[str]) -> list[int]:
        kept = set(range(self._count))
        if include is not None:
            kept = {position for item in include for position in self.find(item, "include")}
        kept -= {position for item in exclude for position in self.find(item, "exclude")}
        if not kept:
            raise ScenarioError(
                "no message is left; keep at least one, or remove this traffic",
                "exclude" if exclude else "include",
            )
        return sorted(kept)

    def values(self, table: Mapping[str, Value], key: str) -> dict[int, Value]:
        """The table by position. Where entries overlap, the one that names fewer messages holds."""
        entries = {selector: self.find(selector, key) for selector in table}
        widest_first = sorted(entries, key=lambda selector: -len(entries[selector]))
        return {place: table[selector] for selector in widest_first for place in entries[selector]}
