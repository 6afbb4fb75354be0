"""The Moho by stacking, on pulses whose times in a uniform crust follow from Pythagoras."""

import numpy as np
import pytest
from scipy.io import netcdf_file

from seisbatch.archive.contents import Contents, file_name
from seisbatch.archive.write import write_file
from seisbatch.methods.pmp.imaging import judge
from seisbatch.methods.pmp.settings import Cells
from tests import harness
from tests.accuracy import spoiled
from tests.accuracy.moho_depths import imaged
from tests.accuracy.moho_pulses import KEYS, moho_of, survey
from tests.helpers import call, spawn, summary, table


@pytest.mark.parametrize("moho_km", [25, 62])
def test_the_planted_moho_comes_back_and_not_the_prior(moho_km):
    """At 62 km and these distances, PmP is never within PmPNet's window of 5 s."""
    found, cell = moho_of(survey(moho_km, span_km=(55, 110)))
    assert found["median_km"] == pytest.approx(moho_km, abs=1) and cell["events"] == 6
    assert 0.3 < found["error_km"] < 3 and cell["q_value"] <= 0.015


def test_a_wrong_velocity_and_a_doubt_in_the_depths_are_in_the_error():
    records = survey(45, vp=6.55, events=10)
    found, _ = moho_of(records)
    assert abs(found["median_km"] - 45) < 2 * found["error_km"] < 5
    doubted, _ = moho_of(records, "cells.source_depth_error_km=3")
    assert doubted["error_km"] > 1.2 * found["error_km"]


def test_a_larger_depth_phase_is_not_taken_for_a_deeper_moho():
    found, _ = moho_of(survey(34, source_km=2.5, pmp=1, spmp=2, events=10))
    assert found["median_km"] == pytest.approx(34, abs=1.2)


@pytest.mark.parametrize(
    ("records", "reason"),
    [
        (lambda: survey(38, events=2)[6:22], "too few records"),
        (lambda: survey(38, events=1, stations=40), "one event"),
        (lambda: survey(38, span_km=(100, 104)), "one distance"),
        (lambda: survey(38, events=2, p=0), "no clear P"),
        (lambda: survey(38, pmp=0), ""),
    ],
    ids=["few", "one event", "one distance", "no P", "sP alone"],
)
def test_what_cannot_give_a_depth_gives_none_and_says_why(records, reason):
    found, _ = moho_of(records())
    assert np.isnan(found["median_km"]) and found["count"] == 0
    assert found["reason"].startswith(reason)


def test_distances_that_p_betrays_are_left_out_and_exchanged_ones_give_no_peak():
    records = spoiled.false_places(survey(38), np.random.default_rng(0))
    assert moho_of(records)[0]["not_stacked"]["P at the wrong time"] > 40
    found, _ = moho_of(records, "cells.max_p_residual_s=null")
    assert not found["not_stacked"] and found["accepted_cells"] == 0


def store(records, archive):
    for first in range(0, len(records), 15):
        of_event = records[first : first + 15]
        contents = Contents(
            traces=[record.traces[0] for record in of_event],
            labels={record.id: dict(record.labels) for record in of_event},
        )
        write_file(archive / file_name(of_event[0].event.id, "", ""), contents)


def test_a_step_across_the_date_line_is_mapped_on_any_ranks_and_cached(tmp_path):
    archive, keys = tmp_path / "archive", [*KEYS[:2], "cells.radii_km=[150]"]
    store(survey(26, longitude=177.5) + survey(32, longitude=-177.5, seed=1), archive)
    output = call("run", "pmp", "--archive", archive, "--out", tmp_path / "one", keys=keys)
    cells = table(tmp_path / "one" / "moho.csv").query("accepted")
    west = cells["longitude"] > 0
    assert west.any() and (~west).any() and "Moho: median" in output
    assert cells["moho_km"].to_numpy() == pytest.approx(np.where(west, 26, 32), abs=1.5)
    assert summary(tmp_path / "one")["moho"]["median_km"] == pytest.approx(
        cells["moho_km"].median(), abs=0.01
    )
    with netcdf_file(tmp_path / "one" / "moho.nc", mmap=False) as grid:
        longitude, depth_km = grid.variables["lon"][:], grid.variables["moho_km"][:]
    assert np.ptp(longitude) < 10
    assert np.nanmedian(depth_km[:, longitude % 360 < 180]) == pytest.approx(26, abs=1)
    assert np.nanmedian(depth_km[:, longitude % 360 > 180]) == pytest.approx(32, abs=1)
    drawn = {f"figures/{name}.png" for name in ("map-moho", "moho-stack", "moho-section")}
    assert drawn <= set(summary(tmp_path / "one")["files"])

    picks = table(tmp_path / "one" / "picks.csv").dropna(subset="cell_moho_km")
    assert len(picks) > 100
    assert picks["on_curve"].tolist() == (picks["curve_residual_s"].abs() <= 0.4).tolist()

    spawn("run", "pmp", "--archive", archive, "--out", tmp_path / "two", "--ranks", 2, keys=keys)
    for name in ("moho.csv", "picks.csv"):
        assert (tmp_path / "one" / name).read_bytes() == (tmp_path / "two" / name).read_bytes()

    store(survey(32, longitude=-177.5, events=1, seed=2), archive)
    call("run", "pmp", "--archive", archive, "--out", tmp_path / "one", keys=keys)
    counts = summary(tmp_path / "one")["moho"]
    assert 0 < counts["cells_computed"] < counts["cells"]


def test_fixed_source_depths_and_a_wrong_crust_are_named_beside_the_depth():
    def doubts(records):
        lines = imaged(harness.job("pmp", *KEYS, "decoys.count=0"), records)[1].lines
        assert any(line.startswith("Moho: median") for line in lines)
        return [line.partition(":")[0] for line in lines if line.startswith("Doubtful")]

    for moho_km in (22, 55):  # Pn comes far earlier or later than the job's guess has it
        assert not doubts(survey(moho_km, events=10))
    assert doubts(survey(38, span_km=(55, 110), source_km=10)) == ["Doubtful depths"]
    assert doubts(survey(38, span_km=(55, 110), vp=5.7)) == ["Doubtful crust"]


@pytest.mark.parametrize(("small_fit_km", "varies"), [(62.1, False), (58.5, True)])
def test_cells_disagree_by_their_fitted_depths_and_not_by_their_peaks(small_fit_km, varies):
    trials_km = np.arange(15, 70.5, 0.5)
    measured = {
        "name": np.array(["small", "large"], object),
        "veto": np.array(["", ""], object),
        "radius_km": np.array([25.0, 50]),
        "stations": np.array([8, 15]),
        "score": np.array([10.0, 13]),
        "peak_km": np.array([58.5, 62]),
        "moho_km": np.array([small_fit_km, 62]),
        "depth_phase_km": np.full(2, np.nan),
        "significance": np.zeros((2, len(trials_km))),
        "null_scores": np.ones((2, 2, 199)),
        **dict.fromkeys(
            ("latitude", "longitude", "centre_latitude", "centre_longitude"), np.ones(2)
        ),
    }
    small, large = judge.judge(measured, trials_km, Cells())["declined"]
    assert not small and large.partition(":")[0] == ("the Moho varies" if varies else "")
