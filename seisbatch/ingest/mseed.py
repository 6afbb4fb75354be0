"""miniSEED files, which hold samples and codes and nothing else."""

import io
import warnings

import obspy
from obspy.io.mseed import InternalMSEEDWarning

from seisbatch.errors import Rejected, one_line
from seisbatch.records import Trace

_SMALLEST_RECORD_BYTES = 128


def read_mseed(content: bytes, path: str) -> list[Trace]:
    truncated = Rejected("truncated", "the file ends inside a miniSEED record")
    if len(content) % _SMALLEST_RECORD_BYTES:
        raise truncated
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stream = obspy.read(io.BytesIO(content), format="MSEED", check_compression=False)
    # ObsPy only warns of damage, and hands back the samples around it or wrong ones.
    for warning in caught:
        message = one_line(warning.message) if isinstance(warning.message, Warning) else ""
        if "end of file" in message or "not enough" in message:
            raise truncated
        if warning.category is InternalMSEEDWarning and (
            "integrity" in message or "skip" in message
        ):
            raise Rejected("unreadable", f"damaged miniSEED ({message})")
    if stream and len(content) % min(trace.stats.mseed.record_length for trace in stream):
        raise truncated
    traces = [
        Trace(
            network=trace.stats.network,
            station=trace.stats.station,
            location=trace.stats.location,
            channel=trace.stats.channel,
            start_ns=trace.stats.starttime.ns,
            rate_hz=float(trace.stats.sampling_rate),
            samples=trace.data,
            path=path,
        )
        for trace in stream
        if trace.stats.sampling_rate > 0 and len(trace) and trace.data.dtype.kind in "if"
    ]
    if not traces:
        raise Rejected("unreadable", "the miniSEED file holds no samples")
    return traces
