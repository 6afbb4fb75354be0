"""A simulated event as a data centre would give it: three components at 20 Hz, in miniSEED."""

from pathlib import Path

import numpy as np
import obspy
from obspy.core import event as quakeml
from obspy.core import inventory

from seisbatch.archive import read
from seisbatch.core.records import Trace
from seisbatch.dsp import spectral

RATE_HZ = 20.0


def _response(trace: Trace) -> inventory.Response:
    """The simulator's sensor, whose free period shows in its gain at the lowest frequency."""
    assert trace.response
    s = 2j * np.pi * float(trace.response.frequency_hz[0])
    corner = np.sqrt(abs(4e9 * s**3 / trace.response.gain[0]))
    poles = [corner * (-1 + side) / 2**0.5 for side in (1j, -1j)]
    return inventory.Response.from_paz([0j, 0j], poles, 4e9, output_units="COUNTS")


def _recorded(trace: Trace, rng: np.random.Generator) -> np.ndarray:
    """With noise above the simulator's band, so that it packs as a real record does."""
    ends = np.linspace(trace.samples[0], trace.samples[-1], len(trace.samples))
    count = round(len(ends) * RATE_HZ / trace.rate_hz)
    line = np.interp(np.arange(count) * trace.rate_hz / RATE_HZ, np.arange(len(ends)), ends)
    fine = spectral.resized(trace.samples - ends, count) + line
    return (fine + np.diff(rng.normal(0, 20, count + 1))).round().astype("i4")


def write_event(file: Path, number: int, folder: Path) -> None:
    """`file` is of a simulated archive. `number` makes the codes of its stations unique."""
    records, rng, stations = read.read_records(file)[0], np.random.default_rng(number), []
    (folder := folder / file.stem).mkdir(parents=True)
    for row, record in enumerate(records):
        code, place, channels = f"{number:03d}{row:02d}", (*record.station_deg, 0), []
        level = [own for own in record.traces if own.component != "Z"]
        for trace, name, dip in zip([*level, level[0]], "12Z", (0, 0, -90), strict=True):
            start = obspy.UTCDateTime(ns=trace.start_ns)
            codes = {"network": "XX", "station": code, "channel": f"BH{name}"}
            stats = {**codes, "starttime": start, "sampling_rate": RATE_HZ}
            obspy.Trace(_recorded(trace, rng), stats).write(folder / f"{code}.{name}.ms", "MSEED")
            more = {"azimuth": trace.azimuth_deg % 360 * (not dip), "dip": dip}
            more |= {"sample_rate": RATE_HZ, "response": _response(trace)}
            channels.append(inventory.Channel(f"BH{name}", "", *place, 0, **more))
        stations.append(inventory.Station(code, *place, channels=channels))
    network = inventory.Network("XX", stations)
    inventory.Inventory([network]).write(folder / "stations.xml", "STATIONXML")
    event = records[0].event
    origin = quakeml.Origin(
        time=obspy.UTCDateTime(ns=event.time_ns),
        latitude=event.latitude_deg,
        longitude=event.longitude_deg,
        depth=1000 * event.depth_km,
    )
    quakeml.Catalog([quakeml.Event(origins=[origin])]).write(folder / "event.xml", "QUAKEML")
