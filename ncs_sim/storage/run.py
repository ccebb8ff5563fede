"""A run's data in a folder: CSV tables for people, and record.npz to read it back from.

docs/output.md gives the format. Results that were saved must open for ever, so a change to the
meaning of anything in record.npz takes a new FORMAT, and the reader keeps the old one.
"""

import json
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ncs_sim.core.folders import Folder
from ncs_sim.core.matrices import Array
from ncs_sim.core.summary import Summary
from ncs_sim.network.log import ChannelLog
from ncs_sim.results import frames
from ncs_sim.results.loop_result import LoopResult
from ncs_sim.results.processor_log import ProcessorLog
from ncs_sim.results.result import Result
from ncs_sim.results.traces import KEYS
from ncs_sim.scenario.source import Source
from ncs_sim.storage.csv_tables import write_csv
from ncs_sim.storage.folder import Draft, read_folder
from ncs_sim.storage.manifest import check_format
from ncs_sim.storage.spool import Spool

Stored = NDArray[Any]
"""An array of the record, whose type is known only by its name."""

FORMAT = 2
RECORD = "record.npz"
TABLES = ("samples.csv", "packets.csv", "trajectories.csv", "signals.csv")
_SINCE_FORMAT_1: Summary = {"other_channels": [], "curves": [], "warnings": []}


def write_run(out: Draft, spool: Spool) -> None:
    result, loops = spool.result, list(spool.result.loops.values())
    curves = list(_curves(result))
    _write_record(out.path(RECORD), spool, curves)
    if not result.summary_only:
        write_csv(out.path("samples.csv"), frames.sample_columns(loops))
        write_csv(out.path("packets.csv"), frames.packet_columns(result.channels))
        write_csv(out.path("trajectories.csv"), frames.trajectory_columns(loops))
    if curves:
        write_csv(out.path("signals.csv"), frames.curve_columns(curves))


def _curves(result: Result) -> Iterator[frames.Curve]:
    for name, rows in result.series.items():
        yield frames.Curve("", name, rows)
    for loop in result.loops.values():
        for name, rows in loop.signals.items():
            yield frames.Curve(loop.name, name, rows)


def _channel_prefix(number: int) -> str:
    return f"other_channels.{number - 1}." if number else "channel."


def _write_record(path: Path, spool: Spool, curves: list[frames.Curve]) -> None:
    result = spool.result
    channels = [channel.to_data() for channel in result.channels]
    index = {
        "format": FORMAT,
        "source": vars(result.source),
        "summary": result.summary(),
        "warnings": result.warnings,
        "loops": [
            {"labels": loop.labels, "shapes": spool.shapes.get(loop.name)}
            for loop in result.loops.values()
        ],
        "channel": channels[0][0],
        "other_channels": [data for data, _ in channels[1:]],
        "processors": [{"name": log.name, "owners": log.owners} for log in result.processors],
        "curves": [{"owner": curve.owner, "name": curve.name} for curve in curves],
    }
    arrays: dict[str, Stored] = {}
    for number, (_, rows) in enumerate(channels):
        arrays |= {_channel_prefix(number) + key: array for key, array in rows.items()}
    for number, log in enumerate(result.processors):
        arrays[f"processors.{number}.jobs"] = log.jobs.astype("<i8")
        arrays[f"processors.{number}.slices"] = log.slices.astype("<i8")
    arrays |= {f"curves.{k}": np.asarray(curve.rows, "<f8") for k, curve in enumerate(curves)}
    # Members opened by name carry no date, so one result always gives the same bytes.
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open("index.json", "w", force_zip64=True) as member:
            member.write(json.dumps(index, allow_nan=False).encode())
        for key in () if result.summary_only else KEYS:
            with archive.open(f"loops.{key}.npy", "w", force_zip64=True) as member:
                spool.copy_as_npy(key, member)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_result(folder: Folder) -> Result:
    """The Result that `Result.save` wrote. Nothing is simulated, unpickled or run."""
    saved = read_folder(folder, "run")
    path = saved.path(RECORD)
    with saved.parsing(RECORD), zipfile.ZipFile(path) as archive:
        index = json.loads(archive.read("index.json"))
        check_format(index["format"], FORMAT, saved.folder / RECORD)
        arrays = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
        return _assembled(_SINCE_FORMAT_1 | index if index["format"] == 1 else index, arrays)


def _assembled(index: Summary, arrays: dict[str, Stored]) -> Result:
    curves: dict[str, dict[str, Array]] = {}
    for number, curve in enumerate(index["curves"]):
        curves.setdefault(curve["owner"], {})[curve["name"]] = arrays[f"curves.{number}"]
    summary, used = index["summary"], dict.fromkeys(KEYS, 0)
    loops = {}
    for metrics, entry in zip(summary["loops"], index["loops"], strict=True):
        traces, name = None, metrics["name"]
        if entry["shapes"] is not None:
            traces = {}
            for key in KEYS:
                shape, first = entry["shapes"][key], used[key]
                used[key] += math.prod(shape)
                traces[key] = arrays[f"loops.{key}"][first : used[key]].reshape(shape)
        loops[name] = LoopResult(metrics, entry["labels"], traces, curves.get(name))
    channels = [
        ChannelLog.from_data(data, _below(_channel_prefix(number), arrays))
        for number, data in enumerate([index["channel"], *index["other_channels"]])
    ]
    processors = [
        ProcessorLog(entry["name"], entry["owners"], **_below(f"processors.{number}.", arrays))
        for number, entry in enumerate(index["processors"])
    ]
    source = Source(**index["source"])
    return Result(source, summary, loops, channels, processors, curves.get(""), index["warnings"])


def _below(prefix: str, arrays: dict[str, Stored]) -> dict[str, Stored]:
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
