"""Find the unbroken runs in an ordinary miniSEED 2 file from its headers, and decode nothing.

A file is ordinary if it holds whole records alone, and each channel has one record length and one
common encoding, and runs forward in time. Gaps and several channels are allowed.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from seisbatch.core.times import NS
from seisbatch.ingest.reader_warnings import warn
from seisbatch.storage import miniseed

#: The type of the samples, by the number of their encoding: two of integers, two of floats, and
#: Steim's two.
_DTYPES = {1: "i4", 3: "i4", 4: "f4", 5: "f8", 10: "i4", 11: "i4"}
#: The bytes that a sample takes, in those encodings that do not compress.
_SAMPLE_BYTES = {1: 2, 3: 4, 4: 4, 5: 8}
_FIXED_BYTES = 48
#: The bytes of a header that hold the four codes, and those that hold the start time.
_CODES, _TIME = slice(8, 20), slice(20, 30)
#: A year and a day in ticks of 0.1 ms. Both are longer than any real one, so they only order times.
_YEAR, _DAY = 367 * 864_010_000, 864_010_000
#: The ticks in an hour, a minute and a second. The byte that follows these is unused.
_CLOCK = (36_000_000, 600_000, 10_000, 0)
#: For each byte order, the ticks that each byte of the start time counts.
_TIME_WEIGHTS = {
    ">": np.array([256 * _YEAR, _YEAR, 256 * _DAY, _DAY, *_CLOCK, 256, 1]),
    "<": np.array([_YEAR, 256 * _YEAR, _DAY, 256 * _DAY, *_CLOCK, 1, 256]),
}
#: Headers are compared in steps of this many, so that a short stretch of one length costs little.
_STEP = 4096
#: A drift of the clock within a run is worth a warning from this size on.
_MAX_DRIFT_S = 0.05

#: An unbroken run of samples: its four codes, start time in ns, rate in Hz, and `Records`.
Run = tuple[Sequence[str], int, float, Any]


class _Unusual(Exception):
    """The file is not ordinary, and so must be decoded."""


@dataclass(frozen=True)
class _Stretch:
    """Consecutive records (record, byte) of one length and one encoding."""

    content: np.ndarray
    encoding: int


def runs(content: bytes) -> list[Run] | None:
    """Return the runs of an ordinary file, by channel and then by time, or None for another."""
    by_channel: dict[bytes, list[_Stretch]] = {}
    try:
        for stretch in _stretches(content):
            for codes, part in _by_channel(stretch):
                by_channel.setdefault(codes, []).append(part)
        return [run for parts in by_channel.values() for run in _runs_of_channel(parts)] or None
    except _Unusual:
        return None


def codes_of(header: bytes) -> list[str]:
    """Return the network, station, location and channel that a record's header names."""
    text = header[_CODES].decode().upper()
    return [code.strip(" \0") for code in (text[10:], text[:5], text[5:7].strip("-"), text[7:10])]


def blockette_1000(header: bytes) -> int:
    """Return the byte at which a record has the blockette with its length and encoding, or 0."""
    if len(header) < _FIXED_BYTES:
        return 0
    order = miniseed.byte_order(header)
    (offset,) = struct.unpack_from(f"{order}H", header, 46)
    previous = 0
    while previous < offset <= len(header) - 8:
        blockette, next_offset = struct.unpack_from(f"{order}HH", header, offset)
        if blockette == 1000:
            return offset if 7 <= header[offset + 6] <= 20 else 0
        previous, offset = offset, next_offset
    return 0


def is_overfull(content: np.ndarray, encoding: int) -> bool:
    """Return whether any record (record, byte) claims more plain samples than it has room for.

    A decoder would read on into the next record.
    """
    if encoding not in _SAMPLE_BYTES:
        return False
    short = miniseed.byte_order(content[0, :_FIXED_BYTES].tobytes()) + "u2"
    room = content.shape[1] - np.ascontiguousarray(content[:, 44:46]).view(short)[:, 0].astype(int)
    return bool((miniseed.sample_counts(content) * _SAMPLE_BYTES[encoding] > room).any())


