"""miniSEED is stored as it came, and decoded when it is used. ObsPy gives the true samples."""

import io
import shutil
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np
import obspy
import pytest

from seisbatch import open_archive
from seisbatch.archive import read
from seisbatch.archive.contents import Source
from seisbatch.archive.deferred import Copied
from seisbatch.core.records import Trace
from seisbatch.errors import DamagedFileError
from seisbatch.ingest import run
from seisbatch.ingest.formats import mseed_runs
from tests import harness
from tests.helpers import ORIGIN, call, onset_samples, stored, table


def trace(station, samples, start_s=0.0, channel="HHZ", rate_hz=40.0):
    codes = {"network": "XX", "station": station, "channel": channel}
    return obspy.Trace(samples, codes | {"starttime": ORIGIN + start_s, "sampling_rate": rate_hz})


def as_bytes(*traces, **options):
    buffer = io.BytesIO()
    obspy.Stream(traces).write(buffer, "MSEED", **{"reclen": 512} | options)
    return buffer.getvalue()


def counts(seed, count=30_000):
    return np.random.default_rng(seed).integers(-300, 300, count).cumsum().astype("i4")


def test_any_window_of_any_ordinary_file_is_what_obspy_reads(tmp_path):
    a, b = (as_bytes(trace("MIX", counts(n), channel=f"HH{n}")) for n in (1, 2))
    in_turn = [part[at : at + 512] for at in range(0, len(a + b), 512) for part in (a, b)]
    files = {
        "steim1": as_bytes(trace("A", counts(0)), encoding="STEIM1", reclen=4096),
        "little": as_bytes(trace("B", counts(1)), byteorder="<"),
        "short": as_bytes(trace("C", (counts(2) % 999).astype("i2")), encoding="INT16"),
        "floats": as_bytes(trace("D", counts(3).astype("f4") / 7), reclen=16384),
        "doubles": as_bytes(trace("E", counts(4) / 7)),
        "gaps": as_bytes(trace("F", counts(5, 999)), trace("F", counts(6, 5000), 100.3)),
        "interleaved": b"".join(in_turn),
        "two lengths": as_bytes(trace("G", counts(7)))
        + as_bytes(trace("H", counts(8)), reclen=4096),
    }
    (tmp_path / "in").mkdir()
    for name, content in files.items():
        (tmp_path / "in" / name).write_bytes(content)
    call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    found = {
        (piece.sensor + piece.component, piece.start_ns): piece.samples
        for record in harness.records(tmp_path / "archive")
        for piece in record.traces
    }
    expected = [piece for name in files for piece in obspy.read(tmp_path / "in" / name)]
    assert len(found) == len(expected) == 11
    rng = np.random.default_rng(0)
    for piece in expected:
        samples = found[piece.id, piece.stats.starttime.ns]
        assert isinstance(samples, Copied) and len(samples) == len(piece)
        for first, end in np.sort(rng.integers(len(piece) + 1, size=(9, 2))):
            assert np.array_equal(samples[first:end], piece.data[first:end])
        assert np.array_equal(samples.load(), piece.data)
    assert not list((tmp_path / "archive").glob(".*.partial"))


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("midnight", ["2021-01-01", "2020-09-12", "2048-01-01"])
def test_records_run_forward_when_any_byte_of_their_time_carries(midnight, byteorder):
    """Day 256 and the year 2048 carry into the high byte. A record lasts under a second."""
    piece = trace("A", counts(0), rate_hz=250.0)
    piece.stats.starttime = obspy.UTCDateTime(midnight) - 70.003
    content = as_bytes(piece, byteorder=byteorder, reclen=256, encoding="INT32")
    ((_, start_ns, _, records),) = mseed_runs.runs(content)
    assert start_ns == piece.stats.starttime.ns and np.array_equal(records[:], piece.data)
    for at in range(256, len(content), 256):
        swapped = content[at : at + 256] + content[at - 256 : at]
        assert mseed_runs.runs(swapped) is None


def test_long_and_short_traces_keep_their_samples_through_many_writes(tmp_path):
    lengths = {"A": 700_000, "B": 50, "C": 200_000, "D": 100_000, "E": 300_000, "F": 900}
    files = {
        name: as_bytes(trace(name, counts(count, count)), encoding="INT32")
        for name, count in lengths.items()
    }
    ingest_with_event(tmp_path, files)
    assert len(read.list_files(tmp_path / "archive")) == 1
    found = {record.traces[0].station: record.traces[0] for record in stored(tmp_path / "archive")}
    for name in files:
        assert np.array_equal(found[name].samples, obspy.read(tmp_path / "in" / name)[0].data)


