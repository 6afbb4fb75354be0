"""Each outside format, written by its own library, or by ObsPy's own examples."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import obspy
import pytest

from seisbatch.dsp.spectral import response_at
from seisbatch.ingest import detect
from seisbatch.ingest.formats.catalogues import read_events
from seisbatch.ingest.formats.inventories import read_epochs
from tests.helpers import ORIGIN, call, make_event, make_inventory, make_trace, stored

EXAMPLES = Path(obspy.__file__).parent / "io"
FREQUENCY = np.geomspace(0.01, 4, 20)


def counts(seed, size=2000):
    return np.random.default_rng(seed).integers(-1000, 1000, size, "i4")


@pytest.mark.parametrize("kind", ["STATIONXML", "SACPZ"])
def test_the_response_is_that_of_the_traces_epoch(tmp_path, kind):
    inventory = make_inventory(epochs=[(2000, 2020, 1), (2020, 2021, 3), (2021, None, 9)])
    inventory.write(str(tmp_path / "response"), kind)
    make_trace(counts(0)).write(tmp_path / "waveform", "MSEED")
    call("ingest", tmp_path, "--out", tmp_path / "archive")
    ((trace,),) = [record.traces for record in stored(tmp_path / "archive")]
    response = inventory.get_response("NA.ONE.00.BHZ", ORIGIN)
    expected = response.get_evalresp_response_for_frequencies(FREQUENCY, "DISP")
    assert response_at(trace.response, FREQUENCY) == pytest.approx(expected, rel=2e-3)
    assert (trace.latitude_deg, trace.dip_deg) == (-20, -90)


def test_resp_and_dataless_seed_agree_with_obspy(tmp_path):
    from obspy.io.xseed import Parser

    dataless = EXAMPLES / "xseed" / "tests" / "data" / "dataless.seed.BW_FURT"
    Parser(str(dataless)).write_resp(str(tmp_path))
    channel = obspy.read_inventory(dataless).select(channel="EHZ")[0][0][0]
    for path, kind, placed in (
        (dataless, "seed", True),
        (tmp_path / "RESP.BW.FURT..EHZ", "resp", False),
    ):
        assert detect.kind_of(path) == kind
        (epoch,) = (other for other in read_epochs(path, kind) if other.code == "BW.FURT..EHZ")
        gain = channel.response.get_evalresp_response_for_frequencies(FREQUENCY, "DISP")
        assert response_at(epoch.response, FREQUENCY) == pytest.approx(gain, rel=2e-3)
        assert epoch.place.get("latitude_deg") == (channel.latitude if placed else None)


def test_a_bare_pole_zero_file_is_named_by_its_file(tmp_path):
    path = tmp_path / "SAC_PZs_NA_ONE_BHZ_00_2019.001.00.00.00.0000_99999.9999.24.60.60.99999"
    path.write_text("ZEROS 2\nPOLES 1\n-1 0\nCONSTANT 5e3\n")
    (epoch,) = read_epochs(path, detect.kind_of(path))
    s = 2j * np.pi * FREQUENCY
    assert (epoch.code, epoch.start_ns) == ("NA.ONE.00.BHZ", obspy.UTCDateTime(2019, 1, 1).ns)
    assert response_at(epoch.response, FREQUENCY) == pytest.approx(5e3 * s**2 / (s + 1), rel=1e-3)


@pytest.mark.parametrize(
    "name", ["ndk/tests/data/multiple_events.ndk", "cmtsolution/tests/data/CMTSOLUTION"]
)
def test_events_are_at_their_hypocentres(tmp_path, name):
    path = Path(shutil.copy(EXAMPLES / name, tmp_path / "no-extension"))
    expected = [
        (origin.time.ns, origin.depth / 1000)
        for event in obspy.read_events(path)
        for origin in event.origins
        if origin.origin_type == "hypocenter"
    ]
    events = read_events(path, detect.kind_of(path))
    assert [(event.time_ns, event.depth_km) for event in events] == expected


def test_sds_day_files_are_cut_by_the_catalogue(tmp_path):
    """The first event's window crosses midnight, and the second event is catalogued later."""
    days = counts(0, 2 * 86400)
    midnight = obspy.UTCDateTime(ORIGIN.date)
    folder = tmp_path / "sds/2020/NA/ONE/LHZ.D"
    folder.mkdir(parents=True)
    for day, samples in enumerate(np.split(days, 2)):
        make_trace(samples, "LHZ", midnight + 86400 * day, 1).write(
            folder / f"NA.ONE.00.LHZ.D.2020.{74 + day:03d}", "MSEED"
        )
    ingest = ("ingest", tmp_path / "sds", "--out", tmp_path / "archive")
    assert "--events" in call(*ingest) and not stored(tmp_path / "archive")
    for count in (1, 2):
        origins = [ORIGIN, ORIGIN + 40000][:count]
        obspy.Catalog([make_event(time) for time in origins]).write(
            str(tmp_path / "events"), "QUAKEML"
        )
        call(*ingest, "--events", tmp_path / "events")
        for record, origin in zip(stored(tmp_path / "archive"), origins, strict=True):
            first = round(origin - midnight) - 600
            assert record.traces[0].start_ns == (origin - 600).ns
            samples = np.concatenate([trace.samples for trace in record.traces])
            assert (samples == days[first : first + 9601]).all()
    assert "files written: 0" in call(*ingest, "--events", tmp_path / "events")


