"""miniSEED 2 and 3, which hold samples and codes and nothing else."""

import io
import re
import struct
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from seisbatch.core.records import Trace
from seisbatch.errors import Rejected, one_line
from seisbatch.ingest.formats import mseed_runs
from seisbatch.ingest.reader_warnings import warn

#: How a record of version 2 begins: a number, a quality, four codes, and a time of day.
HEADER = re.compile(rb"[\d \0]{6}[DRQM][ \0][ -~\0]{12}.{4}[\0-\x17][\0-\x3b][\0-\x3c]", re.S)
#: How a record of version 3 begins.
START_3 = b"MS\x03"

#: How a warning ends if it tells of records that are lost.
PASSED_OVER = "are passed over"

_FIXED_BYTES, _FIXED_BYTES_3 = 48, 40


def read_mseed(content: bytes, path: str, *, decode: bool = True) -> list[Trace]:
    """Return the traces in miniSEED bytes, with `path` recorded in each.

    Anything that is not a whole, undamaged record is passed over with a warning, and so becomes a
    gap. If no samples are left, `Rejected` is raised. Without `decode`, only the headers of an
    ordinary file are read, and its traces hold `storage.miniseed.Records` in place of arrays.
    """
    pieces: Sequence[Piece] | None
    if content.startswith(START_3):
        pieces = _decode_version_3(content)
    elif not decode and (runs := mseed_runs.runs(content)):
        pieces = runs
    else:
        pieces = _decode_with_obspy(content)
    if pieces is None:
        spans = list(records(content))
        pieces, damaged = _salvage([content[first:end] for first, end in spans])
        ends = [0, *(end for _, end in spans)]
        starts = [*(first for first, _ in spans), None]
        gaps = (content[end:start] for end, start in zip(ends, starts, strict=True))
        # Padding and the headers of a SEED volume are no loss.
        lost_bytes = sum(
            len(gap) for gap in gaps if gap.strip(b"\0 ") and not re.match(rb"\d{6}[VAST ]", gap)
        )
        if (lost_bytes or damaged) and not pieces:
            if damaged:
                raise Rejected("unreadable", "no miniSEED record in it is sound")
            raise Rejected("truncated", "the file ends inside a miniSEED record")
        if lost_bytes or damaged:
            warn(
                f"{damaged:,} damaged records and {lost_bytes:,} bytes of no whole record "
                f"{PASSED_OVER}"
            )
    traces = [
        Trace(
            network=network.upper(),
            station=station.upper(),
            location=location.strip(" -").upper(),
            channel=channel.upper(),
            start_ns=start_ns,
            rate_hz=float(rate_hz),
            samples=samples,
            path=path,
        )
        for (network, station, location, channel), start_ns, rate_hz, samples in pieces
        if rate_hz > 0 and len(samples) and samples.dtype.kind in "if"
    ]
    if not traces:
        raise Rejected("unreadable", "the miniSEED file holds no samples")
    return traces


#: An unbroken run of samples: its four codes, start time in ns, rate in Hz, and samples.
Piece = tuple[Sequence[str], int, float, Any]


def records(content: bytes) -> Iterator[tuple[int, int]]:
    """Yield the byte offsets at which each whole record of version 2 begins and ends."""
    offset = 0
    while match := HEADER.search(content, offset):
        first = match.start()
        length = _record_length(content, first)
        if length and first + length <= len(content):
            # A record that was cut short is followed too early by the next.
            inner = HEADER.search(content, first + _FIXED_BYTES, first + length)
            if (
                not inner
                or HEADER.match(content, first + length)
                or not _record_length(content, inner.start())
            ):
                offset = first + length
                yield first, offset
                continue
        offset = first + 1


def by_record(content: bytes) -> Iterator[tuple[str, bytes]]:
    """Yield the NET.STA.LOC.CHA and the bytes of each whole record, of either version."""
    if content.startswith(START_3):
        import pymseed

        for record in pymseed.MS3Record.from_buffer(content):
            yield ".".join(pymseed.sourceid2nslc(record.sourceid)).upper(), bytes(record.record)
        return
    for first, end in records(content):
        yield ".".join(mseed_runs.codes_of(content[first:end])), content[first:end]


