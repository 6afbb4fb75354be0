"""`fetch` against a real dataselect server. docs/ss.md credits the records that it serves."""

import itertools
import socket
import threading

import numpy as np
import obspy
import pandas as pd
import pytest

from tests import fdsn
from tests.helpers import call, start, stored, table

DATES = ("--start", "2017-11-19", "--end", "20.11.2017")
QUICK = ("fetch.pause_s=0.01",)
#: Two stations with three channels each, for the tests that need no more.
FEW = (*QUICK, "fetch.stations=[HRV, SSPA]")


@pytest.fixture(scope="module")
def new_centre(data, tmp_path_factory):
    with fdsn.loyalty(data, tmp_path_factory.mktemp("server")) as make:
        yield make


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch, tmp_path):
    lookup = socket.getaddrinfo

    def guarded(host, *rest, **options):
        assert host == "127.0.0.1"
        return lookup(host, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("HOME", str(tmp_path))


@pytest.fixture
def centre(new_centre):
    with new_centre() as own:
        yield own


def fetch(centre, out, *options, keys=QUICK, status=0):
    words = ("fetch", "ss", "--provider", centre.address, *DATES, "--out", out, *options)
    return call(*words, keys=keys, status=status)


def files(folder):
    paths = (p for p in folder.rglob("*") if p.is_file() and ".fetch" not in p.parts)
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


@pytest.fixture(scope="module")
def clean(new_centre, tmp_path_factory):
    with new_centre() as centre, pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "*")
        fetch(centre, folder := tmp_path_factory.mktemp("clean"))
        assert centre.most_at_once == 1
    return folder


def test_fetched_files_give_the_picks_of_the_files_themselves(clean, data, tmp_path):
    picks = []
    for name, source in (("fetched", clean), ("own", data / "loyalty-2017")):
        said = call("ingest", source, "--out", tmp_path / name)
        assert "warning" not in said and "Passed over" not in said
        paths = "--archive", tmp_path / name, "--out", tmp_path / f"{name}-out"
        call("run", "ss", *paths, keys=["stacks.radii_deg=[]"])
        picks.append(table(paths[-1] / "picks.csv").drop(columns="source_file"))
    assert picks[0]["accepted"].sum() > 30
    # The server writes the record that it trims anew, with its time rounded to 0.1 ms. That can
    # change the last bit of a window, which is kept to 2**-20 of its peak. A pick is the top of a
    # parabola through three samples, so such a bit moves it by the ratio of the bit to the swing's
    # curvature, which is least for a faint swing at the longest period, 50 s. Times end at 1 ms.
    curvature = picks[1]["amplitude"].abs() * (2 * np.pi * 0.1 / 50) ** 2
    allowed_s = 1.5e-3 + 0.1 * 2 * 2**-20 / curvature
    fetched, own = (pd.to_datetime(found.pop("time")) for found in picks)
    assert ((fetched - own).dt.total_seconds().abs() <= allowed_s).all()
    fetched, own = (found.pop("offset_s") for found in picks)
    assert ((fetched - own).abs() <= allowed_s + 3e-3).all()  # SS has its own share
    pd.testing.assert_frame_equal(*picks, atol=1.5e-3)


def test_a_second_fetch_downloads_no_waveform_and_changes_no_file(clean, centre):
    before = {path: path.stat().st_mtime_ns for path in clean.glob("[!.]*/**/*.*")}
    assert "0 fetched" in fetch(centre, clean) and not centre.waveform_bytes
    assert before == {path: path.stat().st_mtime_ns for path in before}
    assert not any("response" in str(query) for _, _, query, _ in centre.asked)


