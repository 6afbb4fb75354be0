"""Catalogues, station files and samples as other groups hand them over."""

import bz2
import gzip
import io
import pickle
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import obspy
import pymseed
import pytest
from obspy.core import event as qml

from seisbatch.dsp.spectral import response_at
from seisbatch.jobfile.checking import bundled_names
from seisbatch.storage import limits
from tests.helpers import (
    ORIGIN,
    call,
    make_event,
    make_inventory,
    make_trace,
    stored,
    table,
    write_sac,
)

EXAMPLES = Path(obspy.__file__).parent / "io"
COUNTS = np.random.default_rng(0).integers(-999, 999, 6000, "i4")
NO_EVENT = dict.fromkeys(("o", "evla", "evlo", "evdp", "mag"))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def ingest(folder, *options):
    output = call("ingest", folder, "--out", folder.with_name("archive"), *options)
    return output, stored(folder.with_name("archive"))


def run(job, folder, *keys):
    out = folder.with_name("out")
    call("run", job, "--archive", folder.with_name("archive"), "--out", out, keys=keys)
    return table(out / "records.csv").set_index("source_file"), table(out / "picks.csv")


def catalogue(folder, *rows, header="time,latitude,longitude,depth,mag"):
    lines = [",".join(map(str, row)) for row in rows]
    (folder / "events.csv").write_text("\n".join([header, *lines]))


def miniseed(trace=None, **options):
    content = io.BytesIO()
    (trace or make_trace(COUNTS)).write(content, "MSEED", reclen=512, **options)
    return content.getvalue()


@pytest.mark.parametrize("later", [False, True])
def test_headers_with_a_centroid_join_the_catalogues_event(folder, later):
    for name, late_s, north in (("OK", 0, 0), ("LATE", 12, 0), ("FAR", 0, 0.8), ("OTHER", 900, 0)):
        write_sac(folder / name, kstnm=name, origin=ORIGIN + late_s, evla=10 + north, mag=None)
    if later:
        ingest(folder)
    catalogue(folder, (ORIGIN, 10, 20, 33, 7))
    output, records = ingest(folder)
    events = {
        record.traces[0].station: (record.event.time_ns - ORIGIN.ns, record.event.depth_km)
        for record in records
    }
    assert events == {"OK": (0, 33), "LATE": (0, 33), "FAR": (0, 33), "OTHER": (900e9, 15)}
    assert later or "1 files match no event of the catalogue" in output


def test_a_small_event_does_not_claim_its_aftershock(folder):
    write_sac(folder / "a", origin=ORIGIN + 12, mag=None)
    catalogue(folder, (ORIGIN, 10, 20, 33, 3))
    assert ingest(folder)[1][0].event.time_ns == (ORIGIN + 12).ns


@pytest.mark.parametrize("later", [False, True])
def test_a_doublet_stays_two_events(folder, later):
    write_sac(folder / "a", kstnm="A", mag=None)
    write_sac(folder / "b", kstnm="B", origin=ORIGIN + 2, evlo=20.36, mag=None)
    if later:
        ingest(folder)
    catalogue(folder, (ORIGIN, 10, 20, 5, 2.5), (ORIGIN + 2, 10, 20.36, 17, 2.8))
    depths_km = {record.traces[0].station: record.event.depth_km for record in ingest(folder)[1]}
    assert depths_km == {"A": 5, "B": 17}


@pytest.mark.parametrize(("column", "depth"), [("dep", 600), ("unknown", 15)])
def test_a_missing_depth_never_overrules_a_known_one(folder, column, depth):
    write_sac(folder / "a")
    catalogue(folder, (ORIGIN, 10, 20, 600), header=f"time,lat,lon,{column}")
    (record,) = ingest(folder)[1]
    assert (record.event.depth_km, record.event.magnitude) == (depth, 6.5)


@pytest.mark.parametrize("together", [True, False])
def test_adjoining_files_are_continuous_data(folder, together):
    hours = np.random.default_rng(0).integers(-99, 99, 7200, "i4")
    start = ORIGIN - 3300
    catalogue(folder, (ORIGIN, 10, 20, 15, 6), (ORIGIN + 400, 50, 0, 10, 5))
    for hour in (0, 1):
        make_trace(hours[3600 * hour :][:3600], "LHZ", start + 3600 * hour, 1).write(
            folder / str(hour), "MSEED"
        )
        if hour or not together:
            records = ingest(folder)[1]
    for record, first in zip(records, (2700, 3100), strict=True):
        samples = np.concatenate([trace.samples for trace in record.traces])
        assert list(samples) == list(hours[first:])


