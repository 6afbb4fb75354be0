"""What a source can imitate, and what noise can, gives no trend, map or reflector."""

import json

import numpy as np
import pandas as pd
import pytest
from obspy.taup import TauPyModel

from seisbatch.methods.ss.physics.depths import Depths
from tests.helpers import ORIGIN, call, summary, table, write_sac

TAUP = TauPyModel("iasp91")
DISTANCES_DEG = np.linspace(105, 165, 16)
QUICK = ["stacks.radii_deg=[90]"]


@pytest.fixture(scope="module")
def times_s():
    """Return TauP's time at each distance, by phase."""
    names = {"SS": "SS", "410": "S^410S", "660": "S^660S"}
    return {
        key: np.array([TAUP.get_travel_times(15, d, [name])[0].time for d in DISTANCES_DEG])
        for key, name in names.items()
    }


def write_events(folder, times_s, events, pulses, *, stated=DISTANCES_DEG, first=0, west_deg=0):
    """Write records of SS at stations along the equator.

    Each of the further `pulses` is a height, with its times from SS at all stations. The records
    of the `stated` distances hold what was recorded at the true ones.
    """
    time_s = np.arange(-900.0, 400)
    rng = np.random.default_rng(first + events)
    for event in range(first, first + events):
        for number, distance in enumerate(stated):
            samples = rng.normal(0, 0.01, len(time_s))
            for height, offsets_s in [(1, 0 * DISTANCES_DEG), *pulses]:
                samples += height * np.exp(-(((time_s - offsets_s[number] - 8) / 5) ** 2))
            due_s = np.interp(distance, DISTANCES_DEG, times_s["SS"])
            place = {"evla": 0, "evlo": west_deg, "stla": 0, "stlo": west_deg + distance}
            place["b"] = round(due_s) - 900
            write_sac(
                folder / "in" / f"{event}.{number}.sac",
                samples,
                origin=ORIGIN + 86400 * event,
                **{"kstnm": f"S{number}", "kcmpnm": "LHT", "delta": 1, "t0": None, **place},
            )


def run(folder, *ingest_options, keys=QUICK):
    call("ingest", folder / "in", "--out", folder / "archive", *ingest_options)
    output = call("run", "ss", "--archive", folder / "archive", "--out", folder / "out", keys=keys)
    return output, table(folder / "out" / "reflectors.csv")


def precursors(times_s, height=0.04):
    return [(height, times_s[name] - times_s["SS"]) for name in ("410", "660")]


def maps(out):
    return [name for name in summary(out)["files"] if "map-" in name or name.startswith("grids")]


def test_true_precursors_of_one_event_are_given_with_a_warning(tmp_path, times_s):
    write_events(tmp_path, times_s, 1, precursors(times_s))
    output, reflectors = run(tmp_path)
    whole = reflectors[reflectors["stack"] == "all"]
    assert whole["depth_km"].tolist() == pytest.approx([410, 660], abs=12)
    assert "Resting on one event" in output and (whole["events"] == 1).all()
    assert whole["slowness_s_per_deg"].tolist() == pytest.approx([-0.23, -0.44], abs=0.08)
    assert summary(tmp_path / "out")["controls"]["depths from S410S"]["verdict"] == "passed"
    reliability = summary(tmp_path / "out")["maps_of_stacks"]["stacks-90"]
    assert reliability["independent_regions"] == 1 and reliability["false_share"] <= 0.1


@pytest.mark.parametrize("lead_s", [120, 158])
def test_a_foreshock_of_every_event_is_no_reflector(tmp_path, times_s, lead_s):
    write_events(tmp_path, times_s, 4, [(0.06, np.full(16, -lead_s))])
    output, reflectors = run(tmp_path)
    assert not len(reflectors) and not maps(tmp_path / "out")
    assert "moves like SS" in output and not summary(tmp_path / "out")["trends"]["S410S"]["count"]


