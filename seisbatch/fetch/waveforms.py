"""Download waveforms from one centre, so that no station's fault costs another its data."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import groupby

import numpy as np
from obspy import UTCDateTime

from seisbatch.core.records import Event
from seisbatch.core.times import NS, after
from seisbatch.earth import traveltimes
from seisbatch.errors import Rejected
from seisbatch.fetch.centre import Centre, Failed, TooLarge
from seisbatch.fetch.channels import Channel
from seisbatch.ingest.formats import mseed
from seisbatch.ingest.reader_warnings import collect_warnings
from seisbatch.jobfile.keys import Fetch

#: miniSEED takes about this many bytes for a sample.
BYTES_PER_SAMPLE = 1.3

#: A request is full once it has this many channels, or is expected to exceed this many bytes.
REQUEST_CHANNELS = 60
_REQUEST_BYTES = 20_000_000
#: A batch whose replies are incomplete, and keep differing, is requested at most this many times.
_MAX_REQUESTS = 8
#: A request is tried so often before the centre is tested, and the request is halved.
_TRIES = 2


@dataclass(frozen=True)
class WantedWaveform:
    """A span of time on the channel NET.STA.LOC.CHA, in nanoseconds since 1970."""

    code: str
    start_ns: int
    end_ns: int
    rate_hz: float

    @property
    def station(self) -> str:
        """Return the station's code, as NET.STA."""
        return self.code.rsplit(".", 2)[0]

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

    @cache  # a station's channels share their distance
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


