"""Ordinary files that were misread, or that were read in silence though they are in doubt."""

import os

import numpy as np
import obspy
import pytest
from obspy.taup import TauPyModel

from seisbatch.core.records import Response
from seisbatch.dsp.spectral import response_at
from seisbatch.engine.job import load_settings
from seisbatch.errors import SeisbatchError
from seisbatch.text.tables import read_user_table
from tests.helpers import (
    ORIGIN,
    call,
    make_inventory,
    make_trace,
    onset_samples,
    spawn,
    stored,
    summary,
    table,
    write_sac,
)

COUNTS = (1000 * onset_samples()).astype("i4")


def write_events(path, *rows):
    lines = (",".join(map(str, (ORIGIN + after_s, *rest))) for after_s, *rest in rows)
    path.write_text("time,latitude,longitude,depth,magnitude\n" + "\n".join(lines))


def events_of(archive):
    return sorted(record.event.magnitude for record in stored(archive))


@pytest.mark.parametrize("stations_first", [True, False])
def test_a_trace_is_filed_under_each_event_whose_waves_it_holds(tmp_path, stations_first):
    """The station is at 20°S, 140°E. Its trace runs for five minutes from before P of the M6."""
    p_s = TauPyModel("prem").get_travel_times(100, 50, ["P"])[0].time
    (tmp_path / "in").mkdir()
    make_trace(COUNTS, start=ORIGIN + p_s - 60).write(tmp_path / "in" / "a", "MSEED")
    write_events(
        tmp_path / "in" / "events.csv",
        (0, 30, 140, 100, 6.0),
        (200, 40, -30, 10, 4.0),  # too small to be seen so far away
        (p_s + 60, -21, 140, 10, 3.0),  # beside the station
        (p_s + 100, 60, 20, 10, 6.5),  # its P comes after the trace has ended
    )
    ingest = "ingest", tmp_path / "in", "--out", tmp_path / "archive"
    if not stations_first:
        call(*ingest)
        assert 6.0 not in events_of(tmp_path / "archive")
    make_inventory().write(tmp_path / "in" / "stations.xml", "STATIONXML")
    call(*ingest)
    assert events_of(tmp_path / "archive") == [3.0, 6.0]


def test_a_header_between_two_events_goes_to_the_one_at_its_depth_with_a_warning(tmp_path):
    write_sac(tmp_path / "in" / "a.sac", evdp=580)
    write_events(tmp_path / "in" / "events.csv", (-2, 10, 20, 10, 6.4), (5, 10, 20, 590, 6.6))
    assert "could mean" in call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    assert events_of(tmp_path / "archive") == [6.6]


def _scale(part, name, factor):
    setattr(part, name, getattr(part, name) * factor)


SPOILS = {
    "GOOD": (lambda response: None, ""),
    "ROUND": (lambda response: _scale(response.instrument_sensitivity, "value", 1.04), ""),
    "NDIG": (
        lambda response: _scale(response.instrument_sensitivity, "value", 4e5),
        "2.5e-06 times",
    ),
    "ANUL": (
        lambda response: _scale(response.response_stages[0], "normalization_factor", 0.004),
        "0.004 times",
    ),
    "NEGS": (lambda response: _scale(response.instrument_sensitivity, "value", -1), "polarity"),
    "OVER": (lambda response: None, "two epochs"),
    "TWICE": (lambda response: None, ""),
}


def test_a_response_that_disagrees_with_itself_is_flagged_and_summed_up(tmp_path):
    for name, (spoil, _) in SPOILS.items():
        later = {"OVER": [(2010, None, 4)], "TWICE": [(2010, None, 1)]}.get(name, [])
        inventory = make_inventory([("HHZ", 0, -90)], 100.0, (11, 20), [(2000, None, 1), *later])
        inventory[0][0].code = name
        spoil(inventory[0][0][0].response)
        write_sac(tmp_path / "in" / name, kstnm=name)
        inventory.write(tmp_path / "in" / f"{name}.xml", "STATIONXML")
    warnings = call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    output = call("run", "onset", "--archive", tmp_path / "archive", "--out", tmp_path / "out")
    doubts = table(tmp_path / "out" / "records.csv").set_index("source_file")["doubt"].fillna("")
    for name, (_, words) in SPOILS.items():
        assert words in doubts[name] and bool(doubts[name]) == bool(words), name
        assert (f"NA.{name}.00.HHZ" in warnings) == bool(words)
    assert "Doubtful metadata: 4 records of 4 stations" in output
    assert summary(tmp_path / "out")["doubtful_metadata"] == {"records": 4, "stations": 4}
    assert "<td>NA.NEGS</td>" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    "date", ["2020,074,23:00:00", "2020,074", "2020.074.23.00.00.0000", "2020-074"]
)
def test_a_pole_zero_file_may_be_dated_by_the_day_of_the_year(tmp_path, date):
    for number, (start, constant) in enumerate([("2001,001", 1), (date, 2), ("2020,076", 3)]):
        write_sac(tmp_path / "in" / "a.sac")
        (tmp_path / "in" / f"pz{number}").write_text(
            "* NETWORK : NA\n* STATION : ONE\n* LOCATION : 00\n* CHANNEL : HHZ\n"
            f"* START : {start}\n* END : 2599,365,23:59:59\nZEROS 0\nPOLES 0\nCONSTANT {constant}\n"
        )
    call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    assert set(stored(tmp_path / "archive")[0].traces[0].response.gain) == {2}


