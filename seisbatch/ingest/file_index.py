"""Keep all that an ingest knows of each file in a scratch database, so that memory stays flat.

SQLite keeps it in the temporary folder, where it takes under a kilobyte for each file.
"""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from functools import lru_cache
from operator import attrgetter
from pathlib import Path
from typing import Any

from seisbatch.archive import columns
from seisbatch.archive.contents import Source
from seisbatch.core.records import Event, Trace
from seisbatch.ingest.survey import InputFile, TraceSpan

_FIELDS = [field.name for field in fields(Source)]
_source_values = attrgetter(*_FIELDS[1:])
#: The fields of a trace that JSON can hold. A spooled trace has no response.
_PLAIN_FIELDS = [
    field.name for field in fields(Trace) if field.name not in ("samples", "event", "response")
]
_plain_values = attrgetter(*_PLAIN_FIELDS)
_encode_json = json.JSONEncoder(default=float).encode
_SCHEMA = """
create table listed (path primary key) without rowid;
create table stored (path, file, twin, channel, from_ns, to_ns, source, primary key (path, file))
    without rowid;
create table found (path primary key, channel, from_ns, to_ns, source, spans, again) without rowid;
create table spooled (path primary key, spool, traces);
create table plan (file, path, action, source, wanted, primary key (file, path)) without rowid;
"""
#: The other files of a channel that begin within one span of time, or end within another.
_NEIGHBOURS = """
select path from found where channel = ?1 and path != ?2 and from_ns between ?3 and ?4 union all
select path from found where channel = ?1 and path != ?2 and to_ns between ?5 and ?6 union all
select path from stored where channel = ?1 and path != ?2 and from_ns between ?3 and ?4 union all
select path from stored where channel = ?1 and path != ?2 and to_ns between ?5 and ?6
"""
#: Two files adjoin if they overlap, or leave a gap, by no more than this.
_MAX_OVERLAP_NS, _MAX_GAP_NS = 60 * 10**9, 2 * 10**9


