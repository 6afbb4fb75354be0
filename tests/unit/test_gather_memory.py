"""What bounds the memory of a gather gives the results that the plain way gives."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow
import pytest

from seisbatch.engine.gathering import publish, record_units, table_spool
from seisbatch.engine.gathering.record_units import RecordUnits
from seisbatch.engine.gathering.table_spool import TableSpool
from seisbatch.engine.review import sample
from seisbatch.methods import claims
from seisbatch.methods.protocol import GatherResults, Summary
from seisbatch.methods.ss.imaging import binning
from seisbatch.methods.viewer import Viewer
from seisbatch.text.tables import csv_bytes
from tests import harness


def spooled(parts, folder, first_columns=()):
    spool = TableSpool(folder)
    for part in parts:
        spool.append(part)
    return spool.join(first_columns)


@pytest.fixture
def unlike_parts():
    return [
        pd.DataFrame({"name": ["a", "é"], "count": [1, 2], "flag": [True, False], "ok": True}),
        pd.DataFrame({"name": [None], "count": [2.5], "late": ["x"], "ok": False}, index=[7]),
        pd.DataFrame({"name": ["c"], "count": [3], "ok": True, "any": [{"key": 1}]}),
        pd.DataFrame({"name": ["d"], "ok": True, "when": pd.to_datetime(["2020-01-01"], utc=True)}),
    ]


@pytest.mark.parametrize("held_bytes", [0, 300, 10**9])
def test_a_spooled_table_is_what_pandas_joins(unlike_parts, held_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(table_spool, "_HELD_BYTES", held_bytes)
    table = spooled(unlike_parts, tmp_path, ["ok", "absent"])
    expected = pd.concat(unlike_parts, ignore_index=True)
    names = ["ok", "absent", *expected.columns.drop("ok")]
    pd.testing.assert_frame_equal(table, expected.reindex(columns=names))
    assert not list(tmp_path.iterdir())


def test_a_method_may_change_a_mapped_table(unlike_parts, tmp_path, monkeypatch):
    monkeypatch.setattr(table_spool, "_HELD_BYTES", 0)
    table, expected = spooled(unlike_parts, tmp_path), pd.concat(unlike_parts, ignore_index=True)
    for changed in (table, expected):
        changed.loc[0, ["count", "name", "ok"]] = 9.0, "z", False
        changed["more"] = changed["count"] * 2
    pd.testing.assert_frame_equal(table, expected)


def test_a_large_table_takes_next_to_no_memory(tmp_path):
    rows = np.arange(50_000)
    text = pd.Series(rows).astype(str)
    columns = {f"number_{number}": rows / 2 for number in range(10)}
    if text.dtype != object:
        columns["text"] = text
    arrow_bytes = pyarrow.total_allocated_bytes()
    tracemalloc.start()
    try:
        table = spooled((pd.DataFrame(columns) for _ in range(20)), tmp_path)
        held_bytes, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert table["number_9"].sum() == 10 * rows.sum()
    assert held_bytes + pyarrow.total_allocated_bytes() - arrow_bytes < 2e6
    assert peak_bytes < table.memory_usage().sum() / 3


def test_records_are_found_by_their_whole_names(monkeypatch):
    monkeypatch.setattr(record_units, "_CHUNK_NAMES", 2)
    units = RecordUnits()
    with pytest.raises(KeyError):
        units.numbers(["a"])
    units.add(0, ["ab", "é", "twice"])
    assert units.numbers(["twice"]).tolist() == [0]
    units.add(1, [])
    units.add(2, ["a", "twice", "\udcff"])
    for index in (units, RecordUnits(units.table())):
        assert index.numbers(["a", "twice", "é", "ab", "\udcff"]).tolist() == [2, 2, 0, 0, 2]
        for unknown in ("", "abc", "twice over", "z"):
            with pytest.raises(KeyError):
                index.numbers(["a", "ab", unknown])


@pytest.mark.parametrize("count", [0, 4, 5])
def test_a_table_is_written_in_pieces_as_it_is_whole(count, tmp_path, monkeypatch):
    monkeypatch.setattr(publish, "_CSV_ROWS", 2)
    table = pd.DataFrame({"name": list("abcde"), "value": [1, np.nan, 2.5, 3, 4]})[:count]
    publish.publish(tmp_path, Summary(tables={"table": table}), page="a.html", values="a.json")
    assert (tmp_path / "table.csv").read_bytes() == csv_bytes(table)


@pytest.mark.parametrize("whole_records", [False, True])
def test_the_doubtful_picks_are_chosen_without_copying_those_offered(whole_records):
    rng = np.random.default_rng(0)
    picks = pd.DataFrame(
        {
            "record_id": rng.integers(40, size=200).astype(str),
            "phase": rng.choice(["P", "S", "other"], 200),
            "accepted": rng.random(200) < 0.4,
            "score": rng.integers(9, size=200),
        }
    )
    viewer = Viewer(lambda windows: None)
    viewer.unjudged_phases = ("other",)
    offered = sample.is_judgeable(picks, viewer)
    best = picks[picks["phase"] != "other"].groupby(["record_id", "phase"])["accepted"].idxmax()
    assert np.flatnonzero(offered).tolist() == sorted(best)
    pd.testing.assert_frame_equal(
        sample.most_doubtful(picks, 15, whole_records=whole_records, offered=offered),
        sample.most_doubtful(picks[offered], 15, whole_records=whole_records),
    )


def test_a_pattern_has_the_same_control_however_many_points_are_queried_at_once(monkeypatch):
    rng = np.random.default_rng(0)
    places, values = pd.DataFrame(rng.uniform(0, 30, (200, 2))), rng.normal(size=200)
    events = rng.integers(3, size=200)

    def outcome():
        results = GatherResults(records=pd.DataFrame(), picks=pd.DataFrame())
        return claims.control_pattern(results, "map", places, values, 0 * values, 5, events)

    expected = outcome()
    monkeypatch.setattr(claims, "_POINTS_PER_QUERY", 7)
    assert outcome() == expected and 0.02 < expected.p_value < 0.98


def test_the_waves_of_other_events_blank_the_same_samples_in_any_batches(monkeypatch):
    other = {"id": "x", "after_s": 900, "latitude_deg": 0, "longitude_deg": 60, "depth_km": 10}
    records = pd.DataFrame(
        {"record_id": list("abcde"), "other_events": ["", "", "", json.dumps([other]), ""]}
    ).assign(
        **dict.fromkeys(["source_latitude_deg", "source_longitude_deg", "bounce_latitude"], 0.0),
        source_depth_km=10.0,
        bounce_longitude=60.0,
        distance_deg=120.0,
        snr=[9.0, 0.1, 9.0, 9.0, 9.0],
        kind="record",
        event_id="event",
    )
    picks = pd.DataFrame({"record_id": list("edcba"), "time_s": np.arange(5.0)})
    results = GatherResults(records=records, picks=picks.assign(phase="SS", accepted=True))
    settings = harness.job("ss", "stacks.min_records=3").settings
    expected = binning.choose(results, settings)
    assert expected["record_id"].tolist() == list("acde")
    assert expected["ss_s"].tolist() == [4, 2, 1, 0]
    assert expected["crossed"].any(axis=1).tolist() == [False, False, True, False]
    monkeypatch.setattr(binning, "_RECORDS_PER_CROSSING", 1)
    np.testing.assert_equal(binning.choose(results, settings), expected)
