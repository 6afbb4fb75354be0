"""The main job from raw simulated records to maps, and its report in a browser."""

import shutil
import subprocess

import numpy as np
import pytest
from scipy.io import netcdf_file

from tests.helpers import call, stored, summary, table


@pytest.fixture(scope="module")
def out(simulated, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ss")
    archive = simulated("ss", 2400, "simulate.snr=[15, 200]")
    call("run", "ss", "--archive", archive, "--out", folder, keys=["stacks.radii_deg=[15]"])
    return folder


def test_planted_topography_comes_back_through_the_stacks(out):
    for row in summary(out)["planted"]["stacks"].values():
        assert row["count"] > 50 and row["rms_error_km"] <= 3


def test_the_public_columns(out):
    picks, records = table(out / "picks.csv"), table(out / "records.csv")
    assert list(records.columns[:4]) == ["record_id", "source_file", "status", "reason"]
    named = "phase time offset_s error_s quality probability polarity accepted distance_deg"
    assert {*named.split(), "bounce_latitude", "bounce_longitude", "correction_s"} <= set(picks)
    assert len(records) == 2400 and set(picks["polarity"]) == {1, -1}
    # TauP's -156.1 s, and 2 s for a period of 25 s, most of it from a t* of 1.6 s.
    assert summary(out)["trends"]["S410S"]["offset_at_125_deg_s"] == pytest.approx(-158.1, abs=1.5)


def test_the_grid_holds_the_tables_values(out):
    stack = table(out / "stacks.csv").dropna(subset="thickness_km").iloc[20]
    with netcdf_file(out / "grids" / "stacks-15.nc", mmap=False) as grid:
        value = grid.variables["thickness_km"][
            round(stack["latitude"] + 90), round(stack["longitude"] + 180)
        ]
    assert value == pytest.approx(stack["thickness_km"], abs=0.01)


@pytest.mark.skipif(not shutil.which("gmt"), reason="GMT is not installed")
def test_gmt_reads_the_grid(out, tmp_path):
    command = ["gmt", "grdinfo", "-C", "-M", f"{out}/grids/stacks-15.nc?thickness_km"]
    fields = subprocess.run(
        command, capture_output=True, text=True, check=True, cwd=tmp_path
    ).stdout.split()
    thickness = table(out / "stacks.csv")["thickness_km"]
    assert np.array(fields[1:7], float) == pytest.approx(
        [-180, 180, -90, 90, thickness.min(), thickness.max()], abs=0.01
    )


def test_the_report_works_offline(out, browser_page):
    page = browser_page
    page.goto((out / "report.html").as_uri())
    widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
    assert len(widths) >= 8 and min(widths) > 0
    page.select_option("select[name=status]", "declined")
    page.select_option("select[name=phase]", "S660S")
    first = page.locator(".card:visible").all_inner_texts()
    assert len(first) == 12 and all(text.startswith("S660S declined") for text in first)
    page.click("button[name=next]")
    assert not set(first) & set(page.locator(".card:visible").all_inner_texts())


def test_dense_finds_more_than_the_others_at_an_equal_false_rate(simulated, tmp_path):
    archive = simulated(
        "ss", 100, "simulate.absent=0.3", "simulate.records_per_event=4", "simulate.seed=9"
    )
    call("evaluate", "ss", "--archive", archive, "--out", tmp_path)
    recall = {
        name: row["0.3"]
        for name, row in summary(tmp_path, "evaluation")["precursors_found_at_false_rate"].items()
    }
    assert recall["dense"] > max(recall["rossnet"], recall["xcorr"])
    assert (tmp_path / "figures" / "reliability.png").exists()


@pytest.mark.parametrize(
    "keys", [["picker=dense"], ["picker=rossnet", "train.layers=paper"]], ids=str
)
def test_a_trained_model_scans(simulated, tmp_path, keys):
    common = ("ss-stacks", "--archive", simulated("ss-stacks", 6, "simulate.records_per_event=2"))
    keys = [*keys, "train.epochs=2", "train.seeds=2", "scan.precursors_s=[-60, -50]"]
    call("train", *common, "--out", tmp_path / "model", keys=keys)
    assert len(summary(tmp_path / "model", "model")["training"]["history"]) == 4
    call("scan", *common, "--out", tmp_path / "out", "--model", tmp_path / "model", keys=keys)
    assert "Records: 6 done" in call("status", tmp_path / "out")
    output = call(
        "scan", "pmp", *common[1:], "--out", tmp_path / "x", "--model", tmp_path / "model", status=1
    )
    assert "this job needs pmp" in output


def test_too_few_picks_is_said_and_is_no_crash(tmp_path):
    (tmp_path / "p.csv").write_text("offset_s,distance_deg,quality\n-156,125,0.9\n")
    assert "too few picks" in call(
        "gather", "ss", "--picks", tmp_path / "p.csv", "--out", tmp_path / "out"
    )
    assert "too few picks" in (tmp_path / "out" / "report.html").read_text()


def test_a_missing_earth_model_is_refused_before_any_work(simulated, tmp_path):
    common = ("run", "ss", "--archive", simulated("onset", 8), "--out", tmp_path)
    assert "nowhere.sph" in call(*common, keys=["corrections.mantle=nowhere.sph"], status=1)
    assert not list(tmp_path.rglob("*.h5"))


def test_each_pick_has_the_ellipticity_of_its_own_phase(out, simulated):
    from ellipticipy import ellipticity_correction
    from obspy.geodetics import gps2dist_azimuth
    from obspy.taup import TauPyModel

    picks = table(out / "picks.csv").query("phase != 'SdS'")[:6]
    records = {
        record.id: record for record in stored(simulated("ss", 2400, "simulate.snr=[15, 200]"))
    }
    for pick in picks.itertuples():
        event = records[pick.record_id].event
        name = "SS" if pick.phase == "SS" else f"S^{pick.phase[1:]}"
        ray = TauPyModel("iasp91").get_ray_paths(event.depth_km, pick.distance_deg, [name])[0]
        source = event.latitude_deg, event.longitude_deg
        bounce = pick.bounce_latitude, pick.bounce_longitude
        expected_s = ellipticity_correction(ray, gps2dist_azimuth(*source, *bounce)[1], source[0])
        assert pick.ellipticity_s == pytest.approx(expected_s, abs=0.02)