@pytest.mark.parametrize("kind", [Source, Trace])
def test_what_is_amended_holds_nothing_that_its_fields_determine(kind):
    """A copy that skips the constructor would carry such a value along, and it would be stale."""
    assert not hasattr(kind, "__post_init__")
    assert not any(isinstance(member, cached_property) for member in vars(kind).values())


def test_records_out_of_order_or_twice_are_decoded_and_sorted(tmp_path):
    content = as_bytes(trace("A", counts(0)))
    (tmp_path / "in").write_bytes(content[5120:] + content[:5120])
    call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    pieces = [piece for record in stored(tmp_path / "archive") for piece in record.traces]
    assert np.array_equal(np.concatenate([piece.samples for piece in pieces]), counts(0))


def test_records_may_grow_shorter_within_a_channel(tmp_path):
    first, second = trace("A", counts(0)[:9000]), trace("A", counts(0)[9000:9100], 225)
    (tmp_path / "in").write_bytes(as_bytes(first, reclen=4096) + as_bytes(second))
    call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    assert np.array_equal(stored(tmp_path / "archive")[0].traces[0].samples, counts(0)[:9100])


def test_a_record_that_claims_more_samples_than_it_holds_is_left_out(tmp_path):
    content = bytearray(as_bytes(trace("A", counts(0, 1000)), encoding="INT32"))
    content[512 + 30 : 512 + 32] = (400).to_bytes(2)
    (tmp_path / "in").write_bytes(content)
    assert "1 damaged records" in call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    pieces = [piece.samples for record in stored(tmp_path / "archive") for piece in record.traces]
    assert set(np.concatenate(pieces)) < set(counts(0, 1000))


@pytest.mark.parametrize(("spool_bytes", "reads"), [(1e9, 1), (0, 2)])
def test_an_input_is_read_once_if_the_spool_has_room(tmp_path, monkeypatch, spool_bytes, reads):
    path = tmp_path / "in"
    path.write_bytes(as_bytes(trace("A", counts(0))))
    read_bytes, read_paths = Path.read_bytes, []
    monkeypatch.setattr(
        Path, "read_bytes", lambda self: read_paths.append(self) or read_bytes(self)
    )
    monkeypatch.setattr(run, "_SPOOL_BYTES", spool_bytes)
    call("ingest", path, "--out", tmp_path / "archive")
    assert read_paths.count(path) == reads
    assert np.array_equal(stored(tmp_path / "archive")[0].traces[0].samples, counts(0))


def test_a_record_that_does_not_decode_is_rejected_and_found(tmp_path):
    (tmp_path / "in").mkdir()
    samples = (1000 * onset_samples(0)).astype("i4")
    for station, spoiled_s in (("GOOD", None), ("EARLY", 1), ("BAD", 30)):
        content = bytearray(as_bytes(trace(station, samples)))
        if spoiled_s:
            at = int(len(content) * spoiled_s * 40 / len(samples)) // 512 * 512
            content[at + 200 : at + 208] = bytes(range(1, 9))
        (tmp_path / "in" / station).write_bytes(content)
    rows = "".join(f"{name},t0,{ORIGIN + 30}\n" for name in ("GOOD", "EARLY", "BAD"))
    (tmp_path / "labels.csv").write_text("source_file,phase,time\n" + rows)
    archive = tmp_path / "archive"
    call("ingest", tmp_path / "in", "--out", archive, "--labels", tmp_path / "labels.csv")
    call("run", "onset", "--archive", archive, "--out", tmp_path, keys=["picker=stalta"])
    reasons = table(tmp_path / "records.csv").set_index("source_file")["reason"].dropna()
    assert list(reasons.index) == ["BAD"] and reasons["BAD"].startswith("undecodable: HHZ lacks")

    output = call("verify", archive, "--set-aside", status=1)
    assert "none damaged" in output and "in/GOOD" not in output
    assert output.count("has miniSEED records that do not decode: 1, from XX.") == 2
    assert not read.damaged_files(archive)


def spoiled(content, share):
    """Return miniSEED with bad samples in the record at this share of its length."""
    at = int(len(content) * share) // 512 * 512 + 200
    return content[:at] + bytes(range(1, 9)) + content[at + 8 :]


def ingest_with_event(tmp_path, files):
    (tmp_path / "in").mkdir()
    for name, content in files.items():
        (tmp_path / "in" / name).write_bytes(content)
    (tmp_path / "in/events.csv").write_text(f"time,latitude,longitude\n{ORIGIN},10,20\n")
    return call("ingest", tmp_path / "in", "--out", tmp_path / "archive")


