"""Download an event's waveforms, one miniSEED file for each channel, with the bytes as served."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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

#: miniSEED takes about this much for a sample.
BYTES_PER_SAMPLE = 1.3

#: Asked for on either side of the window, so that a revised origin seldom needs more.
_SPARE_S = 30
_REQUEST_BYTES, _REQUEST_CHANNELS = 20_000_000, 60
#: Data reach a centre late. What it lacks is asked for in every run while the event is this young,
#: and in the first few runs; after that, once in so many days.
_YOUNG_DAYS, _FIRST_RUNS, _REST_DAYS = 7, 3, 90
_DAY_S, _ASKINGS = 86400, 8


@dataclass(frozen=True)
class WantedWaveform:
    code: str
    start_ns: int
    end_ns: int
    rate_hz: float

    @property
    def size(self) -> int:
        return round(BYTES_PER_SAMPLE * self.rate_hz * (self.end_ns - self.start_ns) / NS)


def wants(
    event: Event, channels: Sequence[tuple[Channel, float]], settings: Fetch
) -> list[WantedWaveform]:
    """A channel at whose distance the job's phases do not arrive is of no use to it."""
    depth_km, found = 15.0 if math.isnan(event.depth_km) else max(event.depth_km, 0), []
    for channel, distance_deg in channels:
        first_s, last_s = (
            lag_s
            + (
                0
                if phase == "origin"
                else traveltimes.first_s("prem", phase, distance_deg, depth_km)
            )
            for phase, lag_s in (settings.start, settings.end)
        )
        if first_s < last_s:
            span = (after(event.time_ns, own) for own in (math.floor(first_s), math.ceil(last_s)))
            found.append(WantedWaveform(channel.code, *span, rate_hz=channel.rate_hz))  # type: ignore[misc]
    return found


