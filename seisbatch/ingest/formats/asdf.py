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
    """Without a `tag` all are read, unless two of them hold the same channel at the same time."""
    found: list[tuple[str, str, Trace]] = []
    epochs, tags = [], set()
    with h5py.File(path, "r", locking=False) as file:
        quakeml = _document(member(file, "QuakeML")) if has(file, "QuakeML") else b""
        entries = read_quakeml(quakeml) if quakeml else {}
        events = {name: entry.event for name, entry in entries.items()}
        groups = member(file, "Waveforms")
        for group in (member(groups, name) for name in groups):
            for name in group:
                dataset, own_tag = member(group, name), name.split("__", 3)[-1]
                if name == "StationXML":
                    try:
                        epochs += read_stationxml(_document(dataset)) if stations else []
                    except SyntaxError as error:
                        warn(f"{dataset.name} is passed over ({error})")
                    continue
                tags.add(own_tag)
                if tag in (None, own_tag) and dataset.size:
                    found += [(dataset.name, own_tag, t) for t in _traces(dataset, events, path)]
    if not found:
        detail = (
            f"no waveform has the tag {tag}; there are {_listed(tags)}" if tags else "no waveforms"
        )
        raise Rejected("unreadable", detail)
    _refuse_rival_tags(found)

    def load(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        with h5py.File(path, "r", locking=False) as file:
            yield from (member(file, found[number][0])[:] for number in numbers)

    traces = [trace for _, _, trace in found]
    return Waveforms(
        traces=traces, load=load, catalogues=[list(entries.values())] * bool(entries), epochs=epochs
    )


def _document(dataset: h5py.Dataset) -> bytes:
    if dataset.nbytes > limits.FILE_BYTES:
        raise Rejected("too large", f"{dataset.name} has more than {limits.FILE_BYTES:,} bytes")
    return check_xml(dataset[()].tobytes().strip(), dataset.name)


def _traces(dataset: h5py.Dataset, events: dict[str, Event], path: Path) -> list[Trace]:
    """One for each event that the waveform names."""
    require_numbers(dataset)
    network, station, location, channel = dataset.name.rpartition("/")[2].split("__")[0].split(".")
    named = [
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
        for event in named or [Event()]
    ]


def _text(value: Any) -> str:
    return value if isinstance(value, str) else np.asarray(value).tobytes().decode().strip("\0")


def _refuse_rival_tags(found: list[tuple[str, str, Trace]]) -> None:
    keyed = sorted(
        ((t.sensor, t.channel, t.event.time_ns), t.start_ns, t.end_ns, tag) for _, tag, t in found
    )
    for (key, _, end_ns, tag), (next_key, start_ns, _, next_tag) in pairwise(keyed):
        if key == next_key and tag != next_tag and start_ns < end_ns:
            detail = f"the tags {_listed({tag, next_tag})} hold the same channel and time"
            raise Rejected("ambiguous", f"{detail}; choose one with --tag")


def _listed(tags: set[str]) -> str:
    return ", ".join(sorted(tags)[:10])
