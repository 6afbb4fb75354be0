"""Ask all centres side by side, each in threads of its own, so that none holds up another."""

import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from seisbatch.core.records import Event
from seisbatch.core.times import NS
from seisbatch.errors import SeisbatchError
from seisbatch.fetch import choice
from seisbatch.fetch.centre import Centre
from seisbatch.fetch.channels import Channel, Channels
from seisbatch.fetch.event_files import EventFiles
from seisbatch.fetch.folder import Folder
from seisbatch.fetch.plan import EventPlan, plan_event
from seisbatch.fetch.routing import Route
from seisbatch.fetch.stations import StationFiles
from seisbatch.fetch.waveforms import REQUEST_CHANNELS, Download
from seisbatch.jobfile.keys import Fetch

#: The other centres wait this long for a centre's list of channels, unless it fails sooner.
_LISTING_S = 120.0
#: Waiting threads look this often for what no other thread tells them.
_POLL_S = 0.1


@dataclass
class CentreState:
    """One centre, and where its work stands.

    Attributes:
        centre: The centre.
        route: The stations that a router has there, if one named it.
        listing: Its channels, once it has listed them.
        error: Why it is asked nothing more in this run.
        queue: The names of the events that may need it.
        suspects: The stations that have made its requests fail.
        channels: Those of which it has sent waveforms, in this run or an earlier one.
    """

    centre: Centre
    route: Route | None = None
    listing: Channels | None = None
    error: SeisbatchError | None = None
    queue: deque[str] = field(default_factory=deque)
    suspects: set[str] = field(default_factory=set)
    channels: set[Channel] = field(default_factory=set)