def test_an_accelerometer_may_have_its_unit_with_a_raised_two(tmp_path):
    gains = []
    for number, unit in enumerate(("m/s²", "M/S**2")):
        inventory = make_inventory([("HHZ", 0, -90)], 100.0)
        response = inventory[0][0][0].response
        response.response_stages[0].input_units = response.instrument_sensitivity.input_units = unit
        write_sac(tmp_path / f"{number}" / "a.sac")
        inventory.write(tmp_path / f"{number}" / "a.xml", "STATIONXML")
        call("ingest", tmp_path / f"{number}", "--out", tmp_path / f"archive{number}")
        gains.append(stored(tmp_path / f"archive{number}")[0].traces[0].response.gain)
    assert np.array_equal(*gains)


@pytest.mark.parametrize("delay_s", [0, 1.5, -4, 12])
def test_a_long_delay_keeps_its_phase_between_the_tabulated_frequencies(delay_s):
    def gain(frequency_hz):
        s = 2j * np.pi * frequency_hz.astype(float)
        return s**3 / (s**2 + 0.6 * s + 39) * np.exp(-s * delay_s)

    grid, between = Response.grid_hz(100), np.linspace(2, 15, 777)
    found = response_at(Response(frequency_hz=grid, gain=gain(grid)), between)
    assert np.degrees(np.abs(np.angle(found / gain(between)))).max() < 8


def test_the_origin_in_a_q_header_names_the_event(tmp_path):
    trace = make_trace(COUNTS.astype("f4"), start=ORIGIN + 400)
    trace.stats.sh = {"ORIGIN": ORIGIN, "LAT": -47.8, "LON": 99.7, "DEPTH": 10.0, "MAGNITUDE": 6.6}
    (tmp_path / "in").mkdir()
    obspy.Stream([trace]).write(str(tmp_path / "in" / "a.QHD"), "Q")
    call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    event = stored(tmp_path / "archive")[0].event
    assert (event.id, event.latitude_deg, event.depth_km) == ("20200314T233000", -47.8, 10)


def test_a_record_older_than_its_station_is_told_so(tmp_path):
    for channel in ("BH1", "BH2"):
        write_sac(tmp_path / "in" / channel, kcmpnm=channel, stla=-20, stlo=140)
    horizontals = [("BH1", 10, 0), ("BH2", 100, 0)]
    inventory = make_inventory(horizontals, epochs=[(2021, None, 1)])
    inventory.write(tmp_path / "in" / "a.xml", "STATIONXML")
    call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    call("run", "ss", "--archive", tmp_path / "archive", "--out", tmp_path)
    (reason,) = table(tmp_path / "records.csv")["reason"]
    assert "begins on 2021-01-01, after this record" in reason and "--stations" not in reason


def test_plots_and_lists_of_channels_are_no_rejected_records(tmp_path):
    write_sac(tmp_path / "in" / "a.sac")
    line = "IU ANMO 00 BHZ 20.0 2020-03-14T23:30:00.0195 2020-03-15T00:30:00.0195 1 100.0\n"
    files = {
        "availability.txt": 40 * line,
        "section.eps": "\n%%BoundingBox: 0 0 9 9\n" + 200 * "1.5 2.5 3.5 l\n",
        "one/README.md": "Notes",
        "two/README.md": "More notes",
    }
    for name, text in files.items():
        (tmp_path / "in" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "in" / name).write_text(text)
    output = call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    assert "unreadable" not in output and "not seismic data: 4 (" in output
    assert "2 named README.md" in output


