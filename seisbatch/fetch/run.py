"""The command `fetch`: get the events, then the stations, then the waveforms that are missing."""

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
from seisbatch.fetch.waveforms import EventFiles, wanted_waveforms
from seisbatch.jobfile.keys import Fetch
from seisbatch.text import dates

_MAX_FAILURES_SHOWN = 5
_PHRASE_OF_COUNT = {
    "held": "already here",
    "none": "not at the centre",
    "to come": "still being recorded",
    "failed": "failed",
}


@dataclass(frozen=True, kw_only=True)
class FetchRequest:
    """Which centre to fetch from, and for which span of time.

    Attributes:
        provider: The name or URL of the centre that has the stations and waveforms.
        start: The earliest origin time, as the user wrote it.
        end: The latest origin time, as the user wrote it. Without one, events up to now are meant.
        event_provider: The centre that has the catalogue, if that is another one.
    """

    provider: str
    start: str
    end: str | None = None
    event_provider: str | None = None

    def span_ns(self) -> tuple[int, int]:
        """Return the start and the end, in nanoseconds since 1970."""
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
        """Refuse a wrong date, provider or phase, without asking the centre anything."""
        self.span_ns()
        for provider in filter(None, (self.provider, self.event_provider)):
            address_of(provider)
        for phase in {settings.start[0], settings.end[0]} - {"origin"}:
            traveltimes.check_phase("prem", phase)


def _time_ns(option: str, text: str) -> int:
    iso_texts, ambiguous = dates.as_iso(pd.Series([text.strip()]))
    with suppress(ValueError, OverflowError):
        if not ambiguous[0] and iso_texts[0]:
            return int(pd.to_datetime(iso_texts[0], format="ISO8601", utc=True).as_unit("ns").value)
    raise SeisbatchError(
        f"{option} {text} is not a date that can be read in one way",
        "Write it as 2017-11-19, or 2017-11-19T15:00.",
    )


def fetch(request: FetchRequest, settings: Fetch, out: Path, *, dry: bool = False) -> list[str]:
    """Download into `out` whatever the job needs and lacks, and return lines for the user.

    A `dry` run only says what it would download, and writes nothing. For any other run, the caller
    holds the lock on `out`.
    """
    world = World()
    folder = Folder(out, dry)
    centre = Centre(request.provider, settings, waveforms=True)
    event_centre = Centre(request.event_provider or request.provider, settings)
    folder.sweep(out, out / "stations", out / ".fetch")
    try:
        events, revised = fetch_events(event_centre, folder, settings, request.span_ns())
        lines = [f"Events: {len(events):,}"]
        if revised:
            lines[0] += f", of which {revised:,} have a revised origin"
        if events:
            times_ns = [event.time_ns for event in events.values()]
            span_ns = min(times_ns) - NS, max(times_ns) + NS
            channels = Channels(centre, settings, span_ns, restricted=centre.has_credentials)
            lines += _fetch_waveforms_and_responses(centre, folder, settings, events, channels)
    finally:
        folder.write_failures()
    for requested, cause in folder.failures[:_MAX_FAILURES_SHOWN]:
        log_warning(world, f"{requested}: {cause}")
    if folder.failures:
        lines.append(
            f"Failed: {len(folder.failures):,}, listed in {folder.failure_list}. The next run asks "
            "for them again."
        )
    return lines if dry else [*lines, f"Folder: {out}"]


def _fetch_waveforms_and_responses(
    centre: Centre, folder: Folder, settings: Fetch, events: dict[str, Event], channels: Channels
) -> list[str]:
    """Fetch the missing waveforms and their stations' files, and return lines for the user."""
    counts = Counter[str]()
    # These channels have a waveform, or in a dry run would be asked for one.
    used_channels = set[Channel]()
    stage = "plan" if folder.dry else "fetch"
    with Progress(World(), stage, len(events), "events").shown() as progress:
        for name, event in events.items():
            files = EventFiles(folder, name)
            in_range = channels.around(event)
            missing = files.missing(wanted_waveforms(event, in_range, settings))
            counts.update(missing=len(missing), size=sum(waveform.size for waveform in missing))
            if missing and not folder.dry:
                files.download(centre, missing)
            planned = {waveform.code for waveform in missing} if folder.dry else set()
            for channel, _ in in_range:
                state = files.requests.get(channel.code, {}).get("state", "none")
                if channel.code in planned or state != "none":
                    used_channels.add(channel)
            counts += files.counts
            progress.add(1)
    other_counts = "".join(
        f", {counts[name]:,} {phrase}" for name, phrase in _PHRASE_OF_COUNT.items() if counts[name]
    )
    station_count = len({channel.station for channel in used_channels})
    if folder.dry:
        return [
            f"Stations: {station_count:,}",
            f"Waveforms: {counts['missing']:,} to fetch, about {counts['size']:,} bytes "
            f"({counts['size'] / 1e6:,.1f} MB){other_counts}",
        ]
    megabytes = centre.received["get_waveforms_bulk"] / 1e6
    written_count = fetch_responses(centre, folder, used_channels)
    short = f", of which {counts['short']:,} end early" if counts["short"] else ""
    return [
        f"Stations: {station_count:,}, of which {written_count:,} have a new or revised file",
        f"Waveforms: {counts['new']:,} fetched in {megabytes:,.1f} MB{short}{other_counts}",
    ]
