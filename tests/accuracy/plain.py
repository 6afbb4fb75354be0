"""What seisbatch does, done plainly with ObsPy, NumPy and SciPy.

The tests take these results as the truth, and the benchmarks take their times as the baseline.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import obspy
from obspy.geodetics import gps2dist_azimuth
from obspy.taup import TauPyModel
from scipy import signal, stats

from seisbatch.core.records import Event

#: The short-period seismometer of the World-Wide Standardized Seismograph Network.
_WWSSN_SP = {
    "zeros": [0j] * 3,
    "poles": [-3.725 + 6.22j, -3.725 - 6.22j, -5.612, -13.24, -21.08],
    "gain": 532.1,
    "sensitivity": 1,
}


@cache
def _prem() -> Any:
    return TauPyModel("prem")


def read_stations(folder: Path) -> dict[str, Any]:
    """Return the inventory of each StationXML file in a folder, by the file's stem (NET.STA)."""
    return {path.stem: obspy.read_inventory(path) for path in folder.glob("*.xml")}


def files_by_sensor(folder: Path) -> dict[str, list[Path]]:
    """Group the files named NET.STA.LOC.CHA__* by that code without its last letter."""
    groups = defaultdict(list)
    for path in sorted(folder.iterdir()):
        groups[path.name.partition("__")[0][:-1]].append(path)
    return groups


def _predicted(event: Event, phase: str, distance_deg: float) -> obspy.UTCDateTime:
    arrival = _prem().get_travel_times(event.depth_km, distance_deg, [phase])[0]
    return obspy.UTCDateTime(ns=event.time_ns) + arrival.time


def ss_window(
    files: Sequence[Path], inventory: Any, event: Event, distance_deg: float
) -> np.ndarray:
    """Return the transverse displacement at periods of 15-50 s, from three components' files.

    Its 5,001 samples at 10 Hz run from 400 s before the predicted SS to 100 s after it.
    """
    stream = sum((obspy.read(path) for path in files), obspy.Stream())
    stream.merge(fill_value="interpolate")
    place = inventory.get_coordinates(stream[0].id, stream[0].stats.starttime)
    back_azimuth = gps2dist_azimuth(
        event.latitude_deg, event.longitude_deg, place["latitude"], place["longitude"]
    )[2]
    ss = _predicted(event, "SS", distance_deg)
    stream.trim(ss - 600, ss + 300).detrend("linear")
    stream.remove_response(inventory, "DISP", water_level=None, pre_filt=(0.0025, 0.005, 0.4, 0.5))
    stream.rotate("->ZNE", inventory=inventory).rotate("NE->RT", back_azimuth=back_azimuth)
    trace = stream.select(component="T")[0]
    trace.filter("bandpass", freqmin=1 / 50, freqmax=1 / 15, corners=2, zerophase=True)
    trace.trim(ss - 410, ss + 110, pad=True, fill_value=0)
    return trace.interpolate(10, "cubic", starttime=ss - 400, npts=5001).data


def core_window(
    path: Path, inventory: Any, event: Event, phase: str, distance_deg: float
) -> np.ndarray:
    """Return 20 s at 100 Hz around a phase's predicted time, as a WWSSN would record at 1-3 Hz."""
    centre = _predicted(event, phase, distance_deg)
    trace = obspy.read(path).trim(centre - 20, centre + 20).merge()[0].detrend("linear")
    nyquist = trace.stats.sampling_rate / 2
    corners = (0.125, 0.25, 0.8 * nyquist, nyquist)
    trace.remove_response(inventory, "DISP", water_level=None, pre_filt=corners)
    trace.simulate(paz_simulate=_WWSSN_SP, pitsasim=False).detrend("linear").taper(0.05)
    trace.interpolate(100, "lanczos", a=20, starttime=centre - 19, npts=3800)
    trace.filter("bandpass", freqmin=1, freqmax=3, corners=2)
    return trace.data[900:2900]


def pmp_input(path: Path, inventory: Any, distance_km: float, depth_km: float) -> np.ndarray:
    """Return the PmP network's input: 281 envelope samples, then distance and depth 8 times each.

    P is taken to be 10 s into the record, as if a marker said so. TauP is therefore not asked.
    """
    trace = obspy.read(path)[0].detrend("linear")
    p_time = trace.stats.starttime + 10
    trace.remove_response(inventory, "VEL")
    trace.filter("bandpass", freqmin=1, freqmax=7, corners=2, zerophase=True)
    trace.interpolate(40, "cubic", starttime=p_time - 4, npts=441)
    envelope = np.abs(signal.hilbert(trace.data))[80:-80]
    return np.append(envelope / envelope.max(), np.repeat([distance_km, depth_km], 8)).astype("f4")


def _statistics(x: np.ndarray) -> np.ndarray:
    """Return the 22 statistics of a window, of which the first is its energy."""
    changes = np.diff(x)
    return np.array(
        [
            *(np.sum(x**2), np.abs(changes).sum(), np.abs(changes).mean(), changes.mean()),
            *(len(x), x.sum(), stats.kurtosis(x), stats.skew(x), x.max(), x.min(), x.mean()),
            *(np.median(x), x.std()),
            *(np.ptp(np.quantile(x, [0.5 - k / 20, 0.5 + k / 20])) for k in range(1, 10)),
        ]
    )


def surface_features(surface: np.ndarray, before: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Return the 302 features of one waveform, computed a window and a statistic at a time.

    `surface` holds the samples of the surface-wave window, and `before` those before it. `source`
    holds the four features of the event and the path, which are passed on as they are.
    """
    rms = np.sqrt(np.mean(surface**2))
    whole = _statistics(surface / rms)
    earlier = _statistics(before / rms)
    size = len(surface) // 10
    parts = [_statistics(surface[i * size : (i + 1) * size] / rms) for i in range(10)]
    by_energy = sorted(parts, key=lambda part: part[0])
    ratios = [
        np.delete(numerator / denominator, [1, 2, 3, 4, 5])
        for numerator, denominator in ((whole, earlier), (by_energy[-1], by_energy[0]))
    ]
    return np.concatenate([whole, earlier, *(part / whole for part in parts), *ratios, source])