@dataclass
class Download:
    """The waveforms that one centre sends for one event.

    Attributes:
        centre: The centre.
        suspects: The stations that have made its requests fail. Each is asked for alone, and once.
        received: By channel, its miniSEED and whether that is whole. It is empty if there is none.
        failures: By channel, why its request failed.
    """

    centre: Centre
    suspects: set[str] = field(default_factory=set)
    received: dict[str, tuple[bytes, bool]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    def fetch(self, wanted: Sequence[WantedWaveform]) -> None:
        """Request these waveforms.

        Raises:
            SeisbatchError: The centre is down. What has come so far stays in `received`.
        """
        stations = _by_station(sorted(wanted, key=lambda waveform: waveform.code))
        sound = [station for station in stations if station[0].station not in self.suspects]
        suspect = [station for station in stations if station[0].station in self.suspects]
        for batch in (*_batches(sound), *suspect):
            self._fetch_batch(batch, {}, _MAX_REQUESTS)

    def _fetch_batch(
        self, batch: list[WantedWaveform], previous: dict[str, bytes], requests_left: int
    ) -> None:
        """Request a batch until each waveform is whole, or is confirmed to be short or absent.

        A reply may stop part-way without any error. So less than was asked for is believed only
        when the next reply has just as many bytes for every channel. The stations at which a reply
        stops are then asked for one by one, since the first of them may stop every reply.
        """
        if not requests_left:
            cause = "the centre sends another part of it each time"
            self.failures |= {waveform.code: cause for waveform in batch}
            return
        replies = self._request(batch)
        repeated = all(
            code in previous and len(previous[code]) == len(content)
            for code, content in replies.items()
        )
        passed: list[WantedWaveform] = []
        at_the_end: list[WantedWaveform] = []
        for waveform in (waveform for waveform in batch if waveform.code in replies):
            try:
                reaches_end, whole = _coverage(replies[waveform.code], waveform)
            except Rejected as error:
                self.failures[waveform.code] = f"its miniSEED is {error}"
                continue
            if replies[waveform.code]:
                passed, at_the_end = passed + at_the_end, []
            if reaches_end or repeated:
                self.received[waveform.code] = replies[waveform.code], whole
            else:
                at_the_end.append(waveform)
        for unconfirmed in filter(None, (passed, *_by_station(at_the_end))):
            self._fetch_batch(unconfirmed, replies, requests_left - 1)

    def _request(self, batch: list[WantedWaveform], *, again: bool = True) -> dict[str, bytes]:
        """Return the miniSEED that came for each channel, which may be empty.

        Channels whose request failed are added to `failures`, and left out. With `again`, a request
        that failed while the centre was down is repeated whole.
        """
        stations = _by_station(batch)
        tries = 1 if batch[0].station in self.suspects else _TRIES
        try:
            reply = self.centre.ask(
                "get_waveforms_bulk", split_by_channel, tries=tries, bulk=_bulk(batch)
            )
        except TooLarge:
            if len(batch) > 1:
                return self._request_halves([[waveform] for waveform in batch])
            if batch[0].end_ns - batch[0].start_ns > 60 * NS:
                return self._request_in_two_spans(batch[0])
            cause = "HTTP 413: the centre finds even a minute too large"
        except Failed as error:
            if error.status not in (400, 403) and self.centre.wait_until_up() and again:
                return self._request(batch, again=False)
            # One restricted or broken station can make a centre fail all that go with it.
            if len(stations) > 1:
                return self._request_halves(stations)
            if len(batch) > 1 and error.refused:
                return self._request_halves([[waveform] for waveform in batch])
            self.suspects.add(batch[0].station)
            cause = str(error)
        else:
            self.suspects.discard(batch[0].station)
            by_channel = split_by_channel(reply)
            return {waveform.code: by_channel.get(waveform.code, b"") for waveform in batch}
        self.failures |= {waveform.code: cause for waveform in batch}
        return {}

    def _request_halves(self, parts: list[list[WantedWaveform]]) -> dict[str, bytes]:
        first, second = (
            self._request([waveform for part in half for waveform in part])
            for half in (parts[: len(parts) // 2], parts[len(parts) // 2 :])
        )
        return first | second

    def _request_in_two_spans(self, waveform: WantedWaveform) -> dict[str, bytes]:
        """Do as `_request` does for one waveform, with a request for each half of its span."""
        middle_ns = (waveform.start_ns + waveform.end_ns) // 2
        first = self._request([replace(waveform, end_ns=middle_ns)])
        if not first:
            return {}
        second = self._request([replace(waveform, start_ns=middle_ns + 1000)])
        if not second:
            return {}
        return {waveform.code: _join_halves(first[waveform.code], second[waveform.code])}


def _bulk(batch: Sequence[WantedWaveform]) -> list[tuple[object, ...]]:
    return [
        (*one.code.split("."), UTCDateTime(ns=one.start_ns), UTCDateTime(ns=one.end_ns))
        for one in batch
    ]


def _by_station(waveforms: Sequence[WantedWaveform]) -> list[list[WantedWaveform]]:
    return [list(group) for _, group in groupby(waveforms, lambda waveform: waveform.station)]


def _batches(stations: Sequence[list[WantedWaveform]]) -> Iterator[list[WantedWaveform]]:
    batch: list[WantedWaveform] = []
    for station in stations:
        batch += station
        if len(batch) >= REQUEST_CHANNELS or sum(member.size for member in batch) > _REQUEST_BYTES:
            yield batch
            batch = []
    if batch:
        yield batch


def split_by_channel(reply: bytes) -> dict[str, bytes]:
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


def _coverage(content: bytes, waveform: WantedWaveform) -> tuple[bool, bool]:
    """Return whether miniSEED reaches the span's end, as no cut reply does, and is whole too.

    Raises:
        Rejected: None of it decodes.
    """
    with collect_warnings():
        traces = mseed.read_mseed(content, "", decode=False) if content else []
    decoded = [np.isfinite(trace.samples[:]) for trace in traces]
    if traces and not any(finite.any() for finite in decoded):
        raise Rejected("unreadable", "none of its records decodes")
    covered_ns = waveform.start_ns
    for trace in sorted(traces, key=lambda trace: trace.start_ns):
        if trace.start_ns <= covered_ns + 2 * NS / trace.rate_hz:
            covered_ns = max(covered_ns, trace.end_ns)
    ends_ns = [trace.end_ns + 2 * NS / trace.rate_hz for trace in traces]
    reaches_end = max(ends_ns, default=0) >= waveform.end_ns
    is_unbroken = all(finite.all() for finite in decoded) and all(
        trace.end_ns <= covered_ns for trace in traces
    )
    return reaches_end, reaches_end and is_unbroken
