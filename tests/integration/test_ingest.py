"""SAC and miniSEED as real archives have them, and ingesting again."""

import numpy as np
import obspy
import pytest

from seisbatch.archive.columns import describe
from seisbatch.storage import codec
from tests.helpers import (
    ORIGIN,
    call,
    make_event,
    make_inventory,
    make_trace,
    onset_samples,
    stored,
    summary,
    table,
    write_event,
    write_sac,
)

CATALOGUE = f"time,latitude,longitude,depth,mag\n{ORIGIN},10,20,15,6.5\n"
NO_EVENT = dict.fromkeys(("o", "evla", "evlo", "evdp", "mag"))


def facts(archive):
    """Return all that is stored of the only trace, except where it came from."""
    ((trace,),) = [record.traces for record in stored(archive)]
    columns = describe(trace) | {"trace_path": "", "trace_headers": ""}
    return str(columns), trace.samples.tobytes()


def ingest(folder, *options):
    return call("ingest", folder / "in", "--out", folder / "archive", *options)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    write_sac(folder / "in" / "a.sac", cmpinc=0)
    ingest(folder)
    return facts(folder / "archive")


@pytest.mark.parametrize(
    "header",
    [
        {"byteorder": "big"},
        {"evdp": 15000},
        {"t1": 99999, "a": -99999},
        {"kcmpnm": "00HHZ", "khole": None},
        {"kcmpnm": "hhz"},
        {"cmpinc": -90},
        {"origin": ORIGIN + 20, "o": -20, "b": -20, "t0": 10},
        {"o": None, "iztype": "io"},
    ],
    ids=str,
)
def test_odd_headers_give_the_clean_record(tmp_path, clean, header):
    write_sac(tmp_path / "in" / "no-extension", **{"cmpinc": 0} | header)
    ingest(tmp_path)
    assert facts(tmp_path / "archive") == clean


@pytest.mark.parametrize(
    "header",
    [{"o": None}, {"o": 1e9}, {"o": -99999}, NO_EVENT, {"evla": None, "evlo": None}],
    ids=str,
)
def test_metadata_files_complete_a_header(tmp_path, clean, header):
    write_sac(tmp_path / "in" / "a.sac", cmpinc=0, stla=None, stlo=None, **header)
    (tmp_path / "in" / "events").write_text(CATALOGUE)
    (tmp_path / "in" / "stations").write_text(
        "Network;Station;Latitude;Longitude\nNA;ONE;11,0;20,0\n"
    )
    ingest(tmp_path)
    assert facts(tmp_path / "archive") == clean


def test_an_absurd_origin_alone_is_a_reason_with_a_remedy(tmp_path):
    write_sac(tmp_path / "in" / "a.sac", o=1e9)
    ingest(tmp_path)
    call("run", "pcp", "--archive", tmp_path / "archive", "--out", tmp_path / "out")
    (reason,) = table(tmp_path / "out" / "records.csv")["reason"]
    assert reason.startswith("no origin time") and "--events" in reason


def test_mixed_depth_units_are_named_and_the_option_settles_them(tmp_path):
    write_sac(tmp_path / "in" / "a.sac", evdp=15000)
    write_sac(tmp_path / "in" / "b.sac", evdp=700, origin=ORIGIN + 9999)
    assert "--depth-unit m" in ingest(tmp_path)
    ingest(tmp_path, "--depth-unit", "m")
    assert "0 new or changed" in ingest(tmp_path)  # the option is remembered
    assert [record.event.depth_km for record in stored(tmp_path / "archive")] == [15, 0.7]


