"""`fetch` against a real dataselect server, which serves one made-up earthquake."""

import itertools
import socket
import threading
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
from obspy.core import inventory
from obspy.geodetics import gps2dist_azimuth, locations2degrees
from obspy.taup import TauPyModel

from tests import fdsn
from tests.helpers import ORIGIN, call, make_event, start, stored, table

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


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """Return the folder of the files that the centre serves."""
    folder = tmp_path_factory.mktemp("source")
    (folder / "stations").mkdir()
    (folder / "waveforms").mkdir()
    event = make_event()
    obspy.Catalog([event]).write(folder / "event.xml", "QUAKEML")
    response = obspy.read_inventory(RESPONSE)[0][0][0].response
    taup = TauPyModel("prem")
    rng = np.random.default_rng(0)
    for name in STATIONS:
        write_station(folder / "stations", name, response)
        if name != SILENT:
            write_waveforms(folder / "waveforms", name, event.origins[0], taup, rng)
    return folder


@pytest.fixture(scope="module")
def new_centre(source, tmp_path_factory):
    catalog = obspy.read_events(source / "event.xml")
    with fdsn.centres(source, catalog, tmp_path_factory.mktemp("server")) as make:
        yield make


@pytest.fixture(scope="module", autouse=True)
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
def centre(new_centre):
    with new_centre() as running:
        yield running


def fetch(centre, out, *options, keys=QUICK, status=0):
    words = ("fetch", "ss", "--provider", centre.address, *DATES, "--out", out, *options)
    return call(*words, keys=keys, status=status)


def files(folder):
    """Return the content of each fetched file by its relative path, without fetch's own state."""
    return {
        str(path.relative_to(folder)): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and ".fetch" not in path.parts
    }


@pytest.fixture(scope="module")
def clean(new_centre, tmp_path_factory):
    """Return the folder of a fetch that met no fault."""
    folder = tmp_path_factory.mktemp("clean")
    with new_centre() as centre:
        fetch(centre, folder)
        assert centre.most_at_once == 1
    return folder


def test_only_stations_with_samples_at_the_jobs_distances_are_fetched(clean):
    assert {path.stem for path in (clean / "stations").iterdir()} == set(FAR)
    assert len(list(clean.glob("waveforms/*/*"))) == 3 * len(FAR)


def test_fetched_files_give_the_picks_of_the_files_themselves(clean, source, tmp_path):
    picks = []
    for name, folder in (("fetched", clean), ("original", source)):
        output = call("ingest", folder, "--out", tmp_path / name)
        assert "warning" not in output and "Passed over" not in output
        out = tmp_path / f"{name}-out"
        call("run", "ss", "--archive", tmp_path / name, "--out", out, keys=["stacks.radii_deg=[]"])
        picks.append(table(out / "picks.csv").drop(columns="source_file"))
    assert picks[0].query("phase == 'SS'")["accepted"].sum() == len(FAR)
    # The server writes the record that it trims anew, with its time rounded to 0.1 ms. That can
    # change the last bit of a window, which is kept to 2**-20 of its peak. A pick is the top of a
    # parabola through three samples, so such a bit moves it by the ratio of the bit to the swing's
    # curvature, which is least for a faint swing at the longest period, 50 s. Times end at 1 ms.
    curvature = picks[1]["amplitude"].abs() * (2 * np.pi * 0.1 / 50) ** 2
    allowed_s = 1.5e-3 + 0.1 * 2 * 2**-20 / curvature
    fetched, original = (pd.to_datetime(side.pop("time")) for side in picks)
    assert ((fetched - original).dt.total_seconds().abs() <= allowed_s).all()
    fetched, original = (side.pop("offset_s") for side in picks)
    assert ((fetched - original).abs() <= allowed_s + 3e-3).all()  # SS has its own share
    pd.testing.assert_frame_equal(*picks, atol=1.5e-3)


def test_a_second_fetch_downloads_no_waveform_and_changes_no_file(clean, centre):
    before = {path: path.stat().st_mtime_ns for path in clean.glob("[!.]*/**/*.*")}
    assert "0 fetched" in fetch(centre, clean) and not centre.waveform_bytes
    assert before == {path: path.stat().st_mtime_ns for path in before}
    assert not any("response" in str(query) for _, _, query, _ in centre.asked)


