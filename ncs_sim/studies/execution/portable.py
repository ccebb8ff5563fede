"""A scenario as plain data that can travel, with the content of the files that it names."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, under
from ncs_sim.core.files import read_bytes
from ncs_sim.scenario.scenario import Scenario

T = TypeVar("T")
Files = Mapping[str, bytes]
"""Contents by their digest."""


@dataclass(frozen=True)
class Attachment:
    """Stands for a file. The name matters, since its ending gives the format."""

    name: str
    digest: str


def _replaced(data: Any, kind: type[T], by: Callable[[T], object]) -> Any:
    if type(data) is dict:
        return {key: _replaced(value, kind, by) for key, value in data.items()}
    if type(data) is list:
        return [_replaced(value, kind, by) for value in data]
    return by(data) if isinstance(data, kind) else data


class Packer:
    """Reads each file once, so that an edit during the study cannot reach only some of its runs."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self._attached: dict[Path, Attachment] = {}

    def pack(self, scenario: Scenario) -> dict[str, Any]:
        return _replaced(scenario.given(), Path, self._attach)

    def _attach(self, path: Path) -> Attachment:
        if path not in self._attached:
            with under("file"), _without_folders([path.parent]):
                content = read_bytes(path, limits.TRAFFIC_FILE_BYTES)
            digest = hashlib.sha256(content).hexdigest()
            self.files[digest] = content
            self._attached[path] = Attachment(path.name, digest)
        return self._attached[path]


def files_of(data: object, files: Files) -> Files:
    """Those of `files` that one scenario needs."""
    needed: list[Attachment] = []
    _replaced(data, Attachment, needed.append)
    return {each.digest: files[each.digest] for each in needed}


@contextmanager
def unpacked(data: dict[str, Any], files: Files) -> Iterator[Scenario]:
    """The scenario again. Its files exist until the block ends."""
    if not files:
        yield Scenario(**data)
        return
    folders: list[Path] = []
    with tempfile.TemporaryDirectory(prefix="ncs-sim-") as root, _without_folders(folders):

        def write(attachment: Attachment) -> Path:
            folders.append(Path(root, str(len(folders))))
            folders[-1].mkdir()
            (folders[-1] / attachment.name).write_bytes(files[attachment.digest])
            return folders[-1] / attachment.name

        yield Scenario(**_replaced(data, Attachment, write))


@contextmanager
def _without_folders(folders: list[Path]) -> Iterator[None]:
    """Errors end up in rows, which must be the same on every machine."""
    try:
        yield
    except ScenarioError as error:
        prefixes = [f"{folder}{os.sep}" for folder in folders]
        forms = "|".join(re.escape(form) for each in prefixes for form in (each, repr(each)[1:-1]))
        problem, key, file = (re.sub(forms, "", part) for part in error.args[:3])
        raise ScenarioError(problem, key, file, error.unknown_key) from None