@pytest.mark.parametrize("start", [" PDE ", "PDE ", "PDEW"])
def test_the_first_line_of_a_cmtsolution_may_be_shifted(folder, start):
    write_sac(folder / "a", **NO_EVENT)
    lines = (EXAMPLES / "cmtsolution/tests/data/CMTSOLUTION").read_text().strip("\n").split("\n")
    lines[0] = f"{start}2020  3 14 23 30  0.00 -10.0000-120.0000 100.0 6.0 6.0 NOWHERE"
    (folder / "CMTSOLUTION").write_text("\n".join(lines))
    event = ingest(folder)[1][0].event
    assert (event.time_ns, event.longitude_deg, event.depth_km) == (ORIGIN.ns, -120, 100)


@pytest.mark.parametrize(
    "fault", ["historical", "unlocated", "cut", "row of 1356", "short row", "word"]
)
def test_one_bad_event_costs_no_other(folder, fault):
    write_sac(folder / "a", **NO_EVENT)
    rows = {
        "row of 1356": ("1356-10-18T21:00:00", 47, 7, 10, 6),
        "short row": (ORIGIN + 9999, 47),
        "word": (ORIGIN + 9999, "north", 7, 10, 6),
    }
    if fault in rows:
        catalogue(folder, rows[fault], (ORIGIN, 10, 20, 15, 6))
    else:
        bad = make_event(
            obspy.UTCDateTime(1356, 10, 18) if fault == "historical" else ORIGIN + 9999
        )
        bad.origins[0].latitude = None if fault == "unlocated" else 47
        path = folder / "events.xml"
        obspy.Catalog([make_event(), bad]).write(path, "QUAKEML")
        if fault == "cut":
            path.write_bytes(path.read_bytes()[:-200])
    output, (record,) = ingest(folder)
    assert record.event.depth_km == 15 and "passed over" in output


@pytest.mark.parametrize("kind", ["QUAKEML", "NORDIC", "SCML"])
def test_analysts_picks_become_labels_and_a_table_overrules_them(folder, kind):
    write_sac(folder / "a")
    event = make_event()
    where = qml.WaveformStreamID("NA", "ONE", "00", "HHZ")

    def write(late_s):
        event.picks = [
            qml.Pick(
                time=ORIGIN + seconds + late_s,
                waveform_id=where,
                phase_hint=phase,
                evaluation_mode=mode,
            )
            for seconds, phase, mode in (
                (31, "Pg", "manual"),
                (35, "S", "manual"),
                (33, "PmP", "automatic"),
            )
        ]
        event.origins[0].arrivals = [
            qml.Arrival(pick_id=pick.resource_id, phase=pick.phase_hint) for pick in event.picks
        ]
        obspy.Catalog([event]).write(str(folder / "events"), kind)

    def labels(*options):
        record = ingest(folder, *options)[1][0]
        return {phase: (time_ns - ORIGIN.ns) / 1e9 for phase, time_ns in record.labels.items()}

    write(0)
    assert labels() == {"P": 31, "Pg": 31, "S": 35}
    table_path = folder.with_name("l.csv")
    table_path.write_text(f"source_file,phase,time\na,S,{ORIGIN + 36}")
    labels("--labels", table_path)
    write(0.5)
    assert labels() == {"P": 31.5, "Pg": 31.5, "S": 36}


def write_stations(folder, change):
    inventory = make_inventory(place=(50.0, 20.0))
    change(inventory[0][0][0])
    inventory.write(str(folder / "stations.xml"), "STATIONXML")
    catalogue(folder, (ORIGIN, 10, 20, 15, 6))


def in_units(name, per_metre):
    def change(channel):
        channel.response.response_stages[0].input_units = name
        channel.response.response_stages[0].stage_gain /= per_metre
        channel.response.instrument_sensitivity.input_units = name
        channel.response.instrument_sensitivity.value /= per_metre

    return change


def with_a_stage_of_other_units(channel):
    from obspy.core.inventory import PolesZerosResponseStage as Stage

    channel.response.response_stages[0].output_units = "V"
    channel.response.response_stages.append(
        Stage(2, 1, 1, "COUNTS", "COUNTS", "LAPLACE (RADIANS/SECOND)", 1, [], [])
    )


