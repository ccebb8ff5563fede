"""Reading users' text as people save it, and writing files whole or not at all."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ncs_sim.core.errors import ScenarioError, shown, suggest

# UTF-32 comes first because its mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Only the bytes that are not UTF-8, so that one pasted sign garbles nothing else.
codecs.register_error("ncs-sim-cp1252", _as_cp1252)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        siblings = [p.name for p in path.parent.glob(f"*{path.suffix}"[:20])]
        hint = suggest(path.name, sorted(siblings)) if siblings else "check the path"
        raise ScenarioError(f"there is no file {str(path)!r}; {hint}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise ScenarioError(
            f"cannot read {shown(str(path))} ({cause}); give a readable file"
        ) from None
    if len(data) > limit:
        raise ScenarioError(
            f"{str(path)!r} is larger than the limit of {limit / 1e6:g} MB; use a shorter file"
        )
    return data


def decode(data: bytes) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or else cp1252, with any line ending turned into LF."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:200]
    if encoding == "utf-8" and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, "ncs-sim-cp1252" if encoding.startswith("utf-8") else "replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit: int) -> str:
    return decode(read_bytes(path, limit))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once the block has succeeded."""
    draft = path.with_name(f".{uuid.uuid4().hex[:12]}.part{path.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
