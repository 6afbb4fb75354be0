"""Write a simulated event as a data centre would: three components at 20 Hz, in miniSEED."""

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
    """Return the simulator's sensor, whose free period shows in its lowest frequency's gain."""
    assert trace.response
    s = 2j * np.pi * float(trace.response.frequency_hz[0])
    corner = np.sqrt(abs(4e9 * s**3 / trace.response.gain[0]))
    poles = [corner * (-1 + side) / 2**0.5 for side in (1j, -1j)]
    return inventory.Response.from_paz([0j, 0j], poles, 4e9, output_units="COUNTS")


def _recorded(trace: Trace, rng: np.random.Generator) -> np.ndarray:
    """Return counts at 20 Hz, with noise above the simulator's band, to pack like real ones."""
    ends = np.linspace(trace.samples[0], trace.samples[-1], len(trace.samples))
    count = round(len(ends) * RATE_HZ / trace.rate_hz)
    line = np.interp(np.arange(count) * trace.rate_hz / RATE_HZ, np.arange(len(ends)), ends)
    fine = spectral.resized(trace.samples - ends, count) + line
    return (fine + np.diff(rng.normal(0, 20, count + 1))).round().astype("i4")


def write_event(file: Path, number: int, folder: Path) -> None:
    """Write the event in one `file` of a simulated archive to a new folder within `folder`.

    `number` makes the codes of its stations unique.
    """
    records = read.read_records(file)[0]
    rng = np.random.default_rng(number)
    folder = folder / file.stem
    folder.mkdir(parents=True)
    stations = []
    for row, record in enumerate(records):
        code = f"{number:03d}{row:02d}"
        place = (*record.station_deg, 0)
        horizontals = [trace for trace in record.traces if trace.component != "Z"]
        channels = []
        # The first horizontal also stands in for the vertical.
        for trace, name, dip in zip(
            [*horizontals, horizontals[0]], "12Z", (0, 0, -90), strict=True
        ):
            start = obspy.UTCDateTime(ns=trace.start_ns)
            codes = {"network": "XX", "station": code, "channel": f"BH{name}"}
            stats = {**codes, "starttime": start, "sampling_rate": RATE_HZ}
            obspy.Trace(_recorded(trace, rng), stats).write(folder / f"{code}.{name}.ms", "MSEED")
            sensor = {
                "azimuth": 0.0 if dip else trace.azimuth_deg % 360,
                "dip": dip,
                "sample_rate": RATE_HZ,
                "response": _response(trace),
            }
            channels.append(inventory.Channel(f"BH{name}", "", *place, 0, **sensor))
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