def test_every_input_is_accounted_for(tmp_path):
    folder = tmp_path / "in"
    good = onset_samples()
    write_sac(folder / "good.sac")
    write_sac(folder / "second-sensor.sac", khole="10")
    write_sac(folder / "twin.sac")
    write_sac(folder / "flat.sac", np.zeros(6000), kstnm="B")
    write_sac(folder / "short.sac", good[:3300], kstnm="C")
    write_sac(folder / "gappy.sac", np.where(np.arange(6000) // 100 == 29, np.nan, good), kstnm="D")
    write_sac(folder / "slow.sac", delta=0.1, kstnm="E")
    write_sac(folder / "trnsvers.sac", kcmpnm="trnsvers", kstnm="F")
    write_sac(folder / "unmarked.sac", t0=None, kstnm="G")
    write_sac(folder / "=<b>odd$.sac", kstnm="<b>", stla=95)
    (folder / "cut.sac").write_bytes((folder / "good.sac").read_bytes()[:5000])
    (folder / "empty.sac").touch()
    (folder / "README").write_text("Not a record.")
    assert "README" in ingest(tmp_path)
    call("run", "onset", "--archive", tmp_path / "archive", "--out", tmp_path / "out")
    records = table(tmp_path / "out" / "records.csv").set_index("source_file")
    assert records["reason"].fillna("ok").str.partition(":")[0].to_dict() == {
        "good.sac": "ok",
        "second-sensor.sac": "ok",
        "twin.sac": "duplicate",
        "flat.sac": "flat",
        "short.sac": "too short",
        "gappy.sac": "gap",
        "slow.sac": "sampling rate",
        "trnsvers.sac": "missing component",
        "unmarked.sac": "no marker",
        "'=<b>odd$.sac": "bad header",
        "cut.sac": "truncated",
        "empty.sac": "unreadable",
    }
    assert "=&lt;b&gt;odd$.sac" in (tmp_path / "out" / "report.html").read_text()
    assert table(tmp_path / "out" / "picks.csv")["offset_s"].tolist() == pytest.approx(
        [1.5, 1.5], abs=0.05
    )


def test_miniseed_is_stored_as_recorded_and_metadata_may_come_later(tmp_path):
    counts = np.random.default_rng(0).integers(-(2**27), 2**27, 4000, "i4")
    (tmp_path / "in").mkdir()
    make_trace(counts).write(tmp_path / "in" / "a", "MSEED")
    ingest(tmp_path)
    make_inventory().write(str(tmp_path / "s.xml"), "STATIONXML")
    obspy.Catalog([make_event(), make_event(ORIGIN + 86400)]).write(
        str(tmp_path / "e.xml"), "QUAKEML"
    )
    ingest(tmp_path, "--events", tmp_path / "e.xml", "--stations", tmp_path / "s.xml")
    (record,) = stored(tmp_path / "archive")
    assert record.id == "20200314T233000.NA.ONE.00.BH" and record.traces[0].response
    assert record.traces[0].samples.dtype == "i4" and (record.traces[0].samples == counts).all()


def test_only_what_changed_is_done_again(tmp_path):
    common = "onset", "--archive", tmp_path / "archive", "--out"

    def run(*options, keys=()):
        call("run", *common, tmp_path / "out", *options, keys=keys)
        counts = summary(tmp_path / "out")["counts"]
        return [
            counts[name] for name in ("records", "units_computed", "units_prepared", "units_reused")
        ]

    write_event(tmp_path / "in", 0)
    write_event(tmp_path / "in", 1)
    ingest(tmp_path)
    assert run() == [8, 2, 2, 0]
    assert "files written: 0" in ingest(tmp_path)
    assert run() == [8, 0, 0, 2]
    assert run(keys=["gather.min_probability=0.9"]) == [8, 0, 0, 2]
    write_event(tmp_path / "in", 2)
    assert "files written: 1" in ingest(tmp_path)
    assert run() == [12, 1, 1, 2]

    write_sac(tmp_path / "in" / "e0.S0.sac", onset_samples(onset_s=27), kstnm="S0")
    (tmp_path / "in" / "e1.S0.sac").unlink()
    ingest(tmp_path, "--prune")
    assert run() == [11, 2, 2, 1]
    picks = table(tmp_path / "out" / "picks.csv").set_index("source_file")["offset_s"]
    assert picks["e0.S0.sac"] == pytest.approx(-3, abs=0.05) and "e1.S0.sac" not in picks

    tuning = ["train.epochs=1", "train.label=t0"]
    call("train", *common, tmp_path / "model", keys=tuning)
    assert run("--model", tmp_path / "model") == [11, 3, 0, 0]
    assert "Records: 11 done, 0 pending" in call("status", tmp_path / "out")


def test_a_damaged_archive_file_is_listed_and_rebuilt(tmp_path):
    write_event(tmp_path / "in", 0)
    write_event(tmp_path / "in", 1)
    ingest(tmp_path)
    damaged = min((tmp_path / "archive").glob("*.h5"))
    damaged.write_bytes(damaged.read_bytes()[:3000])
    call("run", "onset", "--archive", tmp_path / "archive", "--out", tmp_path / "out")
    assert summary(tmp_path / "out")["counts"]["rejected_by_reason"] == {"damaged archive file": 1}
    assert "kept as" in ingest(tmp_path)
    assert len(stored(tmp_path / "archive")) == 8


def test_labels_that_match_nothing_are_reported_by_line(tmp_path):
    write_event(tmp_path / "in", 0)
    (tmp_path / "l.csv").write_text(
        f"source_file,phase,time,grade\ne0.S1.sac,P,{ORIGIN + 31},fair\nx.sac,P,,poor\n"
    )
    assert "no record matches line 3 (x.sac)" in ingest(tmp_path, "--labels", tmp_path / "l.csv")
    record = stored(tmp_path / "archive")[1]
    assert (record.labels, record.grades) == ({"P": (ORIGIN + 31).ns}, {"P": "fair"})


def test_a_flipped_bit_in_the_samples_is_noticed(tmp_path):
    write_event(tmp_path / "in", 0)
    ingest(tmp_path)
    (path,) = (tmp_path / "archive").glob("*.h5")
    content = bytearray(path.read_bytes())
    content[content.index(codec.pack(onset_samples(2))) + 99] ^= 1
    path.write_bytes(content)
    call("run", "onset", "--archive", tmp_path / "archive", "--out", tmp_path / "out")
    assert table(tmp_path / "out" / "records.csv")["reason"].str.contains("checksum").all()
