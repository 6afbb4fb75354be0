"""Copy a real event to other days, so that a benchmark has many events of real miniSEED."""

import re
import shutil
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from seisbatch.ingest.formats import mseed
from tests import harness


def copies(name: str, count: int) -> Path:
    """Return a folder with `count` copies of a data set's event, each a day before the last.

    They share the station files, in which every epoch that holds the event is stretched back over
    all copies. The folder is kept in build/copies for the next time.
    """
    source = harness.DATA / name
    folder = harness.BUILD / "copies" / f"{name}-{count}"
    if (folder / ".done").exists():
        return folder
    shutil.rmtree(folder, ignore_errors=True)
    (catalogue,) = (path for path in source.iterdir() if path.is_file())
    text = catalogue.read_text()
    origin = date(*map(int, re.findall(r"(\d{4})[ -]+(\d+)[ -]+(\d+)[ T]", text)[0]))
    first_day = origin - timedelta(count)

    def stretched(match: re.Match[str]) -> str:
        begins = date.fromisoformat(match[1])
        return f'startDate="{first_day if first_day < begins <= origin else begins}'

    (folder / "stations").mkdir(parents=True)
    for path in (source / "stations").iterdir():
        stations = re.sub(r'startDate="([\d-]{10})', stretched, path.read_text())
        (folder / "stations" / path.name).write_text(stations)
    for days in range(count):
        event = folder / f"{origin - timedelta(days)}"
        (event / "waveforms").mkdir(parents=True)
        (event / catalogue.name).write_text(_catalogue_before(text, origin, days))
        for path in (source / "waveforms").iterdir():
            (event / "waveforms" / path.name).write_bytes(_records_before(path.read_bytes(), days))
    (folder / ".done").touch()
    return folder


def _catalogue_before(text: str, origin: date, days: int) -> str:
    """Return a QuakeML or CMTSOLUTION file with its date and its names moved back by some days."""
    day = origin - timedelta(days)
    for pattern in ("%Y-%m-%d", "%Y%m%d", "%Y %m %d"):
        text = text.replace(origin.strftime(pattern), day.strftime(pattern))
    return re.sub(r"(eventid|originid)=", rf"\g<0>{days}-", text)


def _records_before(content: bytes, days: int) -> bytes:
    """Return big-endian miniSEED 2 with each record moved back by some days."""
    moved = np.frombuffer(content, "u1").copy()
    starts = np.array([first for first, _ in mseed.records(content)])
    columns = starts[:, None] + np.arange(20, 24)
    year, day = moved[columns].view(">u2").astype(int).T
    dates = (year - 1970).astype("M8[Y]").astype("M8[D]") + (day - 1 - days)
    years = dates.astype("M8[Y]")
    fields = np.column_stack([years.astype(int) + 1970, (dates - years).astype(int) + 1])
    moved[columns] = fields.astype(">u2").view("u1")
    return moved.tobytes()
