"""Ingest: time and memory against the number of files, and the size of an archive."""

import io
import os
import struct
import sys
import time
from pathlib import Path

import numpy as np
import obspy

from benchmarks import harness
from benchmarks.harness import DATA

_STATIONS = 250
_FIRST = obspy.UTCDateTime(2001, 1, 1)


def write_files(folder: Path, count: int) -> None:
    """One-record miniSEED files, an event a day at each station, with a catalogue and stations."""
    samples = np.random.default_rng(0).integers(-999, 999, 2000, "i4")
    codes = {"network": "XX", "channel": "BHZ", "sampling_rate": 20}
    obspy.Trace(samples, codes).write(template := io.BytesIO(), "MSEED", reclen=4096)
    record, origins = bytearray(template.getvalue()[:4096]), []
    for number in range(count):
        day, station = divmod(number, _STATIONS)
        if not station:
            origins.append(origin := _FIRST + 86400 * day)
            (own := folder / f"{day:04d}").mkdir(parents=True)
            struct.pack_into(">HH", record, 20, origin.year, origin.julday)
        record[8:13] = f"S{station:04d}".encode()
        (own / f"XX.S{station:04d}..BHZ.{day:04d}.mseed").write_bytes(record)
    rows = "".join(f"{origin},10,20,15,6\n" for origin in origins)
    (folder / "events.csv").write_text("time,latitude,longitude,depth,mag\n" + rows)
    rows = "".join(f"XX,S{station:04d},{station / 10},0\n" for station in range(_STATIONS))
    (folder / "stations.csv").write_text("network,station,latitude,longitude\n" + rows)


def listing_s(folder: Path) -> float:
    """The floor of a rerun: the size and time of every file."""
    started = time.perf_counter()
    for root, _, names in os.walk(folder):
        for name in names:
            os.stat(f"{root}/{name}")  # noqa: PTH116
    return time.perf_counter() - started


def main(counts: list[int]) -> None:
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
    further = 1e9 * (costs[-1].peak_gb - costs[0].peak_gb) / (counts[-1] - counts[0])
    print(
        f"  {counts[-1] / counts[0]:g}× the files take {costs[-1].seconds / costs[0].seconds:.1f}× "
        f"the time, and {further:.0f} bytes for each further file"
    )
    for name in ("chile-2010", "loyalty-2017") if DATA.is_dir() else ():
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
    main([int(own) for own in sys.argv[1:]] or [10_000, 100_000])
