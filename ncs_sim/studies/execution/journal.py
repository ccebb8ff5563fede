"""Finished runs, one JSON line each, from which an interrupted study resumes."""

import json
import zlib
from pathlib import Path

from ncs_sim.core.folders import folder_failure
from ncs_sim.studies.metrics import Row

FORMAT = 1


class Journal:
    """Answers by the fingerprint of their run, so those of another scenario are never asked for."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._answers: dict[str, Row] = {}
        self._torn = False
        try:
            if path.exists():
                self._read()
        except OSError as error:
            raise folder_failure(path.parent, "read", error) from None

    def _read(self) -> None:
        with self._path.open("rb") as file:
            for line in file:
                self._torn = not line.endswith(b"\n")
                try:
                    entry = json.loads(line)
                    if entry == _entry(entry["run"], entry["answer"]):
                        self._answers[entry["run"]] = entry["answer"]
                except (ValueError, KeyError, TypeError, RecursionError):
                    continue  # a damaged line costs one run

    def find(self, run: str) -> Row | None:
        return self._answers.get(run)

    def add(self, run: str, answer: Row) -> None:
        line = "\n" * self._torn + json.dumps(_entry(run, answer)) + "\n"
        try:
            with self._path.open("a", encoding="utf-8") as file:
                file.write(line)
        except OSError as error:
            raise folder_failure(self._path.parent, "write to", error) from None
        self._torn = False

    def discard(self) -> None:
        self._path.unlink(missing_ok=True)


def _entry(run: str, answer: Row) -> Row:
    check = zlib.crc32(json.dumps([run, answer]).encode())
    return {"format": FORMAT, "run": run, "answer": answer, "check": check}
