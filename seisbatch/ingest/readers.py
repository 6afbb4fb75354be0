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
from seisbatch.ingest.waveforms import Waveforms, check_length, placeholder
from seisbatch.storage import limits
from seisbatch.storage.files import digest, file_digest
from seisbatch.storage.retries import FileSystemError, is_transient


def read_file(
    path: Path, kind: detect.Kind, options: Options, *, samples_only: bool = False
) -> Waveforms:
    """Return the traces, catalogues and station epochs that a file of this kind holds.

    With `samples_only`, station files are not read and no file is hashed. A bad file
    raises `Rejected`, or whatever the format's library raises.
    """
    if kind == "other" or (samples_only and kind not in detect.WAVEFORM_KINDS):
        return Waveforms()
    if kind in detect.EVENT_KINDS:
        return Waveforms(catalogues=[read_catalogue(path, kind)])
    if kind not in (*detect.WAVEFORM_KINDS, "unknown"):
        return Waveforms(epochs=read_epochs(path, kind))
    if kind == "packed":
        waveforms = _read_packed(path, options, samples_only)
    elif kind == "asdf":
        waveforms = read_asdf(path, options.tag, stations=not samples_only)
    elif kind == "seisbench":
        from seisbatch.ingest.formats.seisbench import read_seisbench  # imports pandas

        waveforms = read_seisbench(path)
    else:
        waveforms = _read_whole(path, kind, options, samples_only)
    for trace in waveforms.traces:
        _check(trace)
    if waveforms.digest or samples_only:
        return waveforms
    key = file_digest(path)
    if kind == "seisbench":
        key = digest(key, file_digest(detect.seisbench_metadata(path)))
    return replace(waveforms, digest=key)


def _read_whole(path: Path, kind: detect.Kind, options: Options, samples_only: bool) -> Waveforms:
    """Read a file whose samples are all loaded at once."""
    size = path.stat().st_size
    if kind == "unknown":
        detail = "it may be data, but is in no format that seisbatch or ObsPy reads safely"
        raise Rejected("unreadable", detail if size else "the file is empty")
    if size > limits.WAVEFORM_BYTES:
        detail = f"it has {size:,} bytes, and the limit is {limits.WAVEFORM_BYTES:,}; split it"
        raise Rejected("too large", detail)
    if kind == "obspy waveform":
        traces = [
            replace(streams.from_obspy(trace), path=str(path))
            for trace in foreign.read(path, "waveform")
            if trace.data.dtype.kind in "iuf" and len(trace)
        ]
        if not traces:
            raise Rejected("unreadable", "it holds no samples")
        companions = foreign.companions(path, foreign.format_of(path, "waveform"))
        return Waveforms(traces=traces, companions=[str(companion) for companion in companions])
    content = path.read_bytes()
    key = "" if samples_only else hashlib.sha256(content).hexdigest()[:24]
    if kind == "sac":
        return Waveforms(traces=read_sac(content, str(path), options.depth_unit), digest=key)
    if kind == "seed" and not any(
        mseed.HEADER.match(content, offset) for offset in range(0, size, 256)
    ):
        return Waveforms(epochs=[] if samples_only else read_epochs(path, kind))
    epochs = []
    if kind == "seed" and not samples_only:
        try:
            epochs = read_epochs(path, kind)
        except Exception as error:  # the samples do not need them
            warn(f"it has no station headers that can be read ({one_line(error)[:80]})")
    traces = mseed.read_mseed(content, str(path), decode=False)
    return Waveforms(traces=traces, epochs=epochs, digest=key)


def _check(trace: Trace) -> None:
    """Raise `Rejected` if the trace is too long, or its rate or times cannot be stored."""
    check_length(len(trace.samples))
    if not 1e-6 < trace.rate_hz < 1e7:
        raise Rejected("bad header", f"its sampling rate is {trace.rate_hz:g} Hz")
    times = (trace.start_ns, trace.end_ns, *trace.markers.values())
    if max(map(abs, times)) >= 2**63 or abs(trace.event.time_ns) > 2**63:
        raise Rejected("bad header", "a time lies outside the years 1678 to 2262")


def _read_packed(path: Path, options: Options, samples_only: bool) -> Waveforms:
    """Read all members of a packed file as if they were one file. A bad member is skipped."""
    scratch = TemporaryDirectory(prefix="seisbatch-")  # removed when `load` is garbage-collected
    with collect_warnings() as warnings:
        members = unpack.unpack(path, Path(scratch.name), unpack.Budget.of(path))
    combined = Waveforms()
    locations = []  # for each trace: its member, the member's kind, and its index in the member
    problems = {}
    companions = set()
    for member in members:
        try:
            with collect_warnings() as member_warnings:
                kind = detect.kind_of(member)
                waveforms = read_file(member, kind, options, samples_only=samples_only)
        except Exception as error:
            if is_transient(error) or isinstance(error, FileSystemError):
                raise
            problems[member] = problem(error, member).replace(scratch.name, path.name)
            continue
        warnings += [f"{member.name}: {text}" for text in member_warnings]
        if kind == "other":
            warnings.append(f"{member.name} is passed over, as not seismic data")
        companions |= {Path(name).resolve() for name in waveforms.companions}
        combined.catalogues.extend(waveforms.catalogues)
        combined.epochs.extend(waveforms.epochs)
        for number, trace in enumerate(waveforms.traces):
            combined.traces.append(
                replace(trace, path=str(path), samples=placeholder(len(trace.samples)))
            )
            locations.append((member, kind, number))
    warnings += [
        f"{member.name}: {text}"
        for member, text in problems.items()
        if member.resolve() not in companions
    ]
    is_empty = not (combined.traces or combined.catalogues or combined.epochs)
    if is_empty and (problems or not members):
        raise Rejected("unreadable", warnings[-1] if warnings else "it holds no file")
    for text in warnings:
        warn(text)

    def load(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        assert scratch.name  # this reference keeps the scratch folder alive
        loaded_member, loaded = None, Waveforms()
        for member, kind, number in (locations[number] for number in numbers):
            if member != loaded_member:
                loaded = read_file(member, kind, options, samples_only=True)
                loaded_member = member
            yield from loaded.samples([number])

    return replace(combined, load=load)


def problem(error: Exception, path: Path) -> str:
    """Return the reason to report for a file whose reader raised this error."""
    if isinstance(error, Rejected):
        return str(error)
    text = one_line(error) if not isinstance(error, SeisbatchError) else str(error)
    return str(Rejected("unreadable", text.removeprefix(str(path)).lstrip(",: ")))