@pytest.mark.parametrize(
    ("change", "codes"),
    [
        (lambda channel: setattr(channel, "location_code", ""), {"location": "--"}),
        (lambda channel: None, {"channel": "bhz", "station": "one"}),
        (in_units("um/s", 1e6), {}),
        (in_units("NM/SEC", 1e9), {}),
        (with_a_stage_of_other_units, {}),
    ],
)
def test_a_response_is_found_however_it_is_written(folder, change, codes, capfd):
    trace = make_trace(COUNTS)
    frequency = np.geomspace(0.01, 4, 9)
    trace.stats.update(codes)
    trace.write(folder / "a", "MSEED")
    write_stations(folder, change)
    expected = make_inventory()[0][0][0].response.get_evalresp_response_for_frequencies(
        frequency, "DISP"
    )
    capfd.readouterr()
    assert response_at(ingest(folder)[1][0].traces[0].response, frequency) == pytest.approx(
        expected, rel=2e-3
    )
    assert "EVRESP" not in capfd.readouterr().err


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            lambda channel: setattr(channel, "end_date", obspy.UTCDateTime(2015, 1, 1)),
            "ended on 2015-01-01",
        ),
        (lambda channel: channel.response.response_stages.clear(), "gives no stages"),
        (
            lambda channel: setattr(channel, "location_code", "10"),
            "has the locations and channels 10.BHZ",
        ),
        (in_units("PA", 1), "begins in PA"),
        (lambda channel: setattr(channel, "dip", 0), "contradicts its name"),
        (None, "prepare.response=none"),
    ],
)
def test_the_reason_names_the_true_cause(folder, change, cause):
    samples = np.tile(COUNTS, 3) * (1 if change else np.float32(1e-9))
    make_trace(samples).write(folder / "a", "MSEED")
    write_stations(folder, change or (lambda channel: None))
    ingest(folder)
    assert cause in run("pcp", folder)[0].loc["a", "reason"]


def test_a_vertical_with_a_horizontals_inclination_is_not_turned_over(folder):
    write_sac(folder / "a", cmpinc=90)
    ingest(folder)
    assert "contradicts its name" in run("onset", folder)[0].loc["a", "reason"]


def test_counts_that_are_taken_as_displacement_are_said_to_be(folder):
    make_trace(np.tile(COUNTS, 8)).write(folder / "a", "MSEED")
    write_stations(folder, lambda channel: channel.response.response_stages.clear())
    ingest(folder)
    note = run("surface-qc", folder)[0].loc["a", "note"]
    assert "no stages" in note and "taken as displacement" in note


def test_one_bad_channel_costs_no_other(folder):
    make_trace(COUNTS).write(folder / "a", "MSEED")
    path = folder / "s.xml"
    make_inventory([("BHN", 0, 0), ("BHZ", 0, -90)]).write(str(path), "STATIONXML")
    path.write_text(path.read_text().replace(">0.0</Dip>", ">level</Dip>"))
    output, (record,) = ingest(folder)
    assert "NA.ONE.00.BHN is passed over" in output and record.traces[0].response


def test_rotated_channels_join_their_vertical(folder):
    for name in ("BHZ", "radial", "trnsvers"):
        write_sac(folder / name, kcmpnm=name)
    (record,) = ingest(folder)[1]
    assert [trace.channel for trace in record.traces] == ["BHZ", "R", "T"]


_VOLUME = b"000001V 0100072 2.4092020,061,10:00:00.0000~2020,061,10:01:00.0000~~~~".ljust(512)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda content: content[:1024] + bytes(512) + content[1024:],
        lambda content: content[:1024] + b"some text" + content[1024:],
        lambda content: bytes(512) + content,
        lambda content: _VOLUME + content,
    ],
)
def test_what_lies_between_miniseed_records_costs_no_sample(folder, spoil):
    (folder / "a").write_bytes(spoil(miniseed()))
    assert list(ingest(folder)[1][0].traces[0].samples) == list(COUNTS)


def test_a_miniseed_record_that_is_cut_off_costs_only_its_samples(folder):
    (folder / "a").write_bytes(miniseed()[:-100])
    output, (record,) = ingest(folder)
    (trace,) = record.traces
    assert "passed over" in output and 5600 < len(trace.samples) < 6000
    assert list(trace.samples) == list(COUNTS[: len(trace.samples)])


def test_a_miniseed_record_that_does_not_decode_costs_only_its_samples(folder):
    content = miniseed()
    (folder / "a").write_bytes(content[:1200] + bytes(99) + content[1299:])
    _, (record,) = ingest(folder)
    samples = np.asarray(record.traces[0].samples)
    decoded = np.isfinite(samples)
    assert 5600 < decoded.sum() < 6000 and list(samples[decoded]) == list(COUNTS[decoded])
    assert "not decode" in call("verify", folder.with_name("archive"), status=1)


def version_3():
    listed = pymseed.MS3TraceList()
    listed.add_data("FDSN:NA_ONE_00_B_H_Z", COUNTS, "i", 20.0, starttime=ORIGIN.ns)
    return b"".join(listed.generate(format_version=3))


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, member_bytes in members.items():
            packed.writestr(name, member_bytes)
    return content.getvalue()