def test_false_distances_give_no_depth_and_the_report_says_why(tmp_path, times_s):
    stated = np.random.default_rng(1).permutation(DISTANCES_DEG)
    write_events(tmp_path, times_s, 4, precursors(times_s), stated=stated)
    output, reflectors = run(tmp_path)
    assert not len(reflectors) and not maps(tmp_path / "out")
    assert "shuffled distances" in output or "moves like SS" in output
    assert "Controls" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("events", "height", "reason"),
    [(2, 0.03, "too few events"), (4, 0.15, "too large"), (4, 0.03, "")],
)
def test_another_reflector_needs_three_events_and_a_mantles_size(
    tmp_path, times_s, events, height, reason
):
    write_events(
        tmp_path, times_s, events, [(-height, Depths("iasp91").time_s(950, DISTANCES_DEG))]
    )
    output, reflectors = run(tmp_path)
    deep = reflectors[(reflectors["stack"] == "all") & (reflectors["depth_km"] > 800)]
    assert len(deep) == (0 if reason else 1) and reason in output


def test_a_catalogued_foreshock_is_named_and_kept_out_of_the_stack(tmp_path, times_s):
    write_events(tmp_path, times_s, 1, [*precursors(times_s), (0.1, np.full(16, -100))])
    assert "moves like SS" in run(tmp_path)[0]
    rows = [(ORIGIN - 100, 0, 0, 15, 5.6), (ORIGIN, 0, 0, 15, 6.5)]
    columns = ["time", "latitude", "longitude", "depth", "mag"]
    pd.DataFrame(rows, columns=columns).to_csv(tmp_path / "events.csv", index=False)
    output, reflectors = run(tmp_path, "--events", tmp_path / "events.csv")
    assert "moves like SS" not in output and set(reflectors["phase"]) == {"S410S", "S660S"}
    picks = table(tmp_path / "out" / "picks.csv").query("-103 < offset_s < -97")
    assert len(picks) == 16 and not picks["accepted"].any()
    assert (picks["declined"] == "other phase: SS of 20200314T232820").sum() > 8

    listed = tmp_path / "archive" / "nearby-events.json"
    listed.write_text(json.dumps({"format_version": 1}))
    common = "gather", "ss", "--out", tmp_path / "out"
    assert "nearby-events.json is damaged" in call(*common, keys=QUICK, status=1)
    assert run(tmp_path, "--events", tmp_path / "events.csv")[1].equals(reflectors)


@pytest.mark.parametrize(("slope", "mapped"), [(-0.23, True), (0, False)])
def test_picks_without_a_trend_are_not_mapped(tmp_path, slope, mapped):
    rng = np.random.default_rng(0)
    distance = rng.uniform(115, 134, 400)
    pd.DataFrame(
        {
            "distance_deg": distance,
            "offset_s": -156 + slope * (distance - 125) + rng.normal(0, 1, 400),
            "error_s": 1,
            "bounce_latitude": rng.uniform(-30, 30, 400),
            "bounce_longitude": rng.uniform(100, 160, 400),
        }
    ).to_csv(tmp_path / "picks.csv")
    call("gather", "ss", "--picks", tmp_path / "picks.csv", "--out", tmp_path / "out")
    assert bool(maps(tmp_path / "out")) == mapped


def test_noise_does_not_beat_its_own_decoys(simulated, tmp_path):
    archive = simulated("ss", 320, "simulate.absent=1", "simulate.snr=[3, 20]")
    keys = ["gather.max_q_value=0.05", "stacks.radii_deg=[]"]
    call("run", "ss", "--archive", archive, "--out", tmp_path, keys=keys)
    assert set(summary(tmp_path)["counts"]["accepted"]) == {"SS"} and not maps(tmp_path)


def test_topography_that_cancels_in_the_stack_of_all_records_is_mapped(tmp_path, times_s):
    """Two regions' precursors are half a period apart."""
    (height, offsets_s), _ = precursors(times_s)
    for region, late_s in enumerate((-6, 6)):
        pulses = [(height, offsets_s + late_s)]
        write_events(tmp_path, times_s, 3, pulses, first=3 * region, west_deg=-170 * region)
    run(tmp_path, keys=["stacks.radii_deg=[30]"])
    depth_km = (
        table(tmp_path / "out" / "stacks.csv").set_index("longitude")["depth_410_km"].dropna()
    )
    east, west = depth_km[depth_km.index > 0], depth_km[depth_km.index < 0]
    assert east.median() - west.median() == pytest.approx(35, abs=6)