def test_pg_and_pn_are_p_and_rows_that_match_nothing_are_named_by_line(tmp_path):
    for number, name in enumerate("abc"):
        write_sac(tmp_path / "in" / name, onset_samples(number), kstnm=name)
    rows = [("a", "Pg", 31.5), ("b", "Pn", 31.5), ("b", "Pg", 33), ("C", "P", 31.5)]
    lines = "".join(f"{name},{phase},{ORIGIN + time_s}\n" for name, phase, time_s in rows)
    (tmp_path / "p.csv").write_text("source_file,phase,time\n" + lines)
    call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    paths = "--archive", tmp_path / "archive", "--out", tmp_path / "out"
    output = call("run", "pmp", *paths, keys=[f"prepare.p_table={tmp_path / 'p.csv'}"])
    records = table(tmp_path / "out" / "records.csv")
    assert (
        records["p_from"].tolist()[:2] == ["p.csv"] * 2 and records["p_shift_s"].abs().max() < 0.3
    )
    assert "no record matches line 5 (C)" in output


@pytest.mark.parametrize(
    ("key", "text", "codes"),
    [
        ("networks", "[NO, GE]", ("NO", "GE")),
        ("networks", "NO", ("NO",)),
        ("networks", "[*]", ("*",)),
        ("networks", "*", ("*",)),
        ("networks", "IU,II", ("IU", "II")),
        ("stations", "[0123, 456, a*]", ("0123", "456", "A*")),
        ("channels", "[BH?, HH?]", ("BH?", "HH?")),
        ("channels", "[?HZ, *Z]  # any vertical", ("?HZ", "*Z")),
        ("channels", "[BH, HH]", ("BH?", "HH?")),
    ],
)
def test_codes_are_read_as_they_are_meant(tmp_path, key, text, codes):
    (tmp_path / "job.yaml").write_text(f"method: ss\nfetch:\n  {key}: {text}\n")
    for settings in (
        load_settings(str(tmp_path / "job.yaml")),
        load_settings("ss", [f"fetch.{key}={text}"]),
    ):
        assert getattr(settings.fetch_settings(), key) == codes


@pytest.mark.parametrize(("key", "words"), [("networks=[no]", '["NO"]'), ("channels=[B]", "BHZ")])
def test_codes_that_cannot_be_read_get_an_example(key, words):
    with pytest.raises(SeisbatchError) as raised:
        load_settings("ss", [f"fetch.{key}"])
    assert words in str(raised.value)


def test_a_table_may_be_separated_by_spaces_but_a_sentence_is_no_header(tmp_path):
    path = tmp_path / "groups.txt"
    path.write_text("Each station has a group.\n\n# station   group\n  ST0 north \nST1\tsouth\n")
    found = read_user_table(path, ["station", "group"]).cells
    assert found.to_dict("index") == {
        4: {"station": "ST0", "group": "north"},
        5: {"station": "ST1", "group": "south"},
    }


def test_the_keys_are_listed_in_an_ascii_locale():
    ascii_locale = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    assert "fetch.region" in spawn("keys", "pcp", env=os.environ | ascii_locale)


@pytest.mark.parametrize(
    "text",
    [
        "time,latitude,longitude,type\n{time},10,20,not existing\n",
        "time,latitude,longitude,type,status\n{time},10,20,earthquake,deleted\n",
        "#EventID|Time|Latitude|Longitude|EventType\na|{time}|10|20|not existing\n",
        "time latitude longitude type\n2020-03-14 23:30:00 10 20 not_existing\n",
    ],
)
def test_a_table_can_say_that_an_event_does_not_exist(tmp_path, text):
    write_sac(tmp_path / "in" / "a.sac")
    (tmp_path / "in" / "events.txt").write_text(text.format(time=ORIGIN))
    call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    (record,) = stored(tmp_path / "archive")
    assert record.problem.startswith("event withdrawn")


def test_an_event_that_leaves_its_catalogue_is_named_and_a_revised_one_is_not(tmp_path):
    write_sac(tmp_path / "in" / "a.sac")
    write_sac(tmp_path / "in" / "b.sac", origin=ORIGIN + 86400)
    ingest = "ingest", tmp_path / "in", "--out", tmp_path / "archive"
    write_events(tmp_path / "in" / "events.csv", (0, 10, 20, 15, 6.5), (86400, 10, 20, 15, 6.5))
    call(*ingest)
    write_events(tmp_path / "in" / "events.csv", (86401, 10.1, 20, 15, 6.5))
    output = call(*ingest)
    assert output.count("no longer lists") == 1 and "the event 20200314T233000" in output
