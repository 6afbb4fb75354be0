"""All that an ingest knows of each file, in a scratch database, so that memory stays flat.

SQLite keeps it in the temporary folder, where it takes under a kilobyte for each file.
"""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import fields
from typing import Any

from seisbatch.archive.contents import Source
from seisbatch.core.records import Event
from seisbatch.ingest.survey import InputFile, TraceSpan

_FIELDS = [field.name for field in fields(Source)]
_SCHEMA = """
create table listed (path primary key) without rowid;
create table stored (path, file, twin, channel, from_ns, to_ns, source, primary key (path, file))
    without rowid;
create table found (path primary key, channel, from_ns, to_ns, source, spans, again) without rowid;
create table plan (file, path, action, source, wanted, primary key (file, path)) without rowid;
"""
#: Files adjoin if the second begins this much before or after the end of the first.
_ADJOINING_NS = (60 * 10**9, 2 * 10**9)


class FileIndex:
    """`listed` are the inputs, `stored` the archive's sources, and `found` the files just read.

    `plan` is what each archive file gains and loses.
    """

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.executescript("pragma journal_mode=off; pragma synchronous=off;" + _SCHEMA)
        #: The distinct events of the traces, in the order in which they were met.
        self.events: list[Event] = []
        self._numbers: dict[str, int] = {}

    def close(self) -> None:
        self._db.close()

    def add_listed(self, paths: Iterable[str]) -> None:
        rows = ((os.fsencode(path),) for path in paths)
        self._db.executemany("insert or ignore into listed values (?)", rows)

    def listed(self) -> Iterator[str]:
        return (os.fsdecode(path) for (path,) in self._db.execute("select path from listed"))

    def unlisted(self, root: str) -> Iterator[str]:
        """Stored sources below this folder that were not listed."""
        query = (
            "select distinct path from stored where path > ? and path < ? and path not in listed"
        )
        return (os.fsdecode(path) for (path,) in self._db.execute(query, _below(root)))

    def count_stored(self, root: str) -> int:
        """Of the sources below this folder that give results."""
        query = "select path, source from stored where path > ? and path < ? group by path"
        sources = (_source(*row) for row in self._db.execute(query, _below(root)))
        return sum(not (own.withdrawn or own.problem) for own in sources)

    def store(self, file: str, sources: Iterable[Source]) -> None:
        rows = (
            (os.fsencode(s.path), file, _twin(s), ascii(s.channel), s.from_ns, s.to_ns, _text(s))
            for s in sources
        )
        self._db.executemany("insert or replace into stored values (?, ?, ?, ?, ?, ?, ?)", rows)

    def copies(self, path: str) -> dict[str, Source]:
        """A source as each archive file that holds it has it."""
        rows = self._db.execute(
            "select file, source from stored where path = ?", [os.fsencode(path)]
        )
        return {file: _source(path, text) for file, text in rows}

    def stored(self) -> Iterator[tuple[str, Source]]:
        rows = self._db.execute("select file, path, source from stored")
        return ((file, _source(path, text)) for file, path, text in rows)

    def twin(self, source: Source) -> str | None:
        """The path at which the same name and content were ingested, if it is another."""
        self._db.execute("create index if not exists twins on stored (twin)")
        query, values = (
            "select path from stored where twin = ? and path != ?",
            (_twin(source), os.fsencode(source.path)),
        )
        return next((os.fsdecode(path) for (path,) in self._db.execute(query, values)), None)

    def add(self, item: InputFile, *, again: bool) -> None:
        """`again` marks a file that is unchanged, but may belong to other events now."""
        own, spans = (
            item.source,
            [
                (s.network, s.station, s.start_ns, s.end_ns, self.number(s.event))
                for s in item.spans
            ],
        )
        row = (
            os.fsencode(own.path),
            ascii(own.channel),
            own.from_ns,
            own.to_ns,
            _text(own),
            json.dumps(spans),
            again,
        )
        self._db.execute("insert or replace into found values (?, ?, ?, ?, ?, ?, ?)", row)

    def forget(self, path: str) -> bool:
        return bool(
            self._db.execute("delete from found where path = ?", [os.fsencode(path)]).rowcount
        )

    def has_found(self, path: str) -> bool:
        return bool(
            self._db.execute("select 1 from found where path = ?", [os.fsencode(path)]).fetchone()
        )

    def found(self) -> Iterator[tuple[Source, list[TraceSpan], bool]]:
        for path, text, spans, again in self._db.execute(
            "select path, source, spans, again from found"
        ):
            own = [TraceSpan(n, s, a, b, self.events[e]) for n, s, a, b, e in json.loads(spans)]
            yield _source(path, text), own, bool(again)

    def neighbours(self, source: Source) -> Iterator[str]:
        """Files of the same channel that go on where this one ends, or the reverse."""
        early, late = min(_ADJOINING_NS[0], (source.to_ns - source.from_ns) // 10), _ADJOINING_NS[1]
        sides = (
            ("from_ns", source.to_ns - early, source.to_ns + late),
            ("to_ns", source.from_ns - late, source.from_ns + early),
        )
        for table in ("found", "stored") if source.channel else ():
            for column, *span in sides:
                self._db.execute(
                    f"create index if not exists {table}_{column} on {table} (channel, {column})"
                )
                query = f"select path from {table} where channel = ? and {column} between ? and ?"
                query += " and path != ?"
                values = (
                    ascii(source.channel),
                    *(max(min(t, 2**63 - 1), -(2**63)) for t in span),
                    os.fsencode(source.path),
                )
                yield from (
                    os.fsdecode(path) for (path,) in self._db.execute(query, values).fetchall()
                )

    def number(self, event: Event) -> int:
        """Its place in `events`."""
        if (key := repr(event)) not in self._numbers:
            self._numbers[key] = len(self.events)
            self.events.append(event)
        return self._numbers[key]

    def plan(self, file: str, action: str, source: Source, wanted: Any = ()) -> None:
        """A later action for the same archive file and source replaces an earlier one."""
        row = file, os.fsencode(source.path), action, _text(source), json.dumps(wanted)
        self._db.execute("insert or replace into plan values (?, ?, ?, ?, ?)", row)

    def planned_files(self) -> dict[str, bool]:
        """Whether each archive file that changes gains a source."""
        query = "select file, max(action = 'add') from plan group by file"
        return {file: bool(gains) for file, gains in self._db.execute(query)}

    def planned(self, file: str) -> Iterator[tuple[str, Source, Any]]:
        rows = self._db.execute(
            "select action, path, source, wanted from plan where file = ?", [file]
        )
        return (
            (action, _source(path, text), json.loads(wanted)) for action, path, text, wanted in rows
        )


def _below(root: str) -> tuple[bytes, bytes]:
    return os.fsencode(root.rstrip("/") + "/"), os.fsencode(root.rstrip("/") + "0")


def _twin(source: Source) -> str:
    return ascii(source.digest + source.name)


def _text(source: Source) -> str:
    return json.dumps([getattr(source, name) for name in _FIELDS[1:]])


def _source(path: bytes | str, text: str) -> Source:
    return Source(**dict(zip(_FIELDS, (os.fsdecode(path), *json.loads(text)), strict=True)))
