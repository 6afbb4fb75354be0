"""Download an event's waveforms, one miniSEED file for each channel, with the bytes as served."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from obspy import UTCDateTime

from seisbatch.core.records import Event
from seisbatch.core.times import NS, after
from seisbatch.earth import traveltimes
from seisbatch.errors import Rejected
from seisbatch.fetch.centre import Centre, Failed, TooLarge
from seisbatch.fetch.folder import Folder
from seisbatch.fetch.stations import Channel
from seisbatch.ingest.formats import mseed
from seisbatch.jobfile.keys import Fetch

#: miniSEED takes about this many bytes for a sample.
BYTES_PER_SAMPLE = 1.3

#: This much more is asked for on each side of a window, so that a revised origin seldom needs more.
_MARGIN_S = 30
#: A request is full once it has this many channels, or is expected to exceed this many bytes.
_REQUEST_CHANNELS = 60
_REQUEST_BYTES = 20_000_000
#: Data may reach a centre late. So what it lacks is asked for in every run until the data are
#: `_RECENT_DAYS` old, and in each of the first `_FIRST_RUNS`. After that it is asked for once in
#: `_RECHECK_DAYS`.
_RECENT_DAYS = 7
_FIRST_RUNS = 3
_RECHECK_DAYS = 90
_DAY_S = 86400
#: A batch whose replies are incomplete, and keep differing, is requested at most this many times.
_MAX_REQUESTS = 8


@dataclass(frozen=True)
class WantedWaveform:
    """A span of time on the channel NET.STA.LOC.CHA, in nanoseconds since 1970."""

    code: str
    start_ns: int
    end_ns: int
    rate_hz: float

    @property
    def size(self) -> int:
        """Estimate its size as miniSEED, in bytes."""
        return round(BYTES_PER_SAMPLE * self.rate_hz * (self.end_ns - self.start_ns) / NS)


def wanted_waveforms(
    event: Event, channels: Sequence[tuple[Channel, float]], settings: Fetch
) -> list[WantedWaveform]:
    """Return the span of time that the job needs of each channel.

    `channels` holds each with its distance in degrees. A channel is left out if the phases of
    `fetch.start` and `fetch.end` do not arrive at its distance. An event of unknown depth is taken
    to be 15 km deep.
    """
    depth_km = 15.0 if math.isnan(event.depth_km) else max(event.depth_km, 0)

    def after_origin_s(phase: str, lag_s: float, distance_deg: float) -> float:
        if phase == "origin":
            return lag_s
        return lag_s + traveltimes.first_s("prem", phase, distance_deg, depth_km)

    wanted = []
    for channel, distance_deg in channels:
        start_s = after_origin_s(*settings.start, distance_deg)
        end_s = after_origin_s(*settings.end, distance_deg)
        if start_s < end_s:  # this is false if a phase does not arrive, and so has the time NaN
            start_ns = after(event.time_ns, math.floor(start_s))
            end_ns = after(event.time_ns, math.ceil(end_s))
            wanted.append(WantedWaveform(channel.code, start_ns, end_ns, channel.rate_hz))
    return wanted


class EventFiles:
    """The waveform files of one event, and what earlier runs have requested for it.

    Attributes:
        folder: The folder of the whole download.
        name: The event's name.
        requests: The last request that the centre answered, by channel code. Each has the `span`
            that was asked for in nanoseconds, the `state` of the file (whole, short or none), the
            number of `runs` that have asked, and the time `asked_s` in seconds since 1970.
        counts: How many waveforms of this run are `new`, already `held`, not at the centre
            (`none`), still `to come`, or `failed`, and how many of the new ones are `short`.
    """

    def __init__(self, folder: Folder, name: str) -> None:
        self.folder = folder
        self.name = name
        self.requests: dict[str, Any] = folder.read_state(name)
        self.counts = Counter[str]()

    def missing(self, wanted: Sequence[WantedWaveform]) -> list[WantedWaveform]:
        """Return those of the waveforms that must be requested, and count the others.

        Each is widened by a margin. It also covers the span of the last request, so that a span
        never shrinks.
        """
        missing = []
        now_s = time.time()
        for waveform in wanted:
            last_request = self.requests.get(waveform.code)
            if waveform.end_ns / NS + 10 * _MARGIN_S > now_s:
                self.counts["to come"] += 1
            elif last_request and self._is_up_to_date(waveform, last_request, now_s):
                self.counts["none" if last_request["state"] == "none" else "held"] += 1
            else:
                start_ns = waveform.start_ns - _MARGIN_S * NS
                end_ns = waveform.end_ns + _MARGIN_S * NS
                if last_request:
                    start_ns = min(start_ns, last_request["span"][0])
                    end_ns = max(end_ns, last_request["span"][1])
                missing.append(WantedWaveform(waveform.code, start_ns, end_ns, waveform.rate_hz))
        return missing

    def _is_up_to_date(
        self, waveform: WantedWaveform, last_request: dict[str, Any], now_s: float
    ) -> bool:
        """Return whether the last request covered this waveform, and need not be repeated yet."""
        span_ns = last_request["span"]
        if not span_ns[0] <= waveform.start_ns < waveform.end_ns <= span_ns[1]:
            return False
        asked_early = last_request["asked_s"] < waveform.end_ns / NS + _RECENT_DAYS * _DAY_S
        if last_request["state"] == "none":
            return (
                not asked_early
                and last_request["runs"] >= _FIRST_RUNS
                and now_s < last_request["asked_s"] + _RECHECK_DAYS * _DAY_S
            )
        may_have_grown = asked_early and last_request["state"] == "short"
        return self.folder.waveform_file(self.name, waveform.code).exists() and not may_have_grown

    def download(self, centre: Centre, missing: Sequence[WantedWaveform]) -> None:
        """Download and store these waveforms, and add any that fail to the folder's failures."""
        self.folder.sweep(self.folder.waveform_file(self.name, "x").parent)
        for batch in _batches(missing):
            self._download_batch(centre, batch)

    def _download_batch(self, centre: Centre, batch: list[WantedWaveform]) -> None:
        """Request a batch until each waveform is whole, or is confirmed to be short or absent.

        A reply may stop part-way without any error. So less than was asked for is believed only
        when the next reply has just as many bytes for every channel.
        """
        previous: dict[str, bytes] = {}
        for _ in range(_MAX_REQUESTS):
            received = self._request(centre, batch)
            repeated = all(
                code in previous and len(previous[code]) == len(content)
                for code, content in received.items()
            )
            unconfirmed = []
            for waveform in batch:
                if waveform.code not in received:
                    continue
                whole = _reaches_end(received[waveform.code], waveform)
                if whole or repeated:
                    self._store(waveform, received[waveform.code], whole=whole)
                else:
                    unconfirmed.append(waveform)
            self.folder.write_state(self.name, self.requests)
            if not unconfirmed:
                return
            batch = unconfirmed
            previous = received
        self._record_failure(batch, "the centre sends another part of it each time")

    def _store(self, waveform: WantedWaveform, content: bytes, *, whole: bool) -> None:
        path = self.folder.waveform_file(self.name, waveform.code)
        written = bool(content) and self.folder.write(path, content)
        if whole:
            state = "whole"
        elif path.exists():
            state = "short"
        else:
            state = "none"
        runs = self.requests.get(waveform.code, {}).get("runs", 0) + 1
        self.requests[waveform.code] = {
            "span": [waveform.start_ns, waveform.end_ns],
            "state": state,
            "runs": runs,
            "asked_s": time.time(),
        }
        if written:
            self.counts["new"] += 1
            if not whole:
                self.counts["short"] += 1
        else:
            self.counts["none" if state == "none" else "held"] += 1

    def _request(self, centre: Centre, batch: Sequence[WantedWaveform]) -> dict[str, bytes]:
        """Return the miniSEED that came for each channel, which may be empty.

        Channels whose request failed are recorded as failures, and left out.
        """
        bulk = [
            (
                *waveform.code.split("."),
                UTCDateTime(ns=waveform.start_ns),
                UTCDateTime(ns=waveform.end_ns),
            )
            for waveform in batch
        ]
        try:
            reply = centre.ask("get_waveforms_bulk", _split_by_channel, bulk=bulk)
            by_channel = _split_by_channel(reply)
            return {waveform.code: by_channel.get(waveform.code, b"") for waveform in batch}
        except (TooLarge, Failed) as error:
            # One restricted or malformed channel can make a centre refuse all that go with it.
            if len(batch) > 1 and (
                isinstance(error, TooLarge) or (error.refused and error.status != 401)
            ):
                middle = len(batch) // 2
                return self._request(centre, batch[:middle]) | self._request(centre, batch[middle:])
            if isinstance(error, TooLarge) and batch[0].end_ns - batch[0].start_ns > 60 * NS:
                return self._request_in_halves(centre, batch[0])
            cause = str(error) or "HTTP 413: the centre finds even a minute too large"
            self._record_failure(batch, cause)
            return {}

    def _request_in_halves(self, centre: Centre, waveform: WantedWaveform) -> dict[str, bytes]:
        """Do as `_request` does for one waveform, with a request for each half of its span."""
        middle_ns = (waveform.start_ns + waveform.end_ns) // 2
        first = self._request(centre, [replace(waveform, end_ns=middle_ns)])
        if not first:
            return {}
        second = self._request(centre, [replace(waveform, start_ns=middle_ns + 1000)])
        if not second:
            return {}
        return {waveform.code: _join_halves(first[waveform.code], second[waveform.code])}

    def _record_failure(self, batch: Sequence[WantedWaveform], cause: str) -> None:
        self.folder.failures += [(f"{waveform.code} of {self.name}", cause) for waveform in batch]
        self.counts["failed"] += len(batch)


