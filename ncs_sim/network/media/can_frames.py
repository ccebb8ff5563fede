"""Lengths of CAN and CAN FD frames in bits, the 3 bits of intermission included."""

from functools import cache
from typing import NamedTuple

FD_SIZES = (*range(9), 12, 16, 20, 24, 32, 48, 64)
STANDARD_IDS, EXTENDED_IDS = 1 << 11, 1 << 29
_LOW_BITS = 18  # of an extended id, after the 11 that arbitrate first
_TAIL = 13  # CRC delimiter, acknowledgement, end of frame and intermission


class FrameBits(NamedTuple):
    total: int
    nominal: int  # those of them that go at the nominal bit rate


def arbitration_rank(identifier: int, extended: bool) -> int:
    """Lower wins: the top 11 bits, then standard before extended, then the other 18 bits."""
    if not extended:
        return identifier << _LOW_BITS + 1
    top, low = divmod(identifier, 1 << _LOW_BITS)
    return (top << 1 | 1) << _LOW_BITS | low


def identifier_of(rank: int) -> tuple[int, bool]:
    """The id, and whether it is extended."""
    head, low = divmod(rank, 1 << _LOW_BITS)
    return (head >> 1 << _LOW_BITS | low, True) if head & 1 else (head >> 1, False)


def padded(size: int) -> int:
    return next(allowed for allowed in FD_SIZES if allowed >= size)


def worst_bits(size: int, extended: bool, fd: bool) -> FrameBits:
    """The most bits of a frame."""
    if not fd:
        bits = (80 if extended else 55) + 10 * size
        return FrameBits(bits, bits)
    bits = (91 if extended else 67) + 10 * padded(size) + 5 * (size > 16)
    return FrameBits(bits, 56 if extended else 32)


def exact_bits(
    identifier: int,
    extended: bool,
    data: bytes,
    fd: bool = False,
    rate_switch: bool = True,
    remote: int | None = None,
) -> FrameBits:
    """The bits of this very frame. `remote` is the length code of a remote frame."""
    if extended:  # start of frame, 11 id bits, SRR and IDE set, 18 id bits, RTR
        top, low = divmod(identifier, 1 << _LOW_BITS)
        head, length = ((top << 2 | 0b11) << _LOW_BITS | low) << 1, 33
    else:  # start of frame, id, RTR, IDE
        head, length = identifier << 2, 14
    if not fd:
        reserved = 2 if extended else 1
        if remote is not None:
            head |= 0b1 if extended else 0b10
        bits = (head << reserved + 4 | (remote or len(data))) << 8 * len(data) | int.from_bytes(
            data
        )
        length += reserved + 4 + 8 * len(data)
        total = _stuffed(bits << 15 | _crc15(bits, length), length + 15) + _TAIL
        return FrameBits(total, total)
    data = data.ljust(padded(len(data)), b"\0")
    head, length = head << 2 | 0b10, length + 2  # FDF set, one reserved bit
    nominal = _stuffed(head, length) + _TAIL  # BRS is nominal, and the CRC delimiter is not
    control = rate_switch << 5 | FD_SIZES.index(len(data))  # BRS, ESI, length code
    bits = (head << 6 | control) << 8 * len(data) | int.from_bytes(data)
    checksum = 32 if len(data) > 16 else 27  # stuff count, CRC, and their fixed stuff bits
    # The fixed stuff bit before the stuff count stands in for one after the last bit of the data.
    stuffed = _stuffed(bits >> 1, length + 5 + 8 * len(data)) + 1
    return FrameBits(stuffed + checksum + _TAIL, nominal)


def _crc15(bits: int, length: int) -> int:
    table, crc = _crc_table(), 0
    for byte in bits.to_bytes((length + 7) // 8):
        crc = (crc << 8 & 0x7FFF) ^ table[crc >> 7 ^ byte]
    return crc


@cache
def _crc_table() -> list[int]:
    table = []
    for byte in range(256):
        crc = byte << 7
        for _ in range(8):
            crc = (crc << 1 ^ (0x4599 if crc & 0x4000 else 0)) & 0x7FFF
        table.append(crc)
    return table


def _stuffed(bits: int, length: int) -> int:
    """The length once a stuff bit follows every five equal bits."""
    # Alternating bits in front fill the first byte and cause no stuffing.
    filler = -length % 8
    bits |= (0x55 & (1 << filler) - 1) << length
    table, state = _stuffing_table(), 0b11
    for byte in bits.to_bytes((length + filler) // 8):
        added, state = table[state][byte]
        length += added
    return length


@cache
def _stuffing_table() -> list[list[tuple[int, int]]]:
    """For each state (twice the run's length, plus its bit) and byte: stuff bits, next state."""

    def step(state: int, byte: int) -> tuple[int, int]:
        (run, last), added = divmod(state, 2), 0
        for position in range(7, -1, -1):
            bit = byte >> position & 1
            run, last = run + 1 if bit == last else 1, bit
            if run == 5:
                run, last, added = 1, 1 - bit, added + 1
        return added, 2 * run + last

    return [[step(state, byte) for byte in range(256)] for state in range(10)]