class FileIndex:
    """The files of one ingest, in five tables.

    - `listed`: the paths of the inputs.
    - `stored`: the sources that the archive holds, once for each archive file that holds them.
    - `found`: the inputs that this run has surveyed.
    - `spooled`: the traces of those whose samples wait in a spool.
    - `plan`: what each archive file gains and loses.
    """

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.executescript("pragma journal_mode=off; pragma synchronous=off;" + _SCHEMA)
        #: The distinct events of the traces, in the order in which they were met.
        self.events: list[Event] = []
        self._event_indices: dict[str, int] = {}
        # Nearly every trace has the very event of the one before it.
        self._last_event: Event | None = None
        self._last_index = 0
        self._indexes: set[tuple[str, str]] = set()

    def close(self) -> None:
        """Close the database, which deletes it."""
        self._db.close()

    def _require_index(self, table: str, columns: str) -> None:
        """Index a table when that is first needed, which is quicker than while it is filled."""
        if (table, columns) not in self._indexes:
            self._db.execute(f"create index '{table} by {columns}' on {table} ({columns})")
            self._indexes.add((table, columns))

    def add_listed(self, paths: Iterable[str]) -> None:
        """Add paths to the list of inputs."""
        rows = ((os.fsencode(path),) for path in paths)
        self._db.executemany("insert or ignore into listed values (?)", rows)

    def listed(self) -> Iterator[str]:
        """Yield the paths of the inputs."""
        return (os.fsdecode(path) for (path,) in self._db.execute("select path from listed"))

    def unlisted(self, root: str) -> Iterator[str]:
        """Yield the paths of the stored sources below this folder that are not among the inputs."""
        query = (
            "select distinct path from stored where path > ? and path < ? and path not in listed"
        )
        return (os.fsdecode(path) for (path,) in self._db.execute(query, _path_range(root)))

    def count_stored(self, root: str) -> int:
        """Count the stored sources below this folder that are neither withdrawn nor unreadable."""
        query = "select path, source from stored where path > ? and path < ? group by path"
        sources = (_from_json(*row) for row in self._db.execute(query, _path_range(root)))
        return sum(not (source.withdrawn or source.problem) for source in sources)

    def store(self, file: str, sources: Iterable[Source]) -> None:
        """Record that the archive file named `file` holds these sources."""
        rows = (
            (
                os.fsencode(source.path),
                file,
                _duplicate_key(source),
                ascii(source.channel),
                source.from_ns,
                source.to_ns,
                _to_json(source),
            )
            for source in sources
        )
        self._db.executemany("insert or replace into stored values (?, ?, ?, ?, ?, ?, ?)", rows)

    def copies(self, path: str) -> dict[str, Source]:
        """Return a source's entry in each archive file that holds it, by that file's name."""
        rows = self._db.execute(
            "select file, source from stored where path = ?", [os.fsencode(path)]
        )
        return {file: _from_json(path, text) for file, text in rows}

    def stored(self) -> Iterator[tuple[str, Source]]:
        """Yield the name of each archive file with each of its sources."""
        rows = self._db.execute("select file, path, source from stored")
        return ((file, _from_json(path, text)) for file, path, text in rows)

    def duplicate_of(self, source: Source) -> str | None:
        """Return another path from which the same file name and content were stored, or None."""
        self._require_index("stored", "twin")
        query = "select path from stored where twin = ? and path != ?"
        values = (_duplicate_key(source), os.fsencode(source.path))
        return next((os.fsdecode(path) for (path,) in self._db.execute(query, values)), None)

    def add(self, input_file: InputFile, *, again: bool) -> None:
        """Record a surveyed file. `again` marks an unchanged one that may have other events now."""
        source = input_file.source
        spans = [
            (
                span.network,
                span.station,
                span.start_ns,
                span.end_ns,
                self.event_index(span.event),
                span.place_deg,
            )
            for span in input_file.spans
        ]
        row = (
            os.fsencode(source.path),
            ascii(source.channel),
            source.from_ns,
            source.to_ns,
            _to_json(source),
            json.dumps(spans),
            again,
        )
        self._db.execute("insert or replace into found values (?, ?, ?, ?, ?, ?, ?)", row)
        if input_file.spooled:
            self._add_spooled(source.path, input_file.spooled)

    def _add_spooled(self, path: str, traces: Sequence[Any]) -> None:
        rows = [
            (
                _plain_values(trace),
                self.event_index(trace.event),
                columns.describe_samples(trace.samples)
                | {"trace_offset": trace.samples.byte, "trace_bytes": trace.samples.size},
            )
            for trace in traces
        ]
        values = os.fsencode(path), os.fsencode(traces[0].samples.path), _encode_json(rows)
        self._db.execute("insert or replace into spooled values (?, ?, ?)", values)

    def spooled(self, path: str, numbers: Iterable[int]) -> list[Trace] | None:
        """Return a source's traces with these indices, or None if its samples are in no spool."""
        query = "select spool, traces from spooled where path = ?"
        for spool, table in self._db.execute(query, [os.fsencode(path)]):
            rows = json.loads(table)
            return [
                Trace(
                    **dict(zip(_PLAIN_FIELDS, values, strict=True)),
                    event=self.events[index],
                    samples=columns.stand_in(samples, _spool_path(spool), 0),  # type: ignore[arg-type]
                )
                for values, index, samples in (rows[number] for number in numbers)
            ]
        return None

    def last_uses(self) -> dict[Path, str]:
        """Return for each spool the last name among the archive files that it feeds, or ''."""
        self._require_index("plan", "path")
        query = "select spool, max(file) from spooled left join plan"
        query += " on plan.path = spooled.path and action = 'add' group by spool"
        return {Path(os.fsdecode(spool)): file or "" for spool, file in self._db.execute(query)}

    def forget(self, path: str) -> bool:
        """Remove a file from the surveyed ones, and return whether it was among them."""
        return bool(
            self._db.execute("delete from found where path = ?", [os.fsencode(path)]).rowcount
        )

    def was_surveyed(self, path: str) -> bool:
        """Return whether a file is among the surveyed ones."""
        return bool(
            self._db.execute("select 1 from found where path = ?", [os.fsencode(path)]).fetchone()
        )

    def surveyed(self) -> Iterator[tuple[Source, list[TraceSpan], bool]]:
        """Yield each surveyed file with the spans of its traces and its `again` flag."""
        rows = self._db.execute("select path, source, spans, again from found")
        for path, text, spans_json, again in rows:
            spans = [
                TraceSpan(network, station, start_ns, end_ns, self.events[index], place_deg)
                for network, station, start_ns, end_ns, index, place_deg in json.loads(spans_json)
            ]
            yield _from_json(path, text), spans, bool(again)

    def neighbours(self, source: Source) -> Iterator[str]:
        """Yield the files of the same channel that begin where this one ends, or the reverse."""
        if not source.channel:
            return
        overlap_ns = min(_MAX_OVERLAP_NS, (source.to_ns - source.from_ns) // 10)
        bounds_ns = (
            source.to_ns - overlap_ns,
            source.to_ns + _MAX_GAP_NS,
            source.from_ns - _MAX_GAP_NS,
            source.from_ns + overlap_ns,
        )
        for table in ("found", "stored"):
            self._require_index(table, "channel, from_ns")
            self._require_index(table, "channel, to_ns")
        values = (
            ascii(source.channel),
            os.fsencode(source.path),
            *(max(min(time_ns, 2**63 - 1), -(2**63)) for time_ns in bounds_ns),
        )
        for (path,) in self._db.execute(_NEIGHBOURS, values).fetchall():
            yield os.fsdecode(path)

    def event_index(self, event: Event) -> int:
        """Return the event's index in `events`, after adding it if it is new."""
        if event is not self._last_event:
            index = self._event_indices.setdefault(repr(event), len(self.events))
            if index == len(self.events):
                self.events.append(event)
            self._last_event, self._last_index = event, index
        return self._last_index

    def plan(self, file: str, action: str, source: Source, wanted: Any = ()) -> None:
        """Plan an action. It replaces any earlier one for the same archive file and source.

        Args:
            file: The name of the archive file.
            action: "add", "drop", "withdraw" or "restore".
            source: The input file that it concerns.
            wanted: For "add", the traces: pairs of an index in the source and an index in `events`.
        """
        row = file, os.fsencode(source.path), action, _to_json(source), json.dumps(wanted)
        self._db.execute("insert or replace into plan values (?, ?, ?, ?, ?)", row)

    def planned_files(self) -> dict[str, bool]:
        """Return, for each archive file that changes, whether it gains a source."""
        query = "select file, max(action = 'add') from plan group by file"
        return {file: bool(gains) for file, gains in self._db.execute(query)}

    def planned(self, file: str) -> Iterator[tuple[str, Source, Any]]:
        """Yield the action, source and wanted traces of each change to an archive file."""
        rows = self._db.execute(
            "select action, path, source, wanted from plan where file = ?", [file]
        )
        return (
            (action, _from_json(path, text), json.loads(wanted))
            for action, path, text, wanted in rows
        )


def _path_range(root: str) -> tuple[bytes, bytes]:
    """Return the bounds between which all paths below a folder sort. "0" follows "/" in ASCII."""
    return os.fsencode(root.rstrip("/") + "/"), os.fsencode(root.rstrip("/") + "0")


@lru_cache(maxsize=64)  # many files share a spool
def _spool_path(name: bytes) -> Path:
    return Path(os.fsdecode(name))


def _duplicate_key(source: Source) -> str:
    return ascii(source.digest + source.name)


def _to_json(source: Source) -> str:
    """Return all of a source's fields but its path, as JSON."""
    return json.dumps(_source_values(source))


def _from_json(path: bytes | str, text: str) -> Source:
    return Source(**dict(zip(_FIELDS, (os.fsdecode(path), *json.loads(text)), strict=True)))
