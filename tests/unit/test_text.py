"""Job files and tables as people save them."""

import io

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seisbatch.engine.gathering.csv_files import read_table
from seisbatch.engine.job import load_settings
from seisbatch.errors import SeisbatchError
from seisbatch.ingest.formats.catalogues import read_events
from seisbatch.text.labels import read_labels
from seisbatch.text.tables import csv_bytes

CLEAN = "time,latitude,longitude,depth,mag\n2017-11-19T15:09:03.5Z,-21.5,168.5,13.25,6.6\n"
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "capitals": CLEAN.upper().encode(),
    "title, empty rows": ("Été\n\n" + CLEAN.replace("\n", "\n,,,,\n\n")).encode("cp1252"),
    "FDSN text": b"#EventID | Time | Latitude | Longitude | Depth/km | Magnitude | Name\n"
    b'1|2017-11-19T15:09:03.500|-21.5|168.5|13.25|6.6|"LOYALTY" ISLANDS, NC\n',
    "date apart, metres": b"Date,Time,Lat,Lon,Depth (m),Mw\n"
    b"2017/11/19,15:09:03.5,-21.5,168.5,13250,6.6",
    **{
        spelling: CLEAN.replace("2017-11-19T15:09:03.5Z", f'"{spelling}"').encode()
        for spelling in (
            "19.11.2017 15:09:03,5",
            "11/19/2017 3:09:03.5 PM",
            "19/11/2017 15:09:03.5",
            "Nov 19, 2017 15:09:03.5 UTC",
            "19-Nov-2017 16:09:03.5+01:00",
        )
    },
}


def written(tmp_path, content, name="file"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize("form", SAVED)
def test_a_catalogue_reads_the_same_however_it_is_saved(tmp_path, form):
    (event,) = read_events(written(tmp_path, SAVED[form]), "event table")
    assert event.time_ns == pd.Timestamp("2017-11-19T15:09:03.5").value
    assert (event.latitude_deg, event.depth_km, event.magnitude) == (-21.5, 13.25, 6.6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2017-11-19T", "03/04/2017 ", "line 2.*day or the month first"),
        ("13.25", "13250", "line 2.*name it depth_m"),
        ("-21.5", "south", "line 2: latitude 'south' is not a number"),
        (",6.6", "", "line 2: 4 cells under 5"),
        ("latitude", "y", "no header with the columns"),
    ],
)
def test_an_ambiguous_catalogue_is_refused(tmp_path, old, new, message):
    with pytest.raises(SeisbatchError, match=message):
        read_events(written(tmp_path, CLEAN.replace(old, new)), "event table")


@pytest.mark.parametrize(
    ("letters", "scale", "expected"),
    [
        ("ABCD", "", "good fair poor poor"),
        ("ABCDF", "", "good fair fair poor poor"),
        ("abcde", "", "good fair fair poor poor"),
        ("ABC", "5", "good fair fair"),
        (["Accepted", "rejected"], "", "good poor"),
    ],
)
def test_grades(tmp_path, letters, scale, expected):
    rows = "".join(f"r{i},{letter},{scale}\n" for i, letter in enumerate(letters))
    labels = read_labels(written(tmp_path, "record_id,grade,scale\n" + rows))
    assert " ".join(labels.grades_of(f"r{i}", [])[""] for i in range(len(letters))) == expected
    assert bool(labels.note) == (letters == "ABCD")


@pytest.mark.parametrize(
    ("rows", "message"),
    [("a,P,good\nb,P,grand\n", "line 3: grade 'grand'"), ("a,P,good\na,P,poor\n", "lines 2 and 3")],
)
def test_bad_labels_are_reported_by_line(tmp_path, rows, message):
    with pytest.raises(SeisbatchError, match=message):
        read_labels(written(tmp_path, "record_id,phase,grade\n" + rows))


@given(st.text('=+-@\t,"aN0A é', min_size=1).filter(str.strip))
def test_text_stays_text_in_csv(text):
    content = csv_bytes(pd.DataFrame({"record_id": [text], "offset_s": [-1.5]}))
    cell = pd.read_csv(io.BytesIO(content), dtype=str, keep_default_na=False).iloc[0, 0]
    assert cell[0] not in "=+-@\t"
    assert read_table(io.BytesIO(content)).iloc[0].tolist() == [text, -1.5]


def test_a_job_file_in_another_encoding_and_case(tmp_path):
    text = "Method: SS\r\nPicker: XCorr\r\nScan:\r\nGather:\r\n  Min_Quality: 0,7\r\n"
    settings = load_settings(str(written(tmp_path, text.encode("utf-16"))))
    assert (settings.picker, settings.gather.min_quality) == ("xcorr", 0.7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("method: ss\ngather: {min_qualty: 1}", "nearest key is gather.min_quality"),
        ("method: ss\nmin_snr: 1", "nearest key is gather.min_snr"),
        ("method: ss\nmethod: pmp", "line 2: method is given twice"),
        ("method: sss", "Did you mean ss"),
        ("method: ss\nprepare: {distance_deg: [9, 1]}", "prepare.distance_deg.*below the second"),
        ("method: pmp\ncrust: {tops_km: [0, 30]}", "as many values"),
        ("method: !!python/name:os.getcwd ''", "line 1"),
        ("a: " + "[" * 5000 + "]" * 5000, "limits"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60)),
            "limits",
        ),
        ("a: &a {b: *a}", "limits"),
        ("#" * 1_000_001, "larger than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_job_file_is_refused(tmp_path, text, message):
    with pytest.raises(SeisbatchError, match=message):
        load_settings(str(written(tmp_path, text)))


@given(st.lists(st.tuples(st.text("a \"',\né"), st.floats(), st.integers(-9, 9)), min_size=1))
def test_csv_is_written_as_pandas_writes_it(rows):
    frame = pd.DataFrame(rows, columns=["te,xt", "number", "whole"])
    frame = frame.assign(number=frame["number"] + 0, some=frame["whole"].astype("Int64").shift())
    assert csv_bytes(frame).decode() == frame.to_csv(index=False, lineterminator="\n")
