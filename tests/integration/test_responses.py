"""Instrument responses against evalresp and ObsPy, on the real ones among ObsPy's examples."""

import io
from pathlib import Path

import numpy as np
import obspy
import pytest

from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.ingest.formats import markup, responses, stages
from tests import harness
from tests.accuracy import plain
from tests.helpers import ORIGIN, call, make_event, stored

CORE = Path(obspy.__file__).parent / "core"
EXAMPLES = CORE / "tests" / "data"


def agreements(stationxml):
    """Check the responses that are evaluated straight from the XML, and return their number.

    The other responses of the document are left to evalresp, and so cannot differ from it.
    """
    networks = obspy.read_inventory(io.BytesIO(stationxml))
    channels = [channel for network in networks for station in network for channel in station]
    count = 0
    for channel, element in zip(channels, markup.elements(stationxml, "Channel"), strict=True):
        quick = stages.tabulate(element.find("{*}Response"), channel.sample_rate)
        if quick is not None:
            expected = responses.tabulate(channel.response, channel.sample_rate)[0].gain
            assert np.allclose(quick.gain, expected, 1e-5, 1e-9 * np.abs(expected).max()), channel
            count += 1
    return count


@pytest.mark.parametrize(
    ("path", "count"),
    [
        pytest.param(CORE / "data" / "BW_GR_misc.xml", 30, id="even and asymmetric FIR filters"),
        pytest.param(EXAMPLES / "XM.05.xml", 1, id="odd FIR filters"),
        pytest.param(EXAMPLES / "IU_ANMO_BH.xml", 9, id="digital coefficients"),
        pytest.param(EXAMPLES / "G_CAN__LHZ.xml", 1, id="poles in hertz"),
        pytest.param(EXAMPLES / "SL_BOJS_LHZ.xml", 1, id="a long-period channel"),
        pytest.param(EXAMPLES / "AU.MEEK.xml", 0, id="a recursive filter"),
        pytest.param(EXAMPLES / "DK.BSD..BHZ.xml", 0, id="digital poles"),
        pytest.param(EXAMPLES / "IM_IL31__BHZ.xml", 0, id="a response list"),
    ],
)
def test_usual_responses_are_those_of_evalresp_and_the_others_are_left_to_it(path, count):
    assert agreements(path.read_bytes()) == count


def scale_the_coefficients(response, factor):
    stage = response.response_stages[-1]
    stage.numerator = [factor * coefficient for coefficient in stage.numerator]


def move_a_frequency(stage, name):
    setattr(stage, name, 0.3)


#: Station files are seldom consistent, and evalresp has a rule for each of these flaws.
FLAWS = {
    "coefficients that nearly sum to 1": lambda response: scale_the_coefficients(response, 1.01),
    "coefficients that do not": lambda response: scale_the_coefficients(response, 1.5),
    "a sensitivity at another frequency": lambda response: move_a_frequency(
        response.instrument_sensitivity, "frequency"
    ),
    "a gain at another frequency": lambda response: move_a_frequency(
        response.response_stages[0], "stage_gain_frequency"
    ),
    "poles normalised at another frequency": lambda response: move_a_frequency(
        response.response_stages[0], "normalization_frequency"
    ),
    "a sensitivity of zero": lambda response: setattr(response.instrument_sensitivity, "value", 0),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flawed_response_is_mended_as_evalresp_mends_it(flaw):
    inventory = obspy.read_inventory(EXAMPLES / "IU_ANMO_00_BHZ.xml")
    FLAWS[flaw](inventory[0][0][0].response)
    stationxml = io.BytesIO()
    inventory.write(stationxml, "STATIONXML")
    assert agreements(stationxml.getvalue()) == 1


@pytest.mark.parametrize(("job", "event_longitude"), [("ss", 20.0), ("pcp", -60.0)])
def test_a_response_is_removed_as_obspy_removes_it(tmp_path, job, event_longitude):
    inventory = obspy.read_inventory(EXAMPLES / "IU_ANMO_BH.xml").select(location="00")
    inventory.write(tmp_path / "station.xml", "STATIONXML")
    event = make_event()
    event.origins[0].longitude = event_longitude
    obspy.Catalog([event]).write(tmp_path / "event.xml", "QUAKEML")
    rng = np.random.default_rng(0)
    for channel in inventory[0][0]:
        codes = {"network": "IU", "station": "ANMO", "location": "00", "channel": channel.code}
        stats = {**codes, "starttime": ORIGIN, "sampling_rate": channel.sample_rate}
        counts = rng.normal(0, 1000, round(2400 * channel.sample_rate)).astype("i4")
        obspy.Trace(counts, stats).write(tmp_path / f"{channel.code}.mseed", "MSEED")
    call("ingest", tmp_path, "--out", tmp_path / "archive")
    (record,) = stored(tmp_path / "archive")

    windows = prepare_records(harness.job(job, "decoys.count=0"), [record], "").windows
    (distance_deg,) = windows.table["distance_deg"]
    files = sorted(tmp_path.glob("*.mseed"))
    if job == "ss":
        expected = plain.ss_window(files, inventory, record.event, distance_deg)
    else:
        expected = plain.core_window(files[-1], inventory, record.event, "PcP", distance_deg)
    assert np.corrcoef(windows.samples[0], expected)[0, 1] > 0.99