def _batches(wanted: Sequence[WantedWaveform]) -> Iterator[list[WantedWaveform]]:
    batch: list[WantedWaveform] = []
    for waveform in wanted:
        batch.append(waveform)
        if len(batch) == _REQUEST_CHANNELS or sum(member.size for member in batch) > _REQUEST_BYTES:
            yield batch
            batch = []
    if batch:
        yield batch


def _split_by_channel(reply: bytes) -> dict[str, bytes]:
    """Return a reply's miniSEED by channel. Raise `ValueError` unless it is all whole records."""
    by_channel = defaultdict(list)
    size = 0
    for code, record in mseed.by_record(reply):
        by_channel[code].append(record)
        size += len(record)
    if size < len(reply.rstrip(b"\0")):
        raise ValueError("the reply is cut short, or is no miniSEED")
    return {code: b"".join(records) for code, records in by_channel.items()}


def _join_halves(first: bytes, second: bytes) -> bytes:
    """Join two runs of miniSEED. The record at the seam is kept once, even if both hold it."""
    return b"".join(dict.fromkeys(record for _, record in mseed.by_record(first + second)))


def _reaches_end(content: bytes, waveform: WantedWaveform) -> bool:
    """Return whether the miniSEED reaches the end of the span, as a truncated reply does not."""
    try:
        traces = mseed.read_mseed(content, "") if content else []
    except Rejected:
        return False
    return any(trace.end_ns + 2 * NS / trace.rate_hz >= waveform.end_ns for trace in traces)