def tarred(members, links=()):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as tar:
        for name, target in links:
            link = tarfile.TarInfo(name)
            link.type = tarfile.SYMTYPE
            link.linkname = target
            tar.addfile(link)
        for name, member_bytes in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(member_bytes)
            tar.addfile(member, io.BytesIO(member_bytes))
    return content.getvalue()


@pytest.mark.parametrize(
    "kind",
    [
        *("GSE2", "SH_ASC", "SLIST", "TSPAIR", "SACXY", "Q", "AH"),
        version_3,
        lambda: gzip.compress(miniseed()),
        lambda: bz2.compress(tarred({"a/b": miniseed(), "README": b"Words."})),
        lambda: zipped({"a": gzip.compress(miniseed()), "bad.sac": b"\0" * 700}),
    ],
)
def test_other_formats_give_the_same_samples(folder, kind):
    if callable(kind):
        (folder / "a").write_bytes(kind())
    else:
        make_trace(COUNTS.copy()).write(str(folder / "a"), kind)
    output, (record,) = ingest(folder)
    (trace,) = record.traces
    assert (trace.start_ns, trace.rate_hz) == (ORIGIN.ns, pytest.approx(20))
    assert list(trace.samples) == list(COUNTS) and "unreadable (" not in output
    output = ingest(folder)[0]
    assert "files written: 0" in output and "unreadable (" not in output


def test_a_packed_folder_brings_its_metadata(folder):
    make_trace(COUNTS).write(folder / "a", "MSEED")
    write_stations(folder, lambda channel: None)
    content = zipped({path.name: path.read_bytes() for path in folder.iterdir()})
    shutil.rmtree(folder)
    folder.mkdir()
    (folder / "all.zip").write_bytes(content)
    (record,) = ingest(folder)[1]
    assert record.event.depth_km == 15 and record.traces[0].response


def test_unpacking_writes_nowhere_else_and_within_its_limits(folder, tmp_path, monkeypatch):
    scratch = tmp_path / "deep" / "scratch"
    scratch.mkdir(parents=True)
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    monkeypatch.setattr(limits, "UNPACKED_BYTES", (10**6, 10**6))
    outside = {"../../up": miniseed(), str(tmp_path / "absolute"): b"x", "link/through": b"x"}
    (folder / "paths.tar").write_bytes(tarred(outside, [("link", str(tmp_path))]))
    (folder / "large.gz").write_bytes(gzip.compress(bytes(2 * 10**6)))
    nested = miniseed()
    for _ in range(limits.UNPACKED_LEVELS + 1):
        nested = gzip.compress(nested)
    (folder / "nested.gz").write_bytes(nested)
    output, records = ingest(folder)
    assert output.count("too large") == 2 and len(records) == 1
    assert {path.name for path in tmp_path.iterdir()} == {"in", "archive", "deep"}
    assert list(scratch.parent.iterdir()) == [scratch]


class _Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickle_is_never_opened_and_what_may_be_data_is_listed(folder, tmp_path):
    write_sac(folder / "good")
    (folder / "stream").write_bytes(pickle.dumps([obspy.Stream(), _Touches(tmp_path / "ran")], 2))
    np.savetxt(folder / "columns.txt", COUNTS.reshape(-1, 2))
    ingest(folder)
    records = run("onset", folder)[0]
    assert not (tmp_path / "ran").exists()
    assert records.loc[["stream", "columns.txt"], "reason"].str.contains("may be data").all()


@pytest.mark.parametrize("job", bundled_names("jobs"))
def test_a_job_whose_records_are_all_rejected_reports_why(folder, job):
    write_sac(folder / "a", np.zeros(6000), stla=10.01)
    ingest(folder)
    records, picks = run(job, folder)
    kind = records.loc["a", "reason"].partition(":")[0]
    assert not len(picks) and kind in folder.with_name("out").joinpath("report.html").read_text()


def test_an_unchanged_rerun_opens_no_input(folder, monkeypatch):
    make_trace(COUNTS).write(folder / "a", "MSEED")
    (folder / "README").write_text("Words.")
    write_stations(folder, lambda channel: None)
    ingest(folder)
    make_trace(COUNTS, "BHZ", ORIGIN + 500).write(folder / "b", "MSEED")
    opened = []
    original_open = Path.open

    def recording_open(path, *arguments, **options):
        opened.append(path)
        return original_open(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", recording_open)
    assert all(trace.response for trace in ingest(folder)[1][0].traces)
    assert {path.name for path in opened if path.parent == folder} == {"b"}
    opened.clear()
    assert "README" in ingest(folder)[0]
    assert not [path for path in opened if path.parent == folder]
