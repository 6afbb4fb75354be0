"""`ingest`: survey the inputs, decide what changes, and update the archive, over ranks."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from seisbatch.archive import read
from seisbatch.engine.progress import Progress, say
from seisbatch.engine.ranks import SharedError, World, share_by_cost
from seisbatch.files import sweep_partials
from seisbatch.ingest import detect, survey
from seisbatch.ingest.events import Events
from seisbatch.ingest.filing import UNCUT, UNREADABLE, Change, Ledger, plan_changes
from seisbatch.ingest.options import Options
from seisbatch.ingest.stations import Stations
from seisbatch.ingest.survey import Found
from seisbatch.ingest.update import Metadata, Outcome, update_file
from seisbatch.labels import read_labels

_SHOWN = 10


@dataclass(frozen=True, kw_only=True)
class Request:
    """Stored files that are gone from `paths` are withdrawn if `prune`, and restored if not."""

    paths: Sequence[Path]
    archive: Path
    events: Sequence[Path] = ()
    stations: Sequence[Path] = ()
    labels: Path | None = None
    prune: bool | None = None
    options: Options = field(default_factory=Options)


def ingest(request: Request, world: World) -> list[str]:
    """The caller holds the lock on the archive. Returns lines for the user."""
    archive = request.archive
    labels = world.together(lambda: read_labels(request.labels) if request.labels else None)
    given = _read_given(request, world)
    files = world.first(lambda: detect.find_files(request.paths, skip=archive))
    world.first(lambda: sweep_partials(archive))
    stored = world.spread(world.first(lambda: read.list_files(archive)), survey.look_at_stored)
    ledger = Ledger(stored)
    read_already = {item.source.path for item in given if not item.spans}
    files = [path for path in files if str(path) not in read_already]
    whole = world.spread(files, lambda path: ledger.whole(str(path), request.options))
    known = [path for path, is_whole in zip(files, whole, strict=True) if is_whole]

    def look(path: Path) -> Found:
        return survey.look_at_input(path, ledger.options(str(path), request.options))

    found = _look_at(sorted(set(files) - set(known)), world, look)

    events = Events(ledger.events())
    events.add_catalogue(event for item in (*given, *found) for event in item.events)
    stations = Stations(epoch for item in (*given, *found) for epoch in item.epochs)
    waveforms = [item for item in found if item.spans or item.source.problem]
    refiled = _look_at([path for path in known if ledger.outdated(str(path), events)], world, look)
    gone = _gone(request, ledger, files)
    withdrawn = {} if request.prune is None else dict.fromkeys(gone, request.prune)
    changes, repeats = plan_changes(waveforms + refiled, ledger, events, withdrawn)
    # An unreadable file stops being listed once it is gone, or is whole metadata again.
    for path in {
        *gone,
        *(item.source.path for item in (*given, *found) if not item.source.problem),
    }:
        if UNREADABLE in ledger.copies.get(path, {}):
            changes.setdefault(UNREADABLE, Change()).drop.add(path)
    if not changes and not stored:
        raise SharedError(
            f"There is no waveform file under {', '.join(map(str, request.paths))}",
            "Give the files or folders that hold SAC, miniSEED, ASDF or SeisBench data.",
        )
    if labels or any(item.events or item.epochs for item in (*given, *found)):
        changes = {file.name: Change() for file in stored if not file.damage} | changes
    outcomes = _update(
        archive,
        changes,
        Metadata(stations=stations, events=events.catalogued, labels=labels),
        world,
    )

    unreadable = [item.source for item in waveforms if item.source.problem]
    warnings = [file.damage for file in stored if file.damage]
    warnings += [warning for outcome in outcomes for warning in outcome.warnings]
    warnings += [f"{source.path}: {source.problem}" for source in unreadable[:_SHOWN]]
    if labels:
        warnings += labels.warnings(name for outcome in outcomes for name in outcome.labelled)
    warnings += _doubts(waveforms, changes, request.options)
    for warning in warnings:
        say(world, f"warning: {warning}")
    beside = {str(detect.seisbench_metadata(p)) for p in files if p.name.startswith("waveforms")}
    others = [i.source.name for i in found if i.kind == "other" and i.source.path not in beside]
    lost = [p for p in gone if not all(s.withdrawn or s.problem for s in ledger.copies[p].values())]
    counts = {
        "new or changed": len(waveforms) - len(unreadable) - repeats,
        "already stored": len(known) + repeats,
        "unreadable (each is listed in a job's records.csv)": len(unreadable),
        "gone, and withdrawn" if request.prune else "gone, but kept (see --prune)": len(lost),
    }
    lines = [
        "Waveform files: "
        + ", ".join(f"{n:,} {what}" for what, n in counts.items() if n or "new" in what)
    ]
    if others:
        lines.append(f"Passed over, as not seismic data: {len(others):,} ({', '.join(others[:3])})")
    written = sum(outcome.written for outcome in outcomes)
    return [*lines, f"Archive: {archive} (files written: {written:,})"]


def _read_given(request: Request, world: World) -> list[Found]:
    """What --events and --stations name must be readable: all records would suffer otherwise."""
    given = []
    for option, paths, formats in (
        ("events", request.events, "QuakeML, CMTSOLUTION, NDK or CSV"),
        ("stations", request.stations, "StationXML, RESP, SEED, pole-zero or CSV"),
    ):
        for path in paths:
            kinds = detect.EVENT_KINDS if option == "events" else detect.STATION_KINDS
            files = world.first(partial(_files_of_kind, path, kinds))
            found = _look_at(files, world, partial(survey.look_at_input, otherwise=kinds[-1]))
            broken = [item.source for item in found if item.source.problem]
            if len(broken) == len(found):
                cause = (
                    f"{broken[0].path}: {broken[0].problem}"
                    if broken
                    else f"{path} holds no {formats}"
                )
                raise SharedError(cause, f"Give --{option} a {formats} file, or a folder of them.")
            given += [item for item in found if not item.source.problem]
            for source in broken:
                say(world, f"warning: {source.path}: {source.problem}")
    return given


def _doubts(waveforms: Sequence[Found], changes: dict[str, Change], options: Options) -> list[str]:
    """What was settled by a rule that the user may want to overrule."""
    doubts = []
    units = Counter(item.depth_read_as for item in waveforms)
    if units["m"] and units["km"] and not options.depth_unit:
        doubts.append(
            f"evdp was read as metres in {units['m']:,} files, where it is above 800, and as km in "
            f"{units['km']:,}. If all are in metres, ingest again with --depth-unit m"
        )
    if UNCUT in changes and (count := len(changes[UNCUT].add)):
        doubts.append(
            f"{count:,} files of continuous data hold no known event, so none of it is stored. "
            "To cut records from them, ingest again with --events"
        )
    return doubts


def _files_of_kind(path: Path, kinds: Sequence[str]) -> list[Path]:
    accepted = kinds if path.is_dir() else (*kinds, "other", "unknown")
    return [file for file in detect.find_files([path]) if detect.kind_of(file) in accepted]


def _look_at(files: Sequence[Path], world: World, look: Callable[[Path], Found]) -> list[Found]:
    progress = Progress(world, "read", len(files), "files")
    mine = progress.over(files[world.rank :: world.size], lambda _: 1)
    shares = world.allgather([look(path) for path in mine])
    return sorted((item for share in shares for item in share), key=lambda item: item.source.path)


def _gone(request: Request, ledger: Ledger, files: Sequence[Path]) -> list[str]:
    roots = tuple(f"{detect.absolute(path)}{os.sep}" for path in request.paths)
    present = set(map(str, files))
    missing = (path for path in ledger.copies if path.startswith(roots) and path not in present)
    return [path for path in missing if not Path(path).exists()]


def _update(
    archive: Path, changes: dict[str, Change], metadata: Metadata, world: World
) -> list[Outcome]:
    """Files that gain traces come first, so that a kill never finds a trace in neither place."""
    outcomes = []
    for gains in (True, False):
        names = sorted(name for name, change in changes.items() if bool(change.add) == gains)
        costs = [
            1e5 + sum(source.size for source, _ in changes[name].add.values()) for name in names
        ]
        owners = share_by_cost(costs, world.size)
        mine = [name for name, owner in zip(names, owners, strict=True) if owner == world.rank]
        progress = Progress(world, "store" if gains else "check", len(names), "archive files")
        outcomes += [
            update_file(archive / n, changes[n], metadata) for n in progress.over(mine, lambda _: 1)
        ]
    return [outcome for share in world.allgather(outcomes) for outcome in share]