def test_faults_and_a_kill_end_in_the_same_files(clean, centre, tmp_path):
    def cut(reply, size):
        return reply[:size], size

    cuts = {
        "in a record": lambda reply: cut(reply, len(reply) // 2 + 7),
        "between records": lambda reply: cut(reply, 2 * RECORD_BYTES),
        "against its length": lambda reply: (reply[:1000], len(reply)),
    }
    kinds = [429, 502, 204, *cuts, 413, 503, None]
    faults = {
        "event": iter([502, "in a record", 204, 413]),
        "station": iter([503, 413, None, None, None, 413, 204, "in a record"]),
        "dataselect": itertools.chain(kinds, [None, "kill"], kinds[1:]),
    }
    killed = threading.Event()

    def spoil(service, query, reply):
        fault = next(faults[service], None)
        if fault == "kill":
            killed.set()
            process.kill()
        if fault in cuts and reply:
            return cuts[fault](reply)
        return fault if isinstance(fault, int) else None

    centre.spoil = spoil
    process = start(
        "fetch", "ss", "--provider", centre.address, *DATES, "--out", tmp_path / "f", keys=QUICK
    )
    output = process.communicate(timeout=120)[0]
    assert killed.is_set() and 1 < len(files(tmp_path / "f")) < len(files(clean)), output
    assert "Failed" not in fetch(centre, tmp_path / "f")
    assert files(tmp_path / "f") == files(clean)
    first, second = [when for service, _, _, when in centre.asked if service == "dataselect"][:2]
    assert second - first >= 1  # as the 429 asked


def test_a_channel_that_is_too_large_comes_in_parts(centre, tmp_path):
    def spoil(service, query, reply):
        return 413 if service == "dataselect" and len(reply) > 3 * RECORD_BYTES else None

    fetch(centre, tmp_path / "whole", keys=FEW)
    centre.spoil = spoil
    fetch(centre, tmp_path / "parts", keys=FEW)
    whole = obspy.read(tmp_path / "whole/waveforms/*/*").sort()
    parts = obspy.read(tmp_path / "parts/waveforms/*/*").sort()
    assert len(whole) == 6
    assert [list(trace.data) for trace in whole] == [list(trace.data) for trace in parts]
    assert all(path.stat().st_size > 3 * RECORD_BYTES for path in tmp_path.glob("*/waveforms/*/*"))


def test_a_dry_run_counts_and_writes_nothing(centre, clean, tmp_path):
    output = fetch(centre, tmp_path / "f", "--dry-run")
    sizes = [len(content) for name, content in files(clean).items() if name.endswith("mseed")]
    words = output.partition("Waveforms: ")[2].replace(",", "").split()
    assert int(words[0]) >= len(sizes) and 0.5 < int(words[4]) / sum(sizes) < 2.5
    assert not (tmp_path / "f").exists() and not centre.waveform_bytes


def test_revised_origins_and_responses_reach_the_archive(centre, tmp_path):
    ingest = "ingest", tmp_path / "f", "--out", tmp_path / "a"
    fetch(centre, tmp_path / "f", keys=FEW)
    call(*ingest)
    before = stored(tmp_path / "a")
    centre.waveform_bytes = 0
    centre.catalog[0].origins[0].time += 6
    centre.catalog[0].origins[0].depth = 30_000
    centre.stations["XA.S00"] = centre.stations["XA.S00"].replace(b">-20.5<", b">-19.5<")
    centre.updated.add("XA.S00")
    output = fetch(centre, tmp_path / "f", keys=FEW)
    assert "1 have a revised origin" in output and "1 have a new or revised file" in output
    call(*ingest)
    after = stored(tmp_path / "a")
    assert [record.id for record in after] == [record.id for record in before]
    assert not centre.waveform_bytes
    assert (after[0].event.time_ns - before[0].event.time_ns, after[0].event.depth_km) == (6e9, 30)
    assert after[0].station_deg[0] == pytest.approx(before[0].station_deg[0] + 1)


def test_every_failed_request_is_listed_and_asked_again(centre, tmp_path):
    centre.spoil = lambda service, query, _: (
        403 if service == "dataselect" and "S00" in query else None
    )
    assert "3 fetched" in fetch(centre, tmp_path / "f", keys=FEW)
    failed = table(tmp_path / "f" / ".fetch" / "failures.csv")
    assert len(failed) == 3 and failed["cause"].str.contains("403").all()
    centre.spoil = lambda *_: None
    assert "3 fetched" in fetch(centre, tmp_path / "f", keys=FEW)
    assert not len(table(tmp_path / "f" / ".fetch" / "failures.csv"))


def test_a_centre_that_is_down_ends_the_run_with_one_message(centre, tmp_path):
    centre.spoil = lambda *_: 502
    output = fetch(centre, tmp_path / "f", status=1)
    assert "gives no events (HTTP 502" in output and "html" not in output and len(centre.asked) == 6


def test_credentials_reach_no_script_and_no_log(centre, tmp_path, monkeypatch):
    secret = "correct-horse"
    monkeypatch.setenv("HOME", str(tmp_path))  # so that it is searched too
    monkeypatch.setenv("SEISBATCH_FDSN_USER", "me")
    monkeypatch.setenv("SEISBATCH_FDSN_PASSWORD", secret)
    output = fetch(centre, tmp_path / "f", keys=FEW)
    assert any(path.endswith("queryauth") for _, path, _, _ in centre.asked)
    paths = "--archive", tmp_path / "a", "--out", tmp_path / "o", "--ingest", tmp_path / "f"
    chain = "schedule", "ss", *paths, *DATES, "--site", "fetch.partition=net", "--dry-run"
    output += call(*chain, "--provider", centre.address)
    assert "--partition=net" in output.partition("== fetch ==")[2].partition("== ingest ==")[0]
    output += call(*chain, "--provider", centre.address.replace("//", f"//me:{secret}@"), status=1)
    kept = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert "~/.netrc" in output and secret not in output and secret.encode() not in kept
