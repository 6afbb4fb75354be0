"""Each quick path against the library, or the plain path, that it replaces, on real files."""

import numpy as np
import obspy
import pytest

from seisbatch.dsp.batch import CPU
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.ingest.formats import mseed
from tests import harness
from tests.helpers import call


@pytest.mark.parametrize("name", ["chile-2010", "loyalty-2017"])
def test_miniseed_is_read_as_obspy_reads_it(data, name):
    for path in sorted((data / name / "waveforms").iterdir())[::5]:
        traces = mseed.read_mseed(path.read_bytes(), "")
        for trace, expected in zip(traces, obspy.read(path), strict=True):
            assert f"{trace.sensor}{trace.component}" == expected.id
            assert trace.start_ns == expected.stats.starttime.ns
            assert trace.rate_hz == expected.stats.sampling_rate
            assert trace.samples.dtype == expected.data.dtype
            assert (trace.samples == expected.data).all()


def prepare_and_detect(job, records):
    """Return the prepared records, and the candidate picks in their windows."""
    prepared = prepare_records(job, records, "")
    return prepared, job.method.detector(job.model, CPU)(prepared.windows).picks


@pytest.mark.parametrize(
    ("job", "name"), [("ss", "loyalty-2017"), ("pcp", "chile-2010"), ("pmp", "socal-2022")]
)
def test_a_batch_gives_the_picks_of_the_plain_path(data, tmp_path, job, name):
    call("ingest", data / name, "--out", tmp_path)
    records = harness.records(tmp_path)[:200]
    batched, batched_picks = prepare_and_detect(harness.job(job, "compute.batched=true"), records)
    plain, plain_picks = prepare_and_detect(harness.job(job, "compute.batched=false"), records)
    assert list(batched.rejected["reason"]) == list(plain.rejected["reason"])
    for windows, expected in ((batched.windows, plain.windows), (batched.decoys, plain.decoys)):
        # A batch pads a short record further, so less of the filter's ringing wraps around.
        difference = np.abs(windows.samples - expected.samples).max(axis=1)
        assert np.median(difference) < 1e-4 and difference.max() < 5e-3
    assert np.abs(batched_picks["probability"] - plain_picks["probability"]).max() < 0.01
    probable = plain_picks["probability"] > 0.5
    assert np.abs(batched_picks["time_s"] - plain_picks["time_s"])[probable].max() < 0.01
