"""One made-up earthquake at a real dataselect server, and the fixtures of the tests of `fetch`."""

import socket
from pathlib import Path

import numpy as np
import obspy
import pytest
from obspy.core import inventory
from obspy.geodetics import gps2dist_azimuth, locations2degrees
from obspy.taup import TauPyModel

from tests import fdsn
from tests.helpers import ORIGIN, call, make_event

DATES = ("--start", "2020-03-14", "--end", "15.03.2020")
QUICK = ("fetch.pause_s=0.01",)
#: Two stations with three channels each, for the tests that need no more.
FEW = (*QUICK, "fetch.stations=[S00, S02]")

#: Each station's latitude and longitude. These lie 114 to 145° from the event. Their 63 channels
#: take more than one request, and their two networks let a list of stations be split.
FAR = {f"{'XB' if n % 2 else 'XA'}.S{n:02d}": (-20.5 + n, 132.0 + 1.7 * n) for n in range(21)}
#: The job has no use for the first of these, and the centre has no samples of the second.
NEAR, SILENT = "XA.NEAR", "XB.MUTE"
STATIONS = FAR | {NEAR: (30.0, 40.0), SILENT: (-30.0, 150.0)}
#: The azimuth and dip of each channel.
CHANNELS = {"BH1": (20, 0), "BH2": (110, 0), "BHZ": (0, -90)}
#: This is far below a real BH channel's rate, to keep the files small.
RATE_HZ = 2.0
RECORD_BYTES = 512
RESPONSE = Path(obspy.__file__).parent / "core" / "tests" / "data" / "IU_ANMO_00_BHZ.xml"


def write_station(folder, name, response):
    network, code = name.split(".")
    place = (*STATIONS[name], 0)
    channels = [
        inventory.Channel(
            channel,
            "00",
            *place,
            depth=0,
            azimuth=azimuth,
            dip=dip,
            sample_rate=RATE_HZ,
            start_date=obspy.UTCDateTime(2000, 1, 1),
            response=response,
        )
        for channel, (azimuth, dip) in CHANNELS.items()
    ]
    station = inventory.Station(code, *place, channels=channels)
    document = inventory.Inventory([inventory.Network(network, [station])])
    document.write(folder / f"{name}.xml", "STATIONXML")


def write_waveforms(folder, name, origin, taup, rng):
    """Write a station's miniSEED files: noise, and a clear SS on the transverse component."""
    epicentre = origin.latitude, origin.longitude
    distance_deg = locations2degrees(*epicentre, *STATIONS[name])
    back_azimuth = gps2dist_azimuth(*epicentre, *STATIONS[name])[2]
    ss_s = taup.get_travel_times(origin.depth / 1000, distance_deg, ["SS"])[0].time
    # As in real records, the samples do not fall on whole milliseconds.
    time_s = np.arange(-600, 3600, 1 / RATE_HZ) + 0.069538
    lag = (time_s - ss_s) / 4
    ss_counts = -500 * lag * np.exp(-(lag**2) / 2)
    network, station = name.split(".")
    for channel, (azimuth, dip) in CHANNELS.items():
        share = 0 if dip else np.sin(np.radians(back_azimuth - azimuth))
        counts = share * ss_counts + rng.normal(0, 20, len(time_s))
        codes = {"network": network, "station": station, "location": "00", "channel": channel}
        stats = {**codes, "starttime": ORIGIN + time_s[0], "sampling_rate": RATE_HZ}
        trace = obspy.Trace(counts.round().astype("i4"), stats)
        trace.write(folder / f"{trace.id}.mseed", "MSEED", reclen=RECORD_BYTES)


@pytest.fixture(scope="session")
def served(tmp_path_factory):
    """Return the folder of the files that the centre serves."""
    folder = tmp_path_factory.mktemp("source")
    (folder / "stations").mkdir()
    (folder / "waveforms").mkdir()
    event = make_event()
    event.resource_id = "smi:local/made-up"
    obspy.Catalog([event]).write(folder / "event.xml", "QUAKEML")
    response = obspy.read_inventory(RESPONSE)[0][0][0].response
    taup = TauPyModel("prem")
    rng = np.random.default_rng(0)
    for name in STATIONS:
        write_station(folder / "stations", name, response)
        if name != SILENT:
            write_waveforms(folder / "waveforms", name, event.origins[0], taup, rng)
    return folder


@pytest.fixture(scope="session")
def new_centre(served, tmp_path_factory):
    catalog = obspy.read_events(served / "event.xml")
    with fdsn.centres(served, catalog, tmp_path_factory.mktemp("server")) as make:
        yield make


@pytest.fixture(scope="module")
def only_loopback(tmp_path_factory):
    """Keep the tests from other hosts, from proxies, and from the user's ~/.netrc."""
    lookup = socket.getaddrinfo

    def guarded(host, *rest, **options):
        assert host == "127.0.0.1"
        return lookup(host, *rest, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", guarded)
        patch.setenv("no_proxy", "*")
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
        yield


@pytest.fixture
def centre(new_centre, only_loopback):
    with new_centre() as running:
        yield running


def fetch(centre, out, *options, keys=QUICK, status=0):
    words = ("fetch", "ss", "--provider", centre.address, *DATES, "--out", out, *options)
    return call(*words, keys=keys, status=status)


def files(folder):
    """Return the content of each station file and of the catalogue, and all `waveforms`."""
    paths = [*folder.glob("stations/*.xml"), *folder.glob("*.xml")]
    return {path.name: path.read_bytes() for path in paths} | waveforms(folder)


def waveforms(folder, pattern="*"):
    """Return the start and the samples of each fetched channel, none of which may come twice."""
    traces = [
        trace
        for path in folder.glob(f"waveforms/*/{pattern}")
        if path.suffix == ".mseed"
        for trace in obspy.read(path)
    ]
    by_code = {trace.id: (trace.stats.starttime.ns, trace.data.tobytes()) for trace in traces}
    assert len(by_code) == len(traces)
    return by_code


def without(codes, *stations):
    """Return the channels that are at none of these stations."""
    return {code for code in codes if code.split(".")[1] not in stations}


@pytest.fixture(scope="module")
def clean(new_centre, only_loopback, tmp_path_factory):
    """Return the folder of a fetch that met no fault."""
    folder = tmp_path_factory.mktemp("clean")
    with new_centre() as centre:
        fetch(centre, folder)
        assert centre.most_at_once == 1
    return folder
