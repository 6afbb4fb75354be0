"""Time `fetch` for 200 and 2,000 events at 100 stations, beside ObsPy's `MassDownloader`.

The centre is on loopback and makes up its samples, so the times are those of the clients alone.
"""

import io
import logging
import os
import re
import sys
import time
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import obspy
from obspy.clients.fdsn import Client, mass_downloader

from tests import fdsn, harness
from tests.helpers import ORIGIN, make_event, make_inventory, make_trace

_STATIONS = [f"S{number:03d}" for number in range(100)]
_WINDOW_S = 200
#: MassDownloader takes one event at a time, so a few tell its cost.
_BASELINE_EVENTS = 20
_KEYS = ["fetch.channels=BHZ", "fetch.start=[origin, 0]", f"fetch.end=[origin, {_WINDOW_S}]"]


@cache
def _record() -> bytes:
    """Return one miniSEED record of 300 s."""
    buffer = io.BytesIO()
    samples = np.random.default_rng(0).integers(-9, 9, 300, "i4")
    make_trace(samples, rate=1.0).write(buffer, "MSEED", reclen=512)
    return buffer.getvalue()


@cache
def _as_text(stationxml: bytes) -> bytes:
    text = io.StringIO()
    obspy.read_inventory(io.BytesIO(stationxml)).write(text, "STATIONTXT", level="channel")
    return text.getvalue().encode()


class _Centre(fdsn.Centre):
    """A centre that has a record for whatever is asked."""

    def station(self, query: Any) -> bytes:
        reply = super().station(query)
        if isinstance(query, str) or query.get("format") != "text":
            return reply
        return _as_text(re.sub(rb"<Created>.*?<", b"<Created>2020-01-01T00:00:00<", reply))

    def dataselect(self, lines: str) -> bytes:
        records = []
        for words in (line.split() for line in lines.splitlines() if "=" not in line):
            start = obspy.UTCDateTime(words[4])
            day = start.year.to_bytes(2) + start.julday.to_bytes(2)
            clock = bytes([start.hour, start.minute, start.second])
            template = _record()
            head = template[:8] + words[1].ljust(5).encode() + template[13:20]
            records.append(head + day + clock + template[27:])
        return b"".join(records)


def _station_files(folder: Path) -> list[Path]:
    for number, code in enumerate(_STATIONS):
        inventory = make_inventory(rate=1.0, place=(-30 + number // 10, 140 + number % 10))
        inventory[0][0].code = code
        inventory.write(folder / f"NA.{code}.xml", "STATIONXML")
    return sorted(folder.glob("*.xml"))


def _seisbatch(centre: fdsn.Centre, out: Path) -> harness.Cost:
    options = "--provider", centre.address, "--start", "2014-01-01", "--end", "2020-04-01"
    return harness.seisbatch("fetch", "ss", *options, "--out", out, *harness.set_options(_KEYS))


def _mass_download(centre: fdsn.Centre, out: Path) -> float:
    """Return the seconds that ObsPy takes for all of the centre's events, on one connection."""
    client = Client(centre.address, _discover_services=False)
    downloader = mass_downloader.MassDownloader([client], configure_logging=False)
    started = time.perf_counter()
    for number, event in enumerate(centre.catalog):
        origin = event.origins[0]
        domain = mass_downloader.CircularDomain(origin.latitude, origin.longitude, 100, 180)
        restrictions = mass_downloader.Restrictions(
            origin.time,
            origin.time + _WINDOW_S,
            channel="BHZ",
            minimum_interstation_distance_in_m=0,
        )
        folders = str(out / f"{number}"), str(out / "stations")
        downloader.download(domain, restrictions, *folders, threads_per_client=1)
    return time.perf_counter() - started


def _file_count(folder: Path) -> int:
    return sum(path.is_file() for path in folder.rglob("*"))


def main(folder: Path, counts: list[int]) -> None:
    """Print the costs of a first fetch and of its rerun, and then those of MassDownloader."""
    stations = _station_files(folder)

    def centre_with(count: int) -> _Centre:
        events = [make_event(ORIGIN - 86400 * days) for days in range(count)]
        return _Centre("", obspy.Catalog(events), stations)

    for count in counts:
        with centre_with(count) as centre:
            out = folder / f"fetched-{count}"
            first = _seisbatch(centre, out)
            centre.asked.clear()
            again = _seisbatch(centre, out)
            asked = sum(service == "dataselect" for service, *_ in centre.asked)
        print(
            f"{count:,} events: {first.seconds:.1f} s, {1000 * first.seconds / count:.0f} ms each, "
            f"{first.peak_gb:.2f} GB, {_file_count(out):,} files; rerun {again.seconds:.1f} s with "
            f"{asked} requests for waveforms",
            flush=True,
        )
    with centre_with(_BASELINE_EVENTS) as centre:
        seconds = _mass_download(centre, folder / "obspy")
    assert _file_count(folder / "obspy") > _BASELINE_EVENTS * len(_STATIONS)
    print(
        f"MassDownloader, {_BASELINE_EVENTS} events: {seconds:.1f} s, "
        f"{1000 * seconds / _BASELINE_EVENTS:.0f} ms each, {_file_count(folder / 'obspy'):,} files"
    )


if __name__ == "__main__":
    os.environ["no_proxy"] = "*"
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    with harness.scratch() as scratch:
        main(scratch, [int(word) for word in sys.argv[1:]] or [200, 2000])
