"""The command `fetch`: get the events, and then the waveforms and station files that they lack."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from seisbatch.earth import traveltimes
from seisbatch.engine.parallel.progress import Progress, log_info, log_warning
from seisbatch.engine.parallel.ranks import World
from seisbatch.errors import SeisbatchError
from seisbatch.fetch import providers, routing, summary
from seisbatch.fetch.centre import Centre, NoService
from seisbatch.fetch.downloads import CentreState, Downloads
from seisbatch.fetch.events import EventList, update_events
from seisbatch.fetch.folder import Folder
from seisbatch.fetch.intake import Intake
from seisbatch.jobfile.keys import Fetch
from seisbatch.text import dates

_MAX_WARNINGS_SHOWN = 10


@dataclass(frozen=True, kw_only=True)
class FetchRequest:
    """Which centres to fetch from, and for which span of time.

    Attributes:
        provider: The name or URL of a centre that has stations and waveforms, or of a router.
        start: The earliest origin time, as the user wrote it.
        end: The latest origin time, as the user wrote it. Without one, events up to now are meant.
        event_provider: The centre that has the catalogue. By default it is the first that has one.
        more_providers: Further centres or routers, in order of preference.
        archive: If given, the waveforms go straight into this archive.
    """

    provider: str
    start: str
    end: str | None = None
    event_provider: str | None = None
    more_providers: Sequence[str] = ()
    archive: Path | None = None

    @staticmethod
    def of_providers(named: str | Sequence[str], **values: Any) -> "FetchRequest":
        """Return a request to one provider or several, with these other `values`."""
        first, *others = [named] if isinstance(named, str) else named
        return FetchRequest(provider=first, more_providers=others, **values)

    @property
    def providers(self) -> list[str]:
        """Return all centres and routers, in order of preference."""
        return list(dict.fromkeys([self.provider, *self.more_providers]))

    @property
    def event_providers(self) -> list[str]:
        """Return the centres that may have the catalogue, in the order in which they are tried."""
        named = [self.event_provider] if self.event_provider else self.providers
        return [provider for provider in named if not providers.is_router(provider)]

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
        for provider in (*self.providers, *settings.eida_tokens):
            providers.address_of(provider)
        if not self.event_providers:
            remedy = "Name a centre that has one, as in --event-provider USGS."
            raise SeisbatchError("A routing service has no catalogue of events", remedy)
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
    holds the lock on `out`, and on the request's archive if it has one.

    Raises:
        SeisbatchError: Every centre is down, or nothing came because something is broken.
    """
    world = World()
    folder = Folder(out, dry, archive=request.archive)
    folder.sweep(out, out / "stations", out / ".fetch")
    intake = Intake(folder)
    try:
        catalogue = _events(request, settings, folder)
        _warn(catalogue.warnings)
        lines = summary.of_events(catalogue)
        states = _centre_states(request, settings, folder) if catalogue.events else []
        downloads = Downloads(states, folder, settings, catalogue.events)
        stage = "plan" if dry else "fetch"
        with Progress(world, stage, len(catalogue.events), "events").shown() as progress:

            def tick(done: int) -> None:
                progress.add(max(done - int(progress.done), 0))
                intake.take_if_full()

            downloads.run(tick)
        errors = [state.error for state in states if state.error]
        folder.failures += [(one.centre.address, one.error.cause) for one in states if one.error]
        folder.failures += downloads.failures()
    finally:
        folder.write_failures()
    if catalogue.events:
        lines += summary.of_plan(downloads, settings) if dry else summary.of_run(downloads)
    lines += intake.finish()
    _warn([f"{requested}: {cause}" for requested, cause in folder.failures])
    if folder.failures and not dry:
        lines.append(
            f"Failed: {len(folder.failures):,}, listed in {folder.failure_list}. The next run asks "
            "for them again."
        )
    if summary.is_failure(downloads, folder.failures):
        for line in lines:
            log_info(world, line)
        remedy = "Mend the cause, or run the same command later; what was fetched is kept."
        cause = f"Nothing was fetched: {folder.failures[0][0]}: {folder.failures[0][1]}"
        raise errors[0] if errors else SeisbatchError(cause, remedy)
    return lines if dry else [*lines, f"Folder: {out}"]


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings[:_MAX_WARNINGS_SHOWN]:
        log_warning(World(), warning)
    if len(warnings) > _MAX_WARNINGS_SHOWN:
        log_warning(World(), f"there are {len(warnings) - _MAX_WARNINGS_SHOWN:,} more like these")


def _events(request: FetchRequest, settings: Fetch, folder: Folder) -> EventList:
    """Return the events of the first centre that has a catalogue."""
    *earlier, last = request.event_providers
    for provider in earlier:
        with suppress(NoService):
            return update_events(Centre(provider, settings), folder, settings, request.span_ns())
    return update_events(Centre(last, settings), folder, settings, request.span_ns())


def _centre_states(request: FetchRequest, settings: Fetch, folder: Folder) -> list[CentreState]:
    """Return each centre once, in order. A router stands for the centres that it names."""
    only_one = len(request.providers) == 1 and not providers.is_router(request.provider)
    if not only_one and providers.USER in os.environ:
        _warn([f"{providers.USER} is not used with several centres; put each login in ~/.netrc"])
    states: dict[str, CentreState] = {}
    for provider in request.providers:
        routes: dict[str, routing.Route | None] = {provider: None}
        if providers.is_router(provider):
            try:
                routes = {**routing.routes(provider, settings, request.span_ns())}
            except SeisbatchError as error:
                if len(request.providers) == 1:
                    raise
                folder.failures.append((provider, error.cause))
                continue
        for address, route in routes.items():
            centre = Centre(address, settings, waveforms=True, only_one=only_one)
            known = states.setdefault(centre.tag, CentreState(centre, route))
            if known.route is not route:  # a centre that is named twice gives all that it has
                known.route = None
    return list(states.values())