class EventFiles:
    """The notes hold, for each channel that was answered: the span that was asked, the `state`
    (whole, short or none), and how often and when."""

    def __init__(self, folder: Folder, name: str) -> None:
        self.folder, self.name = folder, name
        self.notes: dict[str, Any] = folder.notes(name)
        self.counts = Counter[str]()

    def missing(self, wanted: Sequence[WantedWaveform]) -> list[WantedWaveform]:
        """With the spans to ask for, which never shrink."""
        found, now_s = [], time.time()
        for want in wanted:
            note = self.notes.get(want.code)
            if want.end_ns / NS + 10 * _SPARE_S > now_s:
                self.counts["to come"] += 1
            elif note and self._settled(want, note, now_s):
                self.counts["none" if note["state"] == "none" else "held"] += 1
            else:
                first, last = want.start_ns - _SPARE_S * NS, want.end_ns + _SPARE_S * NS
                first, last = (
                    (min(first, note["span"][0]), max(last, note["span"][1]))
                    if note
                    else (first, last)
                )
                found.append(WantedWaveform(want.code, first, last, want.rate_hz))
        return found

    def _settled(self, want: WantedWaveform, note: dict[str, Any], now_s: float) -> bool:
        if not note["span"][0] <= want.start_ns < want.end_ns <= note["span"][1]:
            return False
        young = note["asked_s"] < want.end_ns / NS + _YOUNG_DAYS * _DAY_S
        if note["state"] == "none":
            return (
                not young
                and note["runs"] >= _FIRST_RUNS
                and now_s < note["asked_s"] + _REST_DAYS * _DAY_S
            )
        return self.folder.waveform_file(self.name, want.code).exists() and not (
            young and note["state"] == "short"
        )

    def download(self, centre: Centre, missing: Sequence[WantedWaveform]) -> None:
        self.folder.sweep(self.folder.waveform_file(self.name, "x").parent)
        for batch in _batches(missing):
            self._download(centre, batch)

    def _download(self, centre: Centre, batch: list[WantedWaveform]) -> None:
        """A reply may stop part-way without a word. So less than was asked is believed only when
        the next reply has just the same for every channel."""
        last: dict[str, bytes] = {}
        for _ in range(_ASKINGS):
            answers = self._ask(centre, batch)
            repeated = all(
                code in last and len(last[code]) == len(own) for code, own in answers.items()
            )
            unsure = []
            for want in (own for own in batch if own.code in answers):
                if (whole := _covers(answers[want.code], want)) or repeated:
                    self._keep(want, answers[want.code], whole=whole)
                else:
                    unsure.append(want)
            self.folder.keep(self.name, self.notes)
            if not unsure:
                return
            batch, last = unsure, answers
        self._fail(batch, "the centre sends another part of it each time")

    def _keep(self, want: WantedWaveform, content: bytes, *, whole: bool) -> None:
        path = self.folder.waveform_file(self.name, want.code)
        written = bool(content) and self.folder.write(path, content)
        state = "whole" if whole else "short" if path.exists() else "none"
        runs = self.notes.get(want.code, {}).get("runs", 0) + 1
        self.notes[want.code] = {
            "span": [want.start_ns, want.end_ns],
            "state": state,
            "runs": runs,
            "asked_s": time.time(),
        }
        self.counts["new" if written else "none" if state == "none" else "held"] += 1
        self.counts["short"] += written and not whole

    def _ask(self, centre: Centre, batch: Sequence[WantedWaveform]) -> dict[str, bytes]:
        """What came for each channel, which may be nothing. Those that failed are left out."""
        lines = [
            (*w.code.split("."), UTCDateTime(ns=w.start_ns), UTCDateTime(ns=w.end_ns))
            for w in batch
        ]
        try:
            found = _by_channel(centre.ask("get_waveforms_bulk", _by_channel, bulk=lines))
            return {want.code: found.get(want.code, b"") for want in batch}
        except (TooLarge, Failed) as error:
            # One restricted or malformed channel can make a centre refuse all that go with it.
            if len(batch) > 1 and (
                isinstance(error, TooLarge) or (error.refused and error.status != 401)
            ):
                return self._ask(centre, batch[: len(batch) // 2]) | self._ask(
                    centre, batch[len(batch) // 2 :]
                )
            (want, *_), cause = (
                batch,
                str(error) or "HTTP 413: the centre finds even a minute too large",
            )
            if isinstance(error, TooLarge) and want.end_ns - want.start_ns > 60 * NS:
                middle = (want.start_ns + want.end_ns) // 2
                spans = (want.start_ns, middle), (middle + 1000, want.end_ns)
                first = self._ask(centre, [WantedWaveform(want.code, *spans[0], want.rate_hz)])
                second = first and self._ask(
                    centre, [WantedWaveform(want.code, *spans[1], want.rate_hz)]
                )
                return second and {want.code: _joined(first[want.code], second[want.code])}
            self._fail(batch, cause)
            return {}

    def _fail(self, batch: Sequence[WantedWaveform], cause: str) -> None:
        self.folder.failures += [(f"{want.code} of {self.name}", cause) for want in batch]
        self.counts["failed"] += len(batch)


def _batches(wanted: Sequence[WantedWaveform]) -> Iterator[list[WantedWaveform]]:
    batch: list[WantedWaveform] = []
    for want in wanted:
        batch.append(want)
        if len(batch) == _REQUEST_CHANNELS or sum(own.size for own in batch) > _REQUEST_BYTES:
            yield batch
            batch = []
    yield from [batch] * bool(batch)


def _by_channel(reply: bytes) -> dict[str, bytes]:
    """Raises if the reply is anything but whole records."""
    found, size = defaultdict(list), 0
    for code, record in mseed.by_record(reply):
        found[code].append(record)
        size += len(record)
    if size < len(reply.rstrip(b"\0")):
        raise ValueError("the reply is cut short, or is no miniSEED")
    return {code: b"".join(records) for code, records in found.items()}


def _joined(first: bytes, second: bytes) -> bytes:
    """A centre may send the record at the seam with both halves."""
    return b"".join(dict.fromkeys(record for _, record in mseed.by_record(first + second)))


def _covers(content: bytes, want: WantedWaveform) -> bool:
    """Whether it reaches the end of the span, which a reply that was cut short does not."""
    try:
        traces = mseed.read_mseed(content, "") if content else []
    except Rejected:
        return False
    return any(trace.end_ns + 2 * NS / trace.rate_hz >= want.end_ns for trace in traces)