def _stretches(content: bytes) -> Iterator[_Stretch]:
    """Yield all of a file, in stretches whose records are laid out alike."""
    offset = 0
    while offset < len(content):
        header = content[offset : offset + 512]
        at = blockette_1000(header)
        if not at or header[at + 4] not in _DTYPES:
            raise _Unusual
        length = 2 ** header[at + 6]
        count = min((len(content) - offset) // length, _STEP)
        if not count or at + 8 > length:
            raise _Unusual
        rows = np.frombuffer(content, "u1", count * length, offset).reshape(count, length)
        layout = rows.take([46, 47, at, at + 1, at + 4, at + 5, at + 6], axis=1)
        if not _all_alike(layout):
            count = int((layout != layout[0]).any(axis=1).argmax())
        if is_overfull(rows[:count], header[at + 4]):
            raise _Unusual
        yield _Stretch(rows[:count], header[at + 4])
        offset += count * length


def _all_alike(fields: np.ndarray) -> bool:
    """Return whether all records have the same bytes as the first in these fields."""
    content = fields.tobytes()
    return content == content[: len(content) // len(fields)] * len(fields)


def _by_channel(stretch: _Stretch) -> Iterator[tuple[bytes, _Stretch]]:
    codes = stretch.content[:, _CODES].view("V12")[:, 0]
    if _all_alike(codes):
        yield codes[0].tobytes(), stretch
        return
    for first in np.sort(np.unique(codes, return_index=True)[1]):
        rows = stretch.content[codes == codes[first]]
        yield codes[first].tobytes(), _Stretch(rows, stretch.encoding)


def _runs_of_channel(parts: Sequence[_Stretch]) -> Iterator[Run]:
    """Yield the runs of one channel. libmseed says where they break, and when they begin."""
    import pymseed

    if len({(part.content.shape[1], _DTYPES[part.encoding]) for part in parts}) > 1:
        raise _Unusual
    content = parts[0].content if len(parts) == 1 else np.vstack([part.content for part in parts])
    counts = miniseed.sample_counts(content)
    pymseed.clear_error_messages()
    try:
        codes = codes_of(content[0, :_FIXED_BYTES].tobytes())
        (channel,) = channels = pymseed.MS3TraceList.from_buffer(content.reshape(-1).data)
        same_codes = list(pymseed.sourceid2nslc(channel.sourceid)) == codes
        segments = [(s.starttime, s.endtime, s.samprate, s.samplecnt) for s in channels[0]]
    except (ValueError, RuntimeError) as error:
        raise _Unusual from error
    overlap = any(later[0] <= earlier[1] for earlier, later in pairwise(segments))
    if pymseed.clear_error_messages() or not same_codes or overlap or not _in_order(content):
        raise _Unusual
    run_ends = list(accumulate(count for *_, count in segments))
    record_ends = counts.cumsum()
    if not counts.all() or run_ends[-1] != record_ends[-1]:
        raise _Unusual
    last_records = record_ends.searchsorted(run_ends)
    if record_ends[last_records].tolist() != run_ends:
        raise _Unusual
    edges = [0, *(last + 1 for last in last_records.tolist())]
    dtype = np.dtype(_DTYPES[parts[0].encoding])
    for segment, (first, end) in zip(segments, pairwise(edges), strict=True):
        start_ns, _, rate_hz, _ = segment
        _warn_of_drift(codes, *segment)
        yield (
            codes,
            start_ns,
            rate_hz,
            miniseed.Records(content[first:end], counts[first:end], dtype),
        )


def _warn_of_drift(
    codes: Sequence[str], start_ns: int, end_ns: int, rate_hz: float, count: int
) -> None:
    """Warn if the time of a run's last record strays from what its first and its rate give."""
    if rate_hz <= 0:
        return
    drift_s = (end_ns - start_ns) / NS - (count - 1) / rate_hz
    if abs(drift_s) > max(_MAX_DRIFT_S, 0.5 / rate_hz):
        warn(
            f"the clock of {'.'.join(codes)} drifts by {drift_s:+.2f} s against its sampling "
            "rate, and its times count from its first record"
        )


def _in_order(content: np.ndarray) -> bool:
    """Return whether each record begins later than the one before it."""
    weights = _TIME_WEIGHTS[miniseed.byte_order(content[0, :_FIXED_BYTES].tobytes())]
    times = content[:, _TIME].dot(weights)
    return bool((times[1:] > times[:-1]).all())
