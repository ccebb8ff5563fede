"""The output folder: written whole or not at all, and never over anybody else's files.

    check_folder(folder)                      # before a long run
    with writing(folder, "sweep") as out:
        out.json("summary.json", summary)
        write_csv(out.path("rows.csv"), parts)
    read_folder(folder).json("summary.json")

New files are drafted in a hidden subfolder. The earlier result's files then step aside into it, the
new ones move in, and the manifest moves last. Until that one rename the folder holds the earlier
result: readers find its files wherever they stand, and the next writer puts them back.
"""

import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ncs_sim.core.errors import ScenarioError, shown
from ncs_sim.core.folders import Folder, folder_failure
from ncs_sim.core.summary import Summary
from ncs_sim.core.version import __version__
from ncs_sim.storage.manifest import MANIFEST, Manifest, checksum, has_checksum, is_file_name

_JOURNAL = ".ncs-sim-journal.jsonl"
_WORK = ".ncs-sim-saving"
_NEW, _OLD = f"{_WORK}/new", f"{_WORK}/old"
_ALWAYS_WRITTEN = ("summary.json", "scenario.toml", "report.html")


class Draft:
    """The files of a result that is being written. Names are ours, never made of users' text."""

    def __init__(self, place: Path) -> None:
        self._place = place

    def path(self, name: str) -> Path:
        """Where to write the file that will be `name`, such as "rows.csv"."""
        if not is_file_name(name):
            raise ValueError(f"{name!r} is no plain lower-case file name")
        return self._place / name

    def scratch(self) -> BinaryIO:
        """A file that is gone once closed. It is on the result's disk, as /tmp may be memory."""
        return tempfile.TemporaryFile(dir=self._place)

    def text(self, name: str, text: str | Iterable[str]) -> None:
        with self.path(name).open("w", encoding="utf-8", errors="replace", newline="") as file:
            file.writelines([text] if isinstance(text, str) else text)

    def json(self, name: str, data: object, *, compact: bool = False) -> None:
        """Strict JSON. A compact file has no line ending that git or an editor could change."""
        self.text(name, _encoded(data, compact))


class Saved:
    """A result on disk: its `kind`, and the `names` of its files."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.kind = folder, manifest.kind
        self.names, self._checksums = tuple(manifest.files), manifest.files

    def path(self, name: str) -> Path:
        """The file `name`, once it is seen to be just as it was written."""
        with _explained(self.folder, "read"):
            for path in (self.folder / name, self.folder / _OLD / name):
                if name in self._checksums and has_checksum(path, self._checksums[name]):
                    return path
        state = "was changed or damaged" if (self.folder / name).exists() else "is missing"
        raise ScenarioError(
            f"this file {state}; restore it, or run the scenario again",
            file=str(self.folder / name),
        )

    def text(self, name: str) -> str:
        return self.path(name).read_bytes().decode(errors="replace")

    def json(self, name: str) -> Summary:
        with self.parsing(name):
            return json.loads(self.text(name))

    @contextmanager
    def parsing(self, name: str) -> Iterator[None]:
        """Whatever goes wrong inside the block is reported as damage to the file `name`."""
        try:
            yield
        except ScenarioError as error:
            raise error.in_file(self.folder / name) from None
        except Exception as error:
            raise ScenarioError(
                "this file is damaged; restore it, or run the scenario again",
                file=str(self.folder / name),
            ) from error


def read_folder(folder: Folder, kind: str | None = None) -> Saved:
    """Open a saved result, of the given `kind` if there is one. Nothing is written."""
    place = _as_path(folder)
    with _explained(place, "read"):
        manifest = _manifest_of(place)
    if manifest is None:
        raise ScenarioError(
            f"{str(place)!r} holds no saved result, as it has no {MANIFEST}; give the folder "
            "that --out or save() wrote"
        )
    if kind not in (None, manifest.kind):
        raise ScenarioError(
            f"{str(place)!r} holds the result of {shown(manifest.kind)}, not of {kind!r}; open it "
            "with ncs_sim.load_result"
        )
    return Saved(place, manifest)


def check_folder(folder: Folder, names: Iterable[str] = ()) -> None:
    """Raise now the ScenarioError that `writing` would raise later, and leave no trace.

    `names` are the files to come besides summary.json, scenario.toml and report.html.
    """
    place = _as_path(folder)
    with _explained(place, "write to"), _workplace(place):
        _replaceable(place, [*_ALWAYS_WRITTEN, *names])


@contextmanager
def writing(folder: Folder, kind: str) -> Iterator[Draft]:
    """The files drafted in the block replace the folder's earlier result, if the block succeeds."""
    place = _as_path(folder)
    with _explained(place, "write to"), _workplace(place):
        _replaceable(place, _ALWAYS_WRITTEN)
        new = place / _NEW
        yield Draft(new)
        manifest = Manifest(kind, __version__, {p.name: checksum(p) for p in sorted(new.iterdir())})
        (new / MANIFEST).write_bytes(_encoded(manifest.to_data(), compact=False).encode())
        for path in new.iterdir():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        earlier = _replaceable(place, manifest.files)
        (place / _OLD).mkdir()
        for name in earlier:
            os.replace(place / name, place / _OLD / name)
        for name in (*manifest.files, MANIFEST):
            os.replace(new / name, place / name)


