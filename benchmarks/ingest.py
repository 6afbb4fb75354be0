"""Measure the time and memory of ingest against the number of files, and an archive's size."""

import io
import os
import struct
import sys
import time
from pathlib import Path

import numpy as np
import obspy

from tests import harness
from tests.harness import DATA

_STATIONS = 250
_FIRST = obspy.UTCDateTime(2001, 1, 1)


def write_files(folder: Path, count: int) -> None:
    """Write one-record miniSEED files, an event a day at each station, and their metadata."""
    samples = np.random.default_rng(0).integers(-999, 999, 2000, "i4")
    codes = {"network": "XX", "channel": "BHZ", "sampling_rate": 20}
    template = io.BytesIO()
    obspy.Trace(samples, codes).write(template, "MSEED", reclen=4096)
    record = bytearray(template.getvalue()[:4096])
    origins = []
    for number in range(count):
        day, station = divmod(number, _STATIONS)
        if station == 0:
            origin = _FIRST + 86400 * day
            origins.append(origin)
            day_folder = folder / f"{day:04d}"
            day_folder.mkdir(parents=True)
            struct.pack_into(">HH", record, 20, origin.year, origin.julday)
        record[8:13] = f"S{station:04d}".encode()
        (day_folder / f"XX.S{station:04d}..BHZ.{day:04d}.mseed").write_bytes(record)
    rows = "".join(f"{origin},10,20,15,6\n" for origin in origins)
    (folder / "events.csv").write_text("time,latitude,longitude,depth,mag\n" + rows)
    rows = "".join(f"XX,S{station:04d},{station / 10},0\n" for station in range(_STATIONS))
    (folder / "stations.csv").write_text("network,station,latitude,longitude\n" + rows)


def listing_s(folder: Path) -> float:
    """Return the least time that a rerun could take: that of reading each file's size and date."""
    started = time.perf_counter()
    for root, _, names in os.walk(folder):
        for name in names:
            os.stat(f"{root}/{name}")  # noqa: PTH116
    return time.perf_counter() - started


def main(counts: list[int]) -> None:
    """Print the cost of ingesting each count of small files, and that of the real events."""
    costs = []
    print("\nIngest of small miniSEED files, one rank")
    for count in counts:
        with harness.scratch() as folder:
            write_files(folder / "in", count)
            first, again = (
                harness.seisbatch("ingest", folder / "in", "--out", folder / "archive")
                for _ in range(2)
            )
            floor_s = listing_s(folder / "in")
        costs.append(first)
        print(
            f"  {count:>9,} files: {first.seconds:.1f} s and {1000 * first.peak_gb:.0f} MB; "
            f"unchanged {again.seconds:.1f} s, of which listing them would take {floor_s:.1f} s",
            flush=True,
        )
    bytes_per_file = 1e9 * (costs[-1].peak_gb - costs[0].peak_gb) / (counts[-1] - counts[0])
    print(
        f"  {counts[-1] / counts[0]:g}× the files take {costs[-1].seconds / costs[0].seconds:.1f}× "
        f"the time, and {bytes_per_file:.0f} bytes for each further file"
    )
    if not DATA.is_dir():
        return
    for name in ("chile-2010", "loyalty-2017"):
        with harness.scratch() as archive:
            first, again = (
                harness.seisbatch("ingest", DATA / name, "--out", archive) for _ in range(2)
            )
            ratio = harness.megabytes(archive) / harness.megabytes(DATA / name / "waveforms")
        print(
            f"  {name}: {first.seconds:.1f} s and {1000 * first.peak_gb:.0f} MB; unchanged "
            f"{again.seconds:.1f} s; the archive is {ratio:.2f}× its miniSEED"
        )


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or [10_000, 100_000])
