"""Open a file of any kind, within the limits on size."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from seisbatch.core.records import Trace
from seisbatch.errors import Rejected, SeisbatchError, one_line
from seisbatch.ingest import detect
from seisbatch.ingest.formats import foreign, mseed, streams, unpack
from seisbatch.ingest.formats.asdf import read_asdf
from seisbatch.ingest.formats.catalogues import read_catalogue
from seisbatch.ingest.formats.inventories import read_epochs
from seisbatch.ingest.formats.sac import read_sac
from seisbatch.ingest.options import Options
from seisbatch.ingest.reader_warnings import collect_warnings, warn
from seisbatch.ingest.waveforms import Waveforms, placeholder
from seisbatch.storage import limits
from seisbatch.storage.files import digest, file_digest
from seisbatch.storage.retries import FileSystemError, is_transient


def read_file(
    path: Path, kind: detect.Kind, options: Options, *, samples_only: bool = False
) -> Waveforms:
    """Raises `Rejected`, or whatever the format's library raises.

    With `samples_only`, station files are not read and a large file is not hashed.
    """
    if kind == "other" or (samples_only and kind not in detect.WAVEFORM_KINDS):
        return Waveforms()
    if kind in detect.EVENT_KINDS:
        return Waveforms(catalogues=[read_catalogue(path, kind)])
    if kind not in (*detect.WAVEFORM_KINDS, "unknown"):
        return Waveforms(epochs=read_epochs(path, kind))
    if kind == "packed":
        found = _read_packed(path, options, samples_only)
    elif kind == "asdf":
        found = read_asdf(path, options.tag, stations=not samples_only)
    elif kind == "seisbench":
        from seisbatch.ingest.formats.seisbench import read_seisbench  # imports pandas

        found = read_seisbench(path)
    else:
        found = _read_whole(path, kind, options, samples_only)
    for trace in found.traces:
        _check(trace)
    if found.digest or samples_only:
        return found
    key = file_digest(path)
    beside = (
        digest(key, file_digest(detect.seisbench_metadata(path))) if kind == "seisbench" else key
    )
    return replace(found, digest=beside)


def _read_whole(path: Path, kind: detect.Kind, options: Options, samples_only: bool) -> Waveforms:
    size = path.stat().st_size
    if kind == "unknown":
        known = "it may be data, but is in no format that seisbatch or ObsPy reads safely"
        raise Rejected("unreadable", known if size else "the file is empty")
    if size > limits.WAVEFORM_BYTES:
        detail = f"it has {size:,} bytes, and the limit is {limits.WAVEFORM_BYTES:,}; split it"
        raise Rejected("too large", detail)
    if kind == "obspy waveform":
        stream = (own for own in foreign.read(path, "waveform") if own.data.dtype.kind in "iuf")
        traces = [replace(streams.from_obspy(own), path=str(path)) for own in stream if len(own)]
        if not traces:
            raise Rejected("unreadable", "it holds no samples")
        beside = foreign.companions(path, foreign.format_of(path, "waveform"))
        return Waveforms(traces=traces, companions=[str(own) for own in beside])
    content = path.read_bytes()
    key = hashlib.sha256(content).hexdigest()[:24]
    if kind == "sac":
        return Waveforms(traces=read_sac(content, str(path), options.depth_unit), digest=key)
    if kind == "seed" and not any(mseed.HEADER.match(content, at) for at in range(0, size, 256)):
        return Waveforms(epochs=[] if samples_only else read_epochs(path, kind))
    epochs = []
    if kind == "seed" and not samples_only:
        try:
            epochs = read_epochs(path, kind)
        except Exception as error:  # the samples do not need them
            warn(f"it has no station headers that can be read ({one_line(error)[:80]})")
    return Waveforms(traces=mseed.read_mseed(content, str(path)), epochs=epochs, digest=key)


def _check(trace: Trace) -> None:
    placeholder(len(trace.samples))
    if not 1e-6 < trace.rate_hz < 1e7:
        raise Rejected("bad header", f"its sampling rate is {trace.rate_hz:g} Hz")
    times = (trace.start_ns, trace.end_ns, *trace.markers.values())
    if max(map(abs, times)) >= 2**63 or abs(trace.event.time_ns) > 2**63:
        raise Rejected("bad header", "a time lies outside the years 1678 to 2262")


def _read_packed(path: Path, options: Options, samples_only: bool) -> Waveforms:
    """All that its members hold, as if they were one file. A bad member costs only itself."""
    scratch = TemporaryDirectory(prefix="seisbatch-")  # it goes when `load` is let go of
    with collect_warnings() as heard:
        members = unpack.unpack(path, Path(scratch.name), unpack.Budget.of(path))
    whole, places, faults, beside = Waveforms(), [], {}, set()
    for member in members:
        try:
            with collect_warnings() as own_remarks:
                own = read_file(
                    member, kind := detect.kind_of(member), options, samples_only=samples_only
                )
        except Exception as error:
            if is_transient(error) or isinstance(error, FileSystemError):
                raise
            faults[member] = problem(error, member).replace(scratch.name, path.name)
            continue
        heard += [f"{member.name}: {text}" for text in own_remarks]
        heard += [f"{member.name} is passed over, as not seismic data"] * (kind == "other")
        beside |= {Path(name).resolve() for name in own.companions}
        whole.catalogues.extend(own.catalogues)
        whole.epochs.extend(own.epochs)
        for number, trace in enumerate(own.traces):
            whole.traces.append(
                replace(trace, path=str(path), samples=placeholder(len(trace.samples)))
            )
            places.append((member, kind, number))
    heard += [f"{own.name}: {text}" for own, text in faults.items() if own.resolve() not in beside]
    if not (whole.traces or whole.catalogues or whole.epochs) and (faults or not members):
        raise Rejected("unreadable", heard[-1] if heard else "it holds no file")
    for text in heard:
        warn(text)

    def load(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        assert scratch.name
        last, own = None, Waveforms()
        for member, kind, number in (places[number] for number in numbers):
            if member != last:
                last, own = member, read_file(member, kind, options, samples_only=True)
            yield from own.samples([number])

    return replace(whole, load=load)


def problem(error: Exception, path: Path) -> str:
    if isinstance(error, Rejected):
        return str(error)
    text = one_line(error) if not isinstance(error, SeisbatchError) else str(error)
    return str(Rejected("unreadable", text.removeprefix(str(path)).lstrip(",: ")))
