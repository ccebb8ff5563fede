"""The list of the files that ncs-sim wrote into a folder, with a checksum for each."""

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path

from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.files import read_text

MANIFEST = "manifest.json"
FORMAT = 1
_MOST_BYTES = 50_000_000
# No separator, drive or leading dot, so a name can only mean a visible file of the folder itself.
_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,99}\.[a-z0-9]{1,10}")


def is_file_name(name: str) -> bool:
    return _NAME.fullmatch(name) is not None and name != MANIFEST


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def has_checksum(path: Path, expected: str) -> bool:
    return path.is_file() and checksum(path) == expected


def check_format(found: object, newest: int, file: Path) -> None:
    if type(found) is not int or found < 1:
        raise ScenarioError(
            f"{shown(found)} is no format, so the file is damaged", "format", str(file)
        )
    if found > newest:
        raise ScenarioError(
            f"{shown(found)} is newer than format {newest}, which this version reads; "
            "upgrade ncs-sim",
            "format",
            str(file),
        )


@dataclass(frozen=True)
class Manifest:
    kind: str
    version: str
    files: dict[str, str]
    """Each file's SHA-256."""

    def to_data(self) -> dict[str, object]:
        return {"program": "ncs-sim", "format": FORMAT, **vars(self)}

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        refusal = ScenarioError(
            "this file is damaged, or ncs-sim did not write it; restore it, move it away, or "
            "choose another folder",
            file=str(path),
        )
        try:
            data = json.loads(read_text(path, _MOST_BYTES)) if path.is_file() else None
        except (ValueError, RecursionError):
            raise refusal from None
        if not isinstance(data, dict) or data.get("program") != "ncs-sim":
            raise refusal
        check_format(data.get("format"), FORMAT, path)
        kind, version, files = (data.get(key) for key in ("kind", "version", "files"))
        if not (isinstance(kind, str) and isinstance(version, str) and isinstance(files, dict)):
            raise refusal
        if not all(is_file_name(name) and isinstance(files[name], str) for name in files):
            raise refusal
        return cls(kind, version, files)