class Downloads:
    """The downloads of one run. All that its threads share is guarded by the folder's lock.

    Attributes:
        counts: How many waveforms are `new` and, of those, `short`.
        stations: The station files.
        planned: In a dry run, by a centre's tag, the `waveforms`, `bytes`, `files` and `requests`.
    """

    def __init__(
        self,
        states: Sequence[CentreState],
        folder: Folder,
        settings: Fetch,
        events: Mapping[str, Event],
    ) -> None:
        self.states = {state.centre.tag: state for state in states}
        self.counts = Counter[str]()
        self.stations = StationFiles(folder)
        self.planned: dict[str, Counter[str]] = defaultdict(Counter)
        self._folder, self._settings, self._events = folder, settings, events
        self._started_s = time.time()
        self._changed = threading.Condition(folder.lock)
        self._counts_of_event: dict[str, Counter[str]] = {}
        #: By event, the stations or cells that some thread is fetching.
        self._in_progress: dict[str, set[str]] = {}
        #: The cause of each failure, by event, channel and centre.
        self._failures: dict[tuple[str, str, str], str] = {}
        #: The event and the channel of each new waveform that is short.
        self._short: set[tuple[str, str]] = set()
        self._busy_threads = 0
        self._fault: BaseException | None = None
        self._is_over = False
        folder.centre_tags = list(self.states)

    def run(self, tick: Callable[[int], None]) -> None:
        """Fetch all that is missing. `tick` is called often, with how many events are done."""
        try:
            self._in_threads(self._serve, self._settings.connections, tick)
            if not self._folder.dry:
                self._in_threads(self._update_stations, 1, tick)
        finally:
            with self._changed:  # a thread that is still waiting for a reply stores nothing
                self._is_over = True

    def totals(self) -> Counter[str]:
        """Return the counts of all events' plans, without the new waveforms among the `held`."""
        totals = sum(self._counts_of_event.values(), Counter[str]())
        totals["held"] = max(totals["held"] - self.counts["new"], 0)
        return totals + self.counts

    def failures(self) -> list[tuple[str, str]]:
        """Return each request that failed, and that no other centre has made up for."""
        listed = []
        files = None
        for (name, code, _), cause in sorted(self._failures.items()):
            if not files or files.name != name:
                files = EventFiles(self._folder, name)
            if not files.holds(code) or files.requests[code]["asked_s"] < self._started_s:
                listed.append((f"{code} of {name}", cause))
        return listed

    def _in_threads(
        self, work: Callable[[CentreState, int], None], count: int, tick: Callable[[int], None]
    ) -> None:
        """Run `work` in `count` threads for each centre, and raise here what any of them raises."""

        def guarded(state: CentreState, number: int) -> None:
            try:
                work(state, number)
            except BaseException as error:
                self._fault = self._fault or error

        # They are daemons, so that a request to stop need not wait for a reply.
        threads = [
            threading.Thread(target=guarded, args=(state, number), daemon=True)
            for state in self.states.values()
            for number in range(count)
        ]
        for thread in threads:
            thread.start()
        for thread in threads:
            while thread.is_alive() and not self._fault:
                thread.join(_POLL_S)
                waiting = max(len(state.queue) for state in self.states.values())
                tick(min(len(self._counts_of_event), len(self._events) - waiting))
        if self._fault:
            raise self._fault

    def _serve(self, state: CentreState, number: int) -> None:
        if not number:
            self._list(state)
        while name := self._next_event(state):
            try:
                self._fetch_event(state, name)
            finally:
                with self._changed:
                    self._busy_threads -= 1
                    self._changed.notify_all()

    def _list(self, state: CentreState) -> None:
        times_ns = [event.time_ns for event in self._events.values()]
        span_ns = min(times_ns) - NS, max(times_ns) + NS
        restricted = state.centre.has_credentials
        try:
            listing = Channels(
                state.centre, self._settings, span_ns, restricted=restricted, route=state.route
            )
        except SeisbatchError as error:
            state.error = error
            return
        with self._changed:
            state.listing = listing
            state.queue.extend(self._events)
            self._changed.notify_all()

    def _next_event(self, state: CentreState) -> str | None:
        """Wait for an event that may need this centre. Return None once no centre has any left."""
        with self._changed:
            while not self._is_over:
                unlisted = [one for one in self.states.values() if not (one.listing or one.error)]
                # The order of the centres can be kept only if all have listed their channels.
                may_wait = self._folder.dry or time.time() < self._started_s + _LISTING_S
                awaited = [
                    one for one in unlisted if self._folder.dry or not one.centre.has_faltered
                ]
                if state.queue and not (awaited and may_wait):
                    self._busy_threads += 1
                    return state.queue.popleft()
                queues = [one.queue for one in self.states.values()]
                if not (unlisted or self._busy_threads or any(queues)):
                    break
                self._changed.wait(_POLL_S)
        return None

    def _plan(self, files: EventFiles, groups: Mapping[str, Sequence[choice.Option]]) -> EventPlan:
        def has_failed(tag: str, code: str) -> bool:
            return bool(self.states[tag].error) or (files.name, code, tag) in self._failures

        plan = plan_event(files, groups, has_failed)
        self._counts_of_event[files.name] = plan.counts
        for tag, channels in plan.channels.items():
            self.states[tag].channels.update(channels.values())
        return plan

    def _options(self, name: str) -> dict[str, list[choice.Option]]:
        listings = {tag: one.listing for tag, one in self.states.items() if one.listing}
        return choice.options_for(self._events[name], listings, self._settings)

    def _fetch_event(self, state: CentreState, name: str) -> None:
        """Fetch all that is this centre's turn for an event, and then pass the rest on."""
        tag = state.centre.tag
        with self._changed:
            groups = self._options(name)
            files = EventFiles(self._folder, name, self._started_s)
            plan = self._plan(files, groups)
            in_progress = self._in_progress.setdefault(name, set())
            taken = plan.requests[tag].keys() - in_progress
            in_progress |= taken
        asked = [waveform for group in taken for waveform in plan.requests[tag][group]]
        holders = {
            code: by_tag
            for options in groups.values()
            for one in options
            for code, by_tag in one.holders.items()
        }
        if self._folder.dry:
            state.channels.update(holders[waveform.code][tag] for waveform in asked)
            self.planned[tag].update(
                waveforms=len(asked),
                bytes=sum(waveform.size for waveform in asked),
                files=int(bool(asked)),
                requests=-(-len(asked) // REQUEST_CHANNELS),
            )
            return
        download = Download(state.centre, state.suspects)
        try:
            download.fetch(asked)
            # The responses come first, so that whatever is stored can be used.
            with_data = (code for code, (content, _) in download.received.items() if content)
            self.stations.add(state.centre, [holders[code][tag] for code in with_data])
        except SeisbatchError as error:
            state.error = state.error or error
        with self._changed:
            if asked and not self._is_over:
                files = EventFiles(self._folder, name, self._started_s)
                files.store(download, asked)
                self._count_stored(files)
                for code, cause in download.failures.items():
                    self._failures[name, code, tag] = cause
                plan = self._plan(files, self._options(name))
            self._release(name, taken, plan)

    def _count_stored(self, files: EventFiles) -> None:
        """Count the new waveforms. One that a second centre has completed counts once."""
        for code, whole in files.stored.items():
            if (files.name, code) not in self._short:
                self.counts["new"] += 1
            if whole:
                self._short.discard((files.name, code))
            else:
                self._short.add((files.name, code))
        self.counts["short"] = len(self._short)

    def _release(self, name: str, taken: set[str], plan: EventPlan) -> None:
        """Let go of some of an event's stations, and queue the event where it is still needed."""
        in_progress = self._in_progress.pop(name, set()) - taken
        if in_progress:
            self._in_progress[name] = in_progress
        for tag, requests in plan.requests.items():
            queue = self.states[tag].queue
            if requests.keys() - in_progress and name not in queue:
                queue.appendleft(name)

    def _update_stations(self, state: CentreState, _number: int) -> None:
        """Bring a centre's station files up to date. What it cannot give is asked of the others."""
        channels = state.channels if not state.error else set()
        causes: dict[str, str] = {}
        for one in (state, *(other for other in self.states.values() if other is not state)):
            listed = [channel for channel in channels if one.listing and one.listing.lists(channel)]
            if not listed or one.error:
                continue
            try:
                failures = self.stations.update(one.centre, listed, self._started_s)
            except SeisbatchError as error:
                one.error = error
                continue
            causes = failures | causes
            channels = channels - {channel for channel in listed if channel.station not in failures}
        lacking = sorted({channel.station for channel in channels} & causes.keys())
        self._folder.failures += [(f"responses of {name}", causes[name]) for name in lacking]