def test_a_bad_record_is_found_in_any_file_and_leaves_a_gap_in_the_stream(tmp_path):
    plain = spoiled(as_bytes(trace("PLAIN", counts(0))), 0.5)
    mixed = spoiled(as_bytes(trace("MIXED", counts(0))), 0.5)
    files = {
        "plain": plain,
        "day": spoiled(as_bytes(trace("DAY", counts(0), -14_000, rate_hz=1.0)), 0.5),
        "out-of-order": mixed[5120:] + mixed[:5120],
    }
    ingest_with_event(tmp_path, files)
    output = call("verify", tmp_path / "archive", status=1)
    assert all(f"in/{name}" in output for name in files)
    archive = open_archive(tmp_path / "archive")
    for record_id in archive.records.index:
        before, *_, after = pieces = archive.stream(record_id)
        rate_hz = before.stats.sampling_rate
        assert 100 < (after.stats.starttime - pieces[-2].stats.endtime) * rate_hz < 500
        for piece in pieces:
            start = ORIGIN - (14_000 if rate_hz == 1 else 0)
            first = round((piece.stats.starttime - start) * rate_hz)
            assert piece.data.dtype == "i4"
            assert np.array_equal(piece.data, counts(0)[first : first + len(piece)])
    assert len(archive.records) == 3


@pytest.mark.parametrize(("step_s", "warned"), [(0.01, True), (0.0001, False)])
def test_a_drifting_clock_is_named(tmp_path, step_s, warned):
    pieces = [trace("A", counts(n, 200), n * (5 + step_s)) for n in range(31)]
    output = ingest_with_event(tmp_path, {"a": b"".join(map(as_bytes, pieces))})
    assert ("drifts by +0.30 s" in output) == ("drifts" in output) == warned


def test_a_piece_before_the_origin_stays_with_its_file(tmp_path):
    pieces = trace("A", counts(0, 4000), -120), trace("A", counts(1), -10)
    far = trace("A", counts(2, 4000), -9000)
    ingest_with_event(tmp_path, {"a": as_bytes(far, *pieces)})
    by_event = {record.event.id: len(record.traces) for record in stored(tmp_path / "archive")}
    assert by_event.pop("") == 1 and list(by_event.values()) == [2]


def test_records_in_reverse_order_are_one_recording_however_early_it_begins(tmp_path):
    content = as_bytes(trace("A", counts(0), -300))
    records = [content[at : at + 512] for at in range(0, len(content), 512)]
    ingest_with_event(tmp_path, {"a": b"".join(reversed(records))})
    (record,) = stored(tmp_path / "archive")
    assert record.event.id and sum(len(piece.samples) for piece in record.traces) == 30_000


def test_setting_a_file_aside_names_the_sources_that_are_gone(tmp_path):
    ingest_with_event(tmp_path, {name: as_bytes(trace(name, counts(0))) for name in "AB"})
    (tmp_path / "in/B").unlink()
    samples = harness.records(tmp_path / "archive")[0].traces[0].samples
    content = bytearray(samples.path.read_bytes())
    content[samples.byte] ^= 1
    samples.path.write_bytes(content)
    output = call("verify", tmp_path / "archive", "--set-aside", status=1)
    assert f"1 are gone, such as {tmp_path / 'in/B'}" in output


def test_a_changed_byte_in_the_archive_is_damage(tmp_path):
    (tmp_path / "in").write_bytes(as_bytes(trace("A", counts(0))))
    call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    (path,) = read.list_files(tmp_path / "archive")
    whole = path.read_bytes()
    samples = harness.records(tmp_path / "archive")[0].traces[0].samples
    # The index, a record's number, which no decoder reads, and the last byte of padding.
    for offset in (0, 9, samples.size - 512, samples.size - 1):
        content = bytearray(whole)
        content[samples.byte + offset] ^= 1
        path.write_bytes(content)
        with pytest.raises(DamagedFileError):
            read.verify_file(path)


@pytest.mark.parametrize("dataset", ["responses/gain", "responses/frequency_hz", "traces"])
def test_a_changed_bit_in_the_metadata_rejects_records_and_moves_no_pick(
    simulated, tmp_path, dataset
):
    archive = shutil.copytree(simulated("pcp", 40, "simulate.records_per_event=40"), tmp_path / "a")
    (path,) = read.list_files(archive)
    with h5py.File(path) as file:
        byte = file[dataset].id.get_offset() + 3
    content = bytearray(path.read_bytes())
    content[byte] ^= 1
    path.write_bytes(content)
    call("run", "pcp", "--archive", archive, "--out", tmp_path / "out")
    assert table(tmp_path / "out/records.csv")["reason"][0].startswith("damaged archive file")
