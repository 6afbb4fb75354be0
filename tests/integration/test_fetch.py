"""`fetch` against a real dataselect server, which serves one made-up earthquake."""

import itertools
import threading

import numpy as np
import obspy
import pandas as pd
import pytest

from tests.fetching import DATES, FAR, FEW, QUICK, RECORD_BYTES, fetch, files, waveforms
from tests.helpers import call, start, stored, table


def test_only_stations_with_samples_at_the_jobs_distances_are_fetched(clean):
    assert {path.stem for path in (clean / "stations").iterdir()} == set(FAR)
    assert len(waveforms(clean)) == 3 * len(FAR) and len(list(clean.glob("waveforms/*/*"))) == 1


def test_fetched_files_give_the_picks_of_the_files_themselves(clean, served, tmp_path):
    picks = []
    for name, folder in (("fetched", clean), ("original", served)):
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
    assert killed.is_set() and 0 < len(files(tmp_path / "f")) < len(files(clean)), output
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
    assert all(trace.stats.mseed.number_of_records > 3 for trace in parts)


def test_a_dry_run_counts_and_writes_nothing(centre, clean, tmp_path):
    output = fetch(centre, tmp_path / "f", "--dry-run")
    size = sum(path.stat().st_size for path in clean.glob("waveforms/*/*"))
    words = output.partition("Waveforms: ")[2].replace(",", "").split()
    assert int(words[0]) >= 3 * len(FAR) and 0.5 < int(words[4]) / size < 2.5
    assert "Files: 1 of waveforms" in output and " hours" in output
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