def journal_path(folder: Folder) -> Path:
    """Where a study appends its finished rows. `writing` never lists, moves or removes this file.

    The folder is created. The caller owns the file, and checks that its rows are of the same study.
    """
    place = _as_path(folder)
    with _explained(place, "write to"):
        place.mkdir(parents=True, exist_ok=True)
    if (place / _JOURNAL).is_symlink():
        raise _in_the_way(place / _JOURNAL, "ncs-sim did not write this link")
    return place / _JOURNAL


@contextmanager
def _explained(place: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise folder_failure(place, verb, error) from None


def _as_path(folder: Folder) -> Path:
    if not isinstance(folder, str | os.PathLike) or not str(folder) or "\0" in str(folder):
        raise ScenarioError(f'{shown(folder)} is no folder; give a path such as "results"')
    return Path(os.path.expanduser(folder))


def _encoded(data: object, compact: bool) -> str:
    text = json.dumps(data, allow_nan=False, indent=None if compact else 2)
    return text if compact else text + "\n"


def _manifest_of(place: Path) -> Manifest | None:
    return Manifest.read(place / MANIFEST) if os.path.lexists(place / MANIFEST) else None


def _in_the_way(path: Path, why: str) -> ScenarioError:
    return ScenarioError(
        f"{why}, so it is left alone; move or delete it, or choose another folder", file=str(path)
    )


def _replaceable(place: Path, coming: Iterable[str]) -> list[str]:
    """The earlier result's files that are present, if no other file is in the way."""
    manifest = _manifest_of(place)
    ours = {} if manifest is None else manifest.files
    present = [name for name in dict.fromkeys([*ours, *coming]) if os.path.lexists(place / name)]
    for name in present:
        if name not in ours:
            raise _in_the_way(place / name, "ncs-sim did not write this file")
        if (place / name).is_symlink() or not has_checksum(place / name, ours[name]):
            raise _in_the_way(place / name, "this file was changed after ncs-sim wrote it")
    return present


@contextmanager
def _workplace(place: Path) -> Iterator[None]:
    """The folder, locked, with an empty place for drafts. Folders made in vain go again."""
    made = [path for path in (place, *place.parents) if not os.path.lexists(path)]
    try:
        place.mkdir(parents=True, exist_ok=True)
        with _locked(place):
            _tidy(place)
            try:
                (place / _NEW).mkdir(parents=True)
                yield
            finally:
                with suppress(OSError):  # the next writer tries again, and readers do not mind
                    _tidy(place)
    finally:
        for path in made:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def _locked(place: Path) -> Iterator[None]:
    """Writers take turns. The lock dies with its process; some file systems have none to give."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            handle = os.open(place, os.O_RDONLY)
            stack.callback(os.close, handle)
            with suppress(OSError):
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _tidy(place: Path) -> None:
    """Undo a swap that did not finish, and clear the drafts away. It can itself be cut short."""
    work, new, old = place / _WORK, place / _NEW, place / _OLD
    for path in (work, new, old):
        if path.is_symlink():
            raise _in_the_way(path, "ncs-sim did not write this link")
    if old.is_dir() and (new / MANIFEST).exists():
        for name, expected in Manifest.read(new / MANIFEST).files.items():
            if not (new / name).exists() and has_checksum(place / name, expected):
                os.replace(place / name, new / name)
        for path in list(old.iterdir()):
            if os.path.lexists(place / path.name):
                raise _in_the_way(place / path.name, "this file was changed after ncs-sim wrote it")
            os.replace(path, place / path.name)
        old.rmdir()
    if work.exists():
        shutil.rmtree(work)
