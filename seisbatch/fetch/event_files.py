"""The waveform files of one event, one for each centre, and what has been requested for it."""

import time
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from seisbatch.core.times import NS
from seisbatch.fetch.centre import Centre
from seisbatch.fetch.folder import INCOMING, Folder
from seisbatch.fetch.waveforms import Download, WantedWaveform
from seisbatch.ingest.formats import mseed
from seisbatch.storage.files import digest, read_bytes

#: This much more is asked for on each side of a window, so that a revised origin seldom needs more.
_MARGIN_S = 30
#: Data may reach a centre late. So what it lacks is asked for in every run until the data are
#: `_RECENT_DAYS` old, and in each of the first `_FIRST_RUNS`. After that it is asked for once in
#: `_RECHECK_DAYS`.
_RECENT_DAYS = 7
_FIRST_RUNS = 3
_RECHECK_DAYS = 90
_DAY_S = 86400


class EventFiles:
    """The waveform files of one event, and what earlier runs have requested for it.

    Args:
        folder: The folder of the whole download.
        name: The event's name.
        started_s: When this run began. Nothing is asked for twice in one run.

    Attributes:
        requests: The last request that was answered, by channel code. Each has the `span` that was
            asked for in nanoseconds, the `state` of the waveform (whole, short or none), the number
            of `runs` that have asked, the time `asked_s` in seconds since 1970, and the tags of the
            `centres` that were asked. One with data has its `sender`, its `file` and its `bytes`.
        counts: How many waveforms of this run are `new`, already `held`, not at the centre
            (`none`), still `to come`, or `failed`, and how many of the new ones are `short`.
        stored: For each channel that `store` has written, whether it is whole.
    """

    def __init__(self, folder: Folder, name: str, started_s: float | None = None) -> None:
        self.folder = folder
        self.name = name
        self.requests: dict[str, Any] = folder.read_state(name)
        self.counts = Counter[str]()
        self.stored: dict[str, bool] = {}
        self._started_s = started_s or time.time()
        self._forget_lost()

    def _path(self, file: str) -> Path:
        if file.startswith(f"{INCOMING}/") and self.folder.archive:
            return self.folder.archive / INCOMING / Path(file).name
        return self.folder.waveform_file(self.name, "x").with_name(Path(file).name)

    def _forget_lost(self) -> None:
        """Forget the waveforms that their files do not hold, after a kill or a deletion."""
        by_file: dict[str, list[str]] = defaultdict(list)
        for code, request in self.requests.items():
            if request["state"] != "none":
                # Release 0.2.0 wrote a file for each channel.
                request.setdefault("file", self.folder.waveform_file(self.name, code).name)
                by_file[request["file"]].append(code)
        for file, codes in by_file.items():
            path = self._path(file)
            if path.name in self.folder.archived and file.startswith(INCOMING):
                continue
            size = path.stat().st_size if path.exists() else 0
            if size and size == sum(self.requests[code].get("bytes", size) for code in codes):
                continue
            held = self._read(path)
            for code in codes:
                if code not in held:
                    del self.requests[code]
                elif len(held[code]) != self.requests[code].get("bytes"):
                    self.requests[code] |= {
                        "state": "short",
                        "asked_s": 0,
                        "bytes": len(held[code]),
                        "crc32": zlib.crc32(held[code]),
                    }

    @staticmethod
    def _read(path: Path) -> dict[str, bytes]:
        records = defaultdict(list)
        for code, record in mseed.by_record(read_bytes(path, 2**40) if path.exists() else b""):
            records[code].append(record)
        return {code: b"".join(parts) for code, parts in records.items()}

    def holds(self, code: str) -> bool:
        """Return whether any samples of this channel are stored."""
        return code in self.requests and self.requests[code]["state"] != "none"

    def is_to_come(self, waveform: WantedWaveform) -> bool:
        """Return whether a waveform is still being recorded."""
        return waveform.end_ns / NS + 10 * _MARGIN_S > self._started_s

    def is_settled(self, waveform: WantedWaveform) -> bool:
        """Return whether the last request covered this waveform, and need not be repeated yet."""
        last = self.requests.get(waveform.code)
        if (
            not last
            or not last["span"][0] <= waveform.start_ns < waveform.end_ns <= last["span"][1]
        ):
            return False
        if last["state"] == "whole" or last["asked_s"] >= self._started_s:
            return True
        if last["asked_s"] < waveform.end_ns / NS + _RECENT_DAYS * _DAY_S:
            return False
        is_due = self._started_s >= last["asked_s"] + _RECHECK_DAYS * _DAY_S
        return last["state"] == "short" or (last["runs"] >= _FIRST_RUNS and not is_due)

    def centres_asked(self, code: str) -> list[str]:
        """Return the tags of the centres that the last request for a channel went to."""
        return self.requests[code].get("centres", self.folder.centre_tags[:1])

    def widened(self, waveform: WantedWaveform) -> WantedWaveform:
        """Add a margin, and the span of the last request, so that a span never shrinks."""
        start_ns, end_ns = waveform.start_ns - _MARGIN_S * NS, waveform.end_ns + _MARGIN_S * NS
        if last := self.requests.get(waveform.code):
            start_ns, end_ns = min(start_ns, last["span"][0]), max(end_ns, last["span"][1])
        return WantedWaveform(waveform.code, start_ns, end_ns, waveform.rate_hz)

    def missing(self, wanted: Sequence[WantedWaveform]) -> list[WantedWaveform]:
        """Return those of the waveforms that must be requested, `widened`, and count the others."""
        missing = []
        for waveform in wanted:
            if self.is_to_come(waveform):
                self.counts["to come"] += 1
            elif self.is_settled(waveform):
                self.counts["held" if self.holds(waveform.code) else "none"] += 1
            else:
                missing.append(self.widened(waveform))
        return missing

    def download(self, centre: Centre, missing: Sequence[WantedWaveform]) -> None:
        """Download and store these waveforms, and add any that fail to the folder's failures."""
        download = Download(centre)
        try:
            download.fetch(missing)
        finally:
            self.store(download, missing)
        for code, cause in download.failures.items():
            self.folder.failures.append((f"{code} of {self.name}", cause))
            self.counts["failed"] += 1

    def store(self, download: Download, asked: Sequence[WantedWaveform]) -> None:
        """Store what came of the waveforms that were `asked` for.

        The state is written before the files, so that no file ever holds a waveform that the state
        does not know of, and that another centre might then send again.
        """
        tag = download.centre.tag
        default_file = self.folder.waveform_file(self.name, tag).name
        if self.folder.archive:  # a file that the archive has taken cannot be added to
            unique = digest(self.requests, [waveform.code for waveform in asked])[:8]
            default_file = f"{INCOMING}/{Path(default_file).stem}.{unique}.mseed"
        changes: dict[str, dict[str, bytes]] = defaultdict(dict)
        answered = [waveform for waveform in asked if waveform.code in download.received]
        for waveform in answered:
            content, whole = download.received[waveform.code]
            request = self._note(waveform, tag)
            checksum = zlib.crc32(content)
            if not content or checksum == request.get("crc32"):
                self.counts["held" if self.holds(waveform.code) else "none"] += 1
            elif whole or len(content) >= request.get("bytes", 0):
                file = request.get("file", INCOMING)
                request["file"] = default_file if file.startswith(INCOMING) else file
                request |= {
                    "state": "short",
                    "bytes": len(content),
                    "crc32": checksum,
                    "sender": tag,
                }
                changes[request["file"]][waveform.code] = content
                self.counts.update(new=1, short=int(not whole))
                self.stored[waveform.code] = whole
            if whole:
                request["state"] = "whole"
        if answered:
            self.folder.write_state(self.name, self.requests)
        for file, contents in changes.items():
            path = self._path(file)
            self.folder.sweep(path.parent)
            held = self._read(path) | contents
            self.folder.write(path, b"".join(held[code] for code in sorted(held)))

    def _note(self, waveform: WantedWaveform, tag: str) -> dict[str, Any]:
        """Record that a centre has answered for a waveform, and return the channel's request."""
        last = self.requests.get(waveform.code, {"state": "none", "runs": 0, "asked_s": 0})
        is_same_round = last["asked_s"] >= self._started_s or self.is_settled(waveform)
        self.requests[waveform.code] = last | {
            "span": [waveform.start_ns, waveform.end_ns],
            "runs": last["runs"] if is_same_round else last["runs"] + 1,
            "asked_s": max(time.time(), self._started_s),
            "centres": [*self.centres_asked(waveform.code), tag] if is_same_round else [tag],
        }
        return self.requests[waveform.code]