def _record_length(content: bytes, first: int) -> int:
    """Return the size in bytes of the record at `first`, from blockette 1000, or else 0."""
    header = content[first : first + 512]
    offset = mseed_runs.blockette_1000(header)
    return 2 ** header[offset + 6] if offset else 0


def _is_overfull(record: bytes) -> bool:
    encoding = record[mseed_runs.blockette_1000(record[:512]) + 4]
    return mseed_runs.is_overfull(np.frombuffer(record, "u1")[None], encoding)


def _decode_with_obspy(content: bytes) -> list[Piece] | None:
    """Decode with ObsPy, or return None if anything is amiss.

    ObsPy only warns of damage, and may return wrong samples.
    """
    import obspy

    spans = list(records(content))
    if len(content) % 128 or any(_is_overfull(content[first:end]) for first, end in spans):
        return None
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            stream = obspy.read(io.BytesIO(content), format="MSEED", check_compression=False)
    except Exception:
        return None
    messages = " ".join(str(warning.message) for warning in caught)
    if not stream or re.search("end of file|not enough|integrity|skip", messages, re.I):
        return None
    # The last record is cut short, unless the length of the records changes within a channel.
    is_whole = sum(end - first for first, end in spans) == len(content)
    if not is_whole and len(content) % min(trace.stats.mseed.record_length for trace in stream):
        return None
    return [
        (trace.id.split(".", 3), trace.stats.starttime.ns, trace.stats.sampling_rate, trace.data)
        for trace in stream
    ]


def _salvage(whole_records: list[bytes]) -> tuple[list[Piece], int]:
    """Return the pieces in the undamaged records, and the number of damaged records."""

    def undamaged(batch: list[bytes]) -> list[bytes]:
        """Find the records that decode, by bisection."""
        if not batch or _decode_with_obspy(b"".join(batch)) is not None:
            return batch
        if len(batch) == 1:
            return []
        middle = len(batch) // 2
        return undamaged(batch[:middle]) + undamaged(batch[middle:])

    kept = undamaged(whole_records)
    pieces = _decode_with_obspy(b"".join(kept)) if kept else None
    return pieces or [], len(whole_records) - len(kept)


def _decode_version_3(content: bytes) -> list[Piece]:
    """Decode the whole, undamaged records of a miniSEED 3 file."""
    import pymseed

    kept = []
    offset = damaged = 0
    while (first := content.find(START_3, offset)) >= 0:
        # The lengths of the identifier, the extra headers and the data.
        sizes = struct.unpack(
            "<BHI", content[first + 33 : first + _FIXED_BYTES_3].ljust(7, b"\xff")
        )
        record = memoryview(content)[first : first + _FIXED_BYTES_3 + sum(sizes)]
        try:
            if len(record) < _FIXED_BYTES_3 + sum(sizes):
                raise ValueError("it is cut short")
            pymseed.MS3Record.parse(bytes(record), unpack_data=True)  # this verifies its checksum
        except (ValueError, RuntimeError) as error:
            offset = first + 1
            damaged += 1
            fault = one_line(error)
        else:
            kept.append(record)
            offset = first + len(record)
    if damaged and not kept:
        raise Rejected("unreadable", f"no miniSEED 3 record in it is sound ({fault})")
    if lost_bytes := len(content) - sum(map(len, kept)):
        warn(f"{lost_bytes:,} bytes of no whole and sound record {PASSED_OVER}")
    return _pieces(pymseed.MS3TraceList.from_buffer(b"".join(kept), unpack_data=True))


def _pieces(trace_list: Any) -> list[Piece]:
    """Return the numeric segments of a pymseed trace list."""
    import pymseed

    return [
        (
            pymseed.sourceid2nslc(channel.sourceid),
            segment.starttime,
            segment.samprate,
            segment.np_datasamples.copy(),
        )
        for channel in trace_list
        for segment in channel
        if segment.sampletype != "t" and segment.numsamples
    ]
