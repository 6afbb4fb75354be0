"""Each quick path against the library, or the plain path, that it replaces, on real files."""

import numpy as np
import obspy
import pytest

from benchmarks import harness
from seisbatch.dsp.batch import CPU
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.ingest.formats import markup, mseed, responses, stages
from tests.helpers import call


@pytest.mark.parametrize("name", ["chile-2010", "loyalty-2017"])
def test_responses_are_those_of_evalresp(data, name):
    compared = 0
    for path in sorted((data / name / "stations").iterdir())[::3]:
        theirs = [own for station in obspy.read_inventory(path)[0] for own in station]
        for channel, xml in zip(theirs, markup.elements(path.read_bytes(), "Channel"), strict=True):
            if ours := stages.tabulate(xml.find("{*}Response"), channel.sample_rate):
                gain = responses.tabulate(channel.response, channel.sample_rate)[0].gain
                assert np.allclose(ours.gain, gain, 1e-5, 1e-9 * np.abs(gain).max()), path
                compared += 1
    assert compared > 80


@pytest.mark.parametrize("name", ["chile-2010", "loyalty-2017"])
def test_miniseed_is_read_as_obspy_reads_it(data, name):
    for path in sorted((data / name / "waveforms").iterdir())[::5]:
        for ours, theirs in zip(
            mseed.read_mseed(path.read_bytes(), ""), obspy.read(path), strict=True
        ):
            assert f"{ours.sensor}{ours.component}" == theirs.id
            assert (ours.start_ns, ours.rate_hz) == (
                theirs.stats.starttime.ns,
                theirs.stats.sampling_rate,
            )
            assert ours.samples.dtype == theirs.data.dtype and (ours.samples == theirs.data).all()


@pytest.mark.parametrize(
    ("job", "name"), [("ss", "loyalty-2017"), ("pcp", "chile-2010"), ("pmp", "socal-2022")]
)
def test_a_batch_gives_the_picks_of_the_plain_path(data, tmp_path, job, name):
    call("ingest", data / name, "--out", tmp_path)
    records = harness.records(tmp_path)[:200]
    jobs = [harness.job(job, f"compute.batched={own}") for own in ("true", "false")]
    ours, plain = (prepare_records(own, records, "") for own in jobs)
    assert list(ours.rejected["reason"]) == list(plain.rejected["reason"])
    for a, b in ((ours.windows, plain.windows), (ours.decoys, plain.decoys)):
        # A batch pads a short record further, so less of the filter's ringing wraps around.
        apart = np.abs(a.samples - b.samples).max(axis=1)
        assert np.median(apart) < 1e-4 and apart.max() < 5e-3
    a, b = (
        own.method.detector(own.model, CPU)(w.windows).picks
        for own, w in zip(jobs, (ours, plain), strict=True)
    )
    assert np.abs(a["probability"] - b["probability"]).max() < 0.01
    assert np.abs(a["time_s"] - b["time_s"])[b["probability"] > 0.5].max() < 0.01
