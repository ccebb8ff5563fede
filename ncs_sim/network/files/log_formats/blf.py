"""Vector's binary format, read by python-can."""

import io
import struct
import zlib

from ncs_sim.core import limits
from ncs_sim.core.errors import ScenarioError, import_extra
from ncs_sim.network.files.cache import too_much_data
from ncs_sim.network.files.log_formats.entries import Entries, FrameShape

SIGNATURE = b"LOGG"
_OBJECT = struct.Struct("<4sHHLL")
_CONTAINER, _CONTAINER_HEAD = 10, 16


def read(content: bytes, entries: Entries) -> None:
    can = import_extra("can", "can")
    try:
        _check(content)
        for frame in can.BLFReader(io.BytesIO(content)):
            stamp, bus = round(frame.timestamp * 1e9), str(frame.channel + 1)
            shape = FrameShape(frame.arbitration_id, frame.is_extended_id, 0)
            if frame.is_error_frame:
                entries.add_error(stamp, bus)
            elif frame.is_remote_frame:
                entries.add_frame(stamp, bus, shape._replace(remote=min(frame.dlc, 15)))
            else:
                switch = frame.is_fd and frame.bitrate_switch
                shape = shape._replace(size=len(frame.data), fd=frame.is_fd, rate_switch=switch)
                entries.add_frame(stamp, bus, shape, bytes(frame.data))
    except ScenarioError:
        raise
    except (ValueError, struct.error, zlib.error, can.io.blf.BLFParseError) as error:
        raise ScenarioError(
            "the BLF data are damaged or cut short; export the log again"
        ) from error


def _check(content: bytes) -> None:
    """Refuse what python-can would unpack without limit, go round in for ever, or cut short."""
    position, unpacked = struct.unpack_from("<L", content, 4)[0], bytearray()
    while position < len(content):
        *_, size, kind = _OBJECT.unpack_from(content, position)
        if size < _OBJECT.size or position + size > len(content):
            raise ValueError(size)
        if kind == _CONTAINER:
            body = content[position + _OBJECT.size : position + size]
            room = limits.TRAFFIC_FILE_BYTES + 1 - len(unpacked)
            packed, data = struct.unpack_from("<H", body)[0], body[_CONTAINER_HEAD:]
            unpacked += zlib.decompressobj().decompress(data, room) if packed else data
            if len(unpacked) > limits.TRAFFIC_FILE_BYTES:
                raise too_much_data()
        position += size + size % 4
    position = 0
    while (position := unpacked.find(b"LOBJ", position)) >= 0:
        size = _OBJECT.unpack_from(unpacked, position)[3]
        if size < _OBJECT.size:
            raise ValueError(size)
        position += size
