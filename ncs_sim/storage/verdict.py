"""A verdict's stored form: verdict.json, and a file for each certificate."""

from collections.abc import Callable
from dataclasses import asdict, fields
from functools import cache
from typing import Any

from ncs_sim.admission.verdict import (
    Counterexample,
    DelayMap,
    EntryVerdict,
    LazyMap,
    LoopVerdict,
    Margins,
    Remedy,
    Verdict,
)
from ncs_sim.certificates.certificate import Certificate
from ncs_sim.core.folders import Folder
from ncs_sim.scenario.source import Source
from ncs_sim.storage.folder import Draft, read_folder
from ncs_sim.storage.manifest import check_format

RECORD, _FORMAT = "verdict.json", 2
_SENTENCES = ("missed_deadlines", "late_messages", "warnings")

Record = dict[str, Any]


def write_verdict(out: Draft, verdict: Verdict, with_maps: bool) -> None:
    entries = enumerate(verdict.entries, 1)
    record = {
        "format": _FORMAT,
        "source": asdict(verdict.source),
        "entries": [_write_entry(out, number, entry, with_maps) for number, entry in entries],
        "traffic": verdict.traffic,
        "remedies": [asdict(remedy) for remedy in verdict.remedies],
        "proposed_ids": verdict.proposed_ids and asdict(verdict.proposed_ids),
        **{key: getattr(verdict, key) for key in _SENTENCES},
    }
    out.json(RECORD, record, compact=True)


def _write_entry(out: Draft, number: int, entry: EntryVerdict, with_map: bool) -> Record:
    """The worst copy's certificate is certificate-n.json, and any others certificate-n-k.json."""
    files: dict[int, str] = {}
    for certificate in (loop.certificate for loop in (entry.worst, *entry.loops)):
        if certificate is not None and id(certificate) not in files:
            suffix = f"-{len(files) + 1}" if files else ""
            files[id(certificate)] = file = f"certificate-{number}{suffix}.json"
            out.json(file, certificate.to_data(), compact=True)
    loops = [
        {
            **_fields(loop),
            "witness": loop.witness and asdict(loop.witness),
            "certificate": files.get(id(loop.certificate)),
            "margins": asdict(loop.margins),
            "local_margins": loop.local_margins and asdict(loop.local_margins),
        }
        for loop in entry.loops
    ]
    drawn = asdict(entry.map.value) if entry.map and with_map else None
    return {**_fields(entry), "loops": loops, "map": drawn}


def _fields(record: LoopVerdict | EntryVerdict) -> Record:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def read_verdict(folder: Folder) -> Verdict:
    """The Verdict that `Verdict.save` wrote. Nothing is proved anew; `recheck` does that."""
    saved = read_folder(folder, "certify")
    record = saved.json(RECORD)
    load = cache(lambda file: Certificate.load(saved.path(file)))
    with saved.parsing(RECORD):
        check_format(record["format"], _FORMAT, saved.folder / RECORD)
        if record["format"] == 1:
            record = _from_format_1(record)
        return Verdict(
            Source(**record["source"]),
            [_read_entry(entry, load) for entry in record["entries"]],
            record["traffic"],
            remedies=[Remedy(**remedy) for remedy in record["remedies"]],
            proposed_ids=record.get("proposed_ids") and Remedy(**record["proposed_ids"]),
            **{key: record[key] for key in _SENTENCES},
        )


def _read_entry(entry: Record, load: Callable[[str], Certificate]) -> EntryVerdict:
    def read_loop(loop: Record) -> LoopVerdict:
        parts: Record = {
            "witness": loop.get("witness") and Counterexample(**loop["witness"]),
            "certificate": loop["certificate"] and load(loop["certificate"]),
            "margins": Margins(**loop["margins"]),
            "local_margins": loop.get("local_margins") and Margins(**loop["local_margins"]),
        }
        return LoopVerdict(**loop | parts)

    loops = [read_loop(loop) for loop in entry["loops"]]
    drawn = entry.get("map") and LazyMap(DelayMap(**entry["map"]))
    parts: Record = {"loops": loops, "map": drawn}
    return EntryVerdict(**entry | parts)


def _from_format_1(record: Record) -> Record:
    """It knew only yes and no, and one certificate for all copies of a loop."""

    def loop(name: str, file: str | None) -> Record:
        old = record["loops"][name]
        return {
            "name": name,
            "stability": "proved" if old["certified"] else "unknown",
            "sense": "sure" if old["certified"] else None,
            "reason": old["reason"],
            "worst_delay": old["worst_delay"],
            "certificate": file,
            "margins": {"tolerated_delay": old["tolerated_delay"]},
        }

    entries = [
        {
            "name": entry["name"],
            "states": entry["states"],
            "loops": [loop(name, entry["certificate"]) for name in entry["names"]],
        }
        for entry in record["entries"]
    ]
    traffic = [old | dict.fromkeys(("period", "deadline", "on_time")) for old in record["traffic"]]
    lists: Record = {key: [] for key in ("remedies", *_SENTENCES)}
    return record | lists | {"entries": entries, "traffic": traffic}