def test_faults_and_a_kill_end_in_the_same_files(clean, centre, tmp_path):
    cuts = {
        "in a record": lambda reply: (reply[: len(reply) // 2 + 7], len(reply) // 2 + 7),
        "between records": lambda reply: (reply[: 2 * 4096], 2 * 4096),
        "against its length": lambda reply: (reply[:1000], len(reply)),
    }
    kinds = [429, 502, 204, *cuts, 413, 503, None]
    faults = {
        "event": iter([502, "in a record", 204, 413]),
        "station": iter([503, 413, None, None, None, 413, 204, "in a record"]),
    }
    faults["dataselect"] = itertools.chain(kinds, [None, "kill"], kinds[1:])
    stalled = threading.Event()

    def spoil(service, query, reply):
        fault = next(faults[service], None)
        if fault == "kill":
            stalled.set()
            process.kill()
        return (
            cuts[fault](reply)
            if fault in cuts and reply
            else fault
            if isinstance(fault, int)
            else None
        )

    centre.spoil = spoil
    process = start(
        "fetch", "ss", "--provider", centre.address, *DATES, "--out", tmp_path / "f", keys=QUICK
    )
    said = process.communicate(timeout=120)[0]
    assert stalled.is_set() and 1 < len(files(tmp_path / "f")) < len(files(clean)), said
    assert "Failed" not in fetch(centre, tmp_path / "f")
    assert files(tmp_path / "f") == files(clean)
    first, second = [when for service, _, _, when in centre.asked if service == "dataselect"][:2]
    assert second - first >= 1  # as the 429 asked


def test_a_channel_that_is_too_large_comes_in_parts(centre, tmp_path):
    def spoil(service, query, reply):
        return 413 if service == "dataselect" and len(reply) > 40_000 else None

    fetch(centre, tmp_path / "whole", keys=FEW)
    centre.spoil = spoil
    fetch(centre, tmp_path / "parts", keys=FEW)
    whole, parts = (obspy.read(tmp_path / n / "waveforms/*/*").sort() for n in ("whole", "parts"))
    assert len(whole) == 6 and [list(t.data) for t in whole] == [list(t.data) for t in parts]


def test_a_dry_run_counts_and_writes_nothing(centre, clean, tmp_path):
    said = fetch(centre, tmp_path / "f", "--dry-run")
    held = [len(content) for name, content in files(clean).items() if name.endswith("mseed")]
    words = said.partition("Waveforms: ")[2].replace(",", "").split()
    assert int(words[0]) >= len(held) and 0.5 < int(words[4]) / sum(held) < 2.5
    assert not (tmp_path / "f").exists() and not centre.waveform_bytes


def test_revised_origins_and_responses_reach_the_archive(centre, tmp_path):
    ingest = "ingest", tmp_path / "f", "--out", tmp_path / "a"
    fetch(centre, tmp_path / "f", keys=FEW)
    call(*ingest)
    before, centre.waveform_bytes = stored(tmp_path / "a"), 0
    centre.catalog[0].origins[0].time += 6
    centre.catalog[0].origins[0].depth = 30_000
    centre.stations["IU.HRV"] = centre.stations["IU.HRV"].replace(
        b"<Latitude>42.", b"<Latitude>43."
    )
    centre.updated.add("IU.HRV")
    said = fetch(centre, tmp_path / "f", keys=FEW)
    assert "1 have a revised origin" in said and "1 have a new or revised file" in said
    call(*ingest)
    after = stored(tmp_path / "a")
    assert [r.id for r in after] == [r.id for r in before] and not centre.waveform_bytes
    assert (after[0].event.time_ns - before[0].event.time_ns, after[0].event.depth_km) == (6e9, 30)
    assert after[0].station_deg[0] == pytest.approx(before[0].station_deg[0] + 1)


def test_every_failed_request_is_listed_and_asked_again(centre, tmp_path):
    centre.spoil = lambda service, query, _: (
        403 if service == "dataselect" and "HRV" in query else None
    )
    assert "3 fetched" in fetch(centre, tmp_path / "f", keys=FEW)
    failed = table(tmp_path / "f" / ".fetch" / "failures.csv")
    assert len(failed) == 3 and failed["cause"].str.contains("403").all()
    centre.spoil = lambda *_: None
    assert "3 fetched" in fetch(centre, tmp_path / "f", keys=FEW)
    assert not len(table(tmp_path / "f" / ".fetch" / "failures.csv"))


def test_a_centre_that_is_down_ends_the_run_with_one_message(centre, tmp_path):
    centre.spoil = lambda *_: 502
    said = fetch(centre, tmp_path / "f", status=1)
    assert "gives no events (HTTP 502" in said and "html" not in said and len(centre.asked) == 6


def test_credentials_reach_no_script_and_no_log(centre, tmp_path, monkeypatch):
    secret = "correct-horse"
    monkeypatch.setenv("SEISBATCH_FDSN_USER", "me")
    monkeypatch.setenv("SEISBATCH_FDSN_PASSWORD", secret)
    said = fetch(centre, tmp_path / "f", keys=FEW)
    assert any(path.endswith("queryauth") for _, path, _, _ in centre.asked)
    paths = "--archive", tmp_path / "a", "--out", tmp_path / "o", "--ingest", tmp_path / "f"
    chain = "schedule", "ss", *paths, *DATES, "--site", "fetch.partition=net", "--dry-run"
    said += call(*chain, "--provider", centre.address)
    assert "--partition=net" in said.partition("== fetch ==")[2].partition("== ingest ==")[0]
    said += call(*chain, "--provider", centre.address.replace("//", f"//me:{secret}@"), status=1)
    kept = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert "~/.netrc" in said and secret not in said and secret.encode() not in kept
