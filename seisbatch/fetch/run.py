"""`fetch`: events, then stations, then the waveforms that are missing."""

import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from seisbatch.core.records import Event
from seisbatch.core.times import NS
from seisbatch.earth import traveltimes
from seisbatch.engine.parallel.progress import Progress, log_warning
from seisbatch.engine.parallel.ranks import World
from seisbatch.errors import SeisbatchError
from seisbatch.fetch.centre import Centre, address_of
from seisbatch.fetch.events import fetch_events
from seisbatch.fetch.folder import Folder
from seisbatch.fetch.stations import Channel, Channels, fetch_responses
from seisbatch.fetch.waveforms import EventFiles, wants
from seisbatch.jobfile.keys import Fetch
from seisbatch.text import dates

_SHOWN = 5
_COUNTED = {
    "held": "already here",
    "none": "not at the centre",
    "to come": "still being recorded",
    "failed": "failed",
}


@dataclass(frozen=True, kw_only=True)
class FetchRequest:
    """`start` and `end` are as the user wrote them. Without an end, events up to now are meant."""

    provider: str
    start: str
    end: str | None = None
    event_provider: str | None = None

    def span_ns(self) -> tuple[int, int]:
        start_ns = _time_ns("--start", self.start)
        end_ns = _time_ns("--end", self.end) if self.end else time.time_ns()
        if start_ns >= end_ns:
            later = f"--end {self.end}" if self.end else "now"
            raise SeisbatchError(
                f"--start {self.start} is not before {later}",
                "A date alone means its first moment, in UTC.",
            )
        return start_ns, end_ns

    def check(self, settings: Fetch) -> None:
        """Refuse what is wrong, without asking the centre anything."""
        self.span_ns()
        for provider in filter(None, (self.provider, self.event_provider)):
            address_of(provider)
        for phase in {settings.start[0], settings.end[0]} - {"origin"}:
            traveltimes.check_phase("prem", phase)


def _time_ns(option: str, text: str) -> int:
    written, ambiguous = dates.as_iso(pd.Series([text.strip()]))
    with suppress(ValueError, OverflowError):
        if not ambiguous[0] and written[0]:
            return int(pd.to_datetime(written[0], format="ISO8601", utc=True).as_unit("ns").value)
    raise SeisbatchError(
        f"{option} {text} is not a date that can be read in one way",
        "Write it as 2017-11-19, or 2017-11-19T15:00.",
    )


def fetch(request: FetchRequest, settings: Fetch, out: Path, *, dry: bool = False) -> list[str]:
    """The caller holds the lock on `out`, unless the run is `dry`. Returns lines for the user."""
    world, folder = World(), Folder(out, dry)
    centre = Centre(request.provider, settings, waveforms=True)
    catalogue = Centre(request.event_provider or request.provider, settings)
    folder.sweep(out, out / "stations", out / ".fetch")
    try:
        events, revised = fetch_events(catalogue, folder, settings, request.span_ns())
        lines = [
            f"Events: {len(events):,}"
            + f", of which {revised:,} have a revised origin" * bool(revised)
        ]
        if events:
            times = [event.time_ns for event in events.values()]
            channels = Channels(
                centre,
                settings,
                (min(times) - NS, max(times) + NS),
                restricted=centre.has_credentials,
            )
            lines += _waveforms(centre, folder, settings, events, channels)
    finally:
        folder.list_failures()
    for what, cause in folder.failures[:_SHOWN]:
        log_warning(world, f"{what}: {cause}")
    if folder.failures:
        lines.append(
            f"Failed: {len(folder.failures):,}, listed in {folder.failure_list}. The next run asks "
            "for them again."
        )
    return lines if dry else [*lines, f"Folder: {out}"]


def _waveforms(
    centre: Centre, folder: Folder, settings: Fetch, events: dict[str, Event], channels: Channels
) -> list[str]:
    counts, used = Counter[str](), set[Channel]()
    with Progress(
        World(), "plan" if folder.dry else "fetch", len(events), "events"
    ).shown() as progress:
        for name, event in events.items():
            files, near = EventFiles(folder, name), channels.around(event)
            missing = files.missing(wants(event, near, settings))
            counts.update(missing=len(missing), size=sum(want.size for want in missing))
            if missing and not folder.dry:
                files.download(centre, missing)
            asked = {want.code for want in missing} if folder.dry else set()
            used.update(
                own
                for own, _ in near
                if own.code in asked or files.notes.get(own.code, {}).get("state", "none") != "none"
            )
            counts += files.counts
            progress.add(1)
    rest = "".join(f", {counts[name]:,} {what}" for name, what in _COUNTED.items() if counts[name])
    stations = len({own.station for own in used})
    if folder.dry:
        return [
            f"Stations: {stations:,}",
            f"Waveforms: {counts['missing']:,} to fetch, about {counts['size']:,} bytes "
            f"({counts['size'] / 1e6:,.1f} MB){rest}",
        ]
    size, written = centre.received["get_waveforms_bulk"], fetch_responses(centre, folder, used)
    short = f", of which {counts['short']:,} end early" * bool(counts["short"])
    return [
        f"Stations: {stations:,}, of which {written:,} have a new or revised file",
        f"Waveforms: {counts['new']:,} fetched in {size / 1e6:,.1f} MB{short}{rest}",
    ]
