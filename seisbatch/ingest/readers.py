"""Open a waveform file of any kind, within the limits on size."""

import hashlib
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from seisbatch import limits
from seisbatch.archive.contents import Source
from seisbatch.errors import Rejected
from seisbatch.files import digest, file_digest
from seisbatch.ingest import detect
from seisbatch.ingest.asdf import read_asdf
from seisbatch.ingest.mseed import read_mseed
from seisbatch.ingest.options import Options
from seisbatch.ingest.sac import read_sac
from seisbatch.ingest.seisbench import read_seisbench
from seisbatch.ingest.waveforms import Waveforms, placeholder


def stamp(path: Path) -> tuple[int, int]:
    """Size and time of last change. A SeisBench file's include those of its metadata."""
    files = [path.stat()]
    if path.name.startswith("waveforms") and (metadata := detect.seisbench_metadata(path)).exists():
        files.append(metadata.stat())
    return sum(own.st_size for own in files), max(own.st_mtime_ns for own in files)


def read_waveforms(path: Path, options: str) -> tuple[Source, Waveforms]:
    """Raises `Rejected`, or whatever the format's library raises."""
    return _read(path, options, *stamp(path))


@lru_cache(maxsize=2)  # a large file is asked for once for each of its events
def _read(path: Path, options: str, size: int, modified_ns: int) -> tuple[Source, Waveforms]:
    kind, own = detect.kind_of(path), Options().over(options)
    source = Source(path=str(path), size=size, modified_ns=modified_ns, options=options)
    if kind == "asdf":
        found, key = read_asdf(path, own.tag), file_digest(path)
    elif kind == "seisbench":
        found = read_seisbench(path)
        key = digest(file_digest(path), file_digest(detect.seisbench_metadata(path)))
    elif kind not in ("sac", "mseed", "seed"):
        known = "it is none of SAC, miniSEED, ASDF and SeisBench"
        raise Rejected("unreadable", known if size else "the file is empty")
    elif size > limits.WAVEFORM_BYTES:
        detail = f"it has {size:,} bytes, and the limit is {limits.WAVEFORM_BYTES:,}; split it"
        raise Rejected("too large", detail)
    else:
        content = path.read_bytes()
        key = hashlib.sha256(content).hexdigest()[:24]
        found = Waveforms(
            traces=read_sac(content, str(path), own.depth_unit)
            if kind == "sac"
            else read_mseed(content, str(path))
        )
    for trace in found.traces:
        placeholder(len(trace.samples))
        if not 1e-6 < trace.rate_hz < 1e7:
            raise Rejected("bad header", f"its sampling rate is {trace.rate_hz:g} Hz")
        times = (trace.start_ns, trace.end_ns, *trace.markers.values())
        if max(map(abs, times)) >= 2**63 or abs(trace.event.time_ns) > 2**63:
            raise Rejected("bad header", "a time lies outside the years 1678 to 2262")
    return replace(source, digest=key), found