def write_asdf(path, tags=("raw_recording",)):
    import pyasdf

    events = [make_event(), make_event(ORIGIN + 86400)]
    with pyasdf.ASDFDataSet(str(path), mpi=False) as dataset:
        dataset.add_quakeml(obspy.Catalog(events))
        dataset.add_stationxml(make_inventory())
        for number, tag in enumerate(tags):
            for day, event in enumerate(events):
                trace = make_trace(counts(10 * number + day), start=ORIGIN + 86400 * day + 0.123456)
                dataset.add_waveforms(trace, tag, event_id=None if day else event)


def test_asdf(tmp_path):
    write_asdf(tmp_path / "set")
    call("ingest", tmp_path / "set", "--out", tmp_path / "archive")
    records = stored(tmp_path / "archive")
    assert len(records) == 2
    for day, record in enumerate(records):
        (trace,) = record.traces
        assert (trace.samples == counts(day)).all() and trace.response
        assert trace.start_ns - record.event.time_ns == 123_456_000


def test_competing_asdf_tags_need_a_choice(tmp_path):
    write_asdf(tmp_path / "set", ("raw_recording", "processed"))
    assert "--tag" in call("ingest", tmp_path / "set", "--out", tmp_path / "archive")
    call("ingest", tmp_path / "set", "--out", tmp_path / "archive", "--tag", "processed")
    assert (stored(tmp_path / "archive")[0].traces[0].samples == counts(10)).all()


@pytest.fixture
def seisbench_data(tmp_path, monkeypatch):
    monkeypatch.setenv("SEISBENCH_CACHE_ROOT", str(tmp_path / "cache"))
    import seisbench.data

    return seisbench.data


@pytest.mark.parametrize(
    ("chunks", "bucketed", "order"),
    [([""], False, "CW"), ([""], True, "CW"), (["a", "b"], True, "WC")],
)
def test_seisbench(tmp_path, seisbench_data, chunks, bucketed, order):
    folder = tmp_path / "set"
    folder.mkdir()
    written = []
    for chunk in chunks:
        files = folder / f"metadata{chunk}.csv", folder / f"waveforms{chunk}.hdf5"
        with seisbench_data.WaveformDataWriter(*files) as writer:
            writer.data_format = {
                "dimension_order": order,
                "component_order": "ZNE",
                "sampling_rate": 100,
            }
            writer.bucket_size = 1024 if bucketed else 1
            for length in (3000, 3010, 2990):
                start = ORIGIN + 9999 * len(written)
                written.append(counts(len(written), (3, length)).astype("f4"))
                metadata = {
                    "station_network_code": "NA",
                    "station_code": "ONE",
                    "trace_channel": "HH",
                    "station_location_code": "00",
                    "trace_start_time": str(start),
                    "source_origin_time": str(start - 5),
                    "source_depth_km": 8,
                    "source_latitude_deg": 1,
                    "source_longitude_deg": 2,
                    "trace_P_arrival_sample": 512.5,
                }
                writer.add_trace(metadata, written[-1] if order == "CW" else written[-1].T)
    assert "Passed over" not in call("ingest", folder, "--out", tmp_path / "archive")
    for record, samples in zip(stored(tmp_path / "archive"), written, strict=True):
        assert record.id.endswith("NA.ONE.00.HH") and record.event.depth_km == 8
        assert (np.array([trace.samples for trace in record.traces[::-1]]) == samples).all()
        assert record.marks["P"] - record.traces[0].start_ns == 5_125_000_000


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
def test_hdf5_files_cannot_point_at_other_files(tmp_path, simulated, way):
    with h5py.File(tmp_path / "other.h5", "w") as other:
        other["x"] = np.arange(100.0)

    def plant(file, name):
        if way == "link":
            file[name] = h5py.ExternalLink(str(tmp_path / "other.h5"), "x")
        elif way == "storage":
            file.create_dataset(name, (100,), "f8", external=[(str(tmp_path / "other.h5"), 0, 800)])
        else:
            layout = h5py.VirtualLayout((100,), "f8")
            layout[:] = h5py.VirtualSource(tmp_path / "other.h5", "x", (100,))
            file.create_virtual_dataset(name, layout)

    with h5py.File(tmp_path / "set.h5", "w") as file:
        plant(file, "Waveforms/NA.ONE/NA.ONE.00.BHZ__a__b__raw")
    output = call("ingest", tmp_path / "set.h5", "--out", tmp_path / "new")
    assert ("not followed" in output or "other files" in output) and not stored(tmp_path / "new")

    archive = shutil.copytree(simulated("onset", 8), tmp_path / "archive")
    with h5py.File(next(archive.glob("*.h5")), "r+") as file:
        del file["samples"]
        plant(file, "samples")
    assert "damaged archive file 8" in call(
        "run", "onset", "--archive", archive, "--out", tmp_path / "out"
    )


def test_sizes_beyond_the_limits_are_refused_unread(tmp_path):
    (tmp_path / "in").mkdir()
    with h5py.File(tmp_path / "in" / "set.h5", "w") as file:
        huge = file.create_dataset(
            "Waveforms/NA.ONE/NA.ONE.00.BHZ__a__b__raw", (10**12,), "f4", chunks=(99,)
        )
        huge.attrs.update(starttime=0, sampling_rate=1)
    make_trace(counts(0)).write(tmp_path / "in" / "sparse.mseed", "MSEED")
    with (tmp_path / "in" / "sparse.mseed").open("r+b") as file:
        file.truncate(3 * 10**9)
    (tmp_path / "in" / "e.xml").write_text('<!DOCTYPE q [<!ENTITY a "b">]><quakeml>&a;</quakeml>')
    output = call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    assert output.count("too large") == 2 and "DOCTYPE" in output
