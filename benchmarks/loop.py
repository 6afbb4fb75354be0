"""`python -m benchmarks.loop pcp|ss FOLDER`: what a user would write, with ObsPy alone.

It reads the events and the stations, and prepares one window of each record within the job's
distances. It picks nothing and draws nothing.
"""

import sys
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import obspy
from obspy.geodetics import locations2degrees

from seisbatch.core.records import Event
from tests.accuracy import plain

_DISTANCES_DEG = {"pcp": (0, 80), "ss": (100, 180)}


def prepare_all(job: str, folder: Path) -> int:
    """Prepare the windows of all events in or below a folder, and return how many there are."""
    stations = plain.read_stations(folder / "stations")
    events = (path.parent for path in folder.glob("**/waveforms"))
    return sum(_prepare_event(job, event, stations) for event in events)


def _prepare_event(job: str, folder: Path, stations: dict[str, obspy.Inventory]) -> int:
    (catalogue,) = (path for path in folder.iterdir() if path.is_file())
    origin = obspy.read_events(catalogue)[0].origins[0]
    epicentre = {"latitude_deg": origin.latitude, "longitude_deg": origin.longitude}
    event = Event(time_ns=origin.time.ns, depth_km=origin.depth / 1000, **epicentre)
    sensors = defaultdict(list)
    for path in sorted((folder / "waveforms").iterdir()):
        *codes, channel = path.stem.partition("__")[0].split(".")
        sensors[(*codes, channel[:2])].append(path)
    count = 0
    for (network, code, *_), files in sensors.items():
        with suppress(Exception):  # some records have no usable response, or too few channels
            inventory = stations[f"{network}.{code}"]
            station = inventory[0][0]
            distance = locations2degrees(*epicentre.values(), station.latitude, station.longitude)
            if _DISTANCES_DEG[job][0] <= distance <= _DISTANCES_DEG[job][1]:
                if job == "ss":
                    plain.ss_window(files, inventory, event, distance)
                else:
                    plain.core_window(files[-1], inventory, event, "PcP", distance)
                count += 1
    return count


if __name__ == "__main__":
    print(prepare_all(sys.argv[1], Path(sys.argv[2])), "windows")
