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
from seisbatch.ingest.reader_warnings import warn

#: How a record of version 2 begins: a number, a quality, four codes, and a time of day.
HEADER = re.compile(rb"[\d \0]{6}[DRQM][ \0][ -~\0]{12}.{4}[\0-\x17][\0-\x3b][\0-\x3c]", re.S)
#: And one of version 3.
START_3 = b"MS\x03"

_FIXED_BYTES, _FIXED_BYTES_3 = 48, 40
_TRUNCATED = Rejected("truncated", "the file ends inside a miniSEED record")


def read_mseed(content: bytes, path: str) -> list[Trace]:
    """Whatever is no whole and sound record is passed over, and so becomes a gap."""
    if content.startswith(START_3):
        pieces: list[Piece] | None = _version_3(content)
    else:
        pieces = _unbroken(content) or _decoded(content)
    if pieces is None:
        spans = list(records(content))
        pieces, bad = _salvaged([content[first:end] for first, end in spans])
        ends = [0, *(end for _, end in spans)]
        between = (content[a:b] for a, b in zip(ends, [*(s[0] for s in spans), None], strict=True))
        # Padding and the headers of a SEED volume are no loss.
        lost = sum(
            len(own) for own in between if own.strip(b"\0 ") and not re.match(rb"\d{6}[VAST ]", own)
        )
        if (lost or bad) and not pieces:
            raise Rejected("unreadable", "no miniSEED record in it is sound") if bad else _TRUNCATED
        if lost or bad:
            warn(f"{bad:,} damaged records and {lost:,} bytes of no whole record are passed over")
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


#: Codes, start, rate and samples.
Piece = tuple[Sequence[str], int, float, np.ndarray]


def records(content: bytes) -> Iterator[tuple[int, int]]:
    """Where each whole record of version 2 begins and ends."""
    at = 0
    while found := HEADER.search(content, at):
        first = found.start()
        if (length := _length(content, first)) and first + length <= len(content):
            # A record that was cut short is followed too early by the next.
            inner = HEADER.search(content, first + _FIXED_BYTES, first + length)
            if (
                not inner
                or HEADER.match(content, first + length)
                or not _length(content, inner.start())
            ):
                yield first, (at := first + length)
                continue
        at = first + 1


def by_record(content: bytes) -> Iterator[tuple[str, bytes]]:
    """Each whole record of either version, with its NET.STA.LOC.CHA."""
    if content.startswith(START_3):
        import pymseed

        for own in pymseed.MS3Record.from_buffer(content):
            yield ".".join(pymseed.sourceid2nslc(own.sourceid)).upper(), bytes(own.record)
        return
    for first, end in records(content):
        yield ".".join(_codes(content, first)), content[first:end]


def _codes(content: bytes, first: int) -> list[str]:
    text = content[first + 8 : first + 20].decode().upper()
    return [code.strip(" \0") for code in (text[10:], text[:5], text[5:7].strip("-"), text[7:10])]


def _length(content: bytes, first: int) -> int:
    """From blockette 1000, or 0 without one."""
    header = content[first : first + 512]
    if len(header) < _FIXED_BYTES:
        return 0
    year, day = struct.unpack_from(">HH", header, 20)
    order = ">" if 1900 <= year <= 2100 and 1 <= day <= 366 else "<"
    (at,), last = struct.unpack_from(f"{order}H", header, 46), 0
    while last < at <= len(header) - 8:
        kind, following = struct.unpack_from(f"{order}HH", header, at)
        if kind == 1000:
            return 2 ** header[at + 6] if 7 <= header[at + 6] <= 20 else 0
        last, at = at, following
    return 0


def _unbroken(content: bytes) -> list[Piece] | None:
    """The usual file, of one channel without a gap or a fault, in a third of ObsPy's time."""
    import pymseed

    if (
        not (length := _length(content, 0))
        or len(content) % length
        or not HEADER.match(content, len(content) - length)
    ):
        return None
    pymseed.clear_error_messages()
    try:
        pieces = _pieces(pymseed.MS3TraceList.from_buffer(content, unpack_data=True))
        codes = _codes(content, 0)
    except (ValueError, RuntimeError):
        return None
    if pymseed.get_error_messages() or len(pieces) != 1 or list(pieces[0][0]) != codes:
        return None
    return pieces if _length(content, len(content) - length) == length else None


def _decoded(content: bytes) -> list[Piece] | None:
    """None if anything is amiss. ObsPy only warns of damage, and may hand back wrong samples."""
    import obspy

    if len(content) % 128:
        return None
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            stream = obspy.read(io.BytesIO(content), format="MSEED", check_compression=False)
    except Exception:
        return None
    said = " ".join(str(warning.message) for warning in caught)
    if not stream or re.search("end of file|not enough|integrity|skip", said, re.I):
        return None
    if len(content) % min(trace.stats.mseed.record_length for trace in stream):
        return None
    return [
        (t.id.split(".", 3), t.stats.starttime.ns, t.stats.sampling_rate, t.data) for t in stream
    ]


def _salvaged(whole: list[bytes]) -> tuple[list[Piece], int]:
    """The samples of the sound records, and how many are not sound."""

    def sound(some: list[bytes]) -> list[bytes]:
        if not some or _decoded(b"".join(some)) is not None:
            return some
        return sound(some[: len(some) // 2]) + sound(some[len(some) // 2 :]) if some[1:] else []

    kept = sound(whole)
    return (_decoded(b"".join(kept)) if kept else None) or [], len(whole) - len(kept)


def _version_3(content: bytes) -> list[Piece]:
    import pymseed

    kept, at, faults = [], 0, 0
    while (first := content.find(START_3, at)) >= 0:
        sizes = struct.unpack(
            "<BHI", content[first + 33 : first + _FIXED_BYTES_3].ljust(7, b"\xff")
        )
        record = memoryview(content)[first : first + _FIXED_BYTES_3 + sum(sizes)]
        try:
            if len(record) < _FIXED_BYTES_3 + sum(sizes):
                raise ValueError("it is cut short")
            pymseed.MS3Record.parse(bytes(record), unpack_data=True)  # which tries its checksum
        except (ValueError, RuntimeError) as error:
            at, faults, fault = first + 1, faults + 1, one_line(error)
        else:
            kept.append(record)
            at = first + len(record)
    if faults and not kept:
        raise Rejected("unreadable", f"no miniSEED 3 record in it is sound ({fault})")
    if lost := len(content) - sum(map(len, kept)):
        warn(f"{lost:,} bytes of no whole and sound record are passed over")
    return _pieces(pymseed.MS3TraceList.from_buffer(b"".join(kept), unpack_data=True))


def _pieces(listed: Any) -> list[Piece]:
    import pymseed

    return [
        (
            pymseed.sourceid2nslc(channel.sourceid),
            own.starttime,
            own.samprate,
            own.np_datasamples.copy(),
        )
        for channel in listed
        for own in channel
        if own.sampletype != "t" and own.numsamples
    ]
