"""ASDF: waveforms by station and tag, with StationXML and QuakeML inside."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from seisbatch.core.records import Event, Trace
from seisbatch.errors import Rejected
from seisbatch.ingest.formats.catalogues import read_quakeml
from seisbatch.ingest.formats.stationxml import read_stationxml
from seisbatch.ingest.reader_warnings import warn
from seisbatch.ingest.waveforms import Waveforms, placeholder, require_numbers
from seisbatch.storage import limits
from seisbatch.storage.files import check_xml
from seisbatch.storage.hdf5 import has, member


def read_asdf(path: Path, tag: str | None, *, stations: bool = True) -> Waveforms:
    """Read an ASDF file's trace headers, events and stations. Samples load on demand.

    Args:
        path: The file.
        tag: The tag of the waveforms to read. Without one all are read, and the file is rejected if
            two tags hold the same channel at the same time.
        stations: Whether to read its StationXML.
    """
    selected: list[tuple[str, str, Trace]] = []  # dataset name, tag and trace
    epochs, tags = [], set()
    with h5py.File(path, "r", locking=False) as file:
        quakeml = _document(member(file, "QuakeML")) if has(file, "QuakeML") else b""
        entries = read_quakeml(quakeml) if quakeml else {}
        events = {name: entry.event for name, entry in entries.items()}
        groups = member(file, "Waveforms")
        for group in (member(groups, name) for name in groups):
            for name in group:
                dataset = member(group, name)
                dataset_tag = name.split("__", 3)[-1]
                if name == "StationXML":
                    try:
                        if stations:
                            epochs += read_stationxml(_document(dataset))
                    except SyntaxError as error:
                        warn(f"{dataset.name} is passed over ({error})")
                    continue
                tags.add(dataset_tag)
                if tag in (None, dataset_tag) and dataset.size:
                    selected += [
                        (dataset.name, dataset_tag, trace)
                        for trace in _traces(dataset, events, path)
                    ]
    if not selected:
        detail = (
            f"no waveform has the tag {tag}; there are {_listed(tags)}" if tags else "no waveforms"
        )
        raise Rejected("unreadable", detail)
    _refuse_overlapping_tags(selected)

    def load(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        with h5py.File(path, "r", locking=False) as file:
            yield from (member(file, selected[number][0])[:] for number in numbers)

    traces = [trace for _, _, trace in selected]
    catalogues = [list(entries.values())] if entries else []
    return Waveforms(traces=traces, load=load, catalogues=catalogues, epochs=epochs)


def _document(dataset: h5py.Dataset) -> bytes:
    """Return the XML in a dataset, after checking its size and that it is safe to parse."""
    if dataset.nbytes > limits.FILE_BYTES:
        raise Rejected("too large", f"{dataset.name} has more than {limits.FILE_BYTES:,} bytes")
    return check_xml(dataset[()].tobytes().strip(), dataset.name)


def _traces(dataset: h5py.Dataset, events: dict[str, Event], path: Path) -> list[Trace]:
    """Return a trace for each event that the waveform names, or one without an event."""
    require_numbers(dataset)
    network, station, location, channel = dataset.name.rpartition("/")[2].split("__")[0].split(".")
    named_events = [
        events[name]
        for name in _text(dataset.attrs.get("event_id", "")).split(",")
        if name in events
    ]
    return [
        Trace(
            network=network,
            station=station,
            location=location,
            channel=channel,
            start_ns=int(dataset.attrs["starttime"]),
            rate_hz=float(dataset.attrs["sampling_rate"]),
            samples=placeholder(dataset.size),
            path=str(path),
            event=event,
        )
        for event in named_events or [Event()]
    ]


def _text(value: Any) -> str:
    return value if isinstance(value, str) else np.asarray(value).tobytes().decode().strip("\0")


def _refuse_overlapping_tags(selected: list[tuple[str, str, Trace]]) -> None:
    """Raise `Rejected` if two tags hold the same channel and event at the same time."""
    spans = sorted(
        ((trace.sensor, trace.channel, trace.event.time_ns), trace.start_ns, trace.end_ns, tag)
        for _, tag, trace in selected
    )
    for (key, _, end_ns, tag), (next_key, start_ns, _, next_tag) in pairwise(spans):
        if key == next_key and tag != next_tag and start_ns < end_ns:
            detail = f"the tags {_listed({tag, next_tag})} hold the same channel and time"
            raise Rejected("ambiguous", f"{detail}; choose one with --tag")


def _listed(tags: set[str]) -> str:
    return ", ".join(sorted(tags)[:10])
