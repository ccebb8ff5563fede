"""A run in a folder: files for people and their tools, and record.npz to read it back from.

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

from ncs_sim.network.log import FRAME_TYPE, PACKET_TYPE, ChannelLog
from ncs_sim.report.page import Source
from ncs_sim.report.run.captions import CAPTIONS
from ncs_sim.report.tables import run_tables
from ncs_sim.results.loop_result import LoopResult
from ncs_sim.results.processor_log import ProcessorLog
from ncs_sim.results.result import Result
from ncs_sim.results.traces import KEYS
from ncs_sim.storage.export import figure_format, write_csv, write_figures, write_report
from ncs_sim.storage.folder import Folder, check_folder, read_folder, writing
from ncs_sim.storage.manifest import check_format

FORMAT = 1
RECORD = "record.npz"
_TABLES = ("samples.csv", "packets.csv", "trajectories.csv")


def file_names(figures: str | None = "png", summary_only: bool = False) -> list[str]:
    """The files that a run may write beside the usual three, for `check_folder`."""
    ending = figure_format(figures)
    tables, drawings = ((), ["topology"]) if summary_only else (_TABLES, list(CAPTIONS))
    return [RECORD, *tables, *(f"{name}.{ending}" for name in drawings if ending)]


def write_result(result: Result, folder: Folder, figures: str | None) -> Path:
    ending, summary, source = figure_format(figures), result._summary, result._source()
    whole = result._channel.has_packets
    check_folder(folder, file_names(None, summary_only=not whole))
    with writing(folder, "run") as out:
        _write_record(out.path(RECORD), result, source)
        if whole:
            from ncs_sim.results.frames import samples_of, trajectories_of

            loops = list(result.loops.values())
            write_csv(out.path("samples.csv"), samples_of(loops))
            write_csv(out.path("packets.csv"), result._channel.packets())
            write_csv(out.path("trajectories.csv"), trajectories_of(loops))
        pictures = []
        if ending is not None:
            from ncs_sim.report.run.figures import every_figure

            pictures = write_figures(out, every_figure(result), ending)
        write_report(out, "Simulation run", summary, source, run_tables(summary), pictures)
    return Path(folder).expanduser()


def arrays_of(result: Result) -> Iterator[tuple[str, NDArray[Any]]]:
    """Every array by its stored name, one at a time. The loops' are laid end to end."""
    if not result._channel.has_packets:
        return
    for key in KEYS:
        parts = [getattr(loop, key).ravel() for loop in result.loops.values()]
        yield f"loops.{key}", np.concatenate([np.zeros(0), *parts]).astype("<f8", copy=False)
    for key, rows in result._channel.to_data()[1].items():
        yield f"channel.{key}", rows
    for number, log in enumerate(result._processors):
        yield f"processors.{number}.jobs", log.jobs.astype("<i8")
        yield f"processors.{number}.slices", log.slices.astype("<i8")


def _write_record(path: Path, result: Result, source: Source) -> None:
    whole = result._channel.has_packets
    index = {
        "format": FORMAT,
        "source": vars(source),
        "summary": result._summary,
        "loops": [
            {
                "labels": loop._labels,
                "shapes": {key: getattr(loop, key).shape for key in KEYS} if whole else None,
            }
            for loop in result.loops.values()
        ],
        "channel": result._channel.to_data()[0],
        "processors": [{"name": log.name, "owners": log.owners} for log in result._processors],
    }
    # Members opened by name carry no date, so one result always gives the same bytes.
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open("index.json", "w", force_zip64=True) as member:
            member.write(json.dumps(index, allow_nan=False).encode())
        for name, array in arrays_of(result):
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
        return _assembled(index, arrays)


def _assembled(index: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> Result:
    summary, used = index["summary"], dict.fromkeys(KEYS, 0)
    loops = {}
    for metrics, entry in zip(summary["loops"], index["loops"], strict=True):
        traces = None
        if entry["shapes"] is not None:
            traces = {}
            for key in KEYS:
                shape, first = entry["shapes"][key], used[key]
                used[key] += math.prod(shape)
                traces[key] = arrays[f"loops.{key}"][first : used[key]].reshape(shape)
        loops[metrics["name"]] = LoopResult(metrics, entry["labels"], traces)
    rows = {
        key: arrays[f"channel.{key}"].astype(kind, casting="no", copy=False)
        for key, kind in (("packet_rows", PACKET_TYPE), ("frame_rows", FRAME_TYPE))
        if arrays
    }
    processors = [
        ProcessorLog(
            entry["name"],
            entry["owners"],
            arrays[f"processors.{number}.jobs"],
            arrays[f"processors.{number}.slices"],
        )
        for number, entry in enumerate(index["processors"])
    ]
    channel = ChannelLog.from_data(index["channel"], rows)
    return Result(Source(**index["source"]), summary, loops, channel, processors)
